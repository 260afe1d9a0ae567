"""Voltages and loadings at a solved state, and their slopes by the sites' power, from Newton's own Jacobian."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from feeders._jit import inlined, jit, part
from feeders.engines.block_lu import add_block, factorise, substitute, substitute_transposed, take_first_lane
from feeders.engines.controls import Controls, Orders, assemble_controls
from feeders.engines.lanes import (
    LANES,
    Lanes,
    Phasors,
    add,
    clear,
    dot,
    lane_of,
    load,
    phasor_tables,
    scaled,
    spread,
    sqrt,
    store,
    take_steps,
    times,
    where_at_most,
    with_lane,
    write_column,
    zero,
)
from feeders.engines.newton import Equations, Workspace, assemble
from feeders.engines.sums import Sums, dependencies, value_of, varying_parts, with_slots
from feeders.engines.terminals import Steps, read_power, voltage_across

# A quantity is the larger magnitude of two phasors. Each may have a voltage, along which its active part is taken.
FIRST, SECOND, FIRST_VOLTAGE, SECOND_VOLTAGE = QUANTITY_ROWS = range(4)
_ROWS = len(QUANTITY_ROWS)
_TINY = 1e-30
_NEAR_GROUND = 1e-6  # squared pu

# What a column of slopes is by: a site's active or reactive power, or a device's target.
COLUMN = np.dtype(
    [
        *((name, np.int64) for name in ("first_terminal", "terminals", "control")),
        ("direction", complex),  # of each terminal's power, in pu
        ("control_share", float),  # how far the input of its control moves
    ]
)
NO_CONTROL = -1


class Quantities(NamedTuple):
    """Quantity q depends on the places ``place[start[q]:start[q + 1]]``, which its terms' slots number."""

    sums: Sums
    start: np.ndarray
    place: np.ndarray
    signed_from: int  # quantities from here on are always the active part of their first phasor

    @classmethod
    def of(cls, sums: Sums, signed_from: int) -> Quantities:
        row, place = dependencies(sums).T
        width = int(place.max(initial=0)) + 1
        keys = np.unique(row // _ROWS * width + place)
        start = np.searchsorted(keys, np.arange(len(sums.start) // _ROWS + 1) * width)
        slotted = with_slots(sums, lambda row, place: np.searchsorted(keys, row // _ROWS * width + place))
        return cls(slotted, start, keys % width, signed_from)


class Point(NamedTuple):
    """Solved steps."""

    inputs: Steps
    orders: Orders
    states: np.ndarray

    def taken(self, steps: np.ndarray) -> Point:
        """Some of the steps, in any order and any number of times."""
        states = phasor_tables(-(-len(steps) // LANES), self.states.shape[1] // (2 * LANES))
        _copy_lanes(self.states, steps, states)
        inputs, orders = ([part[steps] for part in parts] for parts in (self.inputs, self.orders))
        return Point(Steps(*inputs), Orders(*orders), states)


@jit
def measure(quantities: Quantities, states: np.ndarray, values: np.ndarray, active: np.ndarray) -> None:
    """Fill `values` (steps, quantities), and `active` with the active part of as many of the last ones as it holds."""
    sums, active_from = quantities.sums, values.shape[1] - active.shape[1]
    for group in range(len(states)):
        state, rows = states[group], slice(group * LANES, (group + 1) * LANES)
        for q in range(values.shape[1]):
            first, second = _phasors(sums, q, state)
            one, other = dot(first, first), dot(second, second)
            value = sqrt(where_at_most(other, one, one, other))
            if q >= active_from:
                inflow = _along(first, value_of(sums, _ROWS * q + FIRST_VOLTAGE, state))
                outflow = 0.0 - _along(second, value_of(sums, _ROWS * q + SECOND_VOLTAGE, state))
                write_column(active[rows], q - active_from, where_at_most(other, one, inflow, outflow))
                if q >= quantities.signed_from:
                    value = inflow
            write_column(values[rows], q, value)


@jit
def slopes(
    equations: Equations,
    controls: Controls | None,
    point: Point,
    quantities: Quantities,
    columns: np.ndarray,
    active_from: int,
    work: Workspace,
    weights: np.ndarray,
    values: np.ndarray,
    slope: np.ndarray,
    own: np.ndarray,
) -> None:
    """Fill `values` (steps, quantities) and `slope` (steps, quantities, columns), with one solve for each column.

    Quantities from `active_from` on are taken as their active part. `own` (steps, columns) gets how far each column
    moves the complex voltage across its first terminal.
    """
    steps, loads, x = np.empty(LANES, np.int64), equations.loads, work.mismatch
    side_by_side = LANES if len(values) == 1 else 1  # a single step is in every lane, so each lane can take a column
    for group in range(len(point.states)):
        state, rows = point.states[group], slice(group * LANES, (group + 1) * LANES)
        take_steps(steps, group, len(values))
        _linearise(equations, controls, point, steps, state, work)
        for q in range(values.shape[1]):
            write_column(values[rows], q, _weigh(quantities, q, q >= active_from, state, weights))
        for first in range(0, len(columns), side_by_side):
            count = min(side_by_side, len(columns) - first)
            clear(x, 0, len(loads.start))
            for k in range(count):
                lanes = spread(1.0) if side_by_side == 1 else with_lane(spread(0.0), 1.0, k)
                _push(equations, columns[first + k], lanes, state, work)
            clear(x, loads.free, loads.ground + 1)
            substitute(equations.pattern, work.blocks, x)
            _write_slopes(quantities, weights, x, slope[rows], first, count)
            for k in range(count):
                change = _own_change(equations, columns[first + k], state, x)
                for step in range(len(own[rows])):
                    own[rows][step, first + k] = lane_of(change, step + k)


@jit
def gradients(
    equations: Equations,
    controls: Controls | None,
    point: Point,
    quantities: Quantities,
    columns: np.ndarray,
    chosen: np.ndarray,
    order: np.ndarray,
    first: np.ndarray,
    whole_groups: int,
    work: Workspace,
    weights: np.ndarray,
    slope: np.ndarray,
) -> None:
    """Fill a row of `slope` for each `chosen` quantity, with one solve of the transposed matrix.

    Those of step t are ``order[first[t]:first[t + 1]]``. They share one factorisation. Each of the first
    `whole_groups` has one and the same step in all of its lanes.
    """
    steps, loads, x = np.empty(LANES, np.int64), equations.loads, work.mismatch
    rows, shared = np.empty(LANES, np.int64), np.empty((len(work.blocks) // (4 * LANES), 4))
    for group in range(len(point.states)):
        state, most = point.states[group], 0
        take_steps(steps, group, len(first) - 1)
        _linearise(equations, controls, point, steps, state, work)
        if group < whole_groups:
            take_first_lane(work.blocks, shared)
        for column in columns:  # the terminals' power is not needed again
            for k in range(column["first_terminal"], column["first_terminal"] + column["terminals"]):
                store(work.power, k, _extra_current(loads.terminals[k], column, state))
        for step in steps:
            most = max(most, first[step + 1] - first[step])
        for turn in range(most):
            clear(x, 0, len(loads.start))
            for lane in range(LANES):
                rows[lane] = order[min(first[steps[lane]] + turn, first[steps[lane] + 1] - 1)]
                _write_weights(quantities, chosen[rows[lane]], lane, state, weights, x)
            clear(x, loads.free, loads.ground + 1)
            if group < whole_groups:
                substitute_transposed(equations.pattern, shared, x)
            else:
                substitute_transposed(equations.pattern, work.blocks, x)
            for j in range(len(columns)):
                pulled = _pull(equations, columns[j], work)
                for lane in range(LANES):
                    slope[rows[lane], j] = lane_of(pulled, lane)


@jit
def _copy_lanes(source: np.ndarray, steps: np.ndarray, target: np.ndarray) -> None:
    for slot in range(len(target) * LANES):
        step = steps[min(slot, len(steps) - 1)]
        for offset in range(0, target.shape[1], LANES):
            target[slot // LANES, offset + slot % LANES] = source[step // LANES, offset + step % LANES]


@inlined
def _along(phasor: Phasors, voltage: Phasors) -> Lanes:
    return dot(phasor, voltage) / sqrt(dot(voltage, voltage) + _TINY)


@inlined
def _write_weights(
    quantities: Quantities, q: int, lane: int, state: np.ndarray, weights: np.ndarray, x: np.ndarray
) -> None:
    """Write a quantity's derivatives by the state into one lane of `x`."""
    _weigh(quantities, q, q >= quantities.signed_from, state, weights)
    for entry in range(quantities.start[q], quantities.start[q + 1]):
        for side in range(2):
            x[(2 * quantities.place[entry] + side) * LANES + lane] = weights[(2 * entry + side) * LANES + lane]


@part
def _linearise(
    equations: Equations, controls: Controls | None, point: Point, steps: np.ndarray, state: np.ndarray, work: Workspace
) -> None:
    loads = equations.loads
    read_power(loads, point.inputs, steps, work.power)
    assemble(equations, state, work)
    # A state from pandapower may hold elements that the circuit lacks. What they draw counts as constant power.
    for place in range(loads.free):
        voltage = load(state, place)
        change = scaled(times(load(work.mismatch, place), voltage), 1.0 / (dot(voltage, voltage) + _NEAR_GROUND))
        add_block(work.blocks, place, (change, (change[1], 0.0 - change[0])), 1.0)
    if controls is not None:
        first, never = loads.ground + 1, spread(0.0)
        assemble_controls(
            controls, point.orders, steps, first, never, work.power, state, work.mismatch, work.blocks, work.by_input
        )
    factorise(equations.pattern, work.blocks)


@inlined
def _phasors(sums: Sums, q: int, state: np.ndarray) -> tuple[Phasors, Phasors]:
    return value_of(sums, _ROWS * q + FIRST, state), value_of(sums, _ROWS * q + SECOND, state)


@part
def _weigh(quantities: Quantities, q: int, active: bool, state: np.ndarray, weights: np.ndarray) -> Lanes:
    """Write a quantity's derivatives by the places that it depends on, and return its value."""
    sums, value = quantities.sums, spread(0.0)
    clear(weights, quantities.start[q], quantities.start[q + 1])
    first, second = _phasors(sums, q, state)
    first_leads = where_at_most(dot(second, second), dot(first, first), 1.0, 0.0)
    for side in range(2):
        phasor, leads = (second, 1.0 - first_leads) if side else (first, first_leads)
        along = value_of(sums, _ROWS * q + FIRST_VOLTAGE + side, state) if active else phasor
        per_size = leads / sqrt(dot(along, along) + _TINY)
        along = scaled(along, per_size * (-1.0 if active and side else 1.0))  # what enters at one end leaves the other
        value = value + dot(along, phasor)
        _add_weights(sums, _ROWS * q + side, along, state, weights)
        if active:  # the voltage turns, too
            across = 0.0 - along[1], along[0]
            turning = scaled(across, dot(across, phasor) * per_size)
            _add_weights(sums, _ROWS * q + FIRST_VOLTAGE + side, turning, state, weights)
    return value


@inlined
def _add_weights(sums: Sums, row: int, along: Phasors, state: np.ndarray, weights: np.ndarray) -> None:
    for k in range(sums.start[row], sums.start[row + 1]):
        factor = sums.terms[k]["factor"]
        add(weights, sums.terms[k]["slot"], times(along, (spread(factor.real), spread(-factor.imag))), 1.0)
    for k in range(sums.varying_start[row], sums.varying_start[row + 1]):
        varied, by_variable = varying_parts(sums.varying[k], state)
        add(weights, sums.varying[k]["slot"], times(along, (varied[0], 0.0 - varied[1])), 1.0)
        add(weights, sums.varying[k]["device_slot"], (spread(0.0), dot(along, by_variable)), 1.0)


@inlined
def _write_slopes(
    quantities: Quantities, weights: np.ndarray, x: np.ndarray, slope: np.ndarray, first: int, count: int
) -> None:
    """The lanes hold the steps of column `first`, or else `count` columns of one step."""
    for q in range(slope.shape[1]):
        change = spread(0.0)
        for entry in range(quantities.start[q], quantities.start[q + 1]):
            change = change + dot(load(weights, entry), load(x, quantities.place[entry]))
        for lane in range(LANES):
            if lane < len(slope):
                slope[lane, q, first] = lane_of(change, lane)
            elif lane < count:
                slope[0, q, first + lane] = lane_of(change, lane)


@inlined
def _extra_current(terminal: np.void, column: np.void, state: np.ndarray) -> Phasors:
    voltage, squared = voltage_across(terminal, state)
    return scaled(times((spread(column["direction"].real), spread(-column["direction"].imag)), voltage), 1.0 / squared)


@inlined
def _push(equations: Equations, column: np.void, lanes: Lanes, state: np.ndarray, work: Workspace) -> None:
    """Add what a unit of the column takes from each mismatch, in the `lanes` that hold 1."""
    loads, x = equations.loads, work.mismatch
    for k in range(column["first_terminal"], column["first_terminal"] + column["terminals"]):
        current = scaled(_extra_current(loads.terminals[k], column, state), lanes)
        add(x, loads.terminals[k]["first"], current, -1.0)
        add(x, loads.terminals[k]["second"], current, 1.0)
    if column["control"] != NO_CONTROL:
        moved = scaled(load(work.by_input, column["control"]), lanes * column["control_share"])
        add(x, loads.ground + 1 + column["control"], moved, -1.0)


@inlined
def _pull(equations: Equations, column: np.void, work: Workspace) -> Lanes:
    """What `_push` would write, times the solution of the transposed matrix. `work.power` has the extra currents."""
    loads, x, total = equations.loads, work.mismatch, spread(0.0)
    for k in range(column["first_terminal"], column["first_terminal"] + column["terminals"]):
        total = total - dot(load(work.power, k), voltage_across(loads.terminals[k], x)[0])
    if column["control"] != NO_CONTROL:
        moved = dot(load(work.by_input, column["control"]), load(x, loads.ground + 1 + column["control"]))
        total = total - moved * column["control_share"]
    return total


@inlined
def _own_change(equations: Equations, column: np.void, state: np.ndarray, x: np.ndarray) -> Lanes:
    """The length of [Δθ, Δ|U|]."""
    if not column["terminals"]:
        return zero()[0]
    terminal = equations.loads.terminals[column["first_terminal"]]
    (voltage, squared), change = voltage_across(terminal, state), voltage_across(terminal, x)[0]
    radial, turning = dot(voltage, change), dot((0.0 - voltage[1], voltage[0]), change)
    return sqrt((radial * radial + turning * turning / squared) / squared)
