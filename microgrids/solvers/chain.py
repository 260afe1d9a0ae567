"""The exact solver for one battery with a convex cost at each step.

At a marginal value λ of stored energy, a step's best move stores ``e(λ)``: a rising, piecewise-linear
curve. The energy that the battery should hold before a step is what it should hold after, less e(λ),
clipped to its bounds. One pass back in time builds these curves as polylines; one pass forward reads
each move off the curve at the energy actually held. Jumps, which linear prices make, are two points
at one λ and need no special case.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from microgrids._jit import inlined, jit
from microgrids.assets.battery import Store
from microgrids.planning.compact import SET_BATTERY, SET_CURTAILED
from microgrids.planning.horizon import BUY, LOAD, P_MAX, P_MIN, PV, QUADRATIC, SELL
from microgrids.planning.priorities import Others, Weights, energy_bounds_kwh, power_bounds_kw, weights

SOLVED, NOT_CONVEX, OUT_OF_SPACE = range(3)

VALUE, HELD, MOVE = range(3)  # a point: λ, the energy held before the step, and the energy it stores
STEP_POINTS = 32  # at most, on one step's curve
unsigned: Any = np.uint64  # the indices of points, so that Numba need not check them for wrapping round
_ONE = unsigned(1)


class Bid(NamedTuple):
    """A car's offer for a step: it takes up to `most_kw` of whatever costs the site less than `value_per_kwh`."""

    most_kw: float
    value_per_kwh: float
    shared_kw: float  # what the car and the battery can draw between them at that marginal cost
    steady_per_kw2h: float  # on the battery's power, to settle which of the two draws it


NO_BID = Bid(0.0, 0.0, -np.inf, 0.0)


class Workspace(NamedTuple):
    points: np.ndarray  # every step's curve, the last step's first
    span: np.ndarray  # (steps + 1, 2): where the curve before each step lies in `points`
    response: np.ndarray  # the step in hand: λ and e
    bounds: np.ndarray  # (steps, 2)
    ideal_kw: np.ndarray  # each step's cheapest exchange


def workspace(steps: int, points_per_step: int = 128) -> Workspace:
    """Memory for horizons of up to `steps`. A battery that takes many steps to fill needs more points."""
    return Workspace(
        np.empty(((steps + 1) * points_per_step, 3)),
        np.empty((steps + 1, 2), dtype=np.uint64),
        np.empty((STEP_POINTS, 2)),
        np.empty((steps, 2)),
        np.empty(steps),
    )


@jit
def solve_chain(
    table: np.ndarray,
    store: Store,
    start_kwh: float,
    hours: float,
    others: Others,
    work: Workspace,
    set_points: np.ndarray,
) -> int:
    """Plan the whole table, and write the first ``len(set_points)`` moves. Returns a status."""
    rank = weights(table, store, others)
    if store.power_kw == 0 and store.charge_power_kw == 0:
        return _solve_steps_apart(table, store, rank, set_points)
    energy_bounds_kwh(table, store, start_kwh, hours, work.bounds)
    end_chain(len(table), store, rank, work)
    for t in range(len(table) - 1, -1, -1):
        status = step_back(table, t, store, rank, hours, NO_BID, work)
        if status != SOLVED:
            return status

    held_kwh = start_kwh
    for t in range(len(set_points)):
        move_kwh = best_move_kwh(work, t, held_kwh)
        held_kwh += move_kwh
        set_points[t, SET_BATTERY] = battery_kw = terminal_kw(store, move_kwh, hours)
        set_points[t, SET_CURTAILED] = curtailment_kw(table, t, battery_kw, work.ideal_kw[t])
    return SOLVED


@inlined
def _solve_steps_apart(table: np.ndarray, store: Store, rank: Weights, set_points: np.ndarray) -> int:
    """With no battery nothing links the steps, so only those that are asked for need a plan."""
    for t in range(len(set_points)):
        ideal_kw = ideal_exchange_kw(table, t, store, rank)
        if np.isnan(ideal_kw):
            return NOT_CONVEX
        set_points[t, SET_BATTERY] = 0.0
        set_points[t, SET_CURTAILED] = curtailment_kw(table, t, 0.0, ideal_kw)
    return SOLVED


@inlined
def end_chain(steps: int, store: Store, rank: Weights, work: Workspace) -> None:
    """Write the curve after the last step."""
    work.span[steps, 0] = 0
    work.span[steps, 1] = final_curve(work.points, store, rank, work.bounds[steps - 1, 0], work.bounds[steps - 1, 1])


@inlined
def step_back(table: np.ndarray, t: int, store: Store, rank: Weights, hours: float, bid: Bid, work: Workspace) -> int:
    """Write the curve before step t, from the one after it, over those of earlier steps. Returns a status."""
    first, stop = work.span[t + 1, 0], work.span[t + 1, 1]
    work.ideal_kw[t] = ideal_exchange_kw(table, t, store, rank)
    count = respond(table, t, store, rank, hours, work.ideal_kw[t], bid, work.response)
    if count == 0:
        return NOT_CONVEX
    if stop + (stop - first) > len(work.points) - count:
        return OUT_OF_SPACE
    first, stop = stop, add_step(work.points, first, stop, work.response, count)
    if t > 0:
        first, stop = _clip(work.points, first, stop, work.bounds[t - 1, 0], work.bounds[t - 1, 1])
    work.span[t, 0], work.span[t, 1] = first, stop
    return SOLVED


@inlined
def best_move_kwh(work: Workspace, t: int, held_kwh: float) -> float:
    """What step t should store, if it starts with `held_kwh`."""
    points, first, stop = work.points, work.span[t, 0], work.span[t, 1]
    i = first
    while i < stop and points[i, HELD] > held_kwh:
        i += _ONE
    return _between(points, max(i, first + _ONE) - _ONE, min(i, stop - _ONE), HELD, held_kwh, MOVE)


@inlined
def held_worth(work: Workspace, t: int, from_kwh: float, to_kwh: float) -> float:
    """What the steps from t save if the battery holds `to_kwh` before them, and not the smaller `from_kwh`."""
    points, worth = work.points, 0.0
    for i in range(work.span[t, 0] + _ONE, work.span[t, 1]):
        low_kwh, high_kwh = max(points[i, HELD], from_kwh), min(points[i - _ONE, HELD], to_kwh)
        if low_kwh < high_kwh:
            worth += (high_kwh - low_kwh) * _between(points, i - _ONE, i, HELD, (low_kwh + high_kwh) / 2, VALUE)
    return worth


@inlined
def terminal_kw(store: Store, move_kwh: float, hours: float) -> float:
    """The battery's power for a change of stored energy. Plans leave out the cells' quadratic loss."""
    return move_kwh / hours * (1 / store.charge_efficiency if move_kwh > 0 else store.discharge_efficiency)


@inlined
def curtailment_kw(table: np.ndarray, t: int, drawn_kw: float, ideal_kw: float) -> float:
    """What brings the exchange up to the ideal one, when the site's assets draw `drawn_kw`."""
    uncurtailed_kw = table[t, LOAD] - table[t, PV] + drawn_kw
    return min(max(ideal_kw - uncurtailed_kw, 0.0), table[t, PV])


@inlined
def final_curve(points: np.ndarray, store: Store, rank: Weights, low_kwh: float, high_kwh: float) -> int:
    """What to hold at the horizon's end. Energy left is worth only the waste that it avoids."""
    free = np.isnan(store.final_kwh)
    pull = 0.0 if free else rank.final_per_kwh
    wanted_kwh = low_kwh if free else min(max(store.final_kwh, low_kwh), high_kwh)
    for at, (side, held_kwh) in enumerate(((-1, high_kwh), (-1, wanted_kwh), (1, wanted_kwh), (1, low_kwh))):
        _put(points, at, rank.waste_per_kwh + side * pull, held_kwh, 0.0)
    return 2 if free else 4


@inlined
def ideal_exchange_kw(table: np.ndarray, t: int, store: Store, rank: Weights) -> float:
    """The cheapest exchange within the limits: PV is curtailed up to it. NaN if there are two."""
    buy, sell = table[t, BUY] + rank.waste_per_kwh, table[t, SELL] + rank.waste_per_kwh
    curvature = 2 * max(table[t, QUADRATIC], rank.flat_per_kw2h)
    ideal_kw = -buy / curvature if buy < 0 else -max(sell, 0.0) / curvature
    if buy < 0 < sell and table[t, PV] > 0:  # paid both to import and to export
        lowest_kw, highest_kw = power_bounds_kw(table, t, store)
        if table[t, LOAD] + highest_kw <= 0 or table[t, P_MAX] == 0:
            ideal_kw = -sell / curvature
        elif table[t, LOAD] - table[t, PV] + lowest_kw < 0 and table[t, P_MIN] < 0:
            return np.nan
    return min(max(ideal_kw, table[t, P_MIN]), table[t, P_MAX])


@inlined
def respond(
    table: np.ndarray,
    t: int,
    store: Store,
    rank: Weights,
    hours: float,
    ideal_kw: float,
    bid: Bid,
    response: np.ndarray,
) -> int:
    """Write the step's curve e(λ), and return its number of points, or 0 if it does not rise."""
    if np.isnan(ideal_kw):
        return 0
    curvature = 2 * max(table[t, QUADRATIC], rank.flat_per_kw2h)
    start_kw, highest_kw = power_bounds_kw(table, t, store)
    start_kw = max(start_kw - bid.most_kw, -store.power_kw)  # it may also discharge into the car
    if start_kw == highest_kw:
        response[0, 0] = response[0, 1] = 0.0
        return 1

    count = 0
    while start_kw < highest_kw:  # over the stretches of battery power on which the marginal cost is linear
        load_kw, end_kw, ceiling = table[t, LOAD], highest_kw, np.inf
        if start_kw < bid.shared_kw - bid.most_kw:  # the car has all that it can take
            load_kw, end_kw = load_kw + bid.most_kw, min(end_kw, bid.shared_kw - bid.most_kw)
            ceiling = bid.value_per_kwh  # rounding may leave a sliver past a kink, at a higher price
        idle_kw = net_kw = load_kw - table[t, PV]

        price, trades = 0.0, False
        if bid.shared_kw - bid.most_kw <= start_kw < bid.shared_kw:  # it trades with the car
            price, end_kw, trades = bid.value_per_kwh, min(end_kw, bid.shared_kw), True
        elif start_kw < ideal_kw - load_kw:  # all PV is curtailed
            idle_kw, end_kw = load_kw, min(end_kw, ideal_kw - load_kw)
        elif start_kw < ideal_kw - net_kw:  # it trades with curtailment
            end_kw, trades = min(end_kw, ideal_kw - net_kw), True
        if start_kw < 0:
            end_kw = min(end_kw, 0.0)

        slope = 0.0
        if not trades:
            if start_kw < table[t, P_MIN] - idle_kw:
                price, end_kw = table[t, SELL] - rank.excess_per_kwh, min(end_kw, table[t, P_MIN] - idle_kw)
            elif start_kw < -idle_kw and table[t, SELL] != table[t, BUY]:
                price, end_kw = table[t, SELL], min(end_kw, -idle_kw)
            elif start_kw < table[t, P_MAX] - idle_kw:
                price, end_kw = table[t, BUY], min(end_kw, table[t, P_MAX] - idle_kw)
            else:
                price = table[t, BUY] + rank.excess_per_kwh
            price = price + rank.waste_per_kwh + curvature * idle_kw
            slope = curvature
        if start_kw < 0:
            wear, kw_per_stored = -rank.wear_per_kwh, store.discharge_efficiency
        else:
            wear, kw_per_stored = rank.wear_per_kwh, 1 / store.charge_efficiency
        own_slope = 2 * (store.quadratic_per_kw2h + bid.steady_per_kw2h)
        value = (min(price + slope * start_kw, ceiling) + wear + own_slope * start_kw) * kw_per_stored
        end_value = (min(price + slope * end_kw, ceiling) + wear + own_slope * end_kw) * kw_per_stored

        if count > 0:
            if value < response[count - 1, 0] - 1e-12 * rank.price_per_kwh:
                return 0
            value = max(value, response[count - 1, 0])
        stored_per_kw = hours / kw_per_stored
        if count == 0 or value > response[count - 1, 0]:
            response[count, 0], response[count, 1] = value, start_kw * stored_per_kw
            count += 1
        response[count, 0] = max(value, end_value)
        response[count, 1] = end_kw * stored_per_kw
        count, start_kw = count + 1, end_kw
    return count


@inlined
def add_step(points: np.ndarray, first: int, stop: int, response: np.ndarray, count: int) -> int:
    """Append the curve before the step, from the curve ``points[first:stop]`` after it. Returns its end.

    On a tie the step's own point goes first, so that the battery fills as early as it can.
    """
    i, out = first, stop
    last_value, last_move = response[0, 0], response[0, 1]
    for j in range(count):
        value, move = response[j, 0], response[j, 1]
        if i < stop and points[i, VALUE] < value:
            slope = 0.0 if move == last_move else (move - last_move) / (value - last_value)
            while i < stop and points[i, VALUE] < value:
                between = last_move + slope * (points[i, VALUE] - last_value)
                _put(points, out, points[i, VALUE], points[i, HELD], between)
                i, out = i + _ONE, out + _ONE
        after_kwh = _between(points, max(i, first + _ONE) - _ONE, min(i, stop - _ONE), VALUE, value, HELD)
        _put(points, out, value, after_kwh, move)
        last_value, last_move, out = value, move, out + _ONE
    while i < stop:
        _put(points, out, points[i, VALUE], points[i, HELD], last_move)
        i, out = i + _ONE, out + _ONE
    return out


@inlined
def _put(points: np.ndarray, at: int, value: float, after_kwh: float, move_kwh: float) -> None:
    points[at, VALUE], points[at, HELD], points[at, MOVE] = value, after_kwh - move_kwh, move_kwh


@inlined
def _clip(points: np.ndarray, first: int, stop: int, low_kwh: float, high_kwh: float) -> tuple[int, int]:
    """Cut off, in place, the ends of a curve that lie outside the energy bounds."""
    while first + _ONE < stop and points[first + _ONE, HELD] >= high_kwh:
        first += _ONE
    while first + _ONE < stop and points[stop - _ONE - _ONE, HELD] <= low_kwh:
        stop -= _ONE
    if first + _ONE < stop and points[first, HELD] > high_kwh:
        _slide(points, first, first + _ONE, high_kwh)
    if first + _ONE < stop and points[stop - _ONE, HELD] < low_kwh:
        _slide(points, stop - _ONE, stop - _ONE - _ONE, low_kwh)
    return first, stop


@inlined
def _slide(points: np.ndarray, end: int, towards: int, held_kwh: float) -> None:
    share = (held_kwh - points[towards, HELD]) / (points[end, HELD] - points[towards, HELD])
    points[end, VALUE] = points[towards, VALUE] + share * (points[end, VALUE] - points[towards, VALUE])
    points[end, MOVE] = points[towards, MOVE] + share * (points[end, MOVE] - points[towards, MOVE])
    points[end, HELD] = held_kwh


@inlined
def _between(points: np.ndarray, i: int, j: int, known: int, at: float, wanted: int) -> float:
    """Column `wanted` where column `known` is `at`, on the line through points i and j."""
    rise = points[j, wanted] - points[i, wanted]
    if rise == 0.0:
        return points[i, wanted]
    return points[i, wanted] + rise * (at - points[i, known]) / (points[j, known] - points[i, known])
