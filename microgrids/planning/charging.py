"""Vehicles' part of the dispatch problem (Yoon et al., eqs. 37-41, with departures and V2G)."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from microgrids.assets.vehicle import Vehicle, Visit
from microgrids.planning.horizon import Horizon
from microgrids.planning.program import Program

_BELOW_RULES = 0.3  # a site's own rules, such as its peak, come before its cars


class Charger(NamedTuple):
    charge: np.ndarray
    discharge: np.ndarray
    most_in_kw: np.ndarray
    most_out_kw: np.ndarray


def add_vehicles(program: Program, horizon: Horizon, rule_per_kwh: float, waste_per_kwh: float) -> list[Charger]:
    steps, hours = len(horizon), horizon.step_hours
    priorities = np.unique([vehicle.priority for vehicle in horizon.vehicles])
    chargers = []
    for vehicle in horizon.vehicles:
        presence = sum((visit.presence(np.arange(steps)) for visit in vehicle.visits), np.zeros(steps))
        most_kw = presence * vehicle.power_kw, presence * vehicle.v2g_kw
        charger = Charger(program.variable(steps, 0.0, most_kw[0]), program.variable(steps, 0.0, most_kw[1]), *most_kw)
        if vehicle.efficiency < 1:
            program.exclusive(charger.charge, charger.discharge)
        program.cost(charger.charge, hours * waste_per_kwh * (1 - vehicle.efficiency))
        program.cost(charger.discharge, hours * waste_per_kwh * (1 / vehicle.efficiency - 1))
        # Only the order of the priorities counts; the lowest still outweighs any price.
        order = (1 + np.searchsorted(priorities, vehicle.priority)) / len(priorities)
        for visit in vehicle.visits:
            _add_visit(program, vehicle, visit, charger, hours, _BELOW_RULES * rule_per_kwh * (0.2 + 0.8 * order))
        chargers.append(charger)
    return chargers


def _add_visit(program: Program, vehicle: Vehicle, visit: Visit, charger: Charger, hours: float, weight: float) -> None:
    steps = np.array(visit.steps(len(charger.charge)))
    charge, discharge, presence = charger.charge[steps], charger.discharge[steps], visit.presence(steps)
    room_kwh = vehicle.energy_kwh - visit.stored_kwh
    least_kwh = min(vehicle.soc_min * vehicle.energy_kwh - visit.stored_kwh, 0.0)
    after = np.arange(len(steps) + 1) > 0
    gained = program.variable(len(after), least_kwh * after, room_kwh * after)
    in_kwh, out_kwh = hours * vehicle.efficiency, hours / vehicle.efficiency
    program.equal([(1, gained[1:]), (-1, gained[:-1]), (-in_kwh, charge), (out_kwh, discharge)], 0.0)
    if vehicle.taper_soc < 1:
        share = np.array([vehicle.taper_share(hours * part) for part in presence])
        program.between(-np.inf, [(in_kwh, charge), (share, gained[:-1])], share * room_kwh)

    # A visit that outlasts the horizon must get its share of what it needs.
    seen = presence.sum() / (visit.departure - max(visit.arrival, 0.0))
    needed_kwh = visit.wanted_kwh - visit.stored_kwh
    program.overshoot([(-1, gained[-1:])], -needed_kwh * (seen if needed_kwh > 0 else 1.0), weight)

    if vehicle.tracking_weight:
        stored_kwh, eager_kw = visit.stored_kwh, np.empty(len(steps))
        for k, step in enumerate(steps):
            eager_kw[k] = vehicle.eager_kw(visit, stored_kwh, step, hours)
            stored_kwh += vehicle.change_kwh(eager_kw[k], hours)
        program.cost(charge, -2 * vehicle.tracking_weight * eager_kw, vehicle.tracking_weight)
        program.cost(discharge, 2 * vehicle.tracking_weight * eager_kw, vehicle.tracking_weight)
