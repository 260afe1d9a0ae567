"""Newton's method on the currents at each node, for circuits with controls and for steps that are hard to solve."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from feeders._jit import inlined, jit, part
from feeders.engines.block_lu import Pattern, add_block, factorise, substitute
from feeders.engines.controls import Controls, Orders, assemble_controls
from feeders.engines.lanes import (
    LANES,
    Lanes,
    add,
    any_above,
    clear,
    dot,
    lane_of,
    load,
    read_column,
    scaled,
    spread,
    store,
    take_steps,
    where_at_most,
    zero,
)
from feeders.engines.sums import Sums, value_of, varying_parts
from feeders.engines.terminals import (
    Loads,
    Steps,
    current_of,
    drawn_at_sources,
    factors,
    read_power,
    start_state,
    voltage_across,
)

TOLERANCE_PU = 3e-7  # on the last step; the error after it is about its square
_MAX_ITERATIONS = 60
_LARGE_TAP_MOVE = 1e-3
_DIVERGED = 1e6

# The blocks that a terminal adds to, in the rows of its two nodes.
FIRST_BY_SECOND, SECOND_BY_FIRST, FIRST_BY_CONTROL, SECOND_BY_CONTROL = TERMINAL_SLOTS = range(4)


class Equations(NamedTuple):
    """The network's part of the Jacobian."""

    loads: Loads
    admittance: Sums
    pattern: Pattern
    terminal_slots: np.ndarray


class Workspace(NamedTuple):
    """Phasor tables, for one thread."""

    power: np.ndarray
    mismatch: np.ndarray
    blocks: np.ndarray
    by_input: np.ndarray


@jit
def solve(
    equations: Equations,
    controls: Controls,
    inputs: Steps,
    orders: Orders,
    work: Workspace,
    has_start: bool,
    states: np.ndarray,
    converged: np.ndarray,
    at_sources: np.ndarray,
) -> None:
    """Fill one of `states` for each group of steps. Each starts from no load, unless it `has_start` there."""
    loads, steps = equations.loads, np.empty(LANES, np.int64)
    for group in range(len(states)):
        take_steps(steps, group, len(converged))
        read_power(loads, inputs, steps, work.power)
        if not has_start:
            start_state(loads, read_column(inputs.source_scale, steps, 0)[0], 0, len(loads.start), states[group])
        error = iterate(equations, controls, orders, steps, work, states[group], TOLERANCE_PU)
        drawn = drawn_at_sources(loads, work.power, states[group])
        for lane in range(LANES):
            converged[steps[lane]], at_sources[steps[lane]] = lane_of(error, lane) <= 1, lane_of(drawn, lane)


@part
def iterate(
    equations: Equations,
    controls: Controls,
    orders: Orders,
    steps: np.ndarray,
    work: Workspace,
    state: np.ndarray,
    tolerance_pu: float,
) -> Lanes:
    """Improve `state` until it settles. Returns each lane's last step, squared, as a share of the tolerance."""
    first, order = equations.loads.ground + 1, equations.pattern.order
    holding = put_in_range(controls, orders, steps, first, state)
    error, pause = spread(np.inf), holding
    for _ in range(_MAX_ITERATIONS):
        assemble(equations, state, work)
        assemble_controls(
            controls, orders, steps, first, pause, work.power, state, work.mismatch, work.blocks, work.by_input
        )
        factorise(equations.pattern, work.blocks)
        substitute(equations.pattern, work.blocks, work.mismatch)

        largest = total = tap_move = spread(0.0)
        for place in order:  # a lane that has converged stays as it is
            re, im = load(work.mismatch, place)
            step = where_at_most(error, 1.0, 0.0, re), where_at_most(error, 1.0, 0.0, im)
            add(state, place, step, -1.0)
            size = dot(step, step)
            largest, total = where_at_most(size, largest, largest, size), total + size
            if first <= place < first + len(controls.holders) and controls.holders[place - first]["is_tap"]:
                tap_move = tap_move + size
        largest = where_at_most(total, _DIVERGED, largest / tolerance_pu**2, np.nan)
        error = where_at_most(error, 1.0, error, largest + 2.0 * pause)
        pause = next_pause(tap_move, holding)
        if not any_above(error, 1.0):
            break
    return error


@inlined
def next_pause(tap_move: Lanes, holding: Lanes) -> Lanes:
    """1 in the lanes whose taps must stay for an iteration.

    A regulator has almost no impedance, so a linear step in its tap leaves a huge false current in it. The taps
    therefore pause after a large move, while the network catches up.
    """
    return where_at_most(tap_move, _LARGE_TAP_MOVE**2, 0.0, holding)


@part
def assemble(equations: Equations, state: np.ndarray, work: Workspace) -> None:
    """The current that is drawn from each node beyond what reaches it, and its derivatives."""
    sums, loads, blocks = equations.admittance, equations.loads, work.blocks
    clear(blocks, 0, len(blocks) // (2 * LANES))
    clear(work.mismatch, loads.free, len(loads.start))
    for row in range(loads.free):
        store(work.mismatch, row, value_of(sums, row, state))
        add_row_blocks(sums, row, state, blocks)
    for k in range(len(loads.terminals)):
        _add_terminal(equations, k, state, work)


@inlined
def add_row_blocks(sums: Sums, row: int, state: np.ndarray, blocks: np.ndarray) -> None:
    """Put the derivatives of one row of the admittance in its `blocks`, which are clear."""
    for k in range(sums.start[row], sums.start[row + 1]):
        y, slot = sums.terms[k]["factor"], sums.terms[k]["slot"]
        store(blocks, 2 * slot, (spread(y.real), spread(y.imag)))
        store(blocks, 2 * slot + 1, (spread(-y.imag), spread(y.real)))
    for k in range(sums.varying_start[row], sums.varying_start[row + 1]):
        varied, by_variable = varying_parts(sums.varying[k], state)
        add_block(blocks, sums.varying[k]["slot"], (varied, (0.0 - varied[1], varied[0])), 1.0)
        add_block(blocks, sums.varying[k]["device_slot"], (zero(), by_variable), 1.0)


@inlined
def _add_terminal(equations: Equations, k: int, state: np.ndarray, work: Workspace) -> None:
    loads, slots, blocks = equations.loads, equations.terminal_slots, work.blocks
    terminal = loads.terminals[k]
    own, controlled = load(work.power, k), load(state, terminal["control"])
    p, q = own[0] + terminal["share"] * controlled[0], own[1] + terminal["share"] * controlled[1]
    voltage, squared = voltage_across(terminal, state)
    factor, slope = factors(loads, terminal, squared, work.power)
    per_squared = 1.0 / squared

    # I = y U, where the admittance y = conj(S) / |U|² itself moves with |U|.
    y = p * factor[0] * per_squared, 0.0 - q * factor[1] * per_squared
    current = current_of((p * factor[0], q * factor[1]), voltage, per_squared)
    bend = p * (slope[0] - 2.0 * factor[0]), q * (slope[1] - 2.0 * factor[1])
    by_size = current_of(bend, voltage, per_squared * per_squared)
    by_real = y[0] + by_size[0] * voltage[0], y[1] + by_size[1] * voltage[0]
    by_imaginary = by_size[0] * voltage[1] - y[1], by_size[1] * voltage[1] + y[0]

    add(work.mismatch, terminal["first"], current, 1.0)
    add_block(blocks, terminal["first"], (by_real, by_imaginary), 1.0)
    if terminal["second"] != loads.ground:
        add(work.mismatch, terminal["second"], current, -1.0)
        add_block(blocks, terminal["second"], (by_real, by_imaginary), 1.0)
        add_block(blocks, slots[k, FIRST_BY_SECOND], (by_real, by_imaginary), -1.0)
        add_block(blocks, slots[k, SECOND_BY_FIRST], (by_real, by_imaginary), -1.0)
    if terminal["control"] != loads.ground:
        unit = scaled(voltage, terminal["share"] * per_squared)
        by_control = scaled(unit, factor[0]), scaled((unit[1], 0.0 - unit[0]), factor[1])
        add_block(blocks, slots[k, FIRST_BY_CONTROL], by_control, 1.0)
        add_block(blocks, slots[k, SECOND_BY_CONTROL], by_control, -1.0)


@inlined
def put_in_range(controls: Controls, orders: Orders, steps: np.ndarray, first: int, state: np.ndarray) -> Lanes:
    """Move each device into its range. Returns 1 in the lanes in which a tap is free to hold its reading."""
    holding = spread(0.0)
    for k in range(len(controls.holders)):
        lowest, highest = read_column(orders.lowest, steps, k)[0], read_column(orders.highest, steps, k)[0]
        now = load(state, first + k)[1]
        store(
            state,
            first + k,
            (spread(0.0), where_at_most(now, lowest, lowest, where_at_most(highest, now, highest, now))),
        )
        if controls.holders[k]["is_tap"]:
            holding = where_at_most(highest, lowest, holding, 1.0)
    return holding
