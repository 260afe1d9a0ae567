"""`testbed check`: how each input was read, without running the study."""

from __future__ import annotations

import numpy as np

from testbed.building.inputs import Input
from testbed.building.study import Study
from testbed.report.verdict import amount, when

_UNITS = {"kw": " kW", "kvar": " kvar", "per_kwh": " per kWh", "ratio": ""}


def describe(study: Study) -> str:
    clock, lines = study.clock, [f"{study.scenario.name}: the scenario is valid.", ""]
    zone = f" ({clock.edges.tz})" if clock.edges.tz else ""
    lines.append(
        f"time: {clock.steps:,} steps of {60 * clock.step_hours:g} minutes, "
        f"{when(clock.edges[0])} to {when(clock.edges[clock.steps])}{zone}"
    )
    lines += _feeder(study)
    lines += [f'microgrid "{site.name}": at bus {site.bus}' for site in study.connections]
    for read in study.inputs.read_so_far:
        how = study.inputs.reader.describe(read.series, read.quantity)
        lines += ["", read.field, *(f"  {line}" for line in how.splitlines()), f"  {_totals(study, read)}"]
    return "\n".join(lines + [""] * bool(study.notes) + [f"note: {note}" for note in study.notes])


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
            f"lowest voltage {flow.vm_pu.min():.5f} pu at bus {feeder.buses[flow.vm_pu.argmin()]}"
        )
    else:
        lines.append("  at nominal load the power flow has no solution: check the units of loads and impedances")
    unsupplied = ", ".join(map(str, feeder.unsupplied_buses)) or "none"
    return [*lines, f"  unsupplied buses: {unsupplied}"]


def _totals(study: Study, read: Input) -> str:
    values, unit = read.values[: study.clock.steps], _UNITS[read.quantity]
    if read.quantity in ("kw", "kvar"):
        middle = f"total {values.sum() * study.clock.step_hours:,.3f}{unit}h"
    else:
        middle = f"mean {values.mean():.6g}{unit}"
    peak = f"peak {values.max():.6g}{unit} at {when(study.clock.edges[np.argmax(values)])}"
    return f"in the study: {middle}, {peak}, lowest {values.min():.6g}{unit}"
