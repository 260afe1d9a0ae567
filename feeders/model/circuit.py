"""A network of any number of phases, as the arrays that the engine solves.

A *node* is a point with one voltage: a balanced bus, or one conductor of a bus. An *end* is where one conductor of a
line, transformer, shunt or source meets a node. A *terminal* is a pair of nodes, or a node and ground, between which
power is drawn. A *gauge* is a voltage that is judged against the band.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from feeders._jit import jit
from feeders.inverter import Inverter
from feeders.model.devices import Device, Sensor
from feeders.model.laws import CONSTANT_POWER, Law
from feeders.model.rows import GROUND, Rows, across, picking
from feeders.model.wiring import Pair, Wiring, ground_last

NO_BRANCH = NO_CONTROL = -1
NEUTRAL_BELOW_PU = 0.25  # at no load


@dataclass(frozen=True)
class Ends:
    """One row an end. A rated current that meets no node, such as a delta's coil's, has an end at `GROUND`."""

    node: np.ndarray
    current: Rows  # drawn from the node
    partner: np.ndarray  # the other end of the same conductor, or itself
    branch: np.ndarray  # its row in the branch table, or NO_BRANCH
    loading: np.ndarray  # percent of its rating per pu of current, or 0
    imports: np.ndarray  # 1 if the power into it is imported, -1 if the power out of it is, else 0
    beside: dict[int, int] = field(default_factory=dict)  # for each end at ground, a node of its bus
    far_node: dict[int, int] = field(default_factory=dict)  # for each end of a coil between phases, its other node


@dataclass(frozen=True)
class Terminals:
    """One row a terminal. Those of one inverter are neighbours."""

    nodes: np.ndarray  # (terminals, 2)
    power: sp.csr_array  # (terminals, weights): the power at rated voltage is linear in the element weights
    law: np.ndarray  # its place in `laws`
    rated_pu: np.ndarray
    device: np.ndarray  # the generator's device that sets its reactive power, or NO_CONTROL
    inverter: np.ndarray  # its place in the circuit's inverters, or NO_CONTROL
    laws: tuple[Law, ...] = (CONSTANT_POWER,)


@dataclass
class TerminalList:
    """Gathers a circuit's terminals, an element at a time."""

    inverters: list[Inverter] = field(default_factory=list)
    _rows: list[tuple[int, int, int, float, int, int]] = field(default_factory=list)
    _element: list[int] = field(default_factory=list)
    _share: list[float] = field(default_factory=list)
    _laws: dict[Law, int] = field(default_factory=lambda: {CONSTANT_POWER: 0})

    def add(
        self,
        element: int,
        pairs: list[tuple[int, int]],
        law: Law = CONSTANT_POWER,
        rated_pu: float = 1.0,
        control: Inverter | int | None = None,
    ) -> None:
        """`element` is a row of the powers given to `finished`. `control` is its inverter, or its device's number."""
        device = control if isinstance(control, int) else NO_CONTROL
        inverter = len(self.inverters) if isinstance(control, Inverter) else NO_CONTROL
        if isinstance(control, Inverter):
            self.inverters.append(control)
        number = self._laws.setdefault(law, len(self._laws))
        self._rows += [(*ground_last(pair), number, rated_pu, device, inverter) for pair in pairs]
        self._element += [element] * len(pairs)
        self._share += [1 / len(pairs)] * len(pairs)

    def finished(self, power_pu: sp.csr_array) -> Terminals:
        """`power_pu` is (elements, weights)."""
        rows = np.reshape(self._rows, (-1, 6))
        law, device, inverter = rows[:, [2, 4, 5]].T.astype(int)
        power = sp.csr_array(picking(self._element, power_pu.shape[0], self._share) @ power_pu, dtype=complex)
        return Terminals(rows[:, :2].astype(int), power, law, rows[:, 3], device, inverter, tuple(self._laws))


@dataclass(frozen=True)
class Gauges:
    """One row a judged voltage, in the order of the buses."""

    bus: np.ndarray
    nodes: np.ndarray  # (gauges, 2)
    scale: np.ndarray  # to per unit of its own nominal voltage
    names: list[str]

    @cached_property
    def by_bus(self) -> np.ndarray:
        """(buses, most gauges of a bus): each bus's gauges, its last repeated to fill the row."""
        _, first, count = np.unique(self.bus, return_index=True, return_counts=True)
        return first[:, None] + np.minimum(np.arange(count.max()), count[:, None] - 1)

    def furthest(self, judged_pu: np.ndarray, middle_pu: np.ndarray | float) -> np.ndarray:
        """(steps, buses): of each bus's voltages, the one that is furthest from its `middle_pu`."""
        if self.by_bus.shape[1] == 1:
            return judged_pu
        furthest_pu = np.empty((len(judged_pu), len(self.by_bus)))
        _furthest(np.ascontiguousarray(judged_pu), self.by_bus, np.zeros(len(self.by_bus)) + middle_pu, furthest_pu)
        return furthest_pu


@jit
def _furthest(judged_pu: np.ndarray, by_bus: np.ndarray, middle_pu: np.ndarray, furthest_pu: np.ndarray) -> None:
    for t in range(len(judged_pu)):
        for bus in range(len(by_bus)):
            worst = judged_pu[t, by_bus[bus, 0]]
            for k in range(1, by_bus.shape[1]):
                other = judged_pu[t, by_bus[bus, k]]
                worst = other if abs(other - middle_pu[bus]) > abs(worst - middle_pu[bus]) else worst
            furthest_pu[t, bus] = worst


@dataclass(frozen=True)
class Circuit:
    """The supplied part of a network, in per unit of `base_kva` and of each node's nominal voltage to ground.

    Attributes
    ----------
    source_voltage : (nodes,)
        What the nodes that are `held` are held at.
    wiring
        By supplied bus, in rising order.
    node_names
        On an unbalanced circuit, "bus.number"; "" for a node inside an element. None on a balanced one.
    """

    base_kva: float
    held: np.ndarray
    source_voltage: np.ndarray
    wiring: dict[int, Wiring]
    ends: Ends
    terminals: Terminals
    devices: tuple[Device, ...] = ()
    inverters: tuple[Inverter, ...] = ()
    node_names: list[str] | None = None

    @property
    def nodes(self) -> int:
        return len(self.held)

    @property
    def balanced(self) -> bool:
        return self.node_names is None

    @cached_property
    def node_of_bus(self) -> dict[int, int]:
        """The first live node of each supplied bus."""
        return {bus: next(iter(wiring.live.values())) for bus, wiring in self.wiring.items()}

    @cached_property
    def named_nodes(self) -> dict[str, int]:
        """The nodes whose voltages are reported, by "bus.number". Buses that a switch joins each name theirs."""
        by_bus = {f"{w.name}.{k}": node for w in self.wiring.values() if w.name for k, node in w.live.items()}
        return by_bus or {name: node for node, name in enumerate(self.node_names or ()) if name}

    @cached_property
    def gauges(self) -> Gauges:
        """The voltages that a new customer at each bus would see, and those that its customers are across."""
        found = [(bus, pair) for bus, wiring in self.wiring.items() for pair in wiring.judged]
        bus, nodes = np.array([bus for bus, _ in found]), np.array([pair for _, pair in found])
        scale = np.array([1 / nominal_pu for wiring in self.wiring.values() for nominal_pu in wiring.judged.values()])
        return Gauges(bus, nodes, scale, [self._gauge_name(bus, pair) for bus, pair in found])

    @cached_property
    def wiring_of_node(self) -> dict[int, Wiring]:
        """The wiring of the bus that each node is at."""
        return {node: own for own in self.wiring.values() for node in (*own.others.values(), *own.live.values())}

    def _gauge_name(self, bus: int, pair: Pair) -> str:
        """Such as "b.1" to the neutral, "b.1.2" between phases, and "b.1.0" to ground where that is no neutral."""
        if self.node_names is None:
            return str(bus)
        wiring, (first, second) = self.wiring[bus], pair
        own_bus, _, conductor = self.node_names[first].rpartition(".")
        name = f"{wiring.name or own_bus}.{conductor}"
        if second == wiring.neutral and second not in wiring.phase_nodes:
            return name
        return f"{name}.{0 if second == GROUND else self.node_names[second].rpartition('.')[2]}"

    @cached_property
    def admittance(self) -> Rows:
        """The current that the ends draw from each node."""
        return self.ends.current.mixed(picking(self.ends.node, self.nodes).T)

    def admittance_matrix(self) -> sp.csr_array:
        return self.admittance.fixed

    def voltages(self, pairs: np.ndarray, scale: np.ndarray | float = 1.0) -> Rows:
        return Rows.of(across(pairs, self.nodes, scale), len(self.devices))

    def rows_of(self, sensor: Sensor) -> Rows:
        rows = Rows.of(sensor.of_voltages, len(self.devices))
        return rows if sensor.of_currents is None else rows + self.ends.current.mixed(sensor.of_currents)

    # A balanced circuit in the usual two-node form: the from ends, the to ends, and then a shunt at each node.

    @cached_property
    def end_nodes(self) -> np.ndarray:
        """(ends, [near, far])."""
        return np.column_stack([self.ends.node, self.ends.node[self.ends.partner]])

    @cached_property
    def end_admittance(self) -> np.ndarray:
        """(ends, 2): an end draws ``y[0] V[near] + y[1] V[far]``."""
        near, far = self.end_nodes.T
        rows, current = np.arange(len(near)), self.ends.current.fixed
        return np.column_stack([current[rows, near], current[rows, far] * (near != far)])

    @cached_property
    def demand_basis(self) -> sp.csr_array:
        """(nodes, weights): each node's demand at rated voltage."""
        return sp.csr_array(picking(self.terminals.nodes[:, 0], self.nodes).T @ self.terminals.power)
