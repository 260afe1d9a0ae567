"""An OpenDSS circuit, with the changes made to its inventory, as a circuit for the engine."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import scipy.sparse as sp

from feeders.demand import ElementScaling
from feeders.errors import FeederError
from feeders.inverter import Inverter
from feeders.model.balanced import INVERTER
from feeders.model.circuit import NO_BRANCH, Circuit, Ends, TerminalList, Terminals
from feeders.model.devices import Controlled, Device, holding_generator
from feeders.model.rows import GROUND
from feeders.model.wiring import ROOT_3, Wiring
from feeders.readers.opendss.conductors import BASE_KVA, Conductors
from feeders.readers.opendss.controls import controlled_ends
from feeders.readers.opendss.edits import edits
from feeders.readers.opendss.inventory import LABEL, VOLTAGE_CONTROLLED
from feeders.readers.opendss.laws import law_of, pairs_of, rated_v
from feeders.readers.opendss.ratings import rated_conductors, winding_amps, wire_shares
from feeders.readers.opendss.script import Script
from feeders.readers.opendss.supply.systems import Systems
from feeders.readers.opendss.supply.wiring import wirings
from feeders.readers.opendss.survey import TRANSFORMERS, Element, Survey, survey
from feeders.service import Service

if TYPE_CHECKING:
    from pandapower import pandapowerNet

ORIGIN = "opendss"  # the inventory's entry that holds its `Origin`
POWER_TABLES = ("load", "sgen", "storage")
_GROUND_NAME = "ground"


@dataclass(frozen=True, eq=False)
class Origin:
    """What an inventory was made from, and that inventory as it first was. Copies of the tables share it."""

    script: Script
    bases: tuple[str, ...]  # commands that set the voltage bases
    found: Survey
    tables: pandapowerNet

    def __deepcopy__(self, memo: dict[int, object]) -> Origin:
        return self

    def commands_for(self, net: pandapowerNet) -> tuple[str, ...]:
        """What to run after the script, to get the circuit that `net` lists."""
        return (*self.bases, *edits(self.tables, net, self.found))

    def surveyed(self, net: pandapowerNet) -> tuple[Survey, Conductors]:
        return _surveyed(self, self.commands_for(net))


@lru_cache(maxsize=4)
def _surveyed(origin: Origin, commands: tuple[str, ...]) -> tuple[Survey, Conductors]:
    found, buses = origin.found if commands == origin.bases else survey(origin.script, commands), origin.tables.bus
    return found, Conductors(found, dict(zip(buses.name, buses.vn_kv, strict=True)))


@lru_cache(maxsize=4)
def _wired(found: Survey, conductors: Conductors) -> tuple[Systems, dict[str, Wiring]]:
    systems = Systems(found, conductors)
    return systems, wirings(systems, conductors)


def build_circuit(
    net: pandapowerNet, branches: pd.DataFrame, scaling: ElementScaling, controls: bool = True
) -> Circuit:
    """Without `controls`, taps and capacitors stay as in OpenDSS's snapshot, and inverters follow no curves."""
    found, conductors = net[ORIGIN].surveyed(net)
    systems, wiring = _wired(found, conductors)
    controlled = controlled_ends(found, conductors) if controls else Controlled(conductors.current)
    circuit = Circuit(
        base_kva=BASE_KVA,
        held=conductors.held,
        source_voltage=conductors.source_voltage,
        wiring={int(bus): wiring[name] for bus, name in net.bus.name.sort_index().items() if name in wiring},
        ends=_ends(net, branches, found, conductors, controlled, systems.live),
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


def service_of(net: pandapowerNet, load: int, circuit: Circuit) -> Service:
    """How one of the inventory's loads is wired. A floating star point, which goes with the load, is not kept.

    Raises `FeederError` if the load is on a conductor that has no supply.
    """
    if dead := dead_nodes(net, load):
        raise FeederError(
            f"at_load: {net.load.at[load, LABEL]} is on {dead[0]}, which is not supplied; connect it, or give the "
            "site a bus and live phases instead"
        )
    named = _named_pairs(net[ORIGIN].found, net.load.at[load, LABEL])
    across = tuple((_conductor(first), _conductor(second)) for first, second in named)
    wiring = circuit.wiring[net.load.at[load, "bus"]]
    phases = tuple(dict.fromkeys(number for pair in across for number in pair if number in wiring.live))
    plain = Service(phases, "delta" if wiring.live.keys() >= set(across[0]) else "wye")
    conductors, wired = wiring.conductors, {GROUND, *circuit.ends.node.tolist()}
    if any(conductors.get(number) not in wired for pair in across for number in pair):
        return Service(phases)
    exact = replace(plain, across=across)
    with suppress(FeederError):
        if set(map(frozenset, wiring.pairs(plain))) == set(map(frozenset, wiring.pairs(exact))):
            return plain
    return exact


def dead_nodes(net: pandapowerNet, load: int) -> list[str]:
    """The names of a load's nodes that are neither live, nor a return from a live one, nor its own star point."""
    found, conductors = net[ORIGIN].surveyed(net)
    systems, element = _wired(found, conductors)[0], found.elements.get(net.load.at[load, LABEL])
    pairs = pairs_of(element) if element and element.enabled else []
    dead: list[int] = []
    for pair in pairs:
        others = [node for node in pair if not systems.live[node]]
        is_star_point = len(pairs) > 1 and len(others) == 1 and all(others[0] in other for other in pairs)
        if len(others) == len(pair) or (others and not (is_star_point or systems.is_return(others[0]))):
            dead += [node for node in others if node != GROUND]
    return [found.node_names[node] for node in dict.fromkeys(dead)]


def _conductor(node_name: str) -> int:
    return 0 if node_name == _GROUND_NAME else int(node_name.rpartition(".")[2])


def dead_shares(net: pandapowerNet, circuit: Circuit) -> np.ndarray:
    """The share of each load that is on a conductor which no source reaches."""
    names = circuit.node_names or []
    live = {names[node] for wiring in circuit.wiring.values() for node in wiring.live.values()}
    pairs = [_named_pairs(net[ORIGIN].found, label) for label in net.load.get(LABEL, [])]
    return np.array([sum(live.isdisjoint(pair) for pair in own) / max(len(own), 1) for own in pairs])


def _named_pairs(found: Survey, label: str) -> list[list[str]]:
    """The nodes that a load lies between, by name: edits renumber them. One added to the tables has none."""
    pairs = pairs_of(found.elements[label]) if label in found.elements else []
    return [[_GROUND_NAME if node == GROUND else found.node_names[node] for node in pair] for pair in pairs]


def _ends(
    net: pandapowerNet,
    branches: pd.DataFrame,
    found: Survey,
    conductors: Conductors,
    controlled: Controlled,
    live: np.ndarray,
) -> Ends:
    count = len(conductors.end_node)
    partner, branch, rating_a, imports = (
        np.arange(count),
        np.full(count + 1, NO_BRANCH),
        np.full(count + 1, np.inf),
        np.zeros(count + 1),
    )
    labels = {table: net[table][LABEL].to_dict() for table in set(branches.table)}
    derating, line_a = net.trafo.df.to_dict(), (1000 * net.line.max_i_ka).to_dict()
    far_node: dict[int, int] = {}
    for row, (table, index, rating_ka) in enumerate(
        zip(branches.table, branches.element, branches.from_ka, strict=True)
    ):
        if (ends := conductors.ends.get(label := labels[table][index])) is None:
            continue
        element = found.elements[label]
        branch[ends] = row
        inner = conductors.inner.get(label, [])
        if element.kind in TRANSFORMERS:
            amps = derating[index] * winding_amps(element)
            rating_a[ends] = np.where(rated_conductors(element, live), amps[:, None], np.inf)
            inner_a = [amps[one.terminal] for one in inner]
            if element.phases == 1:
                for one_end, other_end in ends[live[element.nodes].all(axis=1)].tolist():
                    far_node[one_end], far_node[other_end] = conductors.end_node[[other_end, one_end]].tolist()
        else:
            amps = 1000 * rating_ka * wire_shares(element, line_a[index] if table == "line" else np.nan)
            rating_a[ends] = amps
            inner_a = [amps[one.weights.argmax()] for one in inner]
            both = ends[:2, (ends[:2] >= 0).all(axis=0)]
            partner[both] = both[::-1]
        for one, own_a in zip(inner, inner_a, strict=True):
            branch[one.end], rating_a[one.end] = row, own_a
    for source in found.of_kind("vsource"):
        imports[conductors.ends[source.label]] = -1.0
    loading = 100 * conductors.end_base_a / rating_a[:-1]
    return Ends(
        conductors.end_node, controlled.rows(), partner, branch[:-1], loading, imports[:-1], conductors.beside, far_node
    )


def _terminals(
    net: pandapowerNet, scaling: ElementScaling, circuit: Circuit, found: Survey, conductors: Conductors, controls: bool
) -> tuple[Terminals, list[Device], tuple[Inverter, ...]]:
    terminals, first = TerminalList(), 0
    generators: list[Device] = []
    for table in POWER_TABLES:
        rows = net[table].reindex(columns=["bus", "in_service", LABEL, INVERTER])
        for number, (index, bus, live, label, inverter) in enumerate(rows.itertuples(), first):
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
            if table == "load" and any(weights := scaling.exponent_weights(index)):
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
