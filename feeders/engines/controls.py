"""The equations of devices and inverters, which Newton's method solves together with the network's.

Each has one place in the state. A device's holds its variable as the imaginary part. An inverter's holds the active
power that it curtails and the reactive power that it absorbs.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from feeders._jit import inlined, part
from feeders.engines.block_lu import add_block
from feeders.engines.lanes import (
    LANES,
    Lanes,
    Phasors,
    dot,
    lane_of,
    load,
    read_column,
    scaled,
    spread,
    sqrt,
    store,
    times,
    where_at_most,
    with_lane,
    zero,
)
from feeders.engines.sums import Sums, value_of, varying_parts
from feeders.model.devices import ACTIVE_POWER, AT_HIGHEST, AT_LOWEST, DIFFERENCE, HIGHEST, LOWEST, MEAN, REACTIVE_POWER

DROOP = 1e-7  # keeps two devices that hold one voltage from making the matrix singular
_ON_CURVE = 1e-9  # of a rating: nearer to its curve than this, an inverter follows the tangent
_TINY = 1e-30
_STEEPEST = 0.1  # of a rating: the least room that a slope is divided by
_PER_PHASE = 3  # rows of a sensor that chooses its phase

SENSOR = np.dtype([(name, np.int64) for name in ("first", "count", "combine")])
# A holder's gain is its reading per unit of its variable. One that is `placed` has its variable as its input.
HOLDER = np.dtype([("sensor", np.int64), ("is_tap", np.int64), ("placed", np.int64), ("gain", float)])
INVERTER = np.dtype(
    [
        *((name, np.int64) for name in ("sensor", "first_terminal", "terminals", "site", "spare_only", "active_first")),
        *((name, np.int64) for name in ("var_start", "var_stop", "watt_start", "watt_stop")),
        *((name, float) for name in ("rating", "reactive_base", "active_base", "power_factor", "least")),
        *((name, float) for name in ("full_reactive", "most_injected", "most_absorbed", "injected_per_output")),
    ]
)
NO_SITE = -1


class Controls(NamedTuple):
    readings: Sums
    sensors: np.ndarray
    holders: np.ndarray  # one for each device, from the place after ground
    inverters: np.ndarray  # from the place after the devices
    curves: np.ndarray  # (points, [voltage, share])


class Orders(NamedTuple):
    """One row a step. A device holds its reading at `target` as far as its variable's range allows."""

    lowest: np.ndarray
    highest: np.ndarray
    target: np.ndarray
    generation: np.ndarray  # (steps, sites), in pu
    inverter_share: np.ndarray  # (steps, sites): the share of each inverter's rating that is connected


@part
def reading_of(controls: Controls, sensor: int, state: np.ndarray) -> Lanes:
    first, count, combine = (
        controls.sensors[sensor]["first"],
        controls.sensors[sensor]["count"],
        controls.sensors[sensor]["combine"],
    )
    total = spread(np.inf if combine == LOWEST else 0.0)
    if combine in (ACTIVE_POWER, REACTIVE_POWER):
        for row in range(first, first + count, 2):
            voltage, (re, im) = value_of(controls.readings, row, state), value_of(controls.readings, row + 1, state)
            total = total + (dot(voltage, (re, im)) if combine == ACTIVE_POWER else dot(voltage, (0.0 - im, re)))
        return total
    chosen = _chosen_rows(controls.readings, combine, first, count, state)
    for row in range(first, first + count):
        phasor = value_of(controls.readings, row, state)
        size = sqrt(dot(phasor, phasor))
        if combine == HIGHEST:
            total = where_at_most(size, total, total, size)
        elif combine == LOWEST:
            total = where_at_most(size, total, size, total)
        else:
            total = total + size * _weight(combine, row - first, count, chosen)
    return total


@part
def assemble_controls(
    controls: Controls,
    orders: Orders,
    steps: np.ndarray,
    first: int,
    pause: Lanes,
    power: np.ndarray,
    state: np.ndarray,
    mismatch: np.ndarray,
    blocks: np.ndarray,
    by_input: np.ndarray,
) -> None:
    """Write the controls' mismatches and blocks, from place `first`. Taps stay where they are in lanes that `pause`.

    `by_input` gets each mismatch's derivative by its own input: a device's target, or the power of an inverter's site.
    """
    for k in range(len(controls.holders) + len(controls.inverters)):
        place = first + k
        if k < len(controls.holders):
            sensor = controls.holders[k]["sensor"]
            reading = reading_of(controls, sensor, state)
            error, own, by_reading = _hold(controls.holders[k], orders, steps, k, pause, load(state, place), reading)
            by_own_input = spread(-1.0) if controls.holders[k]["placed"] else 0.0 - by_reading[1]
            store(by_input, k, (spread(0.0), by_own_input))
        else:
            inverter = controls.inverters[k - len(controls.holders)]
            sensor, own = inverter["sensor"], spread(1.0)
            reading = reading_of(controls, sensor, state)
            error, by_reading, by_power = _follow(controls, inverter, orders, steps, power, load(state, place), reading)
            store(by_input, k, by_power)
        store(mismatch, place, error)
        add_block(blocks, place, ((spread(1.0), spread(0.0)), (spread(0.0), own)), 1.0)
        _add_sensor(controls, sensor, state, reading, by_reading, blocks)


@inlined
def _chosen_rows(sums: Sums, combine: int, first: int, count: int, state: np.ndarray) -> Lanes:
    """For a sensor that chooses a phase: where that phase's rows start among its own."""
    chosen, best = spread(0.0), spread(-np.inf)
    if combine in (AT_HIGHEST, AT_LOWEST):
        for row in range(0, count, _PER_PHASE):
            phasor = value_of(sums, first + row, state)
            merit = dot(phasor, phasor) * (1.0 if combine == AT_HIGHEST else -1.0)
            chosen = where_at_most(merit, best, chosen, float(row))
            best = where_at_most(merit, best, best, merit)
    return chosen


@inlined
def _weight(combine: int, row: int, count: int, chosen: Lanes) -> Lanes:
    """Of a row's magnitude in its sensor's reading."""
    if combine in (AT_HIGHEST, AT_LOWEST):
        role = row % _PER_PHASE
        distance = chosen - float(row - role)
        sign = 0.0 if role == 0 else 1.0 if role == 1 else -1.0  # the first row only chooses the phase
        return where_at_most(distance * distance, 0.0, sign, 0.0)
    if combine == MEAN:
        return spread(1 / count)
    return spread(-1.0 if combine == DIFFERENCE and row else 1.0)


@inlined
def _add_sensor(
    controls: Controls, sensor: int, state: np.ndarray, reading: Lanes, by_reading: Phasors, blocks: np.ndarray
) -> None:
    """Add `by_reading` times the reading's derivatives to the blocks of the control that it serves."""
    sums, first, count = controls.readings, controls.sensors[sensor]["first"], controls.sensors[sensor]["count"]
    combine = controls.sensors[sensor]["combine"]
    if combine in (ACTIVE_POWER, REACTIVE_POWER):  # such a reading is never held
        return
    chosen = _chosen_rows(sums, combine, first, count, state)
    for row in range(first, first + count):
        phasor = value_of(sums, row, state)
        size = sqrt(dot(phasor, phasor))
        weight = _weight(combine, row - first, count, chosen)
        if combine in (HIGHEST, LOWEST):
            weight = where_at_most((size - reading) * (size - reading), 0.0, 1.0, 0.0)
        along = scaled(phasor, weight / (size + _TINY))
        for k in range(sums.start[row], sums.start[row + 1]):
            factor = sums.terms[k]["factor"]
            re, im = times(along, (spread(factor.real), spread(-factor.imag)))
            add_block(blocks, sums.terms[k]["slot"], (scaled(by_reading, re), scaled(by_reading, im)), 1.0)
        for k in range(sums.varying_start[row], sums.varying_start[row + 1]):
            varied, by_variable = varying_parts(sums.varying[k], state)
            re, im = times(along, (varied[0], 0.0 - varied[1]))
            add_block(blocks, sums.varying[k]["slot"], (scaled(by_reading, re), scaled(by_reading, im)), 1.0)
            add_block(
                blocks, sums.varying[k]["device_slot"], (zero(), scaled(by_reading, dot(along, by_variable))), 1.0
            )


@inlined
def _hold(
    holder: np.void, orders: Orders, steps: np.ndarray, device: int, pause: Lanes, now: Phasors, reading: Lanes
) -> tuple[Phasors, Lanes, Phasors]:
    """A device's mismatch, and its derivatives by the variable and by the reading."""
    lowest, highest = read_column(orders.lowest, steps, device)[0], read_column(orders.highest, steps, device)[0]
    if holder["is_tap"]:
        stay = where_at_most(now[1], lowest, lowest, where_at_most(highest, now[1], highest, now[1]))
        lowest, highest = where_at_most(pause, 0.0, lowest, stay), where_at_most(pause, 0.0, highest, stay)
    excess = (reading - read_column(orders.target, steps, device)[0]) / holder["gain"] + DROOP * now[1]
    wanted = now[1] - excess
    allowed = where_at_most(wanted, lowest, lowest, where_at_most(highest, wanted, highest, wanted))
    free = where_at_most(wanted, lowest, 0.0, where_at_most(highest, wanted, 0.0, 1.0))
    return (now[0], now[1] - allowed), 1.0 - free + free * DROOP, (spread(0.0), free / holder["gain"])


@inlined
def _follow(
    controls: Controls,
    inverter: np.void,
    orders: Orders,
    steps: np.ndarray,
    power: np.ndarray,
    now: Phasors,
    reading: Lanes,
) -> tuple[Phasors, Phasors, Phasors]:
    """An inverter's mismatch, and its derivatives by the reading and by its site's active power."""
    drawn = load(power, inverter["first_terminal"])[0] * float(inverter["terminals"])
    generation, share = 0.0 - drawn, spread(1.0)
    if inverter["site"] != NO_SITE:
        generation = read_column(orders.generation, steps, inverter["site"])[0]
        share = read_column(orders.inverter_share, steps, inverter["site"])[0]
    cut = absorbed = cut_slope = absorbed_slope = by_drawn = spread(0.0)
    for lane in range(LANES):
        size = max(lane_of(share, lane), _TINY)  # the law is worked out for the whole rating, and scaled
        available, exchange = max(lane_of(generation, lane), 0.0) / size, lane_of(drawn, lane) / size
        present = lane_of(now[0], lane) / size, lane_of(now[1], lane) / size
        law = _inverter_law(controls.curves, inverter, lane_of(reading, lane), available, exchange, present)
        cut, cut_slope = with_lane(cut, law[0] * size, lane), with_lane(cut_slope, -law[1] * size, lane)
        absorbed = with_lane(absorbed, law[2] * size, lane)
        absorbed_slope, by_drawn = with_lane(absorbed_slope, -law[3] * size, lane), with_lane(by_drawn, -law[4], lane)
    return (now[0] - cut, now[1] - absorbed), (cut_slope, absorbed_slope), (spread(0.0), by_drawn)


@part
def _inverter_law(
    curves: np.ndarray, inverter: np.void, v: float, available: float, exchange: float, present: tuple[float, float]
) -> tuple[float, float, float, float, float]:
    """The power curtailed and its slope by v; the reactive power absorbed, and its slopes by v and by the exchange."""
    rating, power_factor, base = inverter["rating"], inverter["power_factor"], inverter["active_base"]
    is_charging = inverter["site"] == NO_SITE and exchange > 0  # storage: the charge then takes up the rating
    if is_charging:
        available = exchange
    output, output_slope = min(available, rating * abs(power_factor)), 0.0
    if inverter["watt_stop"] > inverter["watt_start"] and not is_charging:
        now = (available - present[0]) / base
        span = -np.inf, output / base
        share, slope = _on_curve(curves, inverter["watt_start"], inverter["watt_stop"], v, now, span)
        output, output_slope = share * base, slope * base

    absorbed = slope = by_exchange = 0.0
    if abs(power_factor) < 1:
        tangent, export = np.sqrt(1 - power_factor**2) / power_factor, output - available - exchange
        most = rating * abs(power_factor)
        absorbed = tangent * min(max(export, 0.0), most)
        if 0 <= export < most:
            slope, by_exchange = tangent * output_slope, -tangent
    elif available >= inverter["least"]:
        injected, by_v, by_output = _injection(curves, inverter, v, output, -present[1])
        absorbed, slope = -injected, -by_v - by_output * output_slope
        room = np.sqrt(max(rating**2 - absorbed**2, 0.0))
        if output > room and absorbed != 0 and not inverter["active_first"]:
            output, output_slope = room, -absorbed * slope / max(room, _STEEPEST * rating)
    direction = -1.0 if is_charging else 1.0
    return direction * (available - output), -direction * output_slope, absorbed, slope, by_exchange


@part
def _injection(
    curves: np.ndarray, inverter: np.void, v: float, output: float, now: float
) -> tuple[float, float, float]:
    """The reactive power injected, within the inverter's limits, and its slopes by v and by the output."""
    highest, highest_slope = _reactive_limit(inverter, inverter["most_injected"], output)
    deepest, deepest_slope = _reactive_limit(inverter, inverter["most_absorbed"], output)
    base, base_slope = inverter["reactive_base"], 0.0
    if inverter["spare_only"]:
        base, base_slope = _spare(inverter["rating"], output)
    span = -deepest / base, highest / base
    share = inverter["injected_per_output"] * output / base
    by_v, by_output = 0.0, inverter["injected_per_output"]
    if inverter["var_stop"] > inverter["var_start"]:
        share, slope = _on_curve(curves, inverter["var_start"], inverter["var_stop"], v, now / base, span)
        by_v, by_output = slope * base, share * base_slope
    if share <= span[0]:
        return -deepest, by_v, -deepest_slope
    if share >= span[1]:
        return highest, by_v, highest_slope
    return share * base, by_v, by_output


@inlined
def _reactive_limit(inverter: np.void, most: float, output: float) -> tuple[float, float]:
    """What is left of `most` at this output, and its slope by the output."""
    limit, slope = most, 0.0
    if output < inverter["full_reactive"]:
        slope = most / inverter["full_reactive"]
        limit = slope * output
    spare, spare_slope = _spare(inverter["rating"], output)
    return (spare, spare_slope) if inverter["active_first"] and spare < limit else (limit, slope)


@inlined
def _spare(rating: float, output: float) -> tuple[float, float]:
    """The reactive power that the output leaves of the rating, and its slope by the output."""
    spare = np.sqrt(max(rating**2 - output**2, _TINY))
    return spare, -output / max(spare, _STEEPEST * rating)


@part
def _on_curve(
    curves: np.ndarray, start: int, stop: int, v: float, now: float, span: tuple[float, float]
) -> tuple[float, float]:
    """The share at `v`, kept within `span`, and the slope of the chord from there to where the curve gives `now`.

    The solution lies on the curve between those two points. A tangent, which is flat in a dead band, would throw
    Newton's method from one end of a steep curve to the other for ever.
    """
    floor, ceiling = span
    share = curves[stop - 1, 1] if v > curves[start, 0] else curves[start, 1]
    tangent = 0.0
    for k in range(start, stop - 1):
        if curves[k, 0] < v <= curves[k + 1, 0]:
            tangent = (curves[k + 1, 1] - curves[k, 1]) / (curves[k + 1, 0] - curves[k, 0])
            share = curves[k, 1] + tangent * (v - curves[k, 0])
    if not floor < share < ceiling:
        share, tangent = min(max(share, floor), ceiling), 0.0
    now = min(max(now, curves[stop - 1, 1]), curves[start, 1])
    now = min(max(now, floor), ceiling)
    if abs(now - share) > _ON_CURVE:
        for k in range(start, stop - 1):
            upper, lower = curves[k, 1], curves[k + 1, 1]
            if (lower < now <= upper) if now > share else (lower <= now < upper):
                there = curves[k, 0] + (curves[k + 1, 0] - curves[k, 0]) * (upper - now) / (upper - lower)
                return share, (now - share) / (there - v)
    return share, tangent
