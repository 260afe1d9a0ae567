"""A site's cars, from a log of charging sessions."""

from __future__ import annotations

import math
from pathlib import Path

import numpy as np

from microgrids import Vehicle, Visit
from testbed.building.site_context import SiteContext
from testbed.errors import InputError, nearest
from testbed.scenario.assets import SessionsTable

_ROUNDING = 1.01  # a logged energy may be this many times what the charger can give, without a note


def logged_vehicles(table: SessionsTable, site: SiteContext) -> list[Vehicle]:
    """A log does not say which car came, so each vehicle stands for a plug: there are as many as the sessions need."""
    if table.charger_column and table.charger is None:
        raise InputError("charger_column needs charger; add it, or give ev_sessions in a [[sites.place]] table itself")
    log = site.inputs.reader.sessions(table)
    own = np.ones(len(log.arrival), bool) if table.charger is None else log.charger == table.charger
    if table.charger is not None and table.charger not in log.chargers:
        raise InputError(
            f'{Path(table.file).name} has no charger "{table.charger}"; {nearest(table.charger, log.chargers)}'
        )
    arrivals, departures, energies_kwh = log.arrival[own], log.departure[own], log.energy_kwh[own]
    most_kwh = table.power_kw * site.clock.step_hours * (departures - arrivals)
    if short := int((energies_kwh > _ROUNDING * most_kwh).sum()):
        site.inputs.notes.append(
            f'"{site.name}": {short:,} of {own.sum():,} sessions took more than {table.power_kw:g} kW can give '
            "in their time, and will fall short. Check ev_sessions.power_kw and the unit."
        )
    full_kwh = float(energies_kwh.max(initial=0.0))
    plugs: list[list[Visit]] = []
    sessions = zip(arrivals.tolist(), departures.tolist(), energies_kwh.tolist(), strict=True)
    for arrival, departure, energy_kwh in sessions:
        # No two visits of one vehicle may touch the same step.
        free = next((visits for visits in plugs if math.ceil(visits[-1].departure) <= arrival), None)
        if free is None:
            free = []
            plugs.append(free)
        free.append(Visit(arrival, departure, full_kwh - energy_kwh, full_kwh))
    return [
        Vehicle(f"Plug {number}", full_kwh, table.power_kw, tuple(visits), tracking_weight=table.tracking_weight)
        for number, visits in enumerate(plugs, 1)
    ]
