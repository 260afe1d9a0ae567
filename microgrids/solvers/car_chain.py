"""The exact solver for cars that only charge, one at a time, with or without a battery.

`car_bid` plans one visit. Visits affect each other only through the battery, and not at all if it is full at some time
between them: a later car can only make stored energy worth more, and no more can be stored. So the moves before such
a time need no plan for the visits after it. Otherwise the visits are planned in turn until their bids stay the same.
"""

from __future__ import annotations

import math

import numpy as np

from microgrids._jit import inlined, jit
from microgrids.assets.generator import Genset
from microgrids.assets.vehicle import Record, presence_in
from microgrids.planning.charging import owed_kwh
from microgrids.planning.compact import SET_BATTERY, SET_CARS, SET_CURTAILED, Compact
from microgrids.planning.horizon import BUY, LOAD, P_MAX, P_MIN, SELL
from microgrids.planning.priorities import energy_bounds_kwh, shortfall_per_kwh, weights
from microgrids.solvers import chain
from microgrids.solvers.car_bid import (
    CHOSEN,
    MOVE,
    ROUNDING,
    STAY,
    STEP,
    TICK,
    UNSUITED,
    Problem,
    plan_back,
    plan_forward,
    plan_stay,
    variable,
)
from microgrids.solvers.chain import NO_BID, SOLVED

_STEADY = 1e-4  # of the weight on a flat exchange: with the same exchange, a battery beside a car runs evenly
_MOST_SWEEPS = 3  # visits that share stored energy at one value outbid each other in turn, and never settle


def takes(cars: np.ndarray, genset: Genset, demand_per_kw: float) -> bool:
    """Whether a site has no generator or demand charge, and no car that discharges, tapers or follows a target."""
    only_charge = all(not car["v2g_kw"] and car["taper_soc"] >= 1 and not car["tracking_weight"] for car in cars)
    return only_charge and not (genset.power_kw or demand_per_kw)


@jit
def solve_with_cars(site: Compact, work: chain.Workspace, set_points: np.ndarray) -> int:
    """Write the first ``len(set_points)`` moves of a site that this solver `takes`. Returns a status."""
    table, steps = site.table, len(site.table)
    rank = weights(table, site.store, site.others)
    stays = np.empty(len(site.visits), STAY)
    room = np.empty(steps, STEP), np.empty((CHOSEN + 1, steps), MOVE)
    problem = Problem(table, site.store, rank, site.hours, work, *room)
    if not (_can_keep_export_limits(table) and _lay_out(site, problem, stays)):
        return UNSUITED
    energy_bounds_kwh(table, site.store, site.start_kwh, site.hours, work.bounds)
    chain.end_chain(steps, site.store, rank, work)
    status = _plan_stays(problem, stays, site.start_kwh, len(set_points))
    if status == SOLVED:
        _write(problem, stays, set_points)
    return status


@inlined
def _can_keep_export_limits(table: np.ndarray) -> bool:
    """Whether curtailment alone can keep the export limits, and no limit demands an export."""
    can_keep = True
    for t in range(len(table)):
        can_keep &= table[t, P_MIN] <= table[t, LOAD] and table[t, P_MAX] >= 0
    return can_keep


@inlined
def _lay_out(site: Compact, problem: Problem, stays: np.ndarray) -> bool:
    """Fill `stays` in order of time, and the steps with no bids yet. Returns whether this solver takes the visits."""
    table, rank = site.table, problem.rank
    for t in range(len(table)):
        step = problem.steps[t]
        step.most_kw, step.value_per_kwh, step.shared_kw, step.steady_per_kw2h = NO_BID

    for number in range(len(stays)):
        visit = site.visits[number]
        car = site.cars[visit.car]
        start, stop = max(math.floor(visit.arrival), 0), min(math.ceil(visit.departure), len(table))
        if stop <= start:
            return False
        for t in range(start, stop):
            if table[t, SELL] > table[t, BUY]:  # which is not convex
                return False
            problem.steps[t].charger_kw = car.power_kw * presence_in(visit, t + 0.0, t + 1.0)
            problem.steps[t].steady_per_kw2h = _STEADY * rank.flat_per_kw2h

        at = number  # an insertion sort by start
        while at > 0 and stays[at - 1].start > start:
            stays[at] = stays[at - 1]
            at -= 1
        stay = stays[at]
        kwh_per_kw = site.hours * car.efficiency
        stay.car, stay.start, stay.stop, stay.ticks = visit.car, start, stop, 0
        stay.room_kw = max(car.energy_kwh - visit.stored_kwh, 0.0) / kwh_per_kw
        stay.owed_kw = min(max(owed_kwh(visit, len(table)), 0.0) / kwh_per_kw, stay.room_kw)
        stay.spare_per_kwh = car.efficiency * rank.waste_per_kwh  # `chain` counts as waste all that no store keeps
        stay.lacking_ticks = int(car.efficiency * shortfall_per_kwh(rank, car.urgency) / (TICK * rank.price_per_kwh))

    for at in range(len(stays)):
        stays[at].begin = stays[at - 1].stop if at else 0
        if stays[at].begin > stays[at].start:
            return False
    return True


@inlined
def _plan_stays(problem: Problem, stays: np.ndarray, start_kwh: float, moves: int) -> int:
    """Choose at least the first `moves`. Each stay is planned under the last sweep's bids for the later ones."""
    steps = len(problem.table)
    is_there = len(stays) > 0 and stays[0].start == 0
    for sweep in range(_MOST_SWEEPS):
        status = plan_back(problem, stays[0].stop if is_there else 0, steps)  # a stay writes its own curves
        if status != SOLVED:
            return status
        planned, held_kwh, is_settled = variable(0), start_kwh, True
        for at in range(len(stays)):
            stay, last_ticks, needed = stays[at], stays[at].ticks, steps
            if sweep == 0:
                unaffected = _steps_until_full(problem, stay, held_kwh)
                if is_settled and unaffected >= moves:
                    return SOLVED
                is_settled &= at == 0 or unaffected > 0
                if is_settled and moves < stay.stop and _is_cut_off(problem, stays, at):
                    needed = moves
            status, held_kwh = plan_stay(problem, stay, held_kwh, needed)
            if status != SOLVED or needed < steps:
                return status
            if sweep > 0 and at > 0:
                is_settled &= abs(stay.ticks - last_ticks) <= 1
            planned = stay.stop
        if is_settled:
            plan_forward(problem, planned, moves, held_kwh, variable(CHOSEN))
            return SOLVED
    return UNSUITED


@inlined
def _is_cut_off(problem: Problem, stays: np.ndarray, at: int) -> bool:
    """Whether no later visit can affect a stay, however little it leaves in the battery."""
    least_kwh = problem.work.bounds[stays[at].stop - 1, 0]
    return at + 1 == len(stays) or _steps_until_full(problem, stays[at + 1], least_kwh) > 0


@inlined
def _steps_until_full(problem: Problem, stay: Record, held_kwh: float) -> int:
    """Choose the moves before a visit as if it will not come. Returns the step after the last that ends full, or 0."""
    plan_forward(problem, stay.begin, stay.start, held_kwh, variable(CHOSEN))
    steps = 0
    for t in range(stay.begin, stay.start):
        held_kwh += problem.plans[CHOSEN, t].stored_kwh
        if held_kwh >= (1 - ROUNDING) * problem.work.bounds[t, 1]:
            steps = t + 1
    return steps


@inlined
def _write(problem: Problem, stays: np.ndarray, set_points: np.ndarray) -> None:
    for t in range(len(set_points)):
        move = problem.plans[CHOSEN, t]
        battery_kw = chain.terminal_kw(problem.store, move.stored_kwh, problem.hours)
        ideal_kw = problem.work.ideal_kw[t]
        set_points[t] = 0.0
        set_points[t, SET_BATTERY] = battery_kw
        set_points[t, SET_CURTAILED] = chain.curtailment_kw(problem.table, t, battery_kw + move.ev_kw, ideal_kw)
    for at in range(len(stays)):
        for t in range(stays[at].start, min(stays[at].stop, len(set_points))):
            set_points[t, SET_CARS + stays[at].car] = problem.plans[CHOSEN, t].ev_kw
