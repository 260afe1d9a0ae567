"""The meters whose voltage was measured, and the voltage that the model has across each."""

from __future__ import annotations

from dataclasses import dataclass, replace
from itertools import combinations
from typing import Literal

import numpy as np
import scipy.sparse as sp

from feeders import Feeder, FeederError, PowerFlow
from feeders.model.rows import across
from feeders.model.wiring import ROOT_3
from feeders.network.model import Row
from testbed.building.feeder.metering.customers import MeterMap
from testbed.profiles.meters.reading import Readings

# A meter may read across its load, or as well between the phases or from them to the neutral.
Reads = Literal["load", "between phases", "to neutral", "other phases"]
_AS_INSTALLED: tuple[Reads, ...] = ("load", "between phases", "to neutral")

_NEAR = 0.15  # a median reading within this share of a nominal voltage shows the meter's connection and unit
_LIVE_PU = (0.7, 1.3)  # beyond these, a reading is of an outage or a fault


@dataclass(frozen=True)
class Voltmeter:
    """`nominal_v` is 1 pu of what it reads. With several loads, it reads the mean of their voltages."""

    name: str
    loads: tuple[Row, ...]
    bus: int
    reads: Reads = "load"
    nominal_v: float = np.nan

    def pairs(self, feeder: Feeder) -> list[tuple[int, int, float]]:
        """Its nodes, and their nominal voltage in pu of the bus's. Raises `FeederError` if it has no supply."""
        found = []
        for row in self.loads:
            bus = int(feeder.network.tables[row.table].bus[row.number])
            feeder.nodes_of([bus])
            wiring = feeder.circuit.wiring[bus]
            pairs = feeder.pairs_of(bus, feeder.network.service_of(row, feeder.circuit))
            own = [node for node in wiring.live.values() if any(node in pair for pair in pairs)]
            if self.reads == "between phases" and len(wiring.live) > 1:
                pairs = list(combinations(wiring.live.values() if len(wiring.live) == 2 else own, 2))
            elif self.reads == "to neutral":
                pairs = [(node, wiring.neutral) for node in own]
            elif self.reads == "other phases":
                pairs = [(node, wiring.neutral) for node in wiring.live.values() if node not in own] or pairs
            found += [(*pair, wiring.nominal_pu(pair)) for pair in pairs]
        return found

    def phases(self, feeder: Feeder) -> tuple[int, ...]:
        """Of its loads, as their bus numbers them. None on a balanced feeder."""
        if feeder.circuit.balanced:
            return ()
        nodes = {node for *pair, _ in replace(self, reads="load").pairs(feeder) for node in pair}
        return tuple(sorted(phase for phase, node in feeder.circuit.wiring[self.bus].live.items() if node in nodes))


class Gauges:
    """What some meters would read on a feeder. All but those of the `moved` load are wired as `before`."""

    def __init__(
        self, feeder: Feeder, meters: list[Voltmeter], before: Gauges | None = None, moved: Row | None = None
    ) -> None:
        self._pairs: list[list[tuple[int, int, float]]]
        if before is None or before._node_names != feeder.circuit.node_names:
            self._pairs = [meter.pairs(feeder) for meter in meters]
        else:
            self._pairs = [
                one.pairs(feeder) if moved in one.loads else own for one, own in zip(meters, before._pairs, strict=True)
            ]
        self._node_names: list[str] | None = feeder.circuit.node_names
        pairs = np.array([pair for own in self._pairs for pair in own])
        counts = np.array(list(map(len, self._pairs)))
        self._across = across(pairs[:, :2], feeder.circuit.nodes, 1 / pairs[:, 2])
        owner = np.repeat(np.arange(len(meters)), counts)
        self._mean = sp.csr_array((1 / counts[owner], (owner, np.arange(len(owner)))))

    def read_pu(self, flow: PowerFlow) -> np.ndarray:
        """Each meter's voltage at each step: (steps, meters)."""
        return np.asarray(self._mean @ np.abs(self._across @ flow.node_voltage.T)).T


@dataclass(frozen=True)
class Voltages:
    """`measured_pu` is (steps, meters), with NaN for a gap. `left_out` says why, by the meter's name."""

    meters: list[Voltmeter]
    measured_pu: np.ndarray
    left_out: dict[str, str]
    dead_readings: int

    @classmethod
    def of(cls, feeder: Feeder, on_loads: MeterMap, readings: Readings, steps: int) -> Voltages:
        meters, columns, dead_readings = [], [], 0
        left_out = {name: "has no load" for key, name in readings.names.items() if key not in on_loads.loads}
        left_out |= {readings.names[key]: fault for key, fault in readings.faults.items()}
        for key, values in readings.values["volts"].items():
            name, loads, values = readings.names[key], tuple(on_loads.loads[key]), values[:steps]
            if not len(live := values[values > 0]):
                left_out[name] = "has no voltage in the study"
                continue
            bus = int(feeder.network.tables[loads[0].table].bus[loads[0].number])
            try:
                meter, per_unit = _as_read(feeder, Voltmeter(name, loads, bus), float(np.median(live)))
            except FeederError as fault:
                left_out[name] = str(fault) if isinstance(fault, _MisfitError) else "has no supply in the model"
                continue
            pu = values / per_unit
            is_dead = (pu < _LIVE_PU[0]) | (pu > _LIVE_PU[1])
            dead_readings += int(is_dead.sum())
            meters.append(meter)
            columns.append(np.where(is_dead, np.nan, pu))
        return cls(meters, np.reshape(columns, (len(columns), steps)).T, left_out, dead_readings)


class _MisfitError(FeederError):
    pass


def _as_read(feeder: Feeder, meter: Voltmeter, usual: float) -> tuple[Voltmeter, float]:
    """The meter with what it reads, and 1 pu in the unit of its readings: pu, V or kV."""
    base_v = 1000 * feeder.network.tables.bus.vn_kv[meter.bus] / ROOT_3
    options = []
    for reads in _AS_INSTALLED:
        if pairs := replace(meter, reads=reads).pairs(feeder):
            line_to_line = ROOT_3 if feeder.circuit.balanced and reads == "between phases" else 1.0
            options.append(replace(meter, reads=reads, nominal_v=line_to_line * base_v * pairs[0][2]))
    if abs(usual - 1) <= _NEAR:
        return options[0], 1.0
    for option in options:
        for per_unit in (option.nominal_v, option.nominal_v / 1000):
            if abs(usual / per_unit - 1) <= _NEAR:
                return option, per_unit
    raise _MisfitError(f"reads about {usual:.4g}, but its load is at {options[0].nominal_v:,.0f} V")
