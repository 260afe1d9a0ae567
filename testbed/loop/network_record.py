"""The feeder's side of the record: its power flows in order of time, and their tables and totals."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from dms.today import broken
from feeders import Demand, PowerFlow
from feeders.model.coordinates import coordinates
from testbed.building.study import Study
from testbed.loop import network_facts as facts
from testbed.loop.causes import Issued, causes
from testbed.loop.phase_record import PhaseRecord
from testbed.loop.totals import added
from testbed.results.data import OUT_OF_BAND_PU, DeviceSummary

OVERLOADED_PCT = 100 + 100 * OUT_OF_BAND_PU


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

        own_kw = feeder.circuit.base_kva * feeder.circuit.terminals.power.real
        self._own_kw = own_kw.maximum(0).sum(axis=0), own_kw.minimum(0).sum(axis=0)  # by weight

        self._fed = ~feeder.judged.isin(facts.at_sources(feeder)).to_numpy()
        self._phases = None if feeder.circuit.balanced else PhaseRecord(feeder, self._fed)
        self._steps_outside = np.zeros(len(feeder.buses), int)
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

    def add(self, first: int, flow: PowerFlow, actual: Demand, issued: Issued) -> pd.DataFrame:
        """Count the steps of `flow`, from the study's `first`, and return their rows of the feeder table."""
        study, feeder = self._study, self._study.feeder
        bare, row = self._without_sites(actual) if study.sites else (flow, np.arange(len(flow)))
        self._add_totals(flow, bare, row)

        violated = np.asarray(broken(study.bounds, flow).any(axis=1))
        steps, cause = np.arange(len(flow)), np.full(len(flow), None, dtype=object)
        if violated.any():
            violated_steps = first + steps[violated]
            cause[violated] = causes(study, violated_steps, flow[violated], actual[violated], issued.at(violated))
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
            "violation_cause": cause,
            "bare_loss_kw": bare.loss_kw[row],
        }
        own_generation_kw = self._own_generation_kw(flow, actual)
        fed_in_kw = flow.import_kw + own_generation_kw + np.maximum(-actual.p_kw, 0).sum(axis=1)
        table |= {"own_generation_kw": own_generation_kw, "delivered_kw": fed_in_kw - table["loss_kw"]}

        above_pu, below_pu = flow.judged_pu - study.bounds.v_min_pu, study.bounds.v_max_pu - flow.judged_pu
        outside = np.minimum(above_pu[violated], below_pu[violated]) < -OUT_OF_BAND_PU
        self._steps_outside += outside[:, feeder.circuit.gauges.by_bus].any(axis=2).sum(axis=0)
        table |= self._voltage_at("tightest_low", flow, self._tightest(above_pu))
        table |= self._voltage_at("tightest_high", flow, self._tightest(below_pu))
        table["new_violation"] = violated & (cause != "feeder")
        table["loading_max_element"] = np.array([None, *feeder.branches.name], dtype=object)[hottest]
        if self._phases:
            table |= self._phases.add(flow)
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
        customers = facts.customers(feeder, [site.bus for site in self._study.connections], self._study.cut_off_sites)
        table = table.assign(
            source=table.index.isin(facts.at_sources(feeder)),
            customers=customers.customers,
            out_of_band_steps=pd.Series(self._steps_outside, feeder.buses).reindex(table.index, fill_value=0),
            **(self._phases.by_bus(self._low_pu, self._high_pu) if self._phases else {}),
        )
        table = table.join(coordinates(feeder.net)).join(customers.customers_cut_off)
        return table.assign(name=table["name"].astype(object).where(table["name"].notna(), None))

    def branches(self) -> pd.DataFrame:
        feeder, hours = self._study.feeder, self._study.clock.step_hours
        mean_pu = pd.Series(self._sum_pu / (self._steps or np.nan)).groupby(feeder.judged.to_numpy()).mean()
        no_load_kw = self._steps * facts.no_load_loss_kw(feeder, mean_pu.reindex(feeder.topology.index))
        return feeder.branches[["from_bus", "to_bus"]].assign(
            loss_kwh=hours * self._loss_kw,
            loading_max_pct=self._peak_pct,
            overloaded_steps=self._overloads,
            name=pd.Series(facts.branch_names(feeder), feeder.branches.index, object),
            kind=pd.Series(facts.branch_kinds(feeder), feeder.branches.index, object),
            no_load_loss_kwh=hours * np.minimum(no_load_kw, np.maximum(self._loss_kw, 0)),  # a dead one has none
            element=feeder.branches.name,
        )

    def devices(self, times: pd.DatetimeIndex) -> pd.DataFrame | None:
        """One row for each step and controlled element."""
        if not self._steps_of:
            return None
        own, bare = self._joined_positions()
        columns = {"position": own.to_numpy().ravel(), "bare_position": bare.to_numpy().ravel()}
        return pd.DataFrame({"device": np.tile(own.columns, len(own)), **columns}, times.repeat(own.shape[1]))

    def operations_by_device(self) -> dict[str, DeviceSummary]:
        """The steps that each tap and capacitor has moved since the first step: with the sites, and without."""
        if not self._steps_of:
            return {}
        own, bare = ((table.diff().abs() / pd.Series(self._steps_of)).sum() for table in self._joined_positions())
        return {name: {"operations": round(own[name]), "bare_operations": round(bare[name])} for name in self._steps_of}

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

    def _tightest(self, inside_pu: np.ndarray) -> np.ndarray:
        """The judged voltage that is least far `inside_pu` its bound. A source's counts only if it is outside."""
        at_source = inside_pu[:, ~self._fed]
        inside_pu[:, ~self._fed] = np.where(at_source < -OUT_OF_BAND_PU, at_source, np.inf)
        return inside_pu.argmin(axis=1)

    def _own_generation_kw(self, flow: PowerFlow, demand: Demand) -> np.ndarray:
        """What the feeder's own elements feed in, less what their inverters curtail."""
        weights = self._study.feeder.scaling.weights(demand)
        drawing_kw, feeding_kw = self._own_kw
        total_kw = -(weights * np.where(weights > 0, feeding_kw, drawing_kw)).sum(axis=1)
        return total_kw - flow.inverter_kva[:, : len(self._study.feeder.circuit.inverters)].real.sum(axis=1)
