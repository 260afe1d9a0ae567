"""Which nodes are phases and which are returns, and what system of supply each bus is on.

All of it follows from the voltages at no load and from what is connected. A node's number only breaks a tie.
"""

from __future__ import annotations

from collections import Counter, defaultdict
from dataclasses import dataclass
from enum import Enum, auto
from functools import cached_property

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import dijkstra

from feeders.model.circuit import NEUTRAL_BELOW_PU
from feeders.model.rows import GROUND
from feeders.model.wiring import ROOT_3, Pair
from feeders.readers.opendss.conductors import OPEN_S, Conductors, parts
from feeders.readers.opendss.elements import CONVERTING, TRANSFORMERS, Element, Survey
from feeders.readers.opendss.laws import pairs_of, rated_v

_SERIES = ("line", "reactor", "capacitor", "fault")
_ALIKE = 0.15  # two voltages that differ by less than this share are the same but for taps
_BETWEEN_PHASES_FROM = 1.3  # times the voltage to ground: a load that is rated higher has no return
_OPPOSITE_FROM = 0.95  # two voltages are opposite if the voltage between them is over this share of their sum
_EARTHED_FROM = 1e-5  # of a winding's admittance: with less than this to ground it has only OpenDSS's anti-float shunt


class System(Enum):
    WYE = auto()  # or any of its phases, with a neutral or with ground for the return
    CENTRE_TAP = auto()
    DELTA = auto()  # or a single winding, not earthed
    CORNER_GROUNDED = auto()
    HIGH_LEG = auto()


@dataclass(frozen=True, eq=False)
class Zone:
    """Buses that live conductors join. `phasors_v` are those of its phases, at no load."""

    system: System
    phasors_v: np.ndarray
    rated_kv: tuple[float, ...]  # of its windings and sources, as stated

    @cached_property
    def level_kv(self) -> float:
        """The line-to-line voltage that would be its base. One phase, or one leg, counts √3 times."""
        if self.system is System.CENTRE_TAP:
            return ROOT_3 * np.abs(self.phasors_v).mean() / 1000
        if self.system is System.WYE:
            return ROOT_3 * np.abs(self.phasors_v).max() / 1000
        span_kv = np.abs(self.phasors_v - np.roll(self.phasors_v, 1)).max() / 1000
        return ROOT_3 / 2 * span_kv if self.is_one_winding else span_kv

    @cached_property
    def rated_levels_kv(self) -> list[float]:
        """What its windings make that level, the nearest first. Each is across two phases, one, or half a winding."""
        ratios = (1.0, ROOT_3)
        if self.is_one_winding:
            ratios = (ROOT_3 / 2, ROOT_3)
        elif self.system is System.HIGH_LEG:
            ratios = (1.0, 2.0)

        def misfit(kv: float) -> float:
            return abs(np.log(kv / self.level_kv))

        return sorted((min((ratio * kv for ratio in ratios), key=misfit) for kv in self.rated_kv), key=misfit)

    @property
    def is_one_winding(self) -> bool:
        """Whether its two phases are the ends of one winding."""
        return self.system in (System.CENTRE_TAP, System.DELTA) and len(self.phasors_v) == 2


class Systems:
    """Nodes are OpenDSS's, and the last place of an array is for ground.

    Attributes
    ----------
    volts
        Each node's phasor at no load.
    low, live
        Flag the nodes that are near ground, and those that are not and that a source reaches.
    nodes
        By bus: its nodes, by their number.
    """

    def __init__(self, found: Survey, conductors: Conductors) -> None:
        self._stack, self._count = conductors.stack, len(found.node_names)
        self.volts = np.append(conductors.no_load_pu() * conductors.base_v, 0.0)[conductors.number]
        self.nodes: dict[str, dict[int, int]] = defaultdict(dict)
        bus_number, node_buses = {bus: number for number, bus in enumerate(found.base_kv)}, []
        for node, name in enumerate(found.node_names):
            bus, _, conductor = name.rpartition(".")
            self.nodes[bus][int(conductor)] = node
            node_buses.append(bus_number[bus])
        self._bus = np.array(node_buses)

        self._feeding = found.of_kind("vsource", *TRANSFORMERS)
        self._coils = np.array([pair for one in self._feeding for pair in _coils(one)]).reshape(-1, 2)
        highest_v = self._highest_v(bus_number)
        self._spans = self._closed_spans(highest_v)
        self._wire = parts(self._count, self._spans)
        level_v = np.zeros(self._count)
        np.maximum.at(level_v, self._wire, highest_v[:-1])
        self.low = np.append(np.abs(self.volts[:-1]) <= NEUTRAL_BELOW_PU * level_v[self._wire], True)
        self.live = np.append(conductors.reached(electrically=False), False) & ~self.low

        self.customers = [(one, pair) for one in found.of_kind(*CONVERTING) for pair in pairs_of(one)]
        self._customers_at = Counter(node for _, pair in self.customers for node in pair)
        live_spans = self._spans[self.live[self._spans].all(axis=1)]
        self._zone_number = dict(zip(bus_number, parts(len(bus_number), self._bus[live_spans]).tolist(), strict=True))

    @cached_property
    def phases(self) -> dict[str, list[int]]:
        """By supplied bus: one live node for each phase. Of two wires on one phase, it is the more used."""
        found, live, volts = {}, self.live.tolist(), self.volts.tolist()
        for bus, nodes in self.nodes.items():
            numbered = [node for _, node in sorted(nodes.items()) if live[node]]
            chosen: list[int] = []
            for node in sorted(numbered, key=self._use, reverse=True):
                if all(abs(volts[node] - volts[other]) > _ALIKE * abs(volts[node]) for other in chosen):
                    chosen.append(node)
            if chosen:
                found[bus] = [node for node in numbered if node in chosen]
        return found

    @cached_property
    def zones(self) -> dict[str, Zone]:
        """By supplied bus."""
        fullest = {self._zone_number[bus]: bus for bus in sorted(self.phases, key=lambda bus: len(self.phases[bus]))}
        to_ground = self._coils[self.low[self._coils].any(axis=1)].ravel()
        buses = list(self._zone_number)
        earthed = {self._zone_number[buses[bus]] for bus in self._bus[to_ground[to_ground != GROUND]].tolist()}
        rated_kv = defaultdict(set)
        for one in self._feeding:
            for bus, kv in _stated_kv(one):
                rated_kv[self._zone_number[bus]].add(kv)
        zones = {}
        for number, bus in fullest.items():
            phasors_v = self.volts[self.phases[bus]]
            zones[number] = Zone(_system(phasors_v, number in earthed), phasors_v, tuple(sorted(rated_kv[number])))
        return {bus: zones[self._zone_number[bus]] for bus in self.phases}

    def neutral(self, bus: str) -> int:
        """What a new customer would return to: the conductor that others do, or that comes with the phases."""
        returns = [
            node for _, node in sorted(self.nodes[bus].items()) if self.low[node] and self._is_neutral(node, bus)
        ]
        return max(returns, key=lambda node: (*self._use(node), -self._spans_from_a_customer[node]), default=GROUND)

    def floats(self, bus: str) -> bool:
        """Whether a bus is fed from a star point or a centre tap that is not earthed."""
        return self._zone_number[bus] in self._floating_zones

    def is_return(self, node: int) -> bool:
        """Whether a node is ground, or on a neutral or an earth wire. A dead phase is not."""
        return node == GROUND or bool(self.low[node] and self._wire[node] in self._return_wires)

    def is_wired(self, node: int) -> bool:
        """False for the floating star point of a load."""
        return node == GROUND or node in self._phases_beside

    def _is_neutral(self, node: int, bus: str) -> bool:
        """A wire that runs apart from the phases and serves no one is an earth wire, unless it is the only return."""
        if not self.is_return(node):
            return False
        if self._phases_beside.get(node) or self._customers_at[node]:
            return True
        if self._zone_number[bus] in self._zones_returning_by_ground:
            return False
        return self._wire[node] in self._wires_of(self._coil_returns + self._customer_returns)

    def _use(self, node: int) -> tuple[int, int]:
        return self._customers_at[node], self._phases_beside.get(node, 0)

    def _highest_v(self, bus_number: dict[str, int]) -> np.ndarray:
        """At each node's bus, to ground. A winding that has lost its supply still tells what that should be."""
        highest_v = np.zeros(len(bus_number))
        np.maximum.at(highest_v, self._bus, np.abs(self.volts[:-1]))
        for one in self._feeding:
            for bus, kv in _stated_kv(one):
                highest_v[bus_number[bus]] = max(highest_v[bus_number[bus]], 1000 * kv / ROOT_3)
        return np.append(highest_v[self._bus], 0.0)

    def _closed_spans(self, highest_v: np.ndarray) -> np.ndarray:
        """The two nodes of each closed conductor. A shunt has none, as it has the whole voltage across it."""
        stack = self._stack
        is_series = stack.is_of(*_SERIES) & [len(one.nodes) == 2 and not _is_shunt_bank(one) for one in stack.elements]
        pairs = stack.node_pairs[is_series[stack.owner[stack.row]] & stack.is_through & (abs(stack.siemens) > OPEN_S)]
        drop_v = np.abs(self.volts[pairs[:, 0]] - self.volts[pairs[:, 1]])
        return pairs[drop_v <= NEUTRAL_BELOW_PU * highest_v[pairs].max(axis=1)]

    @cached_property
    def _phases_beside(self) -> dict[int, int]:
        """For each node of a line, a winding or the like: the most live conductors that it comes with."""
        stack = self._stack
        is_counted = stack.is_of(*_SERIES, "vsource", *TRANSFORMERS)[stack.owner]
        starts_terminal = (np.diff(stack.owner, prepend=-1) != 0) | (np.diff(stack.terminal, prepend=-1) != 0)
        terminal = np.cumsum(starts_terminal)
        beside = np.full(self._count + 1, -1)
        live_count = np.bincount(terminal, self.live[stack.node]).astype(int)[terminal]
        np.maximum.at(beside, stack.node[is_counted], live_count[is_counted])
        wired = np.flatnonzero(beside[:-1] >= 0)
        return dict(zip(wired.tolist(), beside[wired].tolist(), strict=True))

    @cached_property
    def _coil_returns(self) -> list[int]:
        """Star points, centre taps and grounded corners."""
        either_way = np.vstack([self._coils, self._coils[:, ::-1]])
        return either_way[self.live[either_way[:, 0]] & self.low[either_way[:, 1]], 1].tolist()

    @cached_property
    def _customer_returns(self) -> list[int]:
        return [
            back
            for one, pair in self.customers
            for out, back in (pair, pair[::-1])
            if self.live[out] and self.low[back] and self.is_wired(back)
            if rated_v(one) < _BETWEEN_PHASES_FROM * abs(self.volts[out])
        ]

    @cached_property
    def _return_wires(self) -> set[int]:
        return self._wires_of([*self._coil_returns, *self._customer_returns]) | self._earthed_wires

    @cached_property
    def _earthed_wires(self) -> set[int]:
        return self._wires_of(self._spans[(self._spans == GROUND).any(axis=1)].ravel().tolist())

    @cached_property
    def _floating_zones(self) -> set[int]:
        """Those with a star point or a centre tap, in which nothing returns to ground."""
        floating, earthed = set[int](), set(self._zones_returning_by_ground)
        for one in self._feeding:
            for bus, nodes, block_s in _windings(one):
                if GROUND in nodes:
                    earthed.add(self._zone_number[bus])
                    continue
                returns = [node for node in nodes if self.low[node]]
                has_rneut = abs(block_s.sum()) > _EARTHED_FROM * np.abs(block_s).max()
                if (returns and has_rneut) or self._wires_of(returns) & self._earthed_wires:
                    earthed.add(self._zone_number[bus])
                elif returns:
                    floating.add(self._zone_number[bus])
        return floating - earthed

    @cached_property
    def _zones_returning_by_ground(self) -> set[int]:
        """Those in which customers return to ground, and none to a wire."""
        by_ground, by_wire = set[int](), set[int]()
        for one, pair in self.customers:
            if GROUND in pair:
                by_ground.add(self._zone_number[one.buses[0]])
            elif any(self.is_return(node) for node in pair):
                by_wire.add(self._zone_number[one.buses[0]])
        return by_ground - by_wire

    @cached_property
    def _spans_from_a_customer(self) -> np.ndarray:
        """A neutral and an earth wire meet only where they are bonded, so the neutral is the nearer to its loads."""
        starts = sorted(set(self._customer_returns) - {GROUND})
        if not starts:
            return np.zeros(self._count)
        links = self._spans[(self._spans != GROUND).all(axis=1)]
        graph = sp.csr_matrix((np.ones(len(links)), tuple(links.T)), (self._count, self._count))
        return dijkstra(graph, directed=False, indices=starts, unweighted=True, min_only=True)

    def _wires_of(self, nodes: list[int]) -> set[int]:
        return set(self._wire[[node for node in nodes if node != GROUND]].tolist())


def _is_shunt_bank(one: Element) -> bool:
    return len(set(one.buses)) == 1 and (one.kind == "capacitor" or one.phases > 1)


def _stated_kv(one: Element) -> list[tuple[str, float]]:
    """The bus and the rated voltage of a source, or of each winding."""
    return [(one.buses[0], one["basekv"])] if one.kind == "vsource" else list(zip(one.buses, one["kv"], strict=True))


def _windings(one: Element) -> list[tuple[str, list[int], np.ndarray]]:
    """The bus and the nodes of a source, or of each winding, with the admittance among those nodes."""
    if one.kind == "vsource":
        return [(one.buses[0], one.nodes.ravel().tolist(), one.admittance_s)]
    count, size = one.nodes.shape
    blocks_s = one.admittance_s.reshape(count, size, count, size)
    return [(bus, one.nodes[k].tolist(), blocks_s[k, :, k]) for k, bus in enumerate(one.buses)]


def _coils(one: Element) -> list[Pair]:
    """The two nodes of each phase of a source, or of each winding."""
    if one.kind == "vsource":
        return list(zip(*one.nodes.tolist(), strict=True))
    coils = []
    for nodes, connection in zip(one.nodes.tolist(), one["conn"], strict=True):
        starts = nodes[: one.phases]
        if connection == "delta" and one.phases > 1:
            coils += list(zip(starts, nodes[1:3] + nodes[:1], strict=False))
        elif connection == "series":  # an autotransformer's returns through its common winding
            coils += [(node, int(one.nodes[1, one.phases])) for node in starts]
        else:
            coils += [(node, nodes[one.phases]) for node in starts]
    return coils


def _system(phasors_v: np.ndarray, is_earthed: bool) -> System:
    to_ground, between = np.abs(phasors_v), np.abs(phasors_v - np.roll(phasors_v, 1))
    if len(phasors_v) == 1:
        return System.WYE
    if not is_earthed:
        return System.DELTA
    if len(phasors_v) == 2 and _are_alike(np.append(to_ground, between)):
        return System.CORNER_GROUNDED
    if len(phasors_v) == 2 and between[0] > _OPPOSITE_FROM * to_ground.sum():
        return System.CENTRE_TAP
    if len(phasors_v) == 3 and _are_alike(between) and _are_alike(np.sort(to_ground) * [ROOT_3, ROOT_3, 1]):
        return System.HIGH_LEG
    return System.WYE


def _are_alike(volts: np.ndarray) -> bool:
    return bool(np.ptp(volts) < _ALIKE * volts.max())
