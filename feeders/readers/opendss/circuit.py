"""An OpenDSS circuit's elements, as a circuit for the engine."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import scipy.sparse as sp

from feeders.demand import MEASURED, ElementScaling
from feeders.inverter import Inverter
from feeders.model.balanced import INVERTER
from feeders.model.circuit import NO_BRANCH, Circuit, Ends, TerminalList, Terminals
from feeders.model.devices import Controlled, Device, holding_generator
from feeders.model.laws import CONSTANT_POWER
from feeders.model.rows import GROUND
from feeders.model.wiring import ROOT_3, Wiring
from feeders.readers.opendss.conductors import BASE_KVA, NO_END, Conductors
from feeders.readers.opendss.controls import controlled_ends
from feeders.readers.opendss.elements import TRANSFORMERS, Element, Survey
from feeders.readers.opendss.inventory import LABEL, VOLTAGE_CONTROLLED
from feeders.readers.opendss.laws import law_of, pairs_of, rated_v
from feeders.readers.opendss.ratings import rated_conductors, winding_amps, wire_shares
from feeders.readers.opendss.stack import Stack
from feeders.readers.opendss.supply.systems import Systems
from feeders.readers.opendss.supply.wiring import wirings
from feeders.service import Service

if TYPE_CHECKING:
    from pandapower import pandapowerNet

POWER_TABLES = ("load", "sgen", "storage")


class Wires:
    """A circuit's elements, and what follows from them alone. Each part is worked out when it is first needed.

    `like` are wires that differ only in impedances and settings. Their `systems` and `wiring` are reused.
    """

    def __init__(self, found: Survey, base_kv: dict[str, float], like: Wires | None = None) -> None:
        self.found, self.base_kv = found, base_kv
        self._like: Wires | None = like and (like._like or like)

    def __reduce__(self) -> tuple[Any, ...]:
        return Wires, (self.found, self.base_kv)

    @cached_property
    def conductors(self) -> Conductors:
        return Conductors(self.found, self.base_kv)

    @cached_property
    def systems(self) -> Systems:
        return self._like.systems if self._like else Systems(self.found, self.conductors)

    @cached_property
    def wiring(self) -> dict[str, Wiring]:
        """By the name of each supplied bus."""
        return self._like.wiring if self._like else wirings(self.systems, self.conductors)

    @cached_property
    def controlled(self) -> Controlled:
        return controlled_ends(self.found, self.conductors)


def build_circuit(
    net: pandapowerNet, wires: Wires, branches: pd.DataFrame, scaling: ElementScaling, controls: bool
) -> Circuit:
    """`net` and `branches` give the customers' power and the ratings."""
    found, conductors, wiring = wires.found, wires.conductors, wires.wiring
    controlled = wires.controlled if controls else Controlled(conductors.current)
    circuit = Circuit(
        base_kva=BASE_KVA,
        held=conductors.held,
        source_voltage=conductors.source_voltage,
        wiring={bus: wiring[name] for bus, name in sorted(net.bus.name.to_dict().items()) if name in wiring},
        ends=_ends(net, branches, wires, controlled),
        terminals=TerminalList().finished(sp.csr_array((0, scaling.size))),
        devices=tuple(controlled.devices),
        node_names=conductors.names,
    )
    terminals, generators, inverters = _terminals(net, scaling, circuit, found, conductors, controls)
    ends = replace(circuit.ends, current=controlled.rows(len(generators)))
    # The floating star point of a load that is out of service is left with nothing on it, so it is held at zero.
    held = circuit.held | ~np.isin(np.arange(circuit.nodes), np.append(ends.node, terminals.nodes))
    devices = (*circuit.devices, *generators)
    return replace(circuit, held=held, ends=ends, terminals=terminals, devices=devices, inverters=inverters)


def _ends(net: pandapowerNet, branches: pd.DataFrame, wires: Wires, controlled: Controlled) -> Ends:
    conductors, stack, live = wires.conductors, wires.conductors.stack, wires.systems.live
    count, end_of = len(conductors.end_node), conductors.end_of
    row = pd.Series(np.arange(len(branches)), branches.name)[lambda rows: rows.index != ""]
    own_row = row.reindex(list(stack.place), fill_value=NO_BRANCH).to_numpy()
    own_a = np.append(1000 * branches.from_ka.to_numpy(), np.inf)[own_row]

    # Each array has a spare place at its end, for the conductors with NO_END.
    branch = np.full(count + 1, NO_BRANCH)
    rating_a = np.full(count + 1, np.inf)
    imports = np.zeros(count + 1)
    conductor_a = own_a[stack.owner] * _wire_shares(net, stack)
    branch[end_of], rating_a[end_of] = own_row[stack.owner], conductor_a
    imports[end_of[stack.is_of("vsource")[stack.owner]]] = -1.0
    for label, inner_ends in conductors.inner.items():
        place = stack.place[label]
        for inner in inner_ends:
            branch[inner.end] = own_row[place]
            rating_a[inner.end] = conductor_a[stack.conductors_of(stack.elements[place])][inner.weights.argmax()]

    is_transformer, partner = stack.is_of(*TRANSFORMERS), np.arange(count)
    near = np.flatnonzero((~is_transformer & (own_row != NO_BRANCH))[stack.owner] & (stack.terminal == 0))
    both = np.array([end_of[near], end_of[near + stack.width[near]]])
    both = both[:, (both != NO_END).all(axis=0)]
    partner[both] = both[::-1]

    far_node: dict[int, int] = {}
    derating = dict(zip(net.trafo.get(LABEL, []), net.trafo.df, strict=True))
    for place in np.flatnonzero(is_transformer & (own_row != NO_BRANCH)).tolist():
        one = stack.elements[place]
        ends = conductors.ends(one)
        amps = derating[one.label] * winding_amps(one)
        rating_a[ends] = np.where(rated_conductors(one, live), amps[:, None], np.inf)
        for inner in conductors.inner.get(one.label, ()):
            rating_a[inner.end] = amps[inner.terminal]
        if one.phases == 1 and len(coils := ends[live[one.nodes].all(axis=1)]):
            far_nodes = conductors.end_node[coils[:, ::-1]]
            far_node.update(zip(coils.ravel().tolist(), far_nodes.ravel().tolist(), strict=True))
    loading = 100 * conductors.end_base_a / rating_a[:-1]
    return Ends(
        conductors.end_node, controlled.rows(), partner, branch[:-1], loading, imports[:-1], conductors.beside, far_node
    )


def _wire_shares(net: pandapowerNet, stack: Stack) -> np.ndarray:
    """Each conductor's rating over its element's."""
    shares = np.ones(len(stack.node))
    line_ka = dict(zip(net.line.get(LABEL, []), net.line.max_i_ka, strict=True))
    for one in stack.elements:
        if len(set(one.keys.get("wire_amps", ()))) > 1 and one.label in line_ka:
            shares[stack.conductors_of(one)] = np.tile(wire_shares(one, 1000 * line_ka[one.label]), 2)
    return shares


def _terminals(
    net: pandapowerNet, scaling: ElementScaling, circuit: Circuit, found: Survey, conductors: Conductors, controls: bool
) -> tuple[Terminals, list[Device], tuple[Inverter, ...]]:
    terminals, first = TerminalList(), 0
    generators: list[Device] = []
    for table in POWER_TABLES:
        rows = net[table].reindex(columns=["bus", "in_service", LABEL, INVERTER, MEASURED])
        for number, (index, bus, live, label, inverter, measured) in enumerate(rows.itertuples(), first):
            if not live or bus not in circuit.wiring:
                continue
            control: Inverter | int | None = inverter if controls and isinstance(inverter, Inverter) else None
            if (element := found.elements.get(label)) is None:  # it was added to the tables
                terminals.add(number, circuit.wiring[bus].pairs(Service()), control=control)
                continue
            pairs = conductors.number[pairs_of(element)]
            rated_pu = rated_v(element) / conductors.base_v[circuit.node_of_bus[bus]]
            if element.kind == "generator" and element["model"] == VOLTAGE_CONTROLLED:
                control = len(circuit.devices) + len(generators)
                generators.append(_generator(element, pairs[:, 0], conductors))
            law = law_of(element)
            if measured is True:
                law = CONSTANT_POWER
            elif table == "load" and any(weights := scaling.exponent_weights(index)):
                law = replace(law, exponent_weights=weights)
            terminals.add(number, list(map(tuple, pairs.tolist())), law, rated_pu, control)
        first += len(rows)
    power_pu = sp.vstack([scaling.power_mva(net, table) for table in POWER_TABLES], format="csr") * (1000 / BASE_KVA)
    return terminals.finished(power_pu), generators, tuple(terminals.inverters)


def _generator(element: Element, nodes: np.ndarray, conductors: Conductors) -> Device:
    target_v = element["vpu"] * 1000 * element["kv"] / (ROOT_3 if element.phases > 1 else 1)
    absorbed_pu = -element["maxkvar"] / BASE_KVA, -element["minkvar"] / BASE_KVA
    to_ground = np.column_stack([nodes, np.full(len(nodes), GROUND)])
    return holding_generator(to_ground, conductors.nodes, target_v / conductors.base_v[nodes[0]], absorbed_pu)
