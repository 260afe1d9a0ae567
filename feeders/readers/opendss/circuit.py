"""An OpenDSS circuit, with the changes made to its inventory, as a circuit for the engine."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import lru_cache
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import scipy.sparse as sp

from feeders.demand import ElementScaling
from feeders.inverter import Inverter
from feeders.model.balanced import INVERTER
from feeders.model.circuit import NO_BRANCH, ROOT_3, Circuit, Ends, TerminalList, Terminals
from feeders.model.devices import Controlled, Device, holding_generator
from feeders.model.rows import GROUND
from feeders.readers.opendss.conductors import BASE_KVA, Conductors
from feeders.readers.opendss.controls import controlled_ends
from feeders.readers.opendss.edits import edits
from feeders.readers.opendss.inventory import LABEL, VOLTAGE_CONTROLLED
from feeders.readers.opendss.laws import law_of, pairs_of, rated_v
from feeders.readers.opendss.script import Script
from feeders.readers.opendss.survey import TRANSFORMERS, Element, Survey, survey
from feeders.service import Service

if TYPE_CHECKING:
    from pandapower import pandapowerNet

ORIGIN = "opendss"  # the inventory's entry that holds its `Origin`
POWER_TABLES = ("load", "sgen", "storage")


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


def build_circuit(
    net: pandapowerNet, branches: pd.DataFrame, scaling: ElementScaling, controls: bool = True
) -> Circuit:
    """Without `controls`, taps and capacitors stay as in OpenDSS's snapshot, and inverters follow no curves."""
    found, conductors = net[ORIGIN].surveyed(net)
    controlled = controlled_ends(found, conductors) if controls else Controlled(conductors.current)
    circuit = Circuit(
        base_kva=BASE_KVA,
        held=conductors.held,
        source_voltage=conductors.source_voltage,
        wiring=conductors.wiring(dict(zip(net.bus.name, net.bus.index.tolist(), strict=True))),
        ends=_ends(net, branches, found, conductors, controlled),
        terminals=TerminalList().finished(sp.csr_array((0, scaling.size))),
        devices=tuple(controlled.devices),
        node_names=conductors.names,
    )
    terminals, generators, inverters = _terminals(net, scaling, circuit, found, conductors, controls)
    ends = replace(circuit.ends, current=controlled.rows(len(generators)))
    return replace(
        circuit, ends=ends, terminals=terminals, devices=(*circuit.devices, *generators), inverters=inverters
    )


def service_of(net: pandapowerNet, load: int, circuit: Circuit) -> Service:
    """How one of the inventory's loads is wired."""
    pairs = _named_pairs(net[ORIGIN].found, net.load.at[load, LABEL])
    live, names = circuit.wiring[net.load.at[load, "bus"]].live, circuit.node_names or []
    phase = {names[node]: number for number, node in live.items()}
    phases = tuple(dict.fromkeys(phase[name] for pair in pairs for name in pair if name in phase))
    return Service(phases, "delta" if pairs[0][1] in phase else "wye")


def dead_shares(net: pandapowerNet, circuit: Circuit) -> np.ndarray:
    """The share of each load that is on a conductor which no source reaches."""
    names = circuit.node_names or []
    live = {names[node] for wiring in circuit.wiring.values() for node in wiring.live.values()}
    pairs = [_named_pairs(net[ORIGIN].found, label) for label in net.load.get(LABEL, [])]
    return np.array([sum(live.isdisjoint(pair) for pair in own) / max(len(own), 1) for own in pairs])


def _named_pairs(found: Survey, label: str) -> list[list[str]]:
    """The nodes that a load lies between, by name: edits renumber them. One added to the tables has none."""
    pairs = pairs_of(found.elements[label]) if label in found.elements else []
    return [["ground" if node == GROUND else found.node_names[node] for node in pair] for pair in pairs]


def _ends(
    net: pandapowerNet, branches: pd.DataFrame, found: Survey, conductors: Conductors, controlled: Controlled
) -> Ends:
    count = len(conductors.end_node)
    partner, branch, rating_a, imports = (
        np.arange(count),
        np.full(count + 1, NO_BRANCH),
        np.full(count + 1, np.inf),
        np.zeros(count + 1),
    )
    labels = {table: net[table][LABEL].to_dict() for table in set(branches.table)}
    derating = net.trafo.df.to_dict()
    for row, (table, index, rating_ka) in enumerate(
        zip(branches.table, branches.element, branches.from_ka, strict=True)
    ):
        if (ends := conductors.ends.get(label := labels[table][index])) is None:
            continue
        element = found.elements[label]
        branch[ends] = row
        if element.kind in TRANSFORMERS:
            rating_a[ends[:, : element.phases]] = derating[index] * _winding_amps(element)[:, None]
        else:
            rating_a[ends] = 1000 * rating_ka
            both = ends[:2, (ends[:2] >= 0).all(axis=0)]
            partner[both] = both[::-1]
    for source in found.of_kind("vsource"):
        imports[conductors.ends[source.label]] = -1.0
    loading = 100 * conductors.base_a(conductors.end_node) / rating_a[:-1]
    return Ends(conductors.end_node, controlled.rows(), partner, branch[:-1], loading, imports[:-1])


def _winding_amps(transformer: Element) -> np.ndarray:
    """The line current of each winding at its rated kVA."""
    amps = np.divide(transformer["kva"], transformer["kv"])
    return amps if transformer.phases == 1 else amps * ROOT_3 / transformer.phases


def _terminals(
    net: pandapowerNet, scaling: ElementScaling, circuit: Circuit, found: Survey, conductors: Conductors, controls: bool
) -> tuple[Terminals, list[Device], tuple[Inverter, ...]]:
    terminals, first = TerminalList(), 0
    generators: list[Device] = []
    for table in POWER_TABLES:
        rows = net[table].reindex(columns=["bus", "in_service", LABEL, INVERTER])
        for number, (bus, live, label, inverter) in enumerate(rows.itertuples(index=False), first):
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
            terminals.add(number, list(map(tuple, pairs.tolist())), law_of(element), rated_pu, control)
        first += len(rows)
    power_pu = sp.vstack([scaling.power_mva(net, table) for table in POWER_TABLES], format="csr") * (1000 / BASE_KVA)
    return terminals.finished(power_pu), generators, tuple(terminals.inverters)


def _generator(element: Element, nodes: np.ndarray, conductors: Conductors) -> Device:
    target_v = element["vpu"] * 1000 * element["kv"] / (ROOT_3 if element.phases > 1 else 1)
    absorbed_pu = -element["maxkvar"] / BASE_KVA, -element["minkvar"] / BASE_KVA
    to_ground = np.column_stack([nodes, np.full(len(nodes), GROUND)])
    return holding_generator(to_ground, conductors.nodes, target_v / conductors.base_v[nodes[0]], absorbed_pu)
