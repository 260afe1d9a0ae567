"""Solve the feeder under the sites' exchange, and turn the run into tables."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from feeders import Demand
from feeders.flow import as_metered
from microgrids import Operation
from microgrids.series import stretch
from testbed.building.feeder.network import loss_price
from testbed.building.installed import is_elsewhere
from testbed.building.study import Study
from testbed.loop.binding import BindingTotals
from testbed.loop.causes import Issued, within
from testbed.loop.link import FALLBACK, Link
from testbed.loop.network_facts import by_name
from testbed.loop.network_record import NetworkRecord
from testbed.loop.readings import Readings
from testbed.loop.summary import summarise
from testbed.loop.totals import ISLANDED, SiteTotals
from testbed.loop.unlimited import Unlimited, without_limits
from testbed.progress import Progress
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
_BALANCE_COLUMNS = (
    "wind_kw",
    "ev_kw",
    "generator_kw",
    "converter_loss_kw",
    "unserved_kw",
)  # zero at a site without the asset


def recorded_demand(study: Study, result: ResultData, start: int, stop: int) -> Demand:
    """The feeder's demand at some steps of a result, with the reactive power that the DMS gave its support sites."""
    tables = result.scenario["microgrid"]
    is_set = np.array([table.get("role") == "support" for table in tables], bool)
    for number in np.flatnonzero(is_set):
        inverter = study.scenario.microgrid[number].inverter
        is_set[number] = inverter is not None and inverter.reactive_mode == "unity"
    columns = ["grid_kw", "grid_kvar"] if is_set.any() else ["grid_kw"]
    rows = result.read_microgrids(columns=columns, start=start, stop=stop)
    demand = study.demand[start:stop].with_p_kw(rows.grid_kw.to_numpy().reshape(stop - start, -1))
    if not is_set.any():
        return demand
    return replace(demand, q_kvar=np.where(is_set, rows.grid_kvar.to_numpy().reshape(stop - start, -1), demand.q_kvar))


class Recording:
    """The steps recorded so far, which are those before `step`. `stretch` steps at once are a bounded load."""

    def __init__(
        self,
        study: Study,
        operations: Sequence[Operation],
        links: Sequence[Link] = (),
        support_kvar: np.ndarray | None = None,
    ) -> None:
        """`support_kvar` is filled in with the reactive power of the support sites, as each step comes."""
        self._study, self._operations, self._support_kvar = study, operations, support_kvar
        self.step = 0
        self._lost = [link.lost for link in links] or [behaviour.lost for behaviour in study.link_behaviours]
        self.readings = Readings(study, operations)
        named = study.feeder.circuit.named_nodes
        self._named_nodes = np.fromiter(named.values(), np.int64)
        self._node_names = pd.Index(list(named), name="node")
        values_a_step = len(study.feeder.buses) + len(self._node_names) + _VALUES_A_SITE * len(operations)
        self.stretch = max(_STRETCH_VALUES // values_a_step, 1)
        spooled = study.clock.steps * values_a_step > MOST_HELD_VALUES
        self._microgrids, self._voltages, self._phase_voltages = Store(spooled), Store(spooled), Store(spooled)
        self._feeder: list[pd.DataFrame] = []
        self._sites, self.network = SiteTotals(study), NetworkRecord(study)
        self._binding = BindingTotals(len(operations), study.clock.step_hours)
        self._has_inverters = any(table.inverter for table in study.scenario.microgrid)

    def add(self, bindings: np.ndarray, progress: Progress) -> None:
        """Record the steps that the sites have run since. `bindings` (2, steps, sites) says what set each limit."""
        steps = slice(self.step, self.step + bindings.shape[1])
        columns = self._site_columns(steps, bindings)
        inverter_kva = self._add_feeder(steps, columns, progress)
        self._binding.add(columns, inverter_kva.real)
        if self._has_inverters:
            for operation, curtailed_kw in zip(self._operations, inverter_kva.real.T, strict=True):
                operation.curtail(steps.start, curtailed_kw)
            columns = self._site_columns(steps, bindings)
            columns["grid_kvar"] = self._q_kvar(steps) + inverter_kva.imag
        self._add_sites(steps, columns)
        self.step = steps.stop

    def demand_of(self, steps: slice, grid_kw: np.ndarray, curtailed_kw: np.ndarray) -> Demand:
        """The feeder's demand under what the sites' plants did, before their inverters' own control acts."""
        return replace(self._unsupported_demand_of(steps, grid_kw, curtailed_kw), q_kvar=self._q_kvar(steps))

    def _q_kvar(self, steps: slice) -> np.ndarray:
        q_kvar = self._study.demand.q_kvar[steps]
        if self._support_kvar is not None:
            q_kvar = q_kvar.copy()
            q_kvar[:, self._study.support_sites] += self._support_kvar[steps]
        return q_kvar

    def _unsupported_demand_of(self, steps: slice, grid_kw: np.ndarray, curtailed_kw: np.ndarray) -> Demand:
        study, demand = self._study, self._study.demand[steps].with_p_kw(grid_kw)
        if not self._has_inverters:
            return demand
        pv_kw = np.column_stack([stretch(site.pv_kw, steps) for site in study.sites])
        connected = 1.0 if demand.inverter_share is None else demand.inverter_share
        generation_kw = connected * np.maximum(pv_kw - curtailed_kw, 0.0)
        generation_kw[:, list(self.readings.sites)] = 0.0  # what they report is what was metered
        return replace(demand, generation_kw=generation_kw)

    def _add_feeder(self, steps: slice, columns: dict[str, np.ndarray], progress: Progress) -> np.ndarray:
        """Returns what the sites' inverters did, as `as_metered` does."""
        study, times, grid_kw = self._study, self._study.clock.times[steps], columns["grid_kw"]
        demand = self.demand_of(steps, grid_kw, columns["curtailed_kw"])
        slow = study.feeder.needs_pandapower or study.scenario.feeder.engine == "pandapower"
        chunk = _SLOW_CHUNK_STEPS if slow else max(1, _CHUNK_VALUES // len(study.feeder.judged))
        vm_pu = np.empty((len(times), len(study.feeder.buses)), order="F")
        phase_pu = np.empty((len(times), len(self._node_names)), order="F")
        inverter_kva = np.empty(grid_kw.shape, complex)
        for first in range(0, len(times), chunk):
            progress("power flow", steps.start + first, steps.stop)
            part = slice(first, first + chunk)
            flow = self.network.solve(demand[part])
            actual, inverter_kva[part] = as_metered(demand[part], flow)
            limits_kw = columns["p_min_kw"][part], columns["p_max_kw"][part]
            exceeds = (columns["limit_exceeded_kw"][part] > 0) | (inverter_kva[part].real > 0)
            issued = Issued(*limits_kw, np.where(exceeds, within(actual.p_kw, *limits_kw), actual.p_kw))
            self._feeder.append(self.network.add(steps.start + first, flow, actual, issued))
            vm_pu[part] = self.network.bus_voltages(flow)
            phase_pu[part] = np.abs(flow.node_voltage.take(self._named_nodes, axis=1))
        progress("power flow", steps.stop, steps.stop)
        self._voltages.add(pd.DataFrame(vm_pu, times, pd.Index(study.feeder.buses, name="bus"), copy=False))
        if len(self._node_names):
            self._phase_voltages.add(pd.DataFrame(phase_pu, times, self._node_names, copy=False))
        return inverter_kva

    def result(self, progress: Progress, was_warned: np.ndarray | bool = False) -> ResultData:
        """`was_warned` flags the sites that may have changed course without reaching a limit."""
        if not self.step:
            raise ValueError("there is no result before the first step; advance the loop")
        study = self._study
        self._feeder = [pd.concat(self._feeder)]
        feeder = self._feeder[0].set_axis(study.clock.times[: self.step])
        if (price := loss_price(study.scenario.feeder, study.inputs)) is not None:
            feeder["loss_cost"] = study.clock.step_hours * feeder.loss_kw * price[: self.step]
        feeder = feeder.assign(**study.inputs.measured.columns(self.step))
        microgrids = self._microgrids.table(self.step)
        held_back = self._sites.held_back | was_warned
        unlimited = Unlimited(np.full(len(study.sites), np.nan), 0.0)
        if study.sites and (held_back.any() or feeder.new_violation.any() or not feeder.converged.all()):
            tables = study.scenario.microgrid  # a built-in external site does what its model does
            driven = [n for n in self.readings.sites if not tables[n].external or is_elsewhere(tables[n])]
            unlimited = without_limits(
                study, microgrids, self.step, held_back, driven, self._unsupported_demand_of, progress
            )
        summary = summarise(study, feeder, self._sites, self._operations, self.network, self._binding)
        summary["needed_curtailed_kwh"] = unlimited.needed_kwh
        if study.inputs.measured.head_kw is not None:
            summary["energy_balance"] = balance = study.inputs.measured.balance(self.step, study.clock.step_hours)
            summary["unaccounted_kwh"] = balance["unaccounted_kwh"]
        summary["notes"][:0] = self.readings.notes()
        return ResultData(
            summary=summary,
            feeder=feeder,
            buses=self.network.buses(),
            branches=self.network.branches(),
            scenario=study.scenario.model_dump(mode="json", by_alias=True, exclude_none=True, fallback=repr),
            _microgrids=microgrids,
            _voltages=self._voltages.table(self.step),
            _phase_voltages=self._phase_voltages.table(self.step) if len(self._node_names) else None,
            devices=self.network.devices(feeder.index),
            _study=study,
            _held_back=held_back,
            _unlimited_bills=unlimited.bills,
            _driven=self.readings.sites,
        )

    def _site_columns(self, steps: slice, bindings: np.ndarray) -> dict[str, np.ndarray]:
        """The microgrid table's columns, each as (steps, sites)."""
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
        return columns

    def _add_sites(self, steps: slice, columns: dict[str, np.ndarray]) -> None:
        self._sites.add(columns, columns["p_max_binding"] == ISLANDED)
        rows = {name: values.ravel() for name, values in columns.items()}
        rows |= {
            f"{limit}_set_by": by_name(self._study.feeder, rows[f"{limit}_binding"]) for limit in ("p_min", "p_max")
        }
        times = self._study.clock.times[steps].repeat(len(self._operations))
        self._microgrids.add(pd.DataFrame(rows, times, copy=False))
        for operation in self._operations:
            operation.forget()
