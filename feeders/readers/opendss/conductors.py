"""A surveyed circuit's nodes and ends, in per unit, and what the conductors of each bus are."""

from __future__ import annotations

from collections import defaultdict

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

from feeders.errors import FeederError
from feeders.model.circuit import NEUTRAL_BELOW_PU, ROOT_3, Wiring
from feeders.model.rows import GROUND, across, picking
from feeders.readers.opendss.laws import pairs_of
from feeders.readers.opendss.survey import CONVERTING, PASSIVE, TRANSFORMERS, Element, Survey

BASE_KVA = 1000.0
_OPEN_S = 1e-11  # OpenDSS leaves 1e-12 S on an open conductor
_BALLAST_PU = 1e-9
_UNUSED = 1e-4  # of a winding's largest admittance: a delta winding's spare conductor has less
_UNEVEN, _EVEN = 1.3, 1.1  # the largest voltage of a bus over its smallest


class Conductors:
    """Nodes that nothing links to a source are left out. Each source's own volts, or amps, are held nodes.

    Attributes
    ----------
    number
        The circuit's node for each of OpenDSS's, and last for ground; `GROUND` for one that is left out.
    ends
        By element's label: the end of each of its conductors (terminals, conductors), or -1.
    """

    def __init__(self, found: Survey, base_kv: dict[str, float]) -> None:
        self._found = found
        kept = self._reached(electrically=True)
        self.number = np.append(np.where(kept, np.cumsum(kept) - 1, GROUND), GROUND)
        self.names = [name for name, keep in zip(found.node_names, kept, strict=True) if keep]
        base_v = [1000 * base_kv[name.rpartition(".")[0]] / ROOT_3 for name in self.names]

        first_held, held_v = {}, []
        for source in found.of_kind("vsource", "isource"):
            first_held[source.label] = len(base_v)
            volts = 1000 * base_kv[source.buses[0]] / ROOT_3
            base_v += [volts] * source.phases
            held_v += list(_source_phasors(source))
        self.base_v, self.nodes = np.array(base_v), len(base_v)
        self.held = np.arange(self.nodes) >= len(self.names)
        self.source_voltage = np.concatenate([np.zeros(len(self.names)), held_v]) / self.base_v
        self.names += [""] * len(held_v)

        self.ends: dict[str, np.ndarray] = {}
        end_node: list[int] = []
        wired = found.of_kind(*PASSIVE, "vsource", "isource")
        for element in wired:
            nodes = self.number[element.nodes]
            used = nodes != GROUND
            self.ends[element.label] = np.where(used, len(end_node) + np.cumsum(used).reshape(used.shape) - 1, -1)
            end_node += nodes[used].tolist()
        self.end_node = np.array(end_node)
        entries = [self._entries(one, *_admittance(one, first_held.get(one.label))) for one in wired]
        self.current = self._matrix(*map(np.concatenate, zip(*entries, strict=True)))

    def currents_of(self, element: Element, admittance_s: np.ndarray) -> sp.csr_array:
        """(ends, nodes): what an element's ends would draw with this admittance."""
        return self._matrix(*self._entries(element, admittance_s, np.arange(0)))

    def base_a(self, nodes: np.ndarray) -> np.ndarray:
        return 1000 * BASE_KVA / self.base_v[nodes]

    def no_load_pu(self) -> np.ndarray:
        between = across(self.number[self._terminal_pairs()], self.nodes)
        y = sp.csr_array(picking(self.end_node, self.nodes).T @ self.current + _BALLAST_PU * between.T @ between)
        voltage, free = self.source_voltage.astype(complex), ~self.held
        try:
            voltage[free] = -splu(y[free][:, free].tocsc()).solve(y[free] @ voltage)
        except RuntimeError:
            raise FeederError("part of the circuit floats, with no path to ground; earth it, or remove it") from None
        return voltage

    def wiring(self, bus_number: dict[str, int]) -> dict[int, Wiring]:
        """Of the buses with a live conductor. A neutral is energised, but has next to no voltage at no load."""
        voltage = np.append(self.no_load_pu(), 0.0)
        low = np.abs(voltage) < NEUTRAL_BELOW_PU
        energised, three_wire = self._reached(electrically=False), self._three_wire_buses(low)
        live: dict[str, dict[int, int]] = defaultdict(dict)
        neutrals: dict[str, int] = {}
        wired = set(self.end_node.tolist())  # not the star point of a load
        for name, node, fed in zip(self._found.node_names, self.number.tolist(), energised, strict=False):
            bus, _, conductor = name.rpartition(".")
            if node != GROUND and not low[node] and fed:
                live[bus][int(conductor)] = node
            elif node != GROUND and low[node] and (fed or (int(conductor) > 3 and node in wired)):
                neutrals.setdefault(bus, node)
        wiring = {}
        for bus, nodes in live.items():
            phasors = voltage[list(nodes.values())]
            neutral = GROUND if bus in three_wire else neutrals.get(bus, GROUND)
            wiring[bus_number[bus]] = Wiring(
                dict(sorted(nodes.items())), neutral, bus in three_wire or _is_high_leg(phasors)
            )
        return dict(sorted(wiring.items()))

    def _entries(self, element: Element, admittance_s: np.ndarray, held: np.ndarray) -> tuple[np.ndarray, ...]:
        ends, nodes = self.ends[element.label].ravel(), np.concatenate([self.number[element.nodes].ravel(), held])
        row, column = np.nonzero((admittance_s != 0) & (ends >= 0)[:, None] & (nodes != GROUND))
        return ends[row], nodes[column], admittance_s[row, column]

    def _matrix(self, ends: np.ndarray, nodes: np.ndarray, siemens: np.ndarray) -> sp.csr_array:
        pu = siemens * self.base_v[nodes] / self.base_a(self.end_node[ends])
        return sp.csr_array((pu, (ends, nodes)), shape=(len(self.end_node), self.nodes))

    def _terminal_pairs(self) -> np.ndarray:
        return np.array([pair for one in self._found.of_kind(*CONVERTING) for pair in pairs_of(one)], int).reshape(
            -1, 2
        )

    def _reached(self, electrically: bool) -> np.ndarray:
        """Flags OpenDSS's nodes that a source reaches: by any coupling at all, or along closed conductors."""
        links = [self._terminal_pairs()] if electrically else []
        for element in self._found.of_kind(*PASSIVE):
            coupled, nodes = np.abs(element.admittance_s) > _OPEN_S, element.nodes.ravel()
            if not electrically and element.kind not in TRANSFORMERS:
                coupled &= np.eye(len(nodes), k=element.nodes.shape[1], dtype=bool)
            links.append(nodes[np.argwhere(coupled)])
        sources = np.concatenate([one.nodes[0] for one in self._found.of_kind("vsource")] or [np.arange(0)])
        part = _parts(len(self._found.node_names), np.vstack([np.empty((0, 2), int), *links]))
        return np.isin(part, part[sources[sources != GROUND]])

    def _three_wire_buses(self, low: np.ndarray) -> set[str]:
        """Those in a zone of lines in which no source and no winding has a point near ground."""
        found = self._found
        number = {bus: k for k, bus in enumerate(found.base_kv)}
        lines = [one for one in found.of_kind(*PASSIVE) if one.kind not in TRANSFORMERS and one.closed]
        zone = _parts(len(number), np.array([[number[one.buses[0]], number[one.buses[-1]]] for one in lines], int))
        earthed = {zone[number[source.buses[0]]] for source in found.of_kind("vsource")}
        for one in found.of_kind(*TRANSFORMERS):
            own = np.abs(one.admittance_s.diagonal()).reshape(one.nodes.shape)
            near_ground = (own > _UNUSED * own[:, : one.phases].max(axis=1, keepdims=True)) & low[
                self.number[one.nodes]
            ]
            earthed |= {zone[number[bus]] for bus, near in zip(one.buses, near_ground.any(axis=1), strict=True) if near}
        return {bus for bus, k in number.items() if zone[k] not in earthed}


def _parts(count: int, links: np.ndarray) -> np.ndarray:
    links = links.reshape(-1, 2)
    links = links[(links != GROUND).all(axis=1)]
    return connected_components(sp.csr_array((np.ones(len(links)), tuple(links.T)), (count, count)), directed=False)[1]


def _is_high_leg(phasors: np.ndarray) -> bool:
    """A delta that is earthed in the middle of one winding: only its line-to-line voltages are alike."""
    to_ground, between = np.abs(phasors), np.abs(phasors - np.roll(phasors, 1))
    return len(phasors) == 3 and to_ground.max() > _UNEVEN * to_ground.min() and between.max() < _EVEN * between.min()


def _source_phasors(source: Element) -> np.ndarray:
    """A source's own volts or amps."""
    count = source.phases
    turn = {"n": 1, "z": 0}.get(str(source["sequence"]).lower()[0], -1)
    angles = np.exp(1j * np.deg2rad(source["angle"] + turn * 360 * np.arange(count) / count))
    if source.kind == "isource":
        return source["amps"] * angles
    return 1000 * source["basekv"] * source["pu"] / (2 * np.sin(np.pi / count) if count > 1 else 1) * angles


def _admittance(element: Element, first_held: int | None) -> tuple[np.ndarray, np.ndarray]:
    """An element's admittance, and the held nodes that its further columns are for."""
    if first_held is None:
        return element.admittance_s, np.arange(0)
    held = first_held + np.arange(element.phases)
    if element.kind == "vsource":
        return np.hstack([element.admittance_s, -element.admittance_s[:, : element.phases]]), held
    return np.hstack([np.zeros((2 * len(held),) * 2), np.vstack([-np.eye(len(held)), np.eye(len(held))])]), held
