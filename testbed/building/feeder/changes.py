"""The scenario's changes to the network, as edits."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from feeders import edits
from feeders.network.model import NetworkModel
from feeders.readers.catalogue import read_conductors
from testbed.building.feeder.selection import selected
from testbed.building.inputs import Inputs
from testbed.errors import InputError, listed, nearest
from testbed.scenario.feeder_table import (
    BranchChange,
    CapacitorChange,
    CustomerChange,
    FeederTable,
    LineChange,
    SwitchChange,
    TrafoChange,
)

_NAMED = 3
_ABOVE_NOMINAL = 1.2  # a bus's voltage may be this much above the nominal one that a catalogue states

Edits = Callable[[NetworkModel, Any], Iterator[edits.Edit]]


def changed(network: NetworkModel, table: FeederTable, inputs: Inputs) -> NetworkModel:
    for key, edits_of in _in_order():
        for number, change in enumerate(getattr(table, key), 1):
            with inputs.faults.at(field := f"feeder.{key} (item {number})"):
                made, before = list(edits_of(network, change)), network
                network = network.edited(made)
                inputs.notes += [f"{field}: {note}" for note in _assumed(before, network, made)]
    return network


def all_edits(network: NetworkModel, table: FeederTable) -> list[edits.Edit]:
    """What `changed` would do, for tables that pick only elements which `network` has already."""
    changes = [(change, edits_of) for key, edits_of in _in_order() for change in getattr(table, key)]
    return [edit for change, edits_of in changes for edit in edits_of(network, change)]


def source_edits(network: NetworkModel, v_pu: float) -> list[edits.Edit]:
    sources = [*network.names("ext_grid"), *network.names("gen")[network.tables.gen.slack.astype(bool)]]
    return [edits.SourceVoltage(name, v_pu) for name in sources]


def _in_order() -> Sequence[tuple[str, Edits]]:
    """As the scenario's tables stand. New regulators come last, when it is known which way each line feeds."""
    return (
        ("line", _of_lines),
        ("trafo", _of_trafos),
        ("impedance", _of_impedances),
        ("switch", _of_switches),
        ("capacitor", _of_capacitors),
        ("customer", _of_customers),
        ("line", _new_regulators),
    )


def _chosen(network: NetworkModel, table: str, change: Any) -> list[str]:
    """What stands for a transformer's third winding has no name, and goes with that transformer."""
    names = [name for name in network.names(table)[selected(network, table, change)] if name]
    if not names:
        raise InputError(f"that {table} stands for a transformer's third winding; pick it with [[feeder.trafo]]")
    return names


def _switching(name: str, change: BranchChange | CapacitorChange) -> list[edits.Edit]:
    return [] if change.in_service is None else [edits.Switch(name, change.in_service)]


def _rating(name: str, kva: float | None, amps: float | None = None) -> list[edits.Edit]:
    return [edits.Rating(name, kva, amps)] if kva or amps else []


def _of_lines(network: NetworkModel, change: LineChange) -> Iterator[edits.Edit]:
    row = None if change.catalogue is None else _catalogue_row(change)
    for name in _chosen(network, "line", change):
        yield from _switching(name, change)
        if change.parallel is not None:
            yield edits.Parallel(name, change.parallel)
        if row is not None:
            _check_fit(network, name, row)
            yield edits.Conductor(name, row.r_ohm_per_km, row.x_ohm_per_km, row.rating_a)
        elif change.std_type is not None:
            yield edits.LineType(name, change.std_type)
        if change.r_ohm_per_km is not None or change.x_ohm_per_km is not None:
            yield edits.Conductor(name, change.r_ohm_per_km, change.x_ohm_per_km)
        yield from _rating(name, change.rating_kva, change.rating_a)


def _catalogue_row(change: LineChange) -> pd.Series:
    path, name = Path(change.catalogue or ""), change.std_type or ""
    conductors = read_conductors(path)
    if name not in conductors.index:
        raise InputError(f'std_type "{name}" is not in {path.name}; {nearest(name, conductors.index)}')
    return conductors.loc[name]


def _check_fit(network: NetworkModel, line: str, conductor: pd.Series) -> None:
    tables, number = network.tables, network.row_of(line, ["line"]).number
    vn_kv = tables.bus.vn_kv[tables.line.from_bus[number]]
    if vn_kv > _ABOVE_NOMINAL * np.sqrt(3) * conductor.max_kv:  # one phase of it may be stated to the neutral
        raise InputError(f'"{conductor.name}" is for {conductor.max_kv:g} kV, too little for {line}; choose another')


def _of_trafos(network: NetworkModel, change: TrafoChange) -> Iterator[edits.Edit]:
    for name in _chosen(network, "trafo", change):
        yield from _switching(name, change)
        if change.tap_pos is not None:
            yield edits.Tap(name, change.tap_pos)
        if change.sn_kva:
            yield edits.TransformerSize(name, change.sn_kva)
        yield from _rating(name, change.rating_kva)
        if change.regulate:
            yield edits.Regulate(name, change.regulate.v_pu, change.regulate.band_pu)
        if change.set_point_pu:
            yield edits.SetPoint(name, change.set_point_pu)


def _of_impedances(network: NetworkModel, change: BranchChange) -> Iterator[edits.Edit]:
    for name in _chosen(network, "impedance", change):
        yield from (*_switching(name, change), *_rating(name, change.rating_kva))


def _of_switches(network: NetworkModel, change: SwitchChange) -> Iterator[edits.Edit]:
    return (edits.Switch(name, change.closed) for name in _chosen(network, "switch", change))


def _of_capacitors(network: NetworkModel, change: CapacitorChange) -> Iterator[edits.Edit]:
    for name in _chosen(network, "shunt", change):
        yield from _switching(name, change)
        if change.on_pu and change.off_pu:
            yield edits.CapacitorSetting(name, change.on_pu, change.off_pu)


def _of_customers(network: NetworkModel, change: CustomerChange) -> Iterator[edits.Edit]:
    table = change.element or ("load" if network.tables.asymmetric_load.empty else "asymmetric_load")
    return (edits.Phases(name, tuple(change.phases)) for name in _chosen(network, table, change))


def _new_regulators(network: NetworkModel, change: LineChange) -> Iterator[edits.Edit]:
    if rule := change.regulator:
        yield from (edits.LineRegulator(name, rule.v_pu, rule.band_pu) for name in _chosen(network, "line", change))


def _assumed(before: NetworkModel, after: NetworkModel, made: list[edits.Edit]) -> Iterator[str]:
    def numbers(table: str, *kinds: type[edits.Edit]) -> list[int]:
        return sorted({after.row_of(edit.element, [table]).number for edit in made if isinstance(edit, kinds)})

    if restrung := numbers("line", edits.Conductor, edits.LineType):
        yield from _about_conductors(before, after, restrung)
    if regulated := numbers("trafo", edits.Regulate):
        band_pu = min(edit.band_pu for edit in made if isinstance(edit, edits.Regulate))
        step_pu = after.tables.trafo.tap_step_percent[regulated].abs().max() / 100
        if band_pu < step_pu:
            yield f"band_pu is the band's whole width, and less than one tap of {step_pu:g} pu, so the taps may hunt."


def _about_conductors(before: NetworkModel, after: NetworkModel, lines: list[int]) -> Iterator[str]:
    old, new, names = before.tables.line.loc[lines], after.tables.line.loc[lines], after.names("line")[lines]
    if (after.tables.line.length_km == 1).all():
        yield "every line of this feeder counts as 1 km, so a value per km is that of the whole line."
    elif len(unknown := names[~after.has_length[lines] & (new.length_km != 1)]):
        yield f"{listed(unknown.tolist(), _NAMED)}: the length has no unit, and is taken to be in km."
    if "r0_ohm_per_km" in old and (old.r0_ohm_per_km == new.r0_ohm_per_km).any():
        yield "the lines keep their zero-sequence impedance."
    was_rated, is_rated = (set(one.branches.name[one.branches.rated]) for one in (before, after))
    if unrated := [name for name in names if name in was_rated - is_rated]:
        yield f"{listed(unrated, _NAMED)}: the new type states no rating, so there is none; rating_a gives one."
