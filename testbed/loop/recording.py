"""Solve the feeder under the sites' exchange, and turn the run into tables."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd

from feeders import Demand
from microgrids import Operation
from testbed.building.study import Study
from testbed.loop.causes import broken_bounds, causes
from testbed.loop.link import FALLBACK, Link
from testbed.loop.readings import Readings
from testbed.loop.summary import summarise
from testbed.loop.totals import ISLANDED, NetworkTotals, SiteTotals
from testbed.results.data import ResultData
from testbed.results.step_tables import Store

MOST_HELD_VALUES = 20_000_000  # in the tables by step; a larger study's go to Parquet
_STRETCH_VALUES = 20_000_000
_VALUES_A_SITE = 14
_CHUNK_VALUES = 2_000_000
_SLOW_CHUNK_STEPS = 48
_SITE_COLUMNS = (
    *("load_kw", "pv_kw", "curtailed_kw", "battery_kw", "soc", "grid_kw", "p_min_kw", "p_max_kw", "cost"),
    *("shed_kw", "limit_exceeded_kw"),
)
_BALANCE_COLUMNS = ("wind_kw", "ev_kw", "generator_kw", "converter_loss_kw")  # zero at a site without the asset


class Recording:
    """The steps recorded so far, which are those before `step`. `stretch` steps at once are a bounded load."""

    def __init__(self, study: Study, operations: Sequence[Operation], links: Sequence[Link] = ()) -> None:
        self._study, self._operations, self.step = study, operations, 0
        self._lost = [link.lost for link in links] or [behaviour.lost for behaviour in study.link_behaviours]
        self.readings = Readings(study, operations)
        values_a_step = len(study.feeder.buses) + _VALUES_A_SITE * len(operations)
        self.stretch = max(_STRETCH_VALUES // values_a_step, 1)
        spooled = study.clock.steps * values_a_step > MOST_HELD_VALUES
        self._microgrids, self._voltages = Store(spooled), Store(spooled)
        self._feeder: list[pd.DataFrame] = []
        self._sites, self._network = SiteTotals(study), NetworkTotals(study)

    def add(self, bindings: np.ndarray, progress: Callable[[str, int, int], None]) -> None:
        """Record the steps that the sites have run since. `bindings` (2, steps, sites) says what set each limit."""
        study, steps = self._study, slice(self.step, self.step + bindings.shape[1])
        times = study.clock.times[steps]
        columns = self._add_sites(steps, bindings)
        grid_kw, within_kw = (
            columns["grid_kw"],
            np.fmin(np.fmax(columns["grid_kw"], columns["p_min_kw"]), columns["p_max_kw"]),
        )
        allowed_kw = np.where(columns["limit_exceeded_kw"] > 0, within_kw, grid_kw)
        demand, expected = study.demand[steps].with_p_kw(grid_kw), study.expected[steps]

        slow = study.feeder.needs_pandapower or study.scenario.feeder.engine == "pandapower"
        chunk = _SLOW_CHUNK_STEPS if slow else max(1, _CHUNK_VALUES // len(study.feeder.buses))
        vm_pu = np.empty((len(times), len(study.feeder.buses)), order="F")
        for first in range(0, len(times), chunk):
            progress("power flow", steps.start + first, steps.stop)
            part = slice(first, first + chunk)
            table, vm_pu[part] = _solve(study, demand[part], expected[part], allowed_kw[part], self._network)
            self._feeder.append(table)
        progress("power flow", steps.stop, steps.stop)
        self._voltages.add(pd.DataFrame(vm_pu, times, pd.Index(study.feeder.buses, name="bus"), copy=False))
        self.step = steps.stop

    def result(self) -> ResultData:
        if not self.step:
            raise ValueError("there is no result before the first step; advance the loop")
        study = self._study
        self._feeder = [pd.concat(self._feeder)]
        feeder = self._feeder[0].set_axis(study.clock.times[: self.step])
        summary = summarise(study, feeder, self._sites, self._operations, self._network.by_pandapower)
        summary["notes"][:0] = self.readings.notes()
        return ResultData(
            summary=summary,
            feeder=feeder,
            buses=self._network.buses(),
            branches=self._network.branches(),
            scenario=study.scenario.model_dump(mode="json", by_alias=True, exclude_none=True, fallback=repr),
            _microgrids=self._microgrids.table(self.step),
            _voltages=self._voltages.table(self.step),
            _study=study,
            _held_back=self._sites.held_back,
            _driven=self.readings.sites,
        )

    def _add_sites(self, steps: slice, bindings: np.ndarray) -> dict[str, np.ndarray]:
        """Returns the microgrid table's columns, each as (steps, sites)."""
        study, operations, shape = self._study, self._operations, bindings.shape[1:]
        tables = [operation.table(steps.start) for operation in operations]
        columns = {"microgrid": np.tile(np.array([site.name for site in study.sites], dtype=object), (shape[0], 1))}
        for name in dict.fromkeys([*_SITE_COLUMNS, *(name for table in tables for name in table)]):
            absent = np.full(shape[0], 0.0 if name in _BALANCE_COLUMNS else np.nan)
            columns[name] = np.array([table.get(name, absent) for table in tables], float).T.copy().reshape(shape)
        islanded = np.array([operation.islanded[steps] for operation in operations], dtype=bool).T.reshape(shape)
        for limit, binding in zip(("p_min", "p_max"), bindings, strict=True):
            columns[f"{limit}_kw"][np.isinf(columns[f"{limit}_kw"])] = np.nan
            columns[f"{limit}_binding"] = named = np.where(binding == "", np.array(None), binding)
            for number, lost in enumerate(self._lost):
                if lost is not None:
                    named[lost[steps], number] = FALLBACK
            named[islanded] = ISLANDED
        columns.update(self.readings.columns(steps))
        self._sites.add(columns, islanded)
        rows = {name: values.ravel() for name, values in columns.items()}
        self._microgrids.add(pd.DataFrame(rows, study.clock.times[steps].repeat(shape[1]), copy=False))
        for operation in operations:
            operation.forget()
        return columns


def _solve(
    study: Study, demand: Demand, expected: Demand, allowed_kw: np.ndarray, totals: NetworkTotals
) -> tuple[pd.DataFrame, np.ndarray]:
    """The feeder table's rows and the voltages. The flow is added to `totals`."""
    feeder = study.feeder
    flow = feeder.solve(demand, study.scenario.feeder.engine)
    own_load, row = Demand.of(demand.load_scale, group_scale=demand.group_scale).distinct()
    bare = study.bare_feeder.solve(own_load)
    totals.add(flow, bare, row)

    broken = broken_bounds(study, flow)
    steps, failed = np.arange(len(flow)), ~flow.converged
    low, high = flow.vm_pu.argmin(axis=1), flow.vm_pu.argmax(axis=1)
    loading_pct = np.column_stack([np.zeros(len(flow)) - 1, np.nan_to_num(flow.loading_pct, nan=-2.0)])
    hottest = loading_pct.argmax(axis=1)
    table = {
        "import_kw": flow.import_kw,
        "loss_kw": flow.loss_kw,
        "v_min_pu": flow.vm_pu[steps, low],
        "v_min_bus": pd.arrays.IntegerArray(feeder.buses[low], failed.copy()),
        "v_max_pu": flow.vm_pu[steps, high],
        "v_max_bus": pd.arrays.IntegerArray(feeder.buses[high], failed.copy()),
        "loading_max_pct": np.where(hottest > 0, loading_pct[steps, hottest], np.nan),
        "converged": flow.converged,
        "loading_max_branch": np.array([None, *feeder.branches.index], dtype=object)[hottest],
        "violation": broken.any(axis=1),
        "violation_cause": causes(study, broken, demand, expected, allowed_kw),
        "bare_loss_kw": bare.loss_kw[row],
    }
    return pd.DataFrame(table), flow.vm_pu
