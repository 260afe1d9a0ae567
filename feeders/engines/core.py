"""Power flow with taps and capacitors: the fixed point for the loads, and Newton's method only where the devices are.

A device changes the admittance between a few nodes, and reads a few more. Those are the *core*. The other free nodes
are eliminated once and for all. Each iteration carries the loads' currents to the core, takes one Newton step there,
and carries the core's voltages back. It costs a fraction of a Newton step on the whole circuit.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from feeders._jit import inlined, jit, part
from feeders.engines.block_lu import Pattern, Slots, factorise, sparse_order, substitute
from feeders.engines.controls import Controls, Orders, assemble_controls
from feeders.engines.fixed_point import draw_currents, eliminate, factors_in_order, row_operations
from feeders.engines.grid import Grid
from feeders.engines.lanes import (
    LANES,
    Lanes,
    add,
    add_product,
    any_above,
    clear,
    dot,
    lane_of,
    load,
    read_column,
    spread,
    store,
    take_steps,
    where_at_most,
    zero,
)
from feeders.engines.newton import Workspace, add_row_blocks, next_pause, put_in_range
from feeders.engines.sums import Sums, dependencies, fixed_terms_replaced, value_of, with_slots
from feeders.engines.terminals import Loads, Steps, drawn_at_sources, read_power, start_state

TOLERANCE_PU = 1e-9  # on the root mean square of the last changes
_MAX_ITERATIONS = 40  # by then Newton's method on the whole circuit would have been quicker


class Core(NamedTuple):
    """The core's equations, in the places of the whole state, and the way to and from the `outer` nodes."""

    nodes: np.ndarray
    admittance: Sums  # with the outer nodes eliminated; their own rows are empty
    controls: Controls
    pattern: Pattern
    slots: int
    outer: np.ndarray
    inverse_pivot: np.ndarray  # of each outer node
    inwards: np.ndarray
    outwards: np.ndarray


def core_of(grid: Grid, admittance: Sums, controls: Controls, owner: np.ndarray) -> Core | None:
    """None if the admittance alone has no factors. `owner` is the place of the device that each reading belongs to."""
    sensed = dependencies(controls.readings)
    places = grid.ground + 1 + len(controls.holders)
    is_outer = np.arange(places) < grid.free
    is_outer[sensed[:, 1]] = is_outer[admittance.varying["source"]] = False
    is_outer[np.flatnonzero(np.diff(admittance.varying_start))] = False
    outer, nodes = np.flatnonzero(is_outer), np.flatnonzero(~is_outer[: grid.free])

    held = sp.eye_array(grid.ground - grid.free, grid.ground, k=grid.free)
    square = sp.vstack([grid.admittance, held], "csr")
    order = np.r_[outer, nodes, grid.free : grid.ground]
    if (factors := factors_in_order(square, order)) is None:
        return None
    lower, upper = factors
    only_outer = sp.diags_array(is_outer[: grid.ground].astype(float))
    only_rest = sp.eye_array(grid.ground) - only_outer
    lower, upper = lower @ only_outer, only_outer @ upper
    pivot = np.where(is_outer[: grid.ground], upper.diagonal(), 1.0)
    reduced = fixed_terms_replaced(admittance, (only_rest @ (square - lower @ upper) @ only_rest)[: grid.free])

    links = np.vstack([dependencies(reduced), np.column_stack([owner[sensed[:, 0]], sensed[:, 1]])]).astype(int)
    between_nodes = np.searchsorted(nodes, links[np.isin(links, nodes).all(axis=1)])
    solved = np.r_[nodes[sparse_order(len(nodes), between_nodes)], grid.ground + 1 : places]
    slots = Slots(places, solved, links, spare=grid.ground)
    inwards, outwards = row_operations(lower, upper, pivot, order)
    return Core(
        nodes=nodes,
        admittance=with_slots(reduced, slots.of),
        controls=controls._replace(readings=with_slots(controls.readings, lambda row, at: slots.of(owner[row], at))),
        pattern=slots.pattern,
        slots=slots.count,
        outer=outer,
        inverse_pivot=1 / pivot[outer],
        inwards=inwards,
        outwards=outwards,
    )


@jit
def solve(
    loads: Loads,
    core: Core,
    inputs: Steps,
    orders: Orders,
    work: Workspace,
    has_start: bool,
    states: np.ndarray,
    converged: np.ndarray,
    at_sources: np.ndarray,
) -> None:
    """Fill one of `states` for each group of steps. Each starts from no load, unless it `has_start` there."""
    steps = np.empty(LANES, np.int64)
    for group in range(len(states)):
        take_steps(steps, group, len(converged))
        read_power(loads, inputs, steps, work.power)
        if not has_start:
            start_state(loads, read_column(inputs.source_scale, steps, 0)[0], 0, len(loads.start), states[group])
        error = iterate(loads, core, orders, steps, work, states[group], TOLERANCE_PU)
        drawn = drawn_at_sources(loads, work.power, states[group])
        for lane in range(LANES):
            converged[steps[lane]] = lane_of(error, lane) <= 1
            at_sources[steps[lane]] = lane_of(drawn, lane)


@part
def iterate(
    loads: Loads, core: Core, orders: Orders, steps: np.ndarray, work: Workspace, state: np.ndarray, tolerance_pu: float
) -> Lanes:
    """Improve `state` until it settles. Returns each lane's last changes, squared, as a share of the tolerance."""
    first, x = loads.ground + 1, work.mismatch
    holding = put_in_range(core.controls, orders, steps, first, state)
    is_linear = _all_fixed(orders, steps)
    error, pause = spread(np.inf), holding
    clear(x, 0, len(loads.start))
    for iteration in range(_MAX_ITERATIONS):
        draw_currents(loads, work.power, state, x)
        eliminate(core.inwards, x)
        for node in core.nodes:
            drawn, reaching = value_of(core.admittance, node, state), load(x, node)
            store(x, node, (drawn[0] - reaching[0], drawn[1] - reaching[1]))
        if iteration == 0 or not is_linear:
            _linearise(core, orders, steps, first, pause, state, work)
        substitute(core.pattern, work.blocks, x)

        change = tap_move = spread(0.0)
        for place in core.pattern.order:  # a lane that has converged stays as it is
            re, im = load(x, place)
            step = where_at_most(error, 1.0, 0.0, re), where_at_most(error, 1.0, 0.0, im)
            add(state, place, step, -1.0)
            change = change + dot(step, step)
            if place >= first and core.controls.holders[place - first]["is_tap"]:
                tap_move = tap_move + dot(step, step)
        change = change + _carry_outwards(loads, core, error, state, x)
        error = where_at_most(error, 1.0, error, change / (loads.free * tolerance_pu**2) + 2.0 * pause)
        pause = next_pause(tap_move, holding)
        if not any_above(error, 1.0):
            break
    return error


@inlined
def _all_fixed(orders: Orders, steps: np.ndarray) -> bool:
    fixed = True
    for step in steps:
        for device in range(orders.lowest.shape[1]):
            fixed &= orders.lowest[step, device] == orders.highest[step, device]
    return fixed


@inlined
def _linearise(
    core: Core, orders: Orders, steps: np.ndarray, first: int, pause: Lanes, state: np.ndarray, work: Workspace
) -> None:
    blocks = work.blocks
    clear(blocks, 2 * core.pattern.rows, 2 * core.slots)
    for place in core.pattern.order:
        store(blocks, 2 * place, zero())
        store(blocks, 2 * place + 1, zero())
    for node in core.nodes:
        add_row_blocks(core.admittance, node, state, blocks)
    assemble_controls(
        core.controls, orders, steps, first, pause, work.power, state, work.mismatch, blocks, work.by_input
    )
    factorise(core.pattern, blocks)


@inlined
def _carry_outwards(loads: Loads, core: Core, error: Lanes, state: np.ndarray, x: np.ndarray) -> Lanes:
    """Put the outer nodes' new voltages in `state`, and clear `x`. Returns the sum of their squared changes."""
    for node in core.nodes:
        store(x, node, load(state, node))
    for node in range(loads.free, loads.ground):
        store(x, node, load(state, node))
    eliminate(core.outwards, x)

    change = spread(0.0)
    for k, node in enumerate(core.outer):
        old, new = load(state, node), add_product(zero(), core.inverse_pivot[k], load(x, node))
        re, im = where_at_most(error, 1.0, old[0], new[0]), where_at_most(error, 1.0, old[1], new[1])
        store(state, node, (re, im))
        store(x, node, zero())
        step = re - old[0], im - old[1]
        change = change + dot(step, step)
    for node in core.nodes:
        store(x, node, zero())
    clear(x, loads.free, len(loads.start))
    return change
