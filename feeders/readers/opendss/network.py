"""Read an OpenDSS circuit, check it against OpenDSS, and say what was assumed."""

from __future__ import annotations

import copy
from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from feeders.demand import FIXED
from feeders.errors import FeederError
from feeders.model.balanced import INVERTER
from feeders.model.branches import UNRATED_KA
from feeders.network.from_pandapower import PandapowerModel, model_of
from feeders.network.model import NetworkModel
from feeders.notes import Routine
from feeders.readers.network import Network, ShapeChoice, Shapes
from feeders.readers.opendss.checks.in_use import ACT_ONCE, PROTECTION, at_own_load
from feeders.readers.opendss.checks.options import option_notes
from feeders.readers.opendss.checks.snapshot import Agreement, check_balanced, check_unbalanced
from feeders.readers.opendss.circuit import Wires
from feeders.readers.opendss.editing.primitives import array
from feeders.readers.opendss.inventory import balanced_tables, inventory
from feeders.readers.opendss.model import OpenDssModel
from feeders.readers.opendss.over_time.following import followed
from feeders.readers.opendss.ratings import restored_ratings
from feeders.readers.opendss.script import Script, read_script
from feeders.readers.opendss.supply.bases import check_default_bases, voltage_bases
from feeders.readers.opendss.survey import survey

if TYPE_CHECKING:
    from pandapower import pandapowerNet

_PLAUSIBLE_PU = (0.7, 1.3)


class OpenDssNetwork(Network):
    """`tables` lists the circuit's elements. `net` is its balanced equivalent, where that agrees with OpenDSS."""

    options = ("voltage_bases_kv", "data_folders", "shapes")
    _model: OpenDssModel
    agreement: Agreement

    def __init__(self, model: OpenDssModel, notes: list[str], agreement: Agreement) -> None:
        vars(self).update(_model=model, notes=notes, agreement=agreement, files=model.script.files)

    def __repr__(self) -> str:
        return f"<OpenDSS circuit {self._model.name} of {len(self._model.tables.bus):,} buses>"

    @cached_property
    def tables(self) -> pandapowerNet:
        return self._model.view()

    @cached_property
    def net(self) -> pandapowerNet:
        net = balanced_tables(self.tables)
        inverters = net.sgen.pop(INVERTER) if INVERTER in net.sgen else None  # the snapshot has them off
        try:
            gap_pu = check_balanced(net, self._model.found, self.agreement)
        except FeederError as error:
            raise FeederError(f"{net.name}: {error}") from None
        if inverters is not None:
            net.sgen[INVERTER] = inverters
        self.notes.append(
            f"The circuit is solved as a balanced equivalent, which is within {gap_pu:.1g} pu of OpenDSS at its own "
            "load. Its regulators and capacitors stay where that load leaves them, and its source has no impedance."
        )
        return net

    def modelled(self, model: str | None = None, prefers_balanced: bool = False) -> NetworkModel:
        if model is None and prefers_balanced:
            with suppress(FeederError):  # what needed it says so itself
                return self.modelled("balanced")
        if model == "balanced":
            return PandapowerModel(copy.deepcopy(self.net), knows_phase_shifts=False)
        return model_of(self.tables, model) if "tables" in vars(self) else self._model  # only a view can be changed

    def notes_after(self, edited: NetworkModel) -> list[str]:
        as_read = set(_unrated(self._model.tables))
        return [now for note in self.notes for now in (_unrated(edited.tables) if note in as_read else [note])]

    def shapes(self, kind: ShapeChoice, by_phase: bool, starts_h: np.ndarray, step_h: float, checked: int) -> Shapes:
        return followed(self._model, kind, by_phase, starts_h, step_h, checked)


def read(path: Path, voltage_bases_kv: Sequence[float] | None = None, data_folders: Sequence[Path] = ()) -> Network:
    script = read_script(path, data_folders)
    bases: tuple[str, ...] = () if script.sets_voltage_bases else ("calcvoltagebases",)
    if voltage_bases_kv:
        bases = (f"set voltagebases={array(np.array(voltage_bases_kv))}", "calcvoltagebases")
    found = survey(script, bases)
    if not any(found.base_kv.values()):
        bases = ("calcvoltagebases",)
        found = survey(script, bases)
    if not found.of_kind("vsource"):
        raise FeederError("the circuit has no source; enable a Vsource")
    if not (script.sets_voltage_bases or voltage_bases_kv):
        check_default_bases(found)
    base_kv, base_notes = voltage_bases(found, () if "calcvoltagebases" in bases else script.based_buses)

    tables = inventory(found, base_kv, script.coordinates)
    tables.name = _name(path, script)
    model = OpenDssModel(tables, Wires(found, base_kv), script, bases)
    agreement = check_unbalanced(model)
    return OpenDssNetwork(model, [*_notes(model, agreement), *base_notes, *script.notes], agreement)


def _name(path: Path, script: Script) -> str:
    """Most master files have the same name, so the circuit's own tells them apart.

    The folder's name would not do: a sweep reads a copy of the files.
    """
    if "master" in path.stem.lower() and script.circuit_name:
        return f"{script.circuit_name} ({path.name})"
    return path.name


def _unrated(tables: pandapowerNet) -> Iterator[str]:
    """A note on the unrated lines. It is routine, because a study's verdict also says what was not checked."""
    if unrated := int((tables.line.max_i_ka >= UNRATED_KA).sum()):
        yield Routine(
            f"{unrated:,} of the {len(tables.line):,} lines state no NormAmps, and are unrated: OpenDSS's default of "
            "400 A is not used. [[feeder.line]] can rate them."
        )


def _notes(model: OpenDssModel, agreement: Agreement) -> Iterator[str]:
    tables, found = model.tables, model.found
    if agreement.with_controls or found.hunts:
        yield Routine(f"At the circuit's own load our voltages are within {agreement.gap_pu:.1g} pu of OpenDSS's.")
    else:
        yield at_own_load(model)
    yield from option_notes(found)
    yield from _unrated(tables)
    yield from map(Routine, restored_ratings(found))
    judged_pu = agreement.judged_pu
    if len(odd := judged_pu[~judged_pu.between(*_PLAUSIBLE_PU)]):
        yield (
            f'Bus "{tables.bus.name[odd.index[0]]}" is at {odd.iloc[0]:.2f} pu of its base, one of {len(odd):,} such '
            "voltages. Check the voltage bases; feeder.voltage_bases_kv replaces them."
        )
    if found.hunts:
        yield "OpenDSS's controls find no rest at the circuit's own load."
    if not found.controls_act and found.of_kind("regcontrol", "capcontrol", "invcontrol"):
        yield "The script sets ControlMode=off, so its regulators, capacitors and inverters do not act."
    if still := model.wires.controlled.unmodelled + [one.label for one in found.of_kind(*ACT_ONCE)]:
        kind = Routine if len(still) == len(found.of_kind(*PROTECTION)) else str  # it acts only on a fault or overload
        yield kind(
            f"{len(still):,} controls, such as {still[0]}, are not followed: what they control stays as at the "
            "circuit's own load."
        )
    if storage := found.of_kind("storage"):
        yield f"{len(storage):,} storage units hold their stated power. To dispatch one, make it a microgrid."
    if fixed := int((tables.load.get(FIXED) == "pq").sum()) if len(tables.load) else 0:
        yield f"{fixed:,} loads have status=fixed, and follow neither load_scale nor a profile."
