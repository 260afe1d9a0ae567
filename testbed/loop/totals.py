"""Running figures over a study, for each site and for each bus and branch.

Steps are added one after another, so that the totals do not depend on how the study is cut into stretches.
"""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
import pandas as pd

from dms.policy import CONNECTION
from feeders import PowerFlow
from testbed.building.study import Study
from testbed.loop.causes import OVERLOADED_PCT
from testbed.loop.link import FALLBACK

ISLANDED = "islanded"  # binds the limits of a site with no connection

_SUMMED = (
    *("cost", "load_kw", "pv_kw", "wind_kw", "generator_kw", "curtailed_kw"),
    *("limit_exceeded_kw", "shed_kw", "solver_gap"),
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
        self.sums = {name: np.zeros(count) for name in (*_SUMMED, "import_kw", "export_kw", "unserved_kw")}
        self.peak_import_kw, self.soc_end = np.zeros(count), np.full(count, np.nan)
        self.firm_short_steps, self.has_solver_gap = np.zeros(count, int), np.zeros(count, bool)
        self.fallback_steps = np.zeros(count, int)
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
        parts.update(unserved_kw=columns["shed_kw"] * islanded)
        if "solver_gap" in parts:
            self.has_solver_gap |= ~np.isnan(parts["solver_gap"]).all(axis=0)
            parts["solver_gap"] = np.nan_to_num(parts["solver_gap"])
        self.sums.update({name: added(self.sums[name], rows) for name, rows in parts.items()})
        self.peak_import_kw = np.maximum(self.peak_import_kw, grid_kw.max(axis=0))
        self._peak_kw = np.maximum(self._peak_kw, np.abs(grid_kw).max(axis=0))
        self.soc_end = columns["soc"][-1].copy()

        fallback = columns["p_max_binding"] == FALLBACK
        self.fallback_steps += fallback.sum(axis=0)
        short = ~islanded & ~fallback & (np.fmax(self._firm_kw[0] - p_max_kw, self._firm_kw[1] + p_min_kw) > 1e-6)
        self.firm_short_steps += short.sum(axis=0)
        for limit, margin_kw in (("p_min", grid_kw - p_min_kw), ("p_max", p_max_kw - grid_kw)):
            closer = ~islanded & (margin_kw < self._margin_kw)
            closer[closer] = columns[f"{limit}_binding"][closer] != CONNECTION
            self._margin_kw = np.minimum(self._margin_kw, margin_kw.min(axis=0, where=closer, initial=np.inf))


class NetworkTotals:
    """Over the steps that have a power flow."""

    def __init__(self, study: Study) -> None:
        self._study, self.by_pandapower, self._steps, self._bare_steps = study, 0, 0, 0
        buses, branches = len(study.feeder.buses), len(study.feeder.branches)
        self._sum_pu, self._bare_sum_pu = np.zeros((2, buses))
        self._low_pu, self._high_pu = np.full((2, buses), np.nan)
        self._loss_kw, self._peak_pct = np.zeros(branches), np.full(branches, np.nan)
        self._overloads = np.zeros(branches, int)

    def add(self, flow: PowerFlow, bare: PowerFlow, bare_row: np.ndarray) -> None:
        """`bare_row` gives each step's row in `bare`, the flow without the sites."""
        compared = bare_row[flow.converged & bare.converged[bare_row]]
        self.by_pandapower += int(flow.by_pandapower.sum())
        self._steps += int(flow.converged.sum())
        self._bare_steps += len(compared)
        self._sum_pu = added(self._sum_pu, flow.vm_pu[flow.converged])
        self._bare_sum_pu = added(self._bare_sum_pu, bare.vm_pu[compared])
        self._low_pu = np.fmin(self._low_pu, np.fmin.reduce(flow.vm_pu))
        self._high_pu = np.fmax(self._high_pu, np.fmax.reduce(flow.vm_pu))
        self._loss_kw = added(self._loss_kw, flow.branch_loss_kw[flow.converged])
        self._peak_pct = np.fmax(self._peak_pct, np.fmax.reduce(flow.loading_pct))
        self._overloads = self._overloads + (flow.loading_pct > OVERLOADED_PCT).sum(axis=0)

    def buses(self) -> pd.DataFrame:
        feeder = self._study.feeder
        names = feeder.net.bus.name.dropna().astype(str)
        table = feeder.topology.assign(
            name=names[names != ""],
            vn_kv=feeder.net.bus.vn_kv,
            v_min_pu=pd.Series(self._low_pu, feeder.buses),
            v_mean_pu=pd.Series(self._sum_pu / (self._steps or np.nan), feeder.buses),
            v_max_pu=pd.Series(self._high_pu, feeder.buses),
            bare_v_mean_pu=pd.Series(self._bare_sum_pu / (self._bare_steps or np.nan), feeder.buses),
        )
        return table.assign(name=table["name"].astype(object).where(table["name"].notna(), None))

    def branches(self) -> pd.DataFrame:
        return self._study.feeder.branches[["from_bus", "to_bus"]].assign(
            loss_kwh=self._study.clock.step_hours * self._loss_kw,
            loading_max_pct=self._peak_pct,
            overloaded_steps=self._overloads,
        )
