"""Which bounds held the sites at their limits, and why generation was curtailed."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping

import numpy as np
import pandas as pd

from dms.policy import CONNECTION, INSTALLED
from dms.support import SUPPORT
from testbed.loop.totals import ISLANDED, added
from testbed.results.data import BindingLimit

UNNAMED = "the policy"  # binds a limit whose policy does not say what does
_CAUSES = ("feeder", "connection", "inverter", "islanded", "choice")
_AT_LIMIT, _AT_LIMIT_KW = 1e-4, 1e-4  # how near to its limit a site is held: a share of the limit, and a floor


class BindingTotals:
    """Curtailment is the feeder's in a step in which the site is at an export limit that the DMS set."""

    def __init__(self, sites: int, step_hours: float) -> None:
        self._hours = step_hours
        self._curtailed_kw = {cause: np.zeros(sites) for cause in _CAUSES}
        self._steps: dict[tuple[str, str], int] = defaultdict(int)
        self._held: dict[tuple[str, str], set[int]] = defaultdict(set)
        self._lost_kw: dict[tuple[str, str], float] = defaultdict(float)

    def add(self, columns: Mapping[str, np.ndarray], inverter_kw: np.ndarray) -> None:
        """Each array is (steps, sites). `columns` are from before the inverters curtailed `inverter_kw` more."""
        grid_kw, curtailed_kw, binding = columns["grid_kw"], columns["curtailed_kw"], columns["p_min_binding"]
        at_export, at_import = _held(-grid_kw, -columns["p_min_kw"]), _held(grid_kw, columns["p_max_kw"])
        by_feeder = _by_feeder(at_export, binding)
        self._count("export", by_feeder, binding, curtailed_kw)
        self._count("import", _by_feeder(at_import, columns["p_max_binding"]), columns["p_max_binding"], None)

        curtailing = curtailed_kw > 0
        islanded, rated = (_among(curtailing, binding, name) for name in (ISLANDED, CONNECTION))
        causes = {"feeder": by_feeder, "connection": rated & at_export, "islanded": islanded}
        causes["choice"] = curtailing & ~np.any(list(causes.values()), axis=0)
        parts = {cause: curtailed_kw * steps for cause, steps in causes.items() if steps.any()}
        for cause, rows in (parts | {"inverter": inverter_kw}).items():
            self._curtailed_kw[cause] = added(self._curtailed_kw[cause], rows)

    def curtailed_kwh(self, cause: str) -> np.ndarray:
        """By site."""
        return self._hours * self._curtailed_kw[cause]

    def by_cause(self) -> dict[str, float]:
        return {cause: float(self.curtailed_kwh(cause).sum()) for cause in _CAUSES}

    def ranked(self) -> list[BindingLimit]:
        """By the energy curtailed, and then by the hours."""
        keys = sorted(self._steps, key=lambda key: (-round(self._lost_kw[key], 6), -self._steps[key], key))
        return [
            BindingLimit(
                bound=key[0],
                direction=key[1],
                hours=self._hours * self._steps[key],
                sites=len(self._held[key]),
                curtailed_kwh=self._hours * self._lost_kw[key],
            )
            for key in keys
        ]

    def _count(self, direction: str, held: np.ndarray, binding: np.ndarray, curtailed_kw: np.ndarray | None) -> None:
        step, site = np.nonzero(held)
        bounds = pd.Series(binding[step, site], dtype=object).fillna(UNNAMED)
        for bound, rows in bounds.groupby(bounds).indices.items():
            key = (str(bound), direction)
            self._steps[key] += len(np.unique(step[rows]))
            self._held[key].update(np.unique(site[rows]).tolist())
            if curtailed_kw is not None:
                self._lost_kw[key] = float(added(self._lost_kw[key], curtailed_kw[step[rows], site[rows]]))


def _held(power_kw: np.ndarray, limit_kw: np.ndarray) -> np.ndarray:
    """A site that is beyond its limit is not held by it. An absent limit is NaN."""
    return np.abs(power_kw - limit_kw) <= _AT_LIMIT * np.abs(limit_kw) + _AT_LIMIT_KW


def _by_feeder(held: np.ndarray, binding: np.ndarray) -> np.ndarray:
    return held & ~_among(held, binding, CONNECTION, INSTALLED, ISLANDED, SUPPORT)


def _among(flags: np.ndarray, binding: np.ndarray, *names: str) -> np.ndarray:
    """The `flags` whose binding is one of `names`. Text is slow to compare, so only theirs is looked at."""
    found = np.zeros_like(flags)
    found[flags] = pd.Series(binding[flags], dtype=object).isin(names)
    return found
