"""One visit of a car that only charges, planned with the site's battery by a search for the car's bid.

All that ties the visit's steps together is the energy that the car must gain. Put a value on that energy, and the car
takes whatever costs the site less, which leaves a problem that `chain` solves. What the car draws rises with the
value, so a search finds the one at which it draws what it should. With no battery, that fills the cheapest steps.

Values are whole numbers of ticks. The search ends at two that are a tick apart, and blends their plans, so the way
in which it guesses affects only its speed.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from microgrids._jit import inlined, part
from microgrids.assets.battery import Store
from microgrids.assets.vehicle import Record
from microgrids.planning.horizon import BUY, LOAD, P_MAX, P_MIN, PV, QUADRATIC, SELL
from microgrids.planning.priorities import Weights
from microgrids.solvers import chain
from microgrids.solvers.chain import SOLVED, Bid

UNSUITED = -1  # a status beside those of `chain`: the horizon needs another solver

TICK = 1e-12  # of the dearest price
ROUNDING = 1e-12  # of the site's size
_MOST_TRIALS = 100
_CLOSING = 0.5  # a trial that leaves more of the last miss than this shows that the riser is not straight

variable: Any = np.int64  # Numba would compile a part again for each constant that is passed as it is

# A visit, with the steps that lead up to it.
STAY = np.dtype(
    [
        ("car", np.int64),
        ("begin", np.int64),  # the first step after the visit before
        ("start", np.int64),  # the first at which the car is there
        ("stop", np.int64),
        ("owed_kw", float),  # the least that the car should draw, summed over the steps
        ("room_kw", float),  # and the most that it can
        ("spare_per_kwh", float),  # the value of energy that it does not need, from which ticks are counted
        ("lacking_ticks", np.int64),  # the value of energy that it would leave without
        ("ticks", np.int64),  # the value last bid
    ]
)
STEP = np.dtype([("charger_kw", float), *((field, float) for field in Bid._fields)])
MOVE = np.dtype([("stored_kwh", float), ("ev_kw", float)])
# The rows of `Problem.plans`. Trials take turns in the first three: the bracket's two ends, and the next.
_FIRST, _SECOND, _THIRD, CHOSEN = range(4)


class Problem(NamedTuple):
    table: np.ndarray
    store: Store
    rank: Weights
    hours: float
    work: chain.Workspace
    steps: np.ndarray  # of STEP: what the car that is there can take, and its bid
    plans: np.ndarray  # of MOVE: a row for each plan, and a column for each step


class _Trial(NamedTuple):
    """A stay's best plan at one value."""

    status: int
    ticks: int
    plan: int  # its row in `plans`
    drawn_kw: float  # by the car, summed over the steps
    end_kwh: float  # in the battery
    is_rising: bool  # whether the car is at part power, and so is likely to take more at a slightly higher value


@part
def plan_back(problem: Problem, begin: int, end: int) -> int:
    """Write the chain's curves for these steps, under the bids in force. Returns a status."""
    for t in range(end - 1, begin - 1, -1):
        step = problem.steps[t]
        bid = Bid(step.most_kw, step.value_per_kwh, step.shared_kw, step.steady_per_kw2h)
        status = chain.step_back(problem.table, t, problem.store, problem.rank, problem.hours, bid, problem.work)
        if status != SOLVED:
            return status
    return SOLVED


@part
def plan_forward(problem: Problem, begin: int, end: int, held_kwh: float, plan: int) -> float:
    """Read these steps' moves off the curves, into a row of `plans`. Returns what the battery then holds."""
    for t in range(begin, end):
        step, move = problem.steps[t], problem.plans[plan, t]
        move.stored_kwh = chain.best_move_kwh(problem.work, t, held_kwh)
        battery_kw = chain.terminal_kw(problem.store, move.stored_kwh, problem.hours)
        move.ev_kw = min(max(step.shared_kw - battery_kw, 0.0), step.most_kw)
        held_kwh += move.stored_kwh
    return held_kwh


@inlined
def plan_stay(problem: Problem, stay: Record, held_kwh: float, needed: int) -> tuple[int, float]:
    """Write a stay's chosen moves, given the curve after it. Returns a status, and what the battery then holds.

    Only the moves before step `needed` are sure to be right, and the energy only if that is all of them.
    """
    last_ticks = stay.ticks
    low = high = trial = _try(problem, stay, held_kwh, variable(0), variable(_FIRST))
    wanted_kw = min(max(trial.drawn_kw, stay.owed_kw), stay.room_kw)
    for count in range(_MOST_TRIALS):
        if trial.status != SOLVED:
            return trial.status, held_kwh
        miss_kw = abs(trial.drawn_kw - wanted_kw)
        is_short = trial.drawn_kw < wanted_kw
        if miss_kw <= ROUNDING * problem.rank.power_kw or (is_short and trial.ticks == stay.lacking_ticks):
            return _blend(problem, stay, trial, trial, 0.0)
        if is_short:
            way, replaced, low = 1, low, trial
        else:
            way, replaced, high = -1, high, trial

        is_bracket = low.ticks < high.ticks
        if high.ticks == low.ticks + 1:
            return _blend(problem, stay, low, high, _share(low, high, wanted_kw))
        if is_bracket and _agree(problem, stay, low, high, needed):
            return _blend(problem, stay, trial, trial, 0.0)
        if trial.ticks == way * stay.lacking_ticks:  # the battery would overfill the car to reach its final energy
            break
        if count == 0 and way * last_ticks > 0:  # the last sweep's bid is likely to stand
            ticks = last_ticks
        elif count == 1 and trial.ticks == last_ticks:
            ticks = last_ticks + way
        elif not is_bracket:
            ticks = way * stay.lacking_ticks
        else:
            is_closing = miss_kw < _CLOSING * abs(replaced.drawn_kw - wanted_kw)
            ticks = _guess_ticks(problem, stay, low, high, wanted_kw, is_closing)
        spare = _FIRST + _SECOND + _THIRD - low.plan - high.plan if count else _SECOND
        trial = _try(problem, stay, held_kwh, ticks, spare)
    return UNSUITED, held_kwh


@inlined
def _agree(problem: Problem, stay: Record, low: _Trial, high: _Trial, needed: int) -> bool:
    """Whether every value between two trials' gives the same moves before step `needed`.

    While the car rests or runs at full power, what the battery holds can only rise with the value.
    """
    for t in range(stay.begin, min(needed, stay.stop)):
        less, more = problem.plans[low.plan, t], problem.plans[high.plan, t]
        if abs(more.stored_kwh - less.stored_kwh) > ROUNDING * problem.rank.power_kw * problem.hours:
            return False
        if more.ev_kw > 0 and less.ev_kw < problem.steps[t].most_kw:
            return False
    return True


@part
def _try(problem: Problem, stay: Record, held_kwh: float, ticks: int, plan: int) -> _Trial:
    rank, value = problem.rank, _value_per_kwh(problem.rank, stay, ticks)
    stay.ticks = ticks
    for t in range(stay.start, stay.stop):
        step = problem.steps[t]
        step.most_kw, step.value_per_kwh = step.charger_kw, value
        step.shared_kw = _supply_kw(problem.table, t, rank, value)
    status = plan_back(problem, stay.begin, stay.stop)
    drawn_kw, is_rising = 0.0, False
    if status == SOLVED:
        held_kwh = plan_forward(problem, stay.begin, stay.stop, held_kwh, plan)
        rounding_kw = ROUNDING * rank.power_kw
        for t in range(stay.start, stay.stop):
            ev_kw = problem.plans[plan, t].ev_kw
            drawn_kw += ev_kw
            is_rising |= rounding_kw < ev_kw < problem.steps[t].most_kw - rounding_kw
    return _Trial(status, ticks, plan, drawn_kw, held_kwh, is_rising)


@inlined
def _value_per_kwh(rank: Weights, stay: Record, ticks: int) -> float:
    """Half a tick keeps it off a tie with energy left in the battery, which the car should not take unasked."""
    return stay.spare_per_kwh + (ticks - 0.5) * TICK * rank.price_per_kwh


@inlined
def _supply_kw(table: np.ndarray, t: int, rank: Weights, value_per_kwh: float) -> float:
    """What the site's assets can draw, within its limits, before a further kWh costs more than `value_per_kwh`."""
    over_buy = value_per_kwh - (table[t, BUY] + rank.waste_per_kwh)
    over_sell = value_per_kwh - (table[t, SELL] + rank.waste_per_kwh)
    curvature = 2 * max(table[t, QUADRATIC], rank.flat_per_kw2h)
    grid_kw = (over_buy if over_buy > 0 else min(over_sell, 0.0)) / curvature
    idle_kw = table[t, LOAD] - table[t, PV] if value_per_kwh > 0 else table[t, LOAD]  # curtailing is free
    return min(max(grid_kw, table[t, P_MIN]), table[t, P_MAX]) - idle_kw


@inlined
def _share(low: _Trial, high: _Trial, wanted_kw: float) -> float:
    return (wanted_kw - low.drawn_kw) / (high.drawn_kw - low.drawn_kw)


@inlined
def _guess_ticks(problem: Problem, stay: Record, low: _Trial, high: _Trial, wanted_kw: float, is_closing: bool) -> int:
    """What the car draws is a staircase in the value, with risers that may be a million times narrower than its treads.

    The mean price of the energy between the bracket's ends lies among the risers. Once an end is on a riser, that
    is taken to be straight, with the mean at its middle.
    """
    extra_kwh = (high.drawn_kw - low.drawn_kw) * problem.hours
    mean_per_kwh = _extra_cost(problem, stay, low, high) / extra_kwh
    tick_per_kwh = TICK * problem.rank.price_per_kwh
    width = high.ticks - low.ticks
    above_low = (mean_per_kwh - _value_per_kwh(problem.rank, stay, low.ticks)) / tick_per_kwh
    is_near_low = above_low < width / 2
    if is_closing and (low.is_rising if is_near_low else high.is_rising):
        half_riser = above_low if is_near_low else width - above_low
        above_low += half_riser * (2 * _share(low, high, wanted_kw) - 1)
    above_low = min(max(above_low, 1.0), width - 1.0)
    return min(low.ticks + (math.ceil(above_low) if is_near_low else math.floor(above_low)), high.ticks - 1)


@inlined
def _extra_cost(problem: Problem, stay: Record, low: _Trial, high: _Trial) -> float:
    """What one trial's plan costs more than the other's, with the energy that it leaves the battery short of."""
    cost = chain.held_worth(problem.work, stay.stop, high.end_kwh, low.end_kwh)
    for t in range(stay.begin, stay.stop):
        less, more = problem.plans[low.plan, t], problem.plans[high.plan, t]
        if less.ev_kw != more.ev_kw or less.stored_kwh != more.stored_kwh:
            cost += problem.hours * (_cost_per_h(problem, t, more) - _cost_per_h(problem, t, less))
    return cost


@inlined
def _cost_per_h(problem: Problem, t: int, move: Record) -> float:
    """The cost whose slope `chain.respond` follows."""
    table, rank = problem.table, problem.rank
    battery_kw = chain.terminal_kw(problem.store, move.stored_kwh, problem.hours)
    drawn_kw = battery_kw + move.ev_kw
    curtailed_kw = chain.curtailment_kw(table, t, drawn_kw, problem.work.ideal_kw[t])
    grid_kw = table[t, LOAD] - table[t, PV] + drawn_kw + curtailed_kw
    price = (table[t, BUY] if grid_kw > 0 else table[t, SELL]) + rank.waste_per_kwh
    exchange = (price + max(table[t, QUADRATIC], rank.flat_per_kw2h) * grid_kw) * grid_kw
    excess_kw = grid_kw - table[t, P_MAX]
    if excess_kw > ROUNDING * rank.power_kw:
        exchange += rank.excess_per_kwh * excess_kw
    square = problem.store.quadratic_per_kw2h + problem.steps[t].steady_per_kw2h
    return exchange + rank.wear_per_kwh * abs(battery_kw) + square * battery_kw * battery_kw


@part
def _blend(problem: Problem, stay: Record, low: _Trial, high: _Trial, share: float) -> tuple[int, float]:
    """Choose the plan that is `share` of the way from one trial's to the other's."""
    is_lossy = problem.store.charge_efficiency * problem.store.discharge_efficiency < 1
    rounding_kwh = ROUNDING * problem.rank.power_kw * problem.hours
    for t in range(stay.begin, stay.stop):
        less, more, chosen = problem.plans[low.plan, t], problem.plans[high.plan, t], problem.plans[CHOSEN, t]
        runs_both_ways = less.stored_kwh * more.stored_kwh < -rounding_kwh * rounding_kwh
        if is_lossy and runs_both_ways:  # a blend would lose less than either plan, and so change the exchange
            return UNSUITED, low.end_kwh
        chosen.stored_kwh = less.stored_kwh + share * (more.stored_kwh - less.stored_kwh)
        chosen.ev_kw = less.ev_kw + share * (more.ev_kw - less.ev_kw)
    return SOLVED, low.end_kwh + share * (high.end_kwh - low.end_kwh)
