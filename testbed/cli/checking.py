"""`testbed check`: how each input was read, without running the study."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from testbed.api.running import slow_engine_warning
from testbed.building.inputs import Input
from testbed.building.study import Study
from testbed.errors import listed
from testbed.report.words import amount, when
from testbed.scenario.schema import MicrogridTable

_UNITS = {"kw": " kW", "kvar": " kvar", "per_kwh": " per kWh", "ratio": ""}
_MOST_ALIKE = 10  # sites that read the same and are still listed one by one


class _Entry(NamedTuple):
    owner: str
    subject: str
    details: tuple[str, ...]


def describe(study: Study) -> str:
    clock, lines = study.clock, [f"{study.scenario.name}: the scenario is valid.", ""]
    zone = f" ({clock.edges.tz})" if clock.edges.tz else ""
    lines.append(
        f"time: {clock.steps:,} steps of {60 * clock.step_hours:g} minutes, "
        f"{when(clock.edges[0])} to {when(clock.edges[clock.steps])}{zone}"
    )
    lines += _feeder(study)
    constants = _constants(study)
    lines += constants[""]
    lines += _sites(study, constants)
    lines += study.inputs.measured.told
    lines += _series(study)
    if study.notes:
        lines += ["", *(f"note: {note}" for note in study.notes)]
    return "\n".join(lines)


def _sites(study: Study, constants: Mapping[str, list[str]]) -> Iterator[str]:
    sites = []
    for table, connection in zip(study.scenario.microgrid, study.connections, strict=True):
        site = f'microgrid "{table.name}"'
        details = (*constants[site], *(f"  {line}" for line in _equipment(table)))
        sites.append(_Entry(site, f"at {study.feeder.bus_name(connection.bus)}", details))
    for entry, others in _folded(sites, alike_by=lambda entry: entry.details):
        yield f"{entry.owner}: {entry.subject}{others}"
        yield from entry.details


def _series(study: Study) -> Iterator[str]:
    series = []
    for read in study.inputs.read_so_far:
        how = study.inputs.reader.describe(read.series, read.quantity).splitlines()
        series.append(_Entry(*_site_and_key(read), tuple(f"  {line}" for line in (*how, _totals(study, read)))))
    for entry, others in _folded(series, alike_by=lambda entry: (entry.subject, entry.details)):
        yield ""
        yield f"{entry.owner}: {entry.subject}{others}" if entry.owner else entry.subject
        yield from entry.details


def _folded(entries: Sequence[_Entry], alike_by: Callable[[_Entry], Hashable]) -> Iterator[tuple[_Entry, str]]:
    """Where many sites read alike, as placed ones do, the first stands for all. It comes with words for the others."""
    groups = defaultdict(list)
    for entry in entries:
        groups[alike_by(entry)].append(entry)
    for entry in entries:
        group = groups[alike_by(entry)]
        if len(group) <= _MOST_ALIKE:
            yield entry, ""
        elif entry is group[0]:
            yield entry, f" (and {len(group) - 1:,} more sites like it)"


def _site_and_key(read: Input) -> tuple[str, str]:
    """The site is "" for a series of the feeder's."""
    site, separator, key = read.field.rpartition('": ')
    return (f'{site}"' if separator else ""), key


def _feeder(study: Study) -> list[str]:
    feeder = study.bare_feeder
    flow = feeder.solve()
    lines = [
        f"feeder: {feeder.name}, {'DC' if feeder.is_dc else 'AC'}, {len(feeder.net.bus):,} buses, "
        f"{len(feeder.branches):,} branches ({feeder.branches.rated.sum():,} rated), "
        f"{amount(feeder.load_kw())} kW of nominal load"
    ]
    if flow.converged[0]:
        lines.append(
            f"  at nominal load: import {flow.import_kw[0]:,.3f} kW, loss {flow.loss_kw[0]:z,.3f} kW, "
            f"lowest voltage {flow.judged_pu.min():.5f} pu at bus {feeder.judged.index[flow.judged_pu.argmin()]}"
        )
    else:
        lines.append("  at nominal load the power flow has no solution: check the units of loads and impedances")
    if names := feeder.circuit.named_nodes:
        lines.insert(1, f"  solved phase by phase, at {len(names):,} nodes")
    if devices := feeder.positions(flow).iloc[0].to_dict():
        lines.append(f"  controls, at rest: {listed([f'{name} at {at:g}' for name, at in devices.items()], 12)}")
    if warning := slow_engine_warning(study):
        lines.append(f"  {warning}")
    unsupplied = ", ".join(feeder.bus_name(bus).removeprefix("bus ") for bus in feeder.unsupplied_buses) or "none"
    return [*lines, f"  unsupplied buses: {unsupplied}"]


def _constants(study: Study) -> dict[str, list[str]]:
    """Lines for the series that are one number, by the site that they belong to, or by "" for the feeder."""
    lines = defaultdict(list)
    for read in study.inputs.constants:
        site, key = _site_and_key(read)
        lines[site].append(f"  {key}: constant {read.series:,.10g}{_UNITS[read.quantity]}")
    return lines


def _equipment(table: MicrogridTable) -> Iterator[str]:
    if battery := table.battery:
        hours = f", {battery.energy_kwh / battery.power_kw:,.3g} h at full power" if battery.power_kw else ""
        yield f"battery: {battery.energy_kwh:,.10g} kWh, {battery.power_kw:,.10g} kW{hours}"
    if generator := table.generator:
        yield f"generator: {generator.power_kw:,.10g} kW at {generator.cost_per_kwh:g} per kWh"
    for number, car in enumerate(table.ev, 1):
        yield f"vehicle {car.name or number}: {car.energy_kwh:,.10g} kWh, {car.power_kw:,.10g} kW"
    if log := table.ev_sessions:
        charger = "" if log.charger is None else f", charger {log.charger}"
        yield f"vehicles: the sessions of {Path(log.file).name}{charger}, at up to {log.power_kw:,.10g} kW each"
    for way, rating_kw in (("import", table.import_max_kw), ("export", table.export_max_kw)):
        if rating_kw is not None:
            yield f"connection: {way} up to {rating_kw:,.10g} kW"


def _totals(study: Study, read: Input) -> str:
    values, unit = read.values[: study.clock.steps], _UNITS[read.quantity]
    if read.quantity in ("kw", "kvar"):
        middle = f"total {values.sum() * study.clock.step_hours:,.3f}{unit}h"
    else:
        middle = f"mean {values.mean():.6g}{unit}"
    peak = f"peak {values.max():.6g}{unit} at {when(study.clock.edges[np.argmax(values)])}"
    return f"in the study: {middle}, {peak}, lowest {values.min():.6g}{unit}"
