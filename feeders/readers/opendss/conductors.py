"""A surveyed circuit's nodes and ends, in per unit."""

from __future__ import annotations

from functools import cached_property
from itertools import compress
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

from feeders.errors import FeederError
from feeders.model.rows import GROUND, across, picking
from feeders.model.wiring import ROOT_3
from feeders.readers.opendss.elements import CONVERTING, PASSIVE, TRANSFORMERS, Element, Survey
from feeders.readers.opendss.laws import pairs_of
from feeders.readers.opendss.ratings import inner_currents
from feeders.readers.opendss.stack import Stack

BASE_KVA = 1000.0
NO_END = -1
OPEN_S = 1e-11  # OpenDSS leaves 1e-12 S on an open conductor
_BALLAST_PU = 1e-9
# A busbar of 1e-9 ohm would turn the rounding of its voltages into currents that no iteration can balance.
_STIFFEST_PU = 1e8


class InnerEnd(NamedTuple):
    """A rated current that meets no node. It is `weights` times the currents of its element's conductors."""

    end: int
    terminal: int
    weights: np.ndarray


class Conductors:
    """Nodes that nothing links to a source are left out. Each source's own volts, or amps, are held nodes.

    Attributes
    ----------
    number
        The circuit's node for each of OpenDSS's, and last for ground; `GROUND` for one that is left out.
    end_of
        The end of each conductor of the `stack`, or `NO_END`.
    inner, beside
        By element's label: its ends at ground. By such an end: a node of its bus.
    """

    def __init__(self, found: Survey, base_kv: dict[str, float]) -> None:
        self._found = found
        self.stack = Stack(found.of_kind(*PASSIVE, "vsource", "isource"))
        kept = self.reached(electrically=True)
        self.number = np.append(np.where(kept, np.cumsum(kept) - 1, GROUND), GROUND)
        self.names = list(compress(found.node_names, kept.tolist()))
        base_v = [1000 * base_kv[name.rpartition(".")[0]] / ROOT_3 for name in self.names]

        first_held, held_v = {}, []
        sources = found.of_kind("vsource", "isource")
        for source in sources:
            first_held[source.label] = len(base_v)
            volts = 1000 * base_kv[source.buses[0]] / ROOT_3
            base_v += [volts] * source.phases
            held_v += list(source_phasors(source))
        self.base_v, self.nodes = np.array(base_v), len(base_v)
        self.held = np.arange(self.nodes) >= len(self.names)
        self.source_voltage = np.concatenate([np.zeros(len(self.names)), held_v]) / self.base_v
        self.names += [""] * len(held_v)

        stack, node = self.stack, self.number[self.stack.node]
        self.end_of = np.where(node != GROUND, np.cumsum(node != GROUND) - 1, NO_END)
        end_node = node[node != GROUND].tolist()
        self.inner: dict[str, list[InnerEnd]] = {}
        self.beside: dict[int, int] = {}
        for element in stack.elements[: len(stack.elements) - len(sources)]:
            self._add_inner_ends(element, end_node)
        self.end_node = np.array(end_node)
        beside = self.end_node.copy()
        beside[list(self.beside)] = list(self.beside.values())
        self.end_base_a = self.base_a(beside)

        # Sources, and elements with inner ends, have more rows or columns than conductors.
        is_special = np.array([one.label in first_held or one.label in self.inner for one in stack.elements], bool)
        softening = _softening(stack, base_kv)
        is_plain = ~is_special[stack.owner[stack.row]] & (node[stack.row] != GROUND) & (node[stack.column] != GROUND)
        row, column = stack.row[is_plain], stack.column[is_plain]
        siemens = stack.siemens[is_plain] * softening[stack.owner[row]]
        entries: list[tuple[np.ndarray, ...]] = [(self.end_of[row], node[column], siemens)]
        for k in np.flatnonzero(is_special).tolist():
            one = stack.elements[k]
            entries.append(self._entries(one, *_admittance(one, softening[k], first_held.get(one.label))))
        self.current = self._matrix(*map(np.concatenate, zip(*entries, strict=True)))

    def ends(self, element: Element) -> np.ndarray:
        """The end of each of its conductors (terminals, conductors), or `NO_END`."""
        return self.end_of[self.stack.conductors_of(element)].reshape(element.nodes.shape)

    def currents_of(self, element: Element, admittance_s: np.ndarray) -> sp.csr_array:
        """(ends, nodes): what an element's ends would draw with this admittance."""
        return self._matrix(*self._entries(element, admittance_s, np.arange(0)))

    def base_a(self, nodes: np.ndarray) -> np.ndarray:
        return 1000 * BASE_KVA / self.base_v[nodes]

    def no_load_pu(self) -> np.ndarray:
        between = across(self.number[self._terminal_pairs], self.nodes)
        y = sp.csr_array(picking(self.end_node, self.nodes).T @ self.current + _BALLAST_PU * between.T @ between)
        voltage, free = self.source_voltage.astype(complex), ~self.held
        try:
            voltage[free] = -splu(y[free][:, free].tocsc()).solve(y[free] @ voltage)
        except RuntimeError:
            raise FeederError("part of the circuit floats, with no path to ground; earth it, or remove it") from None
        return voltage

    def _add_inner_ends(self, element: Element, end_node: list[int]) -> None:
        for terminal, weights in inner_currents(element):
            if (node := self.number[element.nodes[terminal]].max()) != GROUND:
                self.inner.setdefault(element.label, []).append(InnerEnd(len(end_node), terminal, weights))
                self.beside[len(end_node)] = int(node)
                end_node.append(GROUND)

    def _entries(self, element: Element, admittance_s: np.ndarray, held: np.ndarray) -> tuple[np.ndarray, ...]:
        ends, nodes = self.ends(element).ravel(), np.concatenate([self.number[element.nodes].ravel(), held])
        if inner := self.inner.get(element.label):
            ends = np.append(ends, [one.end for one in inner])
            admittance_s = np.vstack([admittance_s, *(one.weights @ admittance_s for one in inner)])
        row, column = np.nonzero((admittance_s != 0) & (ends >= 0)[:, None] & (nodes != GROUND))
        return ends[row], nodes[column], admittance_s[row, column]

    def _matrix(self, ends: np.ndarray, nodes: np.ndarray, siemens: np.ndarray) -> sp.csr_array:
        pu = siemens * self.base_v[nodes] / self.end_base_a[ends]
        return sp.csr_array((pu, (ends, nodes)), shape=(len(self.end_node), self.nodes))

    @cached_property
    def _terminal_pairs(self) -> np.ndarray:
        pairs = [pair for one in self._found.of_kind(*CONVERTING) for pair in pairs_of(one)]
        return np.array(pairs, int).reshape(-1, 2)

    def reached(self, electrically: bool) -> np.ndarray:
        """Flags OpenDSS's nodes that a source reaches: by any coupling at all, or along closed conductors."""
        stack = self.stack
        is_coupled = (np.abs(stack.siemens) > OPEN_S) & stack.is_of(*PASSIVE)[stack.owner[stack.row]]
        if not electrically:
            is_coupled &= stack.is_through | stack.is_of(*TRANSFORMERS)[stack.owner[stack.row]]
        links = [stack.node_pairs[is_coupled]]
        if electrically:
            links.append(self._terminal_pairs)
        sources = np.concatenate([one.nodes[0] for one in self._found.of_kind("vsource")] or [np.arange(0)])
        part = parts(len(self._found.node_names), np.vstack(links))
        return np.isin(part, part[sources[sources != GROUND]])


def parts(count: int, links: np.ndarray) -> np.ndarray:
    """The connected part that each of `count` things is in. A link to ground joins nothing."""
    links = links.reshape(-1, 2)
    links = links[(links != GROUND).all(axis=1)]
    return connected_components(sp.csr_array((np.ones(len(links)), tuple(links.T)), (count, count)), directed=False)[1]


def source_phasors(source: Element) -> np.ndarray:
    """A source's own volts or amps."""
    count = source.phases
    turn = {"n": 1, "z": 0}.get(str(source["sequence"]).lower()[0], -1)
    angles = np.exp(1j * np.deg2rad(source["angle"] + turn * 360 * np.arange(count) / count))
    if source.kind == "isource":
        return source["amps"] * angles
    line_per_phase = 2 * np.sin(np.pi / count) if count > 1 else 1  # √3 for three phases
    return 1000 * source["basekv"] * source["pu"] / line_per_phase * angles


def _softening(stack: Stack, base_kv: dict[str, float]) -> np.ndarray:
    """The factor on each element's admittance that keeps it within `_STIFFEST_PU`."""
    largest_s = np.zeros(len(stack.elements))
    np.maximum.at(largest_s, stack.owner[stack.row], np.abs(stack.siemens))
    kv = np.array([base_kv[one.buses[0]] for one in stack.elements])
    stiffness_pu = stack.is_of("line", "reactor", "vsource") * largest_s * 1000 * kv**2 / 3 / BASE_KVA
    return _STIFFEST_PU / np.maximum(stiffness_pu, _STIFFEST_PU)


def _admittance(element: Element, softening: float, first_held: int | None) -> tuple[np.ndarray, np.ndarray]:
    """An element's admittance, and the held nodes that its further columns are for."""
    siemens = softening * element.admittance_s
    if first_held is None:
        return siemens, np.arange(0)
    held = first_held + np.arange(element.phases)
    if element.kind == "vsource":
        return np.hstack([siemens, -siemens[:, : element.phases]]), held
    unit = np.eye(len(held))  # a current source injects at its first terminal, and draws at its second
    return np.hstack([np.zeros((2 * len(held), 2 * len(held))), np.vstack([-unit, unit])]), held
