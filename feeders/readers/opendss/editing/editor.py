"""Each edit as a change of the circuit's elements, of the tables that list them, and of the script to export."""

from __future__ import annotations

from dataclasses import replace
from itertools import compress
from typing import Any

import numpy as np

from feeders import edits
from feeders.errors import FeederError
from feeders.model.branches import UNRATED_KA
from feeders.model.rows import GROUND
from feeders.model.wiring import ROOT_3, Wiring
from feeders.network.model import NetworkModel, Row
from feeders.network.table_edits import TableEditor
from feeders.readers.opendss.circuit import Wires
from feeders.readers.opendss.controls import PT_VOLTS, coil_nominal_v, relay_volts_per_pu
from feeders.readers.opendss.editing import excerpt, regulator
from feeders.readers.opendss.editing.draft import Draft
from feeders.readers.opendss.editing.primitives import LineMatrices, array, closed_admittance_s, with_admittance
from feeders.readers.opendss.elements import Element
from feeders.readers.opendss.inventory import LABEL, add_branches, positive_sequence, tap_step, tapped_winding
from feeders.readers.opendss.laws import is_delta
from feeders.readers.opendss.script import Script

_ROUNDING = 1e-9
_RERATING = (edits.Conductor, edits.LineType, edits.Parallel, edits.Rating, edits.TransformerSize)


class CircuitEditor(TableEditor):
    """The tables change as those of any network do. `draft` has the elements."""

    def __init__(self, network: NetworkModel, wires: Wires, script: Script) -> None:
        super().__init__(network)
        self._wires, self._script, self.draft = wires, script, Draft(wires.found)

    def make(self, edit: edits.Edit, row: Row) -> None:
        super().make(edit, row)
        if isinstance(edit, _RERATING):
            self.draft.commands += self._rating_commands(row)

    def _rating_commands(self, row: Row) -> list[str]:
        """Ratings are kept in the tables. An exported script must state them, or OpenDSS would judge by the old."""
        label = self.tables[row.table].get(LABEL, {}).get(row.number)
        if (element := self.draft.elements.get(label)) is None:
            return []
        if row.table == "trafo":
            return [f'edit "{label}" normhkva={self._get(row).df * element["kva"][0]:.12g}']
        if row.table == "line":
            amps = self._rating_a(row) or 0.0
            return [f'edit "{label}" normamps={amps:.12g} emergamps={amps:.12g}']
        return []

    def _conductor(self, edit: edits.Conductor, row: Row) -> None:
        before = self._get(row)
        super()._conductor(edit, row)
        self._follow_conductor(row, before)

    def _line_type(self, edit: edits.LineType, row: Row) -> None:
        name = edit.name.lower()
        code = self._wires.found.line_codes.get(name)
        if code is None:
            before = self._get(row)
            super()._line_type(edit, row)
            return self._follow_conductor(row, before)
        line, listed = self._line(row), self._get(row)
        if (wires := len(code.admittance_s) // 2) != line.phases:
            raise FeederError(f"linecode.{name} has {wires} conductors, and {line.label} {line.phases}; choose another")
        unit_km = code.unit_km if code.unit_km and line["unit_km"] else line["unit_km"] or 1.0
        per_km = LineMatrices.of(code.admittance_s).scaled(1 / unit_km)
        ohm = positive_sequence(per_km.series_ohm)
        siemens = positive_sequence(per_km.shunt_s[:3, :3].imag).real
        rating = self._script.ratings.get(f"linecode.{name}")
        values = {"r_ohm_per_km": ohm.real, "x_ohm_per_km": ohm.imag}
        values["c_nf_per_km"] = 1e9 * siemens / (2 * np.pi * self.tables.f_hz)
        values["max_i_ka"] = rating.value / 1000 if rating and rating.value > 0 else UNRATED_KA
        self._restring(row, values, name)
        return self._set_matrices(line, per_km.scaled(listed.length_km, listed.parallel))

    def _parallel(self, edit: edits.Parallel, row: Row) -> None:
        growth = edit.count / self._get(row).parallel
        super()._parallel(edit, row)
        if row.table == "trafo":
            self._grow(row, growth)
        else:
            line = self._line(row)
            self._set_matrices(line, LineMatrices.of(closed_admittance_s(line)).scaled(circuits=growth))

    def _rating(self, edit: edits.Rating, row: Row) -> None:
        if edit.kva and row.table != "trafo":
            edit = replace(edit, kva=None, amps=1000 * edit.kva / self._volt_amperes_per_amp(self._element(row)))
        super()._rating(edit, row)

    def _size(self, edit: edits.TransformerSize, row: Row) -> None:
        growth = edit.kva / 1000 / self._get(row).sn_mva
        super()._size(edit, row)
        self._set(row, pfe_kw=growth * self._get(row).pfe_kw)  # OpenDSS states it in percent
        self._grow(row, growth)

    def _tap(self, edit: edits.Tap, row: Row) -> None:
        super()._tap(edit, row)
        transformer = self._transformer(row)
        winding = transformer["tapped"]
        tap = 1 + edit.position * tap_step(transformer, winding)
        self.draft.rewind(transformer, f"wdg={winding + 1} tap={tap:.12g}")

    def _regulate(self, edit: edits.Regulate, row: Row) -> None:
        transformer = self._transformer(row)
        if not tap_step(transformer, transformer["tapped"]) > 0:
            raise FeederError(f"{edit.element} has no taps to regulate with; give it MinTap and MaxTap in the script")
        sensed = transformer.buses.index(self.tables.bus.name[self._get(row)[f"{edit.side}_bus"]])
        label = self.draft.take_over(transformer, "regcontrol")
        windings = sensed, transformer["tapped"]
        nominal_v = coil_nominal_v(transformer, sensed, self._wires.base_kv)
        command = excerpt.regulator_definition(label, transformer.name, windings, nominal_v, edit.band)
        self.draft.rewind(transformer)
        self.draft.add([command], beside=[excerpt.transformer_definition(transformer, transformer.label)])

    def _set_point(self, edit: edits.SetPoint, row: Row) -> None:
        transformer = self._element(row)
        if not (controls := self.draft.controls_of(transformer)):
            raise FeederError(f"{edit.element} has no regulator whose set point could change; give it one by regulate")
        for control in controls:
            self.draft.set_keys(control, vreg=edit.v_pu * relay_volts_per_pu(control, transformer, self._wires.base_kv))

    def _capacitor_setting(self, edit: edits.CapacitorSetting, row: Row) -> None:
        capacitor = self._element(row)
        if not capacitor.enabled or len(set(capacitor["kvar"])) > 1:
            raise FeederError(f"{edit.element} is out of service, or its steps differ in size; choose another")
        nominal_v = 1000 * self._wires.base_kv[capacitor.buses[0]] / (1 if is_delta(capacitor) else ROOT_3)
        command = (
            f'new "{self.draft.take_over(capacitor, "capcontrol")}" capacitor="{capacitor.name}" '
            f'element="{capacitor.label}" type=voltage ptratio={nominal_v / PT_VOLTS:.12g} '
            f"onsetting={PT_VOLTS * edit.on_pu:.12g} offsetting={PT_VOLTS * edit.off_pu:.12g}"
        )
        self.draft.add([command], beside=[f'new "{capacitor.label}" bus1=excerpt_source phases={capacitor.phases}'])

    def _line_regulator(self, edit: edits.LineRegulator, row: Row) -> None:
        line, above = self._line(row), self._network.feeding_bus(row)
        name = edit.name_among(self.tables.bus.name)
        bus, rating_a = self.tables.bus.name[above], self._rating_a(row)
        end = line.buses.index(bus)
        conductors = self.draft.conductors_at(line, end)
        base_v = 1000 * self._wires.base_kv[bus] / ROOT_3
        self._split_off(row, above, name)
        self.draft.add_bus(name, like=bus)
        self.draft.let_controls_act()
        units = regulator.commands(edit, (bus, name), conductors, self._wiring(bus), base_v, rating_a or edit.UNRATED_A)
        listed = self.tables.trafo.index
        add_branches(self.tables, self.draft.add(list(units)))
        self.draft.reconnect(line, end, name, conductors)
        if not rating_a:
            for number in self.tables.trafo.index.difference(listed):
                self._rating(edits.Rating(name, amps=np.inf), Row("trafo", number))

    def _switch(self, edit: edits.Switch, row: Row) -> None:
        super()._switch(edit, row)
        if row.table == "load":  # its bus is judged as before, and the tables say whether it draws
            return
        one = self._element(row)
        if edit.closed:
            self.draft.close(one)
        elif row.table == "shunt":  # or its control would close it again
            self.draft.set_keys(one, enabled=False)
        elif one.enabled:
            self.draft.put(
                with_admittance(one, closed_admittance_s(one), np.ones_like(one.opened)),
                *(f'open "{one.label}" {end + 1}' for end in range(len(one.buses))),
            )

    def _phases(self, edit: edits.Phases, row: Row) -> None:
        customer = self._element(row)
        bus, conductors = customer.buses[0], self.draft.conductors_at(customer, 0)
        wiring = self._wiring(bus)
        systems, nodes = self._wires.systems, customer.nodes[0].tolist()
        is_phase = [systems.is_wired(node) and not systems.is_return(node) for node in nodes]
        present = list(compress(conductors, is_phase))
        edit.check(present, list(wiring.live))
        moved = dict(zip(present, edit.phases, strict=True))
        self.draft.reconnect(customer, 0, bus, [moved.get(number, number) for number in conductors])

    def _source_voltage(self, edit: edits.SourceVoltage, row: Row) -> None:
        self._set(row, vm_pu=edit.v_pu)
        self.draft.set_keys(self._element(row), pu=edit.v_pu)

    def _element(self, row: Row) -> Element:
        if (element := self.draft.elements.get(self.tables[row.table].at[row.number, LABEL])) is None:
            raise FeederError(f"{row.table} {row.number} is not an element of the script; change it in the tables")
        return element

    def _line(self, row: Row) -> Element:
        if (line := self._element(row)).kind != "line":
            raise FeederError(f"{line.label} is no line, and has no conductor to change; change it in the script")
        return line

    def _transformer(self, row: Row) -> Element:
        """The row's element, with the winding that `tap_pos` moves under the key "tapped"."""
        transformer = self._element(row)
        keys = transformer.keys | {"tapped": tapped_winding(transformer, self._wires.found)}
        return replace(transformer, keys=keys)

    def _wiring(self, bus: str) -> Wiring:
        if (wiring := self._wires.wiring.get(bus)) is None:
            raise FeederError(f'bus "{bus}" is not supplied, so its phases are not known; connect it first')
        return wiring

    def _follow_conductor(self, row: Row, before: Any) -> None:
        """From a line's positive-sequence values, as they were `before` and as they now are in the tables."""
        line, after = self._line(row), self._get(row)
        ohm, siemens = LineMatrices.of(closed_admittance_s(line)).scaled(1 / before.length_km, 1 / before.parallel)
        own_ohm = complex(after.r_ohm_per_km - before.r_ohm_per_km, after.x_ohm_per_km - before.x_ohm_per_km)
        if before.c_nf_per_km:
            siemens = siemens * after.c_nf_per_km / before.c_nf_per_km
        else:
            siemens = siemens + 2e-9j * np.pi * self.tables.f_hz * after.c_nf_per_km * np.eye(line.phases)
        per_km = LineMatrices(ohm + own_ohm * np.eye(line.phases), siemens)
        self._set_matrices(line, per_km.scaled(after.length_km, after.parallel))

    def _set_matrices(self, line: Element, matrices: LineMatrices) -> None:
        if np.linalg.eigvalsh(matrices.series_ohm.real).min() < -_ROUNDING * np.abs(matrices.series_ohm).max():
            raise FeederError(f"{line.label} would have a negative resistance; give it a line code instead")
        self.draft.put(with_admittance(line, matrices.admittance_s), matrices.command(line.label, self.tables.f_hz))

    def _grow(self, row: Row, growth: float) -> None:
        transformer = self._transformer(row)
        kva = growth * np.array(transformer["kva"])
        self.draft.rewind(replace(transformer, keys=transformer.keys | {"kva": kva.tolist()}), f"kvas={array(kva)}")

    def _volt_amperes_per_amp(self, branch: Element) -> float:
        """With every phase that it has at the same current and at nominal voltage."""
        base_v = 1000 * self._wires.base_kv[branch.buses[0]] / ROOT_3
        for end, bus in enumerate(branch.buses):
            wiring = self._wires.wiring.get(bus)
            numbers = self.draft.conductors_at(branch, end)
            if wiring and (nodes := [wiring.live[number] for number in numbers if number in wiring.live][:3]):
                if not wiring.three_wire:
                    return base_v * sum(wiring.nominal_pu((node, GROUND)) for node in nodes)
                return base_v * wiring.between_pu * (ROOT_3 if branch.phases >= 3 else 1)
        return base_v * min(branch.phases, 3)
