"""Vehicles' part of the dispatch problem (Yoon et al., eqs. 37-41, with departures and V2G)."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from microgrids._jit import inlined
from microgrids.assets.vehicle import Record, Vehicle, Visit, urgencies
from microgrids.planning.horizon import Horizon
from microgrids.planning.priorities import Weights, shortfall_per_kwh
from microgrids.planning.program import Program

_ROUNDING = 1e-9  # of a car's capacity
_NUDGE = 1e-8  # of the weight on a car's shortfall: enough for a solver to keep a variable as small as it can


class Charger(NamedTuple):
    charge: np.ndarray
    discharge: np.ndarray
    most_in_kw: np.ndarray
    most_out_kw: np.ndarray


def add_vehicles(program: Program, horizon: Horizon, rank: Weights) -> list[Charger]:
    steps, hours, waste_per_kwh = len(horizon), horizon.step_hours, rank.waste_per_kwh
    chargers = []
    for vehicle, urgency in zip(horizon.vehicles, urgencies(horizon.vehicles), strict=True):
        presence = sum((visit.presence(np.arange(steps)) for visit in vehicle.visits), np.zeros(steps))
        most_kw = presence * vehicle.power_kw, presence * vehicle.v2g_kw
        charger = Charger(program.variable(steps, 0.0, most_kw[0]), program.variable(steps, 0.0, most_kw[1]), *most_kw)
        if vehicle.efficiency < 1:
            program.exclusive(charger.charge, charger.discharge)
        program.cost(charger.charge, hours * waste_per_kwh * (1 - vehicle.efficiency))
        program.cost(charger.discharge, hours * waste_per_kwh * (1 / vehicle.efficiency - 1))
        for visit in vehicle.visits:
            _add_visit(program, vehicle, visit, charger, hours, shortfall_per_kwh(rank, urgency))
        chargers.append(charger)
    return chargers


@inlined
def owed_kwh(visit: Record, steps: int) -> float:
    """What a car must gain in a horizon. A visit that outlasts it must get its share of what it needs."""
    needed_kwh, begin = visit.wanted_kwh - visit.stored_kwh, max(visit.arrival, 0.0)
    if needed_kwh <= 0 or visit.departure <= steps:
        return needed_kwh
    return needed_kwh * (steps - begin) / (visit.departure - begin)


def _add_visit(program: Program, vehicle: Vehicle, visit: Visit, charger: Charger, hours: float, weight: float) -> None:
    steps = np.array(visit.steps(len(charger.charge)))
    charge, discharge, presence = charger.charge[steps], charger.discharge[steps], visit.presence(steps)
    room_kwh = vehicle.energy_kwh - visit.stored_kwh
    to_floor_kwh = vehicle.soc_min * vehicle.energy_kwh - visit.stored_kwh
    after = np.arange(len(steps) + 1) > 0
    gained = program.variable(len(after), min(to_floor_kwh, 0.0) * after, room_kwh * after)
    in_kwh, out_kwh = hours * vehicle.efficiency, hours / vehicle.efficiency
    program.equal([(1, gained[1:]), (-1, gained[:-1]), (-in_kwh, charge), (out_kwh, discharge)], 0.0)
    if vehicle.taper_soc < 1:
        share = np.array([vehicle.taper_share(hours * part) for part in presence])
        program.between(-np.inf, [(in_kwh, charge), (share, gained[:-1])], share * room_kwh)
    if vehicle.v2g_kw and to_floor_kwh > _ROUNDING * vehicle.energy_kwh:  # no discharge may end under the floor
        under = program.overshoot([(-1, gained[1:])], -to_floor_kwh, _NUDGE * weight, to_floor_kwh)
        program.exclusive(discharge, under)
    program.overshoot([(-1, gained[-1:])], -owed_kwh(visit, len(charger.charge)), weight)

    if vehicle.tracking_weight:
        stored_kwh, eager_kw = visit.stored_kwh, np.empty(len(steps))
        for k, step in enumerate(steps):
            eager_kw[k] = vehicle.eager_kw(visit, stored_kwh, step, hours)
            stored_kwh += vehicle.change_kwh(eager_kw[k], hours)
        program.cost(charge, -2 * vehicle.tracking_weight * eager_kw, vehicle.tracking_weight)
        program.cost(discharge, 2 * vehicle.tracking_weight * eager_kw, vehicle.tracking_weight)
