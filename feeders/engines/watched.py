"""The voltages and currents of a circuit that could be its highest or lowest, as quantities of the engine."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd
import scipy.sparse as sp

from feeders.engines.system import System
from feeders.engines.tangents import Quantities
from feeders.model.circuit import NEUTRAL_BELOW_PU, Circuit
from feeders.model.devices import Device
from feeders.model.rows import GROUND, Rows, across, picking

_SAMPLES = 6
_SAME_VOLTAGE, _IN_LINE, _SAME_CURRENT = 1e-6, 1e-3, 1e-4  # relative, and in pu or of a rating at no load
_REVERSAL_SCALE = 10  # thresholds to the unit


@dataclass(frozen=True)
class Watched:
    """Some gauges; some rated conductors, each at its more loaded end; and the power through some regulators.

    Attributes
    ----------
    end, reference
        For each conductor: one of its ends, and the nodes whose voltages its active part is taken along at both.
    """

    gauge: np.ndarray
    end: np.ndarray
    reference: np.ndarray
    regulators: tuple[Device, ...] = ()

    @classmethod
    def everything(cls, system: System) -> Watched:
        circuit, ends = system.circuit, system.circuit.ends
        rated = (ends.loading + ends.loading[ends.partner] > 0) & (np.arange(len(ends.node)) <= ends.partner)
        end = np.flatnonzero(rated)
        end = end[np.argsort(ends.branch[end], kind="stable")]
        node = ends.node.copy()
        node[list(ends.beside)] = list(ends.beside.values())
        return cls(np.arange(len(circuit.gauges.bus)), end, np.column_stack([node[end], node[ends.partner[end]]]))

    def quantities(self, system: System) -> Quantities:
        """Gauges in pu, conductors as a share of their rating, and then the regulators' forward power."""
        circuit, ends, gauges = system.circuit, system.circuit.ends, system.circuit.gauges

        def nothing(count: int) -> Rows:
            return circuit.voltages(np.full((count, 2), GROUND))

        def current(end: np.ndarray) -> Rows:
            return ends.current.mixed(picking(end, len(ends.node), ends.loading[end] / 100))

        def along(nodes: np.ndarray) -> Rows:
            """A coil's current can be at right angles to its node's voltage to ground, but not to its own voltage."""
            far_nodes = np.array([ends.far_node.get(end, GROUND) for end in self.end.tolist()], int)
            return circuit.voltages(np.column_stack([nodes, far_nodes]))

        other = ends.partner[self.end]
        groups = [
            [circuit.voltages(gauges.nodes[self.gauge], gauges.scale[self.gauge]), *[nothing(len(self.gauge))] * 3],
            [current(self.end), current(other), *map(along, self.reference.T)],
            *(
                [power, nothing(1), voltage, nothing(1)]
                for power, voltage in (_flow(system, d) for d in self.regulators)
            ),
        ]
        rows = Rows.stacked([group[role] for role in range(4) for group in groups])
        by_quantity = np.arange(len(rows)).reshape(4, -1).T.ravel()
        return Quantities.of(system.grid.sums(rows[by_quantity]), len(self.gauge) + len(self.end))

    def with_neutrals_by_phase(self, system: System) -> Watched:
        """A neutral, or an end at ground, has no voltage to take its current along: it gets that of each phase."""
        circuit, low = system.circuit, np.abs(no_load_voltage(system)) < NEUTRAL_BELOW_PU
        neutral = low[self.reference[:, 0]] | (circuit.ends.node[self.end] == GROUND)
        if not neutral.any():
            return self

        def phases_beside(node: int) -> list[int]:
            wiring = circuit.wiring_of_node.get(node)
            return [phase for phase in wiring.phase_nodes if phase != GROUND and not low[phase]] if wiring else []

        along = [phases_beside(node) or [node] for node in self.reference[neutral, 0].tolist()]
        end = np.concatenate([self.end[~neutral], self.end[neutral].repeat([len(nodes) for nodes in along])])
        reference = np.vstack([self.reference[~neutral], np.concatenate(along)[:, None].repeat(2, axis=1)])
        return Watched(self.gauge, end, reference, self.regulators)

    def pruned(self, system: System, parent: pd.Series, band: np.ndarray, most_pct: np.ndarray) -> Watched:
        """Without what others always exceed. `band` (gauges, 2) and each branch's `most_pct` are their bounds.

        The linear network is tried with random currents at every terminal. A voltage that then always lies between
        those of its neighbours, or a current that always equals another with a lower rating, needs no watching.
        """
        samples = _samples(system)
        gauge = self.gauge[~_in_between(system, samples, parent, band)[self.gauge]]
        kept = _distinct_currents(system.circuit, samples, self.end, most_pct)
        return Watched(gauge, self.end[kept], self.reference[kept], self.regulators)


def no_load_voltage(system: System) -> np.ndarray:
    return system.grid.expansion @ system.grid.ballasted[1]


def _flow(system: System, device: Device) -> tuple[Rows, Rows]:
    """A regulator's currents, turned onto its first phase and summed; and that phase's voltage."""
    assert device.reversal is not None
    rows = system.circuit.rows_of(device.reversal.flow)
    voltage = rows.fixed[::2] @ no_load_voltage(system)
    weights = np.zeros((1, len(rows)), complex)
    weights[0, 1::2] = voltage.conj() * voltage[0] / np.abs(voltage[0]) / (_REVERSAL_SCALE * device.reversal.threshold)
    return rows.mixed(sp.csr_array(weights)), rows[[0]]


def _samples(system: System) -> np.ndarray:
    """(nodes, 1 + samples): the no-load voltages, and then their changes."""
    circuit, random = system.circuit, np.random.default_rng(0)
    moved = np.unique(circuit.admittance.linear.tocoo().row)
    pairs = np.vstack(
        [circuit.terminals.nodes, system.site_pairs, np.column_stack([moved, np.full(len(moved), GROUND)])]
    )
    currents = random.normal(size=(len(pairs), _SAMPLES)) + 1j * random.normal(size=(len(pairs), _SAMPLES))
    return np.column_stack([no_load_voltage(system), system.grid.response(across(pairs, circuit.nodes).T @ currents)])


def _in_between(system: System, samples: np.ndarray, parent: pd.Series, band: np.ndarray) -> np.ndarray:
    """Flags the gauges of nodes outside the iteration that equal their parent's, or lie on the way to their child's."""
    circuit, gauges = system.circuit, system.circuit.gauges
    values = across(gauges.nodes, circuit.nodes, gauges.scale) @ samples
    phases = [name.partition(".")[2] for name in gauges.names]
    number = {key: k for k, key in enumerate(zip(gauges.bus.tolist(), phases, strict=True))}
    above = parent.reindex(gauges.bus).fillna(-1).astype(int).tolist()
    up = np.array([number.get(key, -1) for key in zip(above, phases, strict=True)])
    passive = (system.grid.place[gauges.nodes[:, 0]] < 0) & (up >= 0) & (band == band[up]).all(axis=1)

    drop = values - values[up]
    size = np.linalg.norm(drop[:, 1:], axis=1)
    same = (size <= _SAME_VOLTAGE * np.linalg.norm(values[:, 1:], axis=1)) & (np.abs(drop[:, 0]) <= _SAME_VOLTAGE)
    child = np.flatnonzero((up >= 0) & ~same & (band == band[up]).all(axis=1))
    middle = up[child]
    ratio = size[child] / np.maximum(size[middle], 1e-300)
    bend = drop[child] - ratio[:, None] * drop[middle]
    straight = np.linalg.norm(bend[:, 1:], axis=1) <= _IN_LINE * size[child]
    on_the_way = np.zeros(len(up), bool)
    on_the_way[middle[straight & (np.abs(bend[:, 0]) <= 10 * _SAME_VOLTAGE)]] = True
    return passive & (same | on_the_way)


def _distinct_currents(circuit: Circuit, samples: np.ndarray, end: np.ndarray, most_pct: np.ndarray) -> np.ndarray:
    """The places in `end` of the most loaded conductor of each set that carries one current."""
    ends = circuit.ends
    current, other = (ends.current.fixed[side] @ samples for side in (end, ends.partner[end]))
    rating = most_pct[ends.branch[end]] / np.maximum(ends.loading[end], ends.loading[ends.partner[end]])
    size = np.abs(current[:, 1:])
    varying = np.diff(ends.current.linear[end].indptr) > 0
    idle = (size.max(axis=1) < _SAME_VOLTAGE) & (np.abs(current[:, 0]) + np.abs(other[:, 0]) < rating / 2)

    kept: list[int] = []
    first = -1
    for k in np.argsort(size[:, 0]).tolist():
        if idle[k] or varying[k]:
            continue
        alike = first >= 0 and (abs(size[k] - size[first]) <= _SAME_CURRENT * size[first]).all()
        if alike and abs(abs(current[k, 0]) - abs(current[first, 0])) < _SAME_CURRENT * rating[k]:
            kept[-1] = min(kept[-1], k, key=rating.__getitem__)
        else:
            kept.append(first := k)
    return np.sort(np.concatenate([kept, np.flatnonzero(varying)])).astype(int)
