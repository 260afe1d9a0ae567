"""A network whose elements are OpenDSS's, each with the admittance that OpenDSS gave it."""

from __future__ import annotations

import copy
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Self

import pandas as pd

from feeders.demand import ElementScaling
from feeders.edits import Edit
from feeders.errors import FeederError
from feeders.model.circuit import Circuit
from feeders.model.rows import GROUND
from feeders.network.links import Conductors
from feeders.network.model import KINDS, VIEW_OF, LineKind, NetworkModel, Row
from feeders.readers.opendss.circuit import Wires, build_circuit
from feeders.readers.opendss.controls import relay_volts_per_pu
from feeders.readers.opendss.editing.editor import CircuitEditor
from feeders.readers.opendss.editing.from_tables import edits_between
from feeders.readers.opendss.editing.primitives import LineMatrices
from feeders.readers.opendss.elements import TRANSFORMERS, Survey, conductors_at, controlled_by
from feeders.readers.opendss.inventory import LABEL, positive_sequence
from feeders.readers.opendss.laws import pairs_of
from feeders.readers.opendss.script import Script
from feeders.service import Service

if TYPE_CHECKING:
    from pandapower import pandapowerNet


@dataclass(frozen=True, eq=False)
class OpenDssModel(NetworkModel):
    """`commands` follow the `script` to give this circuit: they set its voltage bases, and make its edits."""

    tables: pandapowerNet
    wires: Wires
    script: Script
    commands: tuple[str, ...]

    by_phase = buses_go_by_name = has_equivalent = True

    @property
    def found(self) -> Survey:
        return self.wires.found

    @property
    def current_sources(self) -> list[str]:
        return [one.label for one in self.found.of_kind("isource")]

    @cached_property
    def has_length(self) -> pd.Series:
        """Flags the lines whose length has a known unit. A series reactor needs no length, and is flagged too."""
        return self.names("line").map(lambda name: bool(self.found.elements[name].keys.get("unit_km", 1))).astype(bool)

    @cached_property
    def line_kinds(self) -> dict[str, LineKind]:
        kinds = dict(super().line_kinds)
        for name, code in self.found.line_codes.items():
            ohm = LineMatrices.of(code.admittance_s).series_ohm
            kinds[name] = LineKind(positive_sequence(ohm).real / (code.unit_km or 1.0), wires=len(ohm))
        return kinds

    def view(self) -> pandapowerNet:
        tables = super().view()
        tables[VIEW_OF] = self
        return tables

    def device_name(self, row: Row) -> str:
        return self.names(row.table)[row.number]

    def own_names(self, table: str) -> dict[int, str]:
        return {number: name for number, name in self.names(table).items() if name}

    def conductors(self, name: str, from_bus: int, to_bus: int) -> Conductors:
        """A single-phase transformer feeds every leg from its first phase."""
        element = self.found.elements[name]

        def phases_at(bus: int) -> list[list[int]]:
            """For each of its terminals there: each conductor's number, or 0 for one that is a return."""
            ends = [end for end, own in enumerate(element.buses) if own == self.bus_label(bus)]
            returns = self._returns.get(self.bus_label(bus), ())
            return [[0 if k in returns else k for k in conductors_at(self.found, element, end)] for end in ends]

        near, far = phases_at(from_bus), phases_at(to_bus)
        if element.kind in TRANSFORMERS and element.phases == 1:
            pairs = [(next(filter(None, near[0]), 0), leg) for winding in far for leg in winding]
        else:
            pairs = list(zip(near[0][: element.phases], far[0], strict=False))
        return tuple(pair for pair in pairs if all(pair))

    def dead_shares(self, circuit: Circuit) -> pd.Series:
        live = self.wires.systems.live
        pairs = map(self._pairs_of, self.names("load"))
        shares = [sum(not (live[one] or live[other]) for one, other in own) / max(len(own), 1) for own in pairs]
        return super().dead_shares(circuit).clip(lower=pd.Series(shares, self.tables.load.index, float))

    def service_of(self, row: Row, circuit: Circuit) -> Service:
        """A floating star point, which goes with the load, is not kept."""
        name = self.names(row.table)[row.number]
        if dead := self._dead_nodes(name):
            raise FeederError(
                f"at_load: {name} is on {dead[0]}, which is not supplied; connect it, or give the "
                "site a bus and live phases instead"
            )
        across = tuple((self.found.number_of(one), self.found.number_of(other)) for one, other in self._pairs_of(name))
        if not across:  # it was added to the tables
            return Service()
        wiring = circuit.wiring[self.tables.load.at[row.number, "bus"]]
        phases = tuple(dict.fromkeys(number for pair in across for number in pair if number in wiring.live))
        plain = Service(phases, "delta" if wiring.live.keys() >= set(across[0]) else "wye")
        conductors = wiring.conductors
        if any(conductors.get(number) not in self._wired_nodes for pair in across for number in pair):
            return Service(phases)
        exact = replace(plain, across=across)
        with suppress(FeederError):
            if set(map(frozenset, wiring.pairs(plain))) == set(map(frozenset, wiring.pairs(exact))):
                return plain
        return exact

    def set_point_pu(self, trafo: Row) -> float | None:
        for control in self.found.of_kind("regcontrol") if self.found.controls_act else ():
            if (moved := controlled_by(control, self.found)) and moved.label == self.device_name(trafo):
                return control["vreg"] / relay_volts_per_pu(control, moved, self.wires.base_kv)
        return None

    def takes(self, line: Row, kind: LineKind) -> bool:
        element = self.found.elements[self.names(line.table)[line.number]]
        return element.kind == "line" and kind.wires in (None, element.phases) and super().takes(line, kind)

    def with_tables(self, tables: pandapowerNet) -> NetworkModel:
        edited = self.edited(edits_between(self.tables, tables))
        own = copy.deepcopy(tables)
        own.pop(VIEW_OF, None)
        own.controller = self.tables.controller  # they have become the circuit's own controls
        return edited._with(own)

    def compiled(self, scaling: ElementScaling, controls: bool = True) -> tuple[Circuit, list[str]]:
        """Without `controls`, taps and capacitors stay as in OpenDSS's snapshot, and inverters follow no curves."""
        return build_circuit(self.tables, self.wires, self.branches, scaling, controls), []

    def _edited(self, edits: list[tuple[Edit, Row]]) -> Self:
        editor = CircuitEditor(self, self.wires, self.script)
        for edit, row in edits:
            editor.make(edit, row)
        draft, base_kv = editor.draft, self.wires.base_kv
        base_kv = base_kv | {bus: base_kv[like] for bus, like in draft.new_buses.items()}
        wires = Wires(draft.finished(), base_kv, like=None if draft.is_rewired else self.wires)
        bases = [f'setkvbase bus="{bus}" kvll={base_kv[bus]:.12g}' for bus in draft.new_buses]
        commands = (*self.commands, *draft.commands)
        if bases:
            commands += ("makebuslist", *bases)
        return replace(self, tables=editor.tables, wires=wires, commands=commands)

    def _with(self, tables: pandapowerNet) -> Self:
        return replace(self, tables=tables)

    def _names_in(self, table: str) -> pd.Series:
        """A row that was added to the tables goes by its number. The link to a third winding has no name."""
        elements = self.tables[table]
        by_number = pd.Series(f"{KINDS[table]}." + elements.index.astype(str), elements.index, object)
        return elements[LABEL].fillna(by_number) if LABEL in elements else by_number

    def _pairs_of(self, load: str) -> list[tuple[int, int]]:
        return pairs_of(self.found.elements[load]) if load in self.found.elements else []

    def _dead_nodes(self, load: str) -> list[str]:
        """The names of a load's nodes that are neither live, nor a return from a live one, nor its own star point."""
        systems, pairs = self.wires.systems, self._pairs_of(load)
        dead: list[int] = []
        for pair in pairs:
            others = [node for node in pair if not systems.live[node]]
            is_star_point = len(pairs) > 1 and len(others) == 1 and all(others[0] in other for other in pairs)
            if len(others) == len(pair) or (others and not (is_star_point or systems.is_return(others[0]))):
                dead += [node for node in others if node != GROUND]
        return [self.found.node_names[node] for node in dict.fromkeys(dead)]

    @cached_property
    def _returns(self) -> dict[str | int, set[int]]:
        """By bus: the numbers of its neutrals and earth wires."""
        systems = self.wires.systems
        return {
            bus: {k for k, node in nodes.items() if systems.is_return(node)} for bus, nodes in systems.nodes.items()
        }

    @cached_property
    def _wired_nodes(self) -> set[int]:
        return {GROUND, *self.wires.conductors.end_node.tolist()}
