"""Running figures over a study, for each site.

Steps are added one after another, so that the totals do not depend on how the study is cut into stretches.
"""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
import pandas as pd

from dms.policy import CONNECTION, INSTALLED, NO_SOLUTION
from dms.support import SUPPORT
from testbed.building.study import Study
from testbed.loop.link import FALLBACK

ISLANDED = "islanded"  # binds the limits of a site with no connection

_SUMMED = (
    *("cost", "load_kw", "pv_kw", "wind_kw", "generator_kw", "curtailed_kw"),
    *("limit_exceeded_kw", "shed_kw", "unserved_kw", "solver_gap"),
)
_AT_LIMIT = 1e-4  # of a site's largest exchange


def added(total: np.ndarray | float, rows: np.ndarray) -> np.ndarray:
    """`total` plus each row in turn."""
    if not len(rows):
        return np.asarray(total)
    rows = rows.astype(float)
    rows[0] += total
    return np.add.accumulate(rows, out=rows)[-1].copy()


class SiteTotals:
    """Each array has one value a site. `sums` are of the microgrid table's columns, and of some parts of them."""

    def __init__(self, study: Study) -> None:
        count = len(study.sites)
        self.sums = {name: np.zeros(count) for name in (*_SUMMED, "import_kw", "export_kw")}
        self.peak_import_kw, self.soc_end = np.zeros(count), np.full(count, np.nan)
        self.firm_short_steps, self.has_solver_gap = np.zeros(count, int), np.zeros(count, bool)
        self.fallback_steps = np.zeros(count, int)
        self.no_room: list[np.ndarray] = []  # for each step, a bound that gave some site a limit of zero, or None
        self._peak_kw, self._margin_kw = np.zeros(count), np.full(count, np.inf)
        self._firm_kw = np.reshape([(c.firm_import_kw, c.firm_export_kw) for c in study.connections], (-1, 2)).T

    @property
    def held_back(self) -> np.ndarray:
        """Whether each site ever reached a limit that the DMS set."""
        return self._margin_kw <= _AT_LIMIT * self._peak_kw

    def add(self, columns: Mapping[str, np.ndarray], islanded: np.ndarray) -> None:
        """Each array is (steps, sites)."""
        grid_kw, p_min_kw, p_max_kw = columns["grid_kw"], columns["p_min_kw"], columns["p_max_kw"]
        parts = {name: columns[name] for name in _SUMMED if name in columns}
        parts.update(import_kw=np.maximum(grid_kw, 0), export_kw=np.maximum(-grid_kw, 0))
        if "solver_gap" in parts:
            self.has_solver_gap |= ~np.isnan(parts["solver_gap"]).all(axis=0)
            parts["solver_gap"] = np.nan_to_num(parts["solver_gap"])
        self.sums.update({name: added(self.sums[name], rows) for name, rows in parts.items()})
        self.peak_import_kw = np.maximum(self.peak_import_kw, grid_kw.max(axis=0))
        self._peak_kw = np.maximum(self._peak_kw, np.abs(grid_kw).max(axis=0))
        self.soc_end = columns["soc"][-1].copy()

        self.no_room.append(_bound_without_room(columns))
        fallback = columns["p_max_binding"] == FALLBACK
        self.fallback_steps += fallback.sum(axis=0)
        short = ~islanded & ~fallback & (np.fmax(self._firm_kw[0] - p_max_kw, self._firm_kw[1] + p_min_kw) > 1e-6)
        self.firm_short_steps += (short & (columns["p_max_binding"] != SUPPORT)).sum(axis=0)
        for limit, margin_kw in (("p_min", grid_kw - p_min_kw), ("p_max", p_max_kw - grid_kw)):
            closer = ~islanded & (margin_kw < self._margin_kw)
            closer[closer] = columns[f"{limit}_binding"][closer] != CONNECTION
            self._margin_kw = np.minimum(self._margin_kw, margin_kw.min(axis=0, where=closer, initial=np.inf))


def _bound_without_room(columns: Mapping[str, np.ndarray]) -> np.ndarray:
    bound = np.full(len(columns["grid_kw"]), None, dtype=object)
    for limit in ("p_min", "p_max"):
        step, site = np.nonzero(columns[f"{limit}_kw"] == 0)
        binding = pd.Series(columns[f"{limit}_binding"][step, site])
        is_other = binding.isin([CONNECTION, NO_SOLUTION, FALLBACK, ISLANDED, INSTALLED, SUPPORT])
        of_feeder = (binding.notna() & ~is_other).to_numpy()
        bound[step[of_feeder]] = binding[of_feeder]
    return bound
