"""A feeder's judged voltages as a tree, in which each follows from one at the next bus towards the source."""

from __future__ import annotations

from collections import defaultdict
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from feeders import Feeder, PowerFlow
from feeders.engines.settling import POSITION
from feeders.engines.watched import no_load_voltage
from feeders.model.rows import across
from feeders.network.model import Row

AT_SOURCE = -1


class Tree:
    """Arrays are by gauge, which is a judged voltage. On a meshed feeder the tree is that of the shortest ways.

    Attributes
    ----------
    parent
        The gauge that it follows from, or `AT_SOURCE`.
    branches : (gauges, branches)
        The share that each branch has in the way from its parent.
    """

    def __init__(self, feeder: Feeder) -> None:
        self._feeder, gauges = feeder, feeder.circuit.gauges
        self._across = across(gauges.nodes, feeder.circuit.nodes, gauges.scale)
        self._phases = np.array([name.partition(".")[2] for name in gauges.names])
        no_load = self._across @ no_load_voltage(feeder.engine_for(feeder.nominal()).system)
        self.parent = self._parents(no_load)
        self.branches = self._shares()
        self._is_wound = self.branches @ feeder.branches.table.str.startswith("trafo").to_numpy(float) > 0
        is_plain = ~self._is_wound & (self._phases == self._phases[self.parent])
        self._ratio = np.where(is_plain, 1.0, no_load / no_load[self.parent])

    def drops_pu(self, flow: PowerFlow) -> np.ndarray:
        """(steps, gauges): the drop from the parent, with the gauge's own phasor as the real axis."""
        voltage = (self._across @ flow.node_voltage.T).T
        drop = self._ratio * voltage[:, self.parent] - voltage
        return np.where(self.parent == AT_SOURCE, 0.0, drop * np.exp(-1j * np.angle(voltage)))

    def held(self, flow: PowerFlow) -> tuple[np.ndarray, np.ndarray]:
        """Flags (steps, gauges) those that a regulator holds, and those whose regulator has run out of taps."""
        feeder = self._feeder
        numbers = {name: k for k, device in enumerate(feeder.circuit.devices) for name in device.names}
        is_acting, is_spent = np.zeros((2, len(flow), len(feeder.branches)))
        for place in np.flatnonzero(feeder.branches.table == "trafo"):
            name = feeder.network.device_name(Row("trafo", feeder.branches.element.iloc[place]))
            if name in numbers and (device := feeder.circuit.devices[numbers[name]]).lowest < device.highest:
                position = flow.settings[:, numbers[name], POSITION]
                is_spent[:, place] = np.isclose(position, device.lowest) | np.isclose(position, device.highest)
                is_acting[:, place] = 1 - is_spent[:, place]
        return is_acting @ self.branches.T > 0, is_spent @ self.branches.T > 0

    @cached_property
    def zones(self) -> np.ndarray:
        """The nearest gauge upstream that a transformer feeds, or else the source's."""
        zones = np.where(self._is_wound | (self.parent == AT_SOURCE), np.arange(len(self.parent)), self.parent)
        while (zones[zones] != zones).any():
            zones = zones[zones]
        return zones

    @cached_property
    def gauge_of_branch(self) -> np.ndarray:
        """By branch: a gauge at its far end; `AT_SOURCE` for one that closes a loop."""
        gauges, shares = np.full(self.branches.shape[1], AT_SOURCE), self.branches.tocoo()
        gauges[shares.col] = shares.row
        return gauges

    def way_up(self, gauge: int) -> list[int]:
        """From a gauge to the source, both included."""
        way = [gauge]
        while self.parent[way[-1]] != AT_SOURCE:
            way.append(int(self.parent[way[-1]]))
        return way

    def branches_beyond(self, gauges: np.ndarray) -> sp.csr_array:
        """Flags (`gauges`, branches) those that each one feeds."""
        count, fed = len(self.parent), np.flatnonzero(self.parent != AT_SOURCE)
        children = sp.csr_array((np.ones(len(fed)), (self.parent[fed], fed)), (count, count))
        beyond = further = children[gauges]
        while (further := further @ children).nnz:
            beyond = beyond + further
        return (beyond @ self.branches).sign()

    def _parents(self, no_load: np.ndarray) -> np.ndarray:
        """Of the gauges at the bus upstream, the one most nearly in line; among equals, that of the same phases."""
        feeder, gauges = self._feeder, self._feeder.circuit.gauges
        above = feeder.topology.parent.reindex(gauges.bus).fillna(AT_SOURCE).to_numpy(int)
        is_fed = np.isin(above, feeder.buses)
        candidates = gauges.by_bus[np.searchsorted(feeder.buses, np.where(is_fed, above, gauges.bus))]
        in_line = np.abs(np.cos(np.angle(no_load[candidates]) - np.angle(no_load)[:, None])).round(2)
        score = in_line + 1e-3 * (self._phases[candidates] == self._phases[:, None])
        return np.where(is_fed, candidates[np.arange(len(above)), score.argmax(axis=1)], AT_SOURCE)

    def _shares(self) -> sp.csr_array:
        feeder, bus = self._feeder, self._feeder.circuit.gauges.bus
        between = defaultdict(list)
        for place, ends in enumerate(zip(feeder.branches.from_bus, feeder.branches.to_bus, strict=True)):
            between[frozenset(ends)].append(place)
        gauges, places, shares = [], [], []
        for gauge in np.flatnonzero(self.parent != AT_SOURCE).tolist():
            ends = int(bus[self.parent[gauge]]), int(bus[gauge])
            units = between[frozenset(ends)]
            if len(units) > 1 and (phase := self._phases[gauge].partition(".")[0]).isdecimal():
                units = [unit for unit in units if self._carries(unit, ends, int(phase))] or units
            gauges += [gauge] * len(units)
            places += units
            shares += [1 / max(len(units), 1)] * len(units)
        return sp.csr_array((shares, (gauges, places)), (len(bus), len(feeder.branches)))

    def _carries(self, place: int, ends: tuple[int, int], phase: int) -> bool:
        conductors = self._feeder.network.conductors(self._feeder.branches.name.iloc[place], *ends)
        return any(far == phase for _, far in conductors)
