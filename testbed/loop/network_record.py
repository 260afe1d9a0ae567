"""The feeder's side of the record: its power flows in order of time, and their tables and totals."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from feeders import Demand, PowerFlow
from feeders.model.coordinates import coordinates
from feeders.readers.opendss.inventory import LABEL
from testbed.building.study import Study
from testbed.loop.causes import OVERLOADED_PCT, broken_bounds, causes
from testbed.loop.totals import added
from testbed.results.data import UNBALANCE_LIMIT_PCT

_TO_SEQUENCES = np.exp(2j * np.pi / 3 * np.outer([0, 1, 2], [1, 2]))  # positive and negative


class NetworkRecord:
    """Totals are over the steps that have a power flow. Devices carry their positions from one call to the next."""

    def __init__(self, study: Study) -> None:
        self._study, feeder = study, study.feeder
        self.by_pandapower = self._steps = self._bare_steps = 0
        judged, branches = len(feeder.judged), len(feeder.branches)
        self._sum_pu, self._bare_sum_pu = np.zeros((2, judged))
        self._low_pu, self._high_pu = np.full((2, judged), np.nan)
        self._loss_kw, self._peak_pct = np.zeros(branches), np.full(branches, np.nan)
        self._overloads = np.zeros(branches, int)

        self._start: np.ndarray | None = None
        self._bare_start: np.ndarray | None = None
        self._positions: list[tuple[pd.DataFrame, pd.DataFrame]] = []
        self._steps_of = {name: device.step for device in feeder.circuit.devices for name in device.names}

        wiring = {bus: list(own.live.values()) for bus, own in feeder.circuit.wiring.items() if len(own.live) == 3}
        self._three_phase, self._phase_nodes = np.array(list(wiring), int), np.reshape(list(wiring.values()), (-1, 3))
        self._unbalance_pct, self._unbalanced_steps = np.full(len(wiring), np.nan), np.zeros(len(wiring), int)
        bounds = study.bounds
        self._middle_pu = ((bounds.v_min_pu + bounds.v_max_pu) / 2)[feeder.circuit.gauges.by_bus[:, 0]]
        table = study.scenario.feeder
        self._one_band = (bounds.v_min_pu == table.v_min_pu).all() and (bounds.v_max_pu == table.v_max_pu).all()

    def solve(self, demand: Demand) -> PowerFlow:
        flow = self._study.feeder.solve(demand, self._study.scenario.feeder.engine, start=self._start)
        self._start = flow.settings[-1]
        return flow

    def bus_voltages(self, flow: PowerFlow) -> np.ndarray:
        """Each bus's judged voltage that is furthest from the middle of its band."""
        return self._study.feeder.circuit.gauges.furthest(flow.judged_pu, self._middle_pu)

    def add(self, flow: PowerFlow, actual: Demand, expected: Demand, allowed_kw: np.ndarray) -> pd.DataFrame:
        """Count the steps of `flow`, and return their rows of the feeder table."""
        study, feeder = self._study, self._study.feeder
        bare, row = self._without_sites(actual)
        self._add_totals(flow, bare, row)

        violated = np.asarray(broken_bounds(study.bounds, flow).any(axis=1))
        steps = np.arange(len(flow))
        loading_pct = np.column_stack([np.zeros(len(flow)) - 1, np.nan_to_num(flow.loading_pct, nan=-2.0)])
        hottest = loading_pct.argmax(axis=1)
        table = {
            "import_kw": flow.import_kw,
            "loss_kw": flow.loss_kw,
            **self._voltage_at("v_min", flow, flow.judged_pu.argmin(axis=1)),
            **self._voltage_at("v_max", flow, flow.judged_pu.argmax(axis=1)),
            "loading_max_pct": np.where(hottest > 0, loading_pct[steps, hottest], np.nan),
            "converged": flow.converged,
            "loading_max_branch": np.array([None, *feeder.branches.index], dtype=object)[hottest],
            "violation": violated,
            "violation_cause": causes(study, flow, violated, actual, expected, allowed_kw),
            "bare_loss_kw": bare.loss_kw[row],
        }
        if not self._one_band:
            table |= self._voltage_at("tightest_low", flow, (flow.judged_pu - study.bounds.v_min_pu).argmin(axis=1))
            table |= self._voltage_at("tightest_high", flow, (flow.judged_pu - study.bounds.v_max_pu).argmax(axis=1))
        if len(self._three_phase):
            table |= self._unbalance(flow)
        if self._steps_of:
            table["hunting"] = flow.hunting
            self._positions.append((feeder.positions(flow), study.bare_feeder.positions(bare).iloc[row]))
        return pd.DataFrame(table)

    def buses(self) -> pd.DataFrame:
        feeder, bounds = self._study.feeder, self._study.bounds
        names = feeder.net.bus.name.dropna().astype(str)

        def by_bus(values: np.ndarray, how: str) -> pd.Series:
            return pd.Series(values, feeder.judged.to_numpy()).groupby(level=0).agg(how)

        table = feeder.topology.assign(
            name=names[names != ""],
            vn_kv=feeder.net.bus.vn_kv,
            v_min_pu=by_bus(self._low_pu, "min"),
            v_mean_pu=by_bus(self._sum_pu / (self._steps or np.nan), "mean"),
            v_max_pu=by_bus(self._high_pu, "max"),
            bare_v_mean_pu=by_bus(self._bare_sum_pu / (self._bare_steps or np.nan), "mean"),
        )
        if not self._one_band:
            table = table.assign(band_min_pu=by_bus(bounds.v_min_pu, "min"), band_max_pu=by_bus(bounds.v_max_pu, "max"))
        if len(self._three_phase):
            table["unbalance_max_pct"] = pd.Series(self._unbalance_pct, self._three_phase)
            table["unbalanced_steps"] = pd.Series(self._unbalanced_steps, self._three_phase, dtype=float)
        table = table.join(coordinates(feeder.net))
        return table.assign(name=table["name"].astype(object).where(table["name"].notna(), None))

    def branches(self) -> pd.DataFrame:
        feeder = self._study.feeder
        table = feeder.branches[["from_bus", "to_bus"]].assign(
            loss_kwh=self._study.clock.step_hours * self._loss_kw,
            loading_max_pct=self._peak_pct,
            overloaded_steps=self._overloads,
        )
        if LABEL in feeder.net.ext_grid:
            names = {kind: feeder.net[kind][LABEL].to_dict() for kind in set(feeder.branches.table)}
            table["name"] = [names[row.table][row.element] or None for row in feeder.branches.itertuples()]
        return table

    def devices(self, times: pd.DatetimeIndex) -> pd.DataFrame | None:
        """One row for each step and controlled element."""
        if not self._steps_of:
            return None
        own, bare = self._joined_positions()
        columns = {"position": own.to_numpy().ravel(), "bare_position": bare.to_numpy().ravel()}
        return pd.DataFrame({"device": np.tile(own.columns, len(own)), **columns}, times.repeat(own.shape[1]))

    def operations(self) -> tuple[int, int]:
        """The steps that taps and capacitors have moved since the first step: with the sites, and without."""
        if not self._steps_of:
            return 0, 0
        own, bare = ((table.diff().abs() / pd.Series(self._steps_of)).sum().sum() for table in self._joined_positions())
        return round(own), round(bare)

    def _joined_positions(self) -> tuple[pd.DataFrame, pd.DataFrame]:
        own, bare = (pd.concat(parts, ignore_index=True) for parts in zip(*self._positions, strict=True))
        return own, bare[own.columns]

    def _without_sites(self, demand: Demand) -> tuple[PowerFlow, np.ndarray]:
        """The flow of the feeder as it was given, and each step's row in it."""
        own, row = demand.without_sites(), np.arange(len(demand))
        if not self._steps_of:
            own, row = own.distinct()
        bare = self._study.bare_feeder.solve(own, start=self._bare_start)
        self._bare_start = bare.settings[-1]
        return bare, row

    def _add_totals(self, flow: PowerFlow, bare: PowerFlow, bare_row: np.ndarray) -> None:
        compared = bare_row[flow.converged & bare.converged[bare_row]]
        self.by_pandapower += int(flow.by_pandapower.sum())
        self._steps += int(flow.converged.sum())
        self._bare_steps += len(compared)
        self._sum_pu = added(self._sum_pu, flow.judged_pu[flow.converged])
        self._bare_sum_pu = added(self._bare_sum_pu, bare.judged_pu[compared])
        self._low_pu = np.fmin(self._low_pu, np.fmin.reduce(flow.judged_pu))
        self._high_pu = np.fmax(self._high_pu, np.fmax.reduce(flow.judged_pu))
        self._loss_kw = added(self._loss_kw, flow.branch_loss_kw[flow.converged])
        self._peak_pct = np.fmax(self._peak_pct, np.fmax.reduce(flow.loading_pct))
        self._overloads = self._overloads + (flow.loading_pct > OVERLOADED_PCT).sum(axis=0)

    def _voltage_at(self, name: str, flow: PowerFlow, judged: np.ndarray) -> dict[str, Any]:
        bus = pd.arrays.IntegerArray(self._study.feeder.judged.to_numpy()[judged], ~flow.converged)
        return {f"{name}_pu": flow.judged_pu[np.arange(len(flow)), judged], f"{name}_bus": bus}

    def _unbalance(self, flow: PowerFlow) -> dict[str, Any]:
        """The negative sequence over the positive one, whichever way round a bus's phases are numbered."""
        phasors = flow.node_voltage.take(self._phase_nodes.ravel(), axis=1).reshape(-1, 3)
        forward, backward = np.abs(phasors @ _TO_SEQUENCES).T.reshape(2, len(flow), -1)
        unbalance_pct = 100 * np.minimum(forward, backward) / np.maximum(forward, backward)
        self._unbalance_pct = np.fmax(self._unbalance_pct, np.fmax.reduce(unbalance_pct))
        self._unbalanced_steps += (unbalance_pct > UNBALANCE_LIMIT_PCT).sum(axis=0)
        bus = pd.arrays.IntegerArray(self._three_phase[unbalance_pct.argmax(axis=1)], ~flow.converged)
        return {"unbalance_max_pct": unbalance_pct.max(axis=1), "unbalance_max_bus": bus}


def as_metered(demand: Demand, flow: PowerFlow) -> tuple[Demand, np.ndarray]:
    """The demand with what the sites' inverters curtailed in its exchange; and their kW curtailed + j kvar absorbed."""
    sites = np.flatnonzero([service.inverter is not None for service in demand.services or ()])
    inverter_kva = np.zeros(demand.p_kw.shape, complex)
    if not len(sites):
        return demand, inverter_kva
    inverter_kva[:, sites] = np.nan_to_num(flow.inverter_kva[:, -len(sites) :]).round(9)
    return replace(demand, p_kw=demand.p_kw + inverter_kva.real, generation_kw=None), inverter_kva
