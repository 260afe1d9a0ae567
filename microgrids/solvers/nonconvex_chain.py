"""The exact solver for one battery whose cost at some steps is not convex.

That is so where energy has a negative worth and the battery is lossy, and where selling pays more than
buying costs. Such a step's cost is the least of up to four convex ones: charging or discharging, at either
price. The cost still to come is a piecewise-quadratic function of the stored energy, and is carried back in
time as in `chain`: each of its convex runs is joined with each of the step's costs, and the lower envelope
of the results is kept.

A function is a list of segments along the energy *lacking*, which is the negative of that held. Its slope
is then λ, the marginal value of stored energy.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from microgrids._jit import inlined, jit, part
from microgrids.assets.battery import Store
from microgrids.planning.compact import SET_BATTERY, SET_CURTAILED
from microgrids.planning.horizon import BUY, LOAD, P_MAX, P_MIN, PV, QUADRATIC, SELL, TABLE_COLUMNS
from microgrids.planning.priorities import Others, Weights, energy_bounds_kwh, weights
from microgrids.solvers import chain
from microgrids.solvers.chain import HELD, MOVE, NO_BID, OUT_OF_SPACE, SOLVED, VALUE

# A segment: the energy lacking, λ and the step's move at each of its ends, and the cost at its start.
_FROM, _TO, _VALUE_FROM, _VALUE_TO, _MOVE_FROM, _MOVE_TO, _COST = _SEGMENT = range(7)
_BOTH_WAYS, _DISCHARGING, _CHARGING = range(3)

# Of the site's size, and of that at its dearest price.
_SLACK = 1e-10  # on the energy bounds, so that no function is a single point
_SLIVER = 1e-13  # a narrower segment is rounding
_TIE = 1e-10  # a smaller saving does not displace a segment
_VALUE_ROUNDING = 1e-12


class Workspace(NamedTuple):
    segments: np.ndarray  # every step's function, the last step's first
    span: np.ndarray  # (steps + 1, 2): where each function lies in `segments`
    envelope: np.ndarray  # of the runs joined with one of the step's costs
    joined: np.ndarray  # one run, so joined
    spare: np.ndarray
    points: np.ndarray  # that run before and after, as `chain` holds a curve
    response: np.ndarray
    rows: np.ndarray  # the step's row of the table: as it is, all at the buying price, all at the selling price
    bounds: np.ndarray


def workspace(steps: int, segments_per_step: int) -> Workspace:
    room = 8 * segments_per_step
    return Workspace(
        np.empty((steps * segments_per_step + room, len(_SEGMENT))),
        np.empty((steps + 1, 2), np.int64),
        np.empty((room, len(_SEGMENT))),
        np.empty((room, len(_SEGMENT))),
        np.empty((room, len(_SEGMENT))),
        np.empty((4 * room + 2 * chain.STEP_POINTS, 3)),
        np.empty((chain.STEP_POINTS, 2)),
        np.empty((3, len(TABLE_COLUMNS))),
        np.empty((steps, 2)),
    )


@jit
def solve_nonconvex(
    table: np.ndarray,
    store: Store,
    start_kwh: float,
    hours: float,
    others: Others,
    work: Workspace,
    set_points: np.ndarray,
) -> int:
    """As `solve_chain`, whatever the prices."""
    steps, span, rank = len(table), work.span, weights(table, store, others)
    energy_bounds_kwh(table, store, start_kwh, hours, work.bounds)
    slack_kwh = _SLACK * (rank.power_kw * hours + store.max_kwh)

    low_kwh, high_kwh = work.bounds[steps - 1, 0] - slack_kwh, work.bounds[steps - 1, 1] + slack_kwh
    count = chain.final_curve(work.points, store, rank, low_kwh, high_kwh)
    everywhere = (-math.inf, math.inf)
    span[steps, 0] = 0
    span[steps, 1] = _segments_of(work.points[:count], 0.0, everywhere, everywhere, 0.0, work.segments)
    for t in range(steps - 1, -1, -1):
        low_kwh, high_kwh = (work.bounds[t - 1, 0], work.bounds[t - 1, 1]) if t else (start_kwh, start_kwh)
        after, before = work.segments[span[t + 1, 0] : span[t + 1, 1]], work.segments[span[t + 1, 1] :]
        _price_each_way(table, t, work.rows)
        count = _step_back(after, store, rank, hours, (-high_kwh - slack_kwh, slack_kwh - low_kwh), work, before)
        if count <= 0:
            return OUT_OF_SPACE if count else chain.NOT_CONVEX
        span[t, 0], span[t, 1] = span[t + 1, 1], span[t + 1, 1] + count

    held_kwh = start_kwh
    for t in range(len(set_points)):
        move_kwh = _move_at(work.segments[span[t, 0] : span[t, 1]], -held_kwh)
        move_kwh = move_kwh if abs(move_kwh) > 2 * slack_kwh else 0.0
        held_kwh += move_kwh
        set_points[t, SET_BATTERY] = battery_kw = chain.terminal_kw(store, move_kwh, hours)
        _price_each_way(table, t, work.rows)
        least = math.inf
        for row in _convex_rows(work.rows):
            cost, curtailed_kw = _step_cost(work.rows, row, store, rank, battery_kw)
            if cost < least:
                least, set_points[t, SET_CURTAILED] = cost, curtailed_kw
    return SOLVED


@part
def _price_each_way(table: np.ndarray, t: int, rows: np.ndarray) -> None:
    for column in range(table.shape[1]):
        rows[0, column] = rows[1, column] = rows[2, column] = table[t, column]
    rows[1, SELL], rows[2, BUY] = table[t, BUY], table[t, SELL]


@inlined
def _convex_rows(rows: np.ndarray) -> range:
    """Where selling pays more, a step costs the lesser of what it would at either price alone."""
    return range(1, 3) if rows[0, SELL] > rows[0, BUY] else range(1)


@part
def _step_cost(rows: np.ndarray, row: int, store: Store, rank: Weights, battery_kw: float) -> tuple[float, float]:
    """What an hour costs at this power, with the weights of `priorities`, and the curtailment that gives it."""
    curtailed_kw = chain.curtailment_kw(rows, row, battery_kw, chain.ideal_exchange_kw(rows, row, store, rank))
    grid_kw = rows[row, LOAD] - rows[row, PV] + battery_kw + curtailed_kw
    beyond_kw = max(grid_kw - rows[row, P_MAX], rows[row, P_MIN] - grid_kw, 0.0)
    price = rows[row, BUY] if grid_kw > 0 else rows[row, SELL]
    exchange = (price + max(rows[row, QUADRATIC], rank.flat_per_kw2h) * grid_kw) * grid_kw
    running = rank.wear_per_kwh * abs(battery_kw) + store.quadratic_per_kw2h * battery_kw * battery_kw
    waste = rank.waste_per_kwh * (battery_kw + curtailed_kw)
    return exchange + rank.excess_per_kwh * beyond_kw + running + waste, curtailed_kw


@inlined
def _step_back(
    after: np.ndarray,
    store: Store,
    rank: Weights,
    hours: float,
    allowed: tuple[float, float],
    work: Workspace,
    before: np.ndarray,
) -> int:
    """Write the function before the step in `work.rows`. Returns its number of segments, or -1 for lack of room."""
    rows, count = work.rows, 0
    scale_kwh = rank.power_kw * hours + store.max_kwh
    sliver_kwh, tie = _SLIVER * scale_kwh, _TIE * scale_kwh * rank.price_per_kwh
    for row in _convex_rows(rows):
        ideal_kw = chain.ideal_exchange_kw(rows, row, store, rank)
        for way in range(_CHARGING + 1):
            points = chain.respond(rows, row, _one_way(store, way), rank, hours, ideal_kw, NO_BID, work.response)
            if points == 0:
                continue
            first_kw = chain.terminal_kw(store, work.response[0, 1], hours)
            first_cost = hours * _step_cost(rows, row, store, rank, first_kw)[0]
            segments = _join_runs(after, points, first_cost, allowed, rank.price_per_kwh, sliver_kwh, tie, work)
            if segments < 0:
                return -1
            count = _merge(before, count, work.envelope[:segments], sliver_kwh, tie, work.spare)
            if count < 0:
                return -1
            if way == _BOTH_WAYS:  # it was convex as a whole
                break
    return count if count < len(work.joined) // 2 - chain.STEP_POINTS else -1


@inlined
def _one_way(store: Store, way: int) -> Store:
    return Store(
        store.min_kwh,
        store.max_kwh,
        store.final_kwh,
        0.0 if way == _CHARGING else store.power_kw,
        store.charge_efficiency,
        store.discharge_efficiency,
        store.wear_per_kwh,
        store.quadratic_per_kw2h,
        store.power_min_kw,
        store.ramp_kw_per_h,
        store.loss_per_kw,
        0.0 if way == _DISCHARGING else store.charge_power_kw,
    )


@inlined
def _join_runs(
    after: np.ndarray,
    response_points: int,
    first_cost: float,
    allowed: tuple[float, float],
    price_per_kwh: float,
    sliver_kwh: float,
    tie: float,
    work: Workspace,
) -> int:
    """Join each convex run of `after` with the response, whose first move costs `first_cost`, into the envelope."""
    points, first, count = work.points, 0, 0
    while first < len(after):
        stop, length = _run_as_curve(after, first, _VALUE_ROUNDING * price_per_kwh, tie, points)
        end = np.int64(
            chain.add_step(points, chain.unsigned(0), chain.unsigned(length), work.response, response_points)
        )
        # No best plan rests on a concave kink, so a run matters only at the values of λ that it holds.
        least = min(after[first, _VALUE_FROM], after[first - 1, _VALUE_TO]) if first else -math.inf
        most = max(after[stop - 1, _VALUE_TO], after[stop, _VALUE_FROM]) if stop < len(after) else math.inf
        cost = after[first, _COST] + first_cost
        segments = _segments_of(points[length:end], cost, (least, most), allowed, sliver_kwh, work.joined)
        count = _merge(work.envelope, count, work.joined[:segments], sliver_kwh, tie, work.spare)
        if count < 0:
            return -1
        first = stop
    return count


@inlined
def _run_as_curve(segments: np.ndarray, first: int, rounding: float, tie: float, points: np.ndarray) -> tuple[int, int]:
    """Write the convex run that starts at `first`. Returns where it stops, and its number of points."""
    value, cost = segments[first, _VALUE_FROM], segments[first, _COST]
    points[0, VALUE], points[0, HELD] = value, -segments[first, _FROM]
    at, count = first, 1
    while at < len(segments):
        if segments[at, _VALUE_FROM] < value - rounding or abs(segments[at, _COST] - cost) > 4 * tie:
            break
        if segments[at, _VALUE_FROM] > value + rounding:
            points[count, VALUE], points[count, HELD] = segments[at, _VALUE_FROM], points[count - 1, HELD]
            count += 1
        value = max(value, segments[at, _VALUE_FROM], segments[at, _VALUE_TO])
        points[count, VALUE], points[count, HELD] = value, -segments[at, _TO]
        cost += (segments[at, _TO] - segments[at, _FROM]) * (segments[at, _VALUE_FROM] + segments[at, _VALUE_TO]) / 2
        at, count = at + 1, count + 1
    return at, count


@part
def _segments_of(
    points: np.ndarray,
    cost: float,
    values: tuple[float, float],
    allowed: tuple[float, float],
    sliver_kwh: float,
    out: np.ndarray,
) -> int:
    """Write those of a curve's segments that touch a range of λ, cut to the `allowed` range of energy lacking."""
    count = 0
    for at in range(len(points) - 1):
        begin, end = -points[at, HELD], -points[at + 1, HELD]
        low, high = max(begin, allowed[0]), min(end, allowed[1])
        if high - low > sliver_kwh and points[at + 1, VALUE] >= values[0] and points[at, VALUE] <= values[1]:
            out[count, _FROM], out[count, _TO], out[count, _COST] = begin, end, cost
            out[count, _VALUE_FROM], out[count, _VALUE_TO] = points[at, VALUE], points[at + 1, VALUE]
            out[count, _MOVE_FROM], out[count, _MOVE_TO] = points[at, MOVE], points[at + 1, MOVE]
            if low > begin or high < end:
                _copy_part(out, count, low, high, out, count)
            count += 1
        cost += (end - begin) * (points[at, VALUE] + points[at + 1, VALUE]) / 2
    return count


@part
def _merge(envelope: np.ndarray, count: int, new: np.ndarray, sliver_kwh: float, tie: float, old: np.ndarray) -> int:
    """Lower ``envelope[:count]`` to `new` wherever that is cheaper. Returns its new count, or -1 for lack of room."""
    if not len(new):
        return count
    olds = 0  # only its tail can overlap
    while olds < count and envelope[count - 1 - olds, _TO] > new[0, _FROM]:
        olds += 1
    if olds > len(old) or count + len(new) > len(envelope):
        return -1
    count -= olds
    for at in range(olds):
        _copy(envelope, count + at, old, at)
    if not olds:
        for at in range(len(new)):
            _copy(new, at, envelope, count + at)
        return count + len(new)

    i = j = 0
    here = -math.inf
    kept, kept_from, kept_to = -1, here, here  # the stretch not yet written, and its segment: old ones count first
    while kept >= 0 or i < olds or j < len(new):
        old_from = max(old[i, _FROM], here) if i < olds else math.inf
        new_from = max(new[j, _FROM], here) if j < len(new) else math.inf
        here = min(old_from, new_from)
        if here == math.inf:
            best, to = -1, here
        elif old_from < new_from:
            best, to = i, min(old[i, _TO], new_from)
        elif new_from < old_from:
            best, to = olds + j, min(new[j, _TO], old_from)
        else:
            new_is_cheaper, to = _compare(old, i, new, j, here, sliver_kwh, tie)
            best = olds + j if new_is_cheaper else i
        if best != kept:
            if kept >= 0 and kept_to - kept_from > sliver_kwh:
                if count == len(envelope):
                    return -1
                source, at = (old, kept) if kept < olds else (new, kept - olds)
                _copy_part(source, at, kept_from, kept_to, envelope, count)
                count += 1
            kept, kept_from = best, here
        here = kept_to = to
        i += i < olds and old[i, _TO] <= here
        j += j < len(new) and new[j, _TO] <= here
    return count


@inlined
def _compare(
    old: np.ndarray, i: int, new: np.ndarray, j: int, here: float, sliver_kwh: float, tie: float
) -> tuple[bool, float]:
    """Whether the new segment is the cheaper from `here` on, and up to where that answer holds."""
    old_cost, old_value, old_bend = _expansion(old, i, here)
    new_cost, new_value, new_bend = _expansion(new, j, here)
    constant, linear, square = new_cost - old_cost + tie, new_value - old_value, (new_bend - old_bend) / 2
    to = min(old[i, _TO], new[j, _TO])
    width = to - here
    discriminant = linear * linear - 4 * square * constant
    if abs(constant) < (abs(linear) + abs(square) * width) * width and discriminant > 0:
        half = -(linear + math.copysign(math.sqrt(discriminant), linear)) / 2
        for crossing in (constant / half, half / square):
            if sliver_kwh < crossing < width:
                width, to = crossing, here + crossing
    return constant + (linear + square * width / 2) * width / 2 < 0, to


@inlined
def _expansion(segments: np.ndarray, at: int, lacking_kwh: float) -> tuple[float, float, float]:
    """A segment's cost at a point, and its first and second derivatives."""
    first_value, into_kwh = segments[at, _VALUE_FROM], lacking_kwh - segments[at, _FROM]
    bend = (segments[at, _VALUE_TO] - first_value) / (segments[at, _TO] - segments[at, _FROM])
    value = first_value + bend * into_kwh
    return segments[at, _COST] + into_kwh * (first_value + value) / 2, value, bend


@inlined
def _copy(source: np.ndarray, at: int, out: np.ndarray, to: int) -> None:
    for column in range(_COST + 1):
        out[to, column] = source[at, column]


@part
def _copy_part(source: np.ndarray, at: int, low: float, high: float, out: np.ndarray, to: int) -> None:
    cost, value, bend = _expansion(source, at, low)
    move_from, move_to = _move_in(source, at, low), _move_in(source, at, high)
    out[to, _VALUE_TO] = source[at, _VALUE_TO] - bend * (source[at, _TO] - high)
    out[to, _FROM], out[to, _TO], out[to, _VALUE_FROM], out[to, _COST] = low, high, value, cost
    out[to, _MOVE_FROM], out[to, _MOVE_TO] = move_from, move_to


@inlined
def _move_in(segments: np.ndarray, at: int, lacking_kwh: float) -> float:
    share = (lacking_kwh - segments[at, _FROM]) / (segments[at, _TO] - segments[at, _FROM])
    return segments[at, _MOVE_FROM] + min(max(share, 0.0), 1.0) * (segments[at, _MOVE_TO] - segments[at, _MOVE_FROM])


@inlined
def _move_at(segments: np.ndarray, lacking_kwh: float) -> float:
    at = 0
    while at + 1 < len(segments) and segments[at, _TO] < lacking_kwh:
        at += 1
    return _move_in(segments, at, lacking_kwh)
