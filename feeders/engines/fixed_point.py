"""Power flow by fixed-point iteration on one sparse factorisation, for circuits in which nothing is controlled.

The free nodes obey ``V = V0 - Y⁻¹ I(V)``, where V0 is the no-load voltage and I what the terminals draw. Y never
changes, so each iteration is two sparse triangular solves. Every step starts from V0 and stops by its own error.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import SuperLU, splu

from feeders._jit import inlined, jit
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
from feeders.engines.sums import records
from feeders.engines.terminals import (
    SHARE,
    Loads,
    Steps,
    current_of,
    drawn_at_sources,
    factors,
    read_power,
    start_state,
    voltage_across,
)

_BALANCED_TOLERANCE_PU = 1e-10
_UNBALANCED_TOLERANCE_PU = 1e-9  # an unearthed winding floats, with rounding noise near that
_MAX_ITERATIONS = 100


class Factors(NamedTuple):
    """``Y = L U``, as row operations."""

    elimination: np.ndarray  # turns currents into Y⁻¹ times them, but for the pivots
    inverse_pivot: np.ndarray
    no_load: np.ndarray
    tolerance: float  # on the sum of the squared changes


def factorise(grid: Grid) -> Factors | None:
    """None if the admittance alone has no factors in the grid's order, as when only loads reach a node."""
    tolerance_pu = _BALANCED_TOLERANCE_PU if grid.circuit.balanced else _UNBALANCED_TOLERANCE_PU
    tolerance = grid.free * tolerance_pu**2
    if not grid.free:
        return Factors(np.empty(0, SHARE), np.empty(0, complex), np.empty(0, complex), tolerance)
    if (lu := _unpivoted(grid.admittance[:, : grid.free])) is None:
        return None
    order = np.arange(grid.free)
    lower, upper = _in_places(lu, order)
    no_load = grid.voltages_under(lu, grid.admittance)[: grid.free]
    elimination = np.concatenate(row_operations(lower, upper, upper.diagonal(), order))
    return Factors(elimination, 1 / upper.diagonal(), no_load, tolerance)


def factors_in_order(matrix: sp.csr_array, order: np.ndarray) -> tuple[sp.csr_array, sp.csr_array] | None:
    """L and U from eliminating the rows in this `order`, numbered as `matrix` is. None if there are none."""
    lu = _unpivoted(matrix[order][:, order])
    return None if lu is None else _in_places(lu, order)


def row_operations(
    lower: sp.csr_array, upper: sp.csr_array, pivot: np.ndarray, order: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Forward and back substitution. Dividing U's columns by their pivots leaves each row's scaling for the end."""
    forward = sp.tril(lower[order][:, order], -1, format="csr").tocoo()
    back = sp.triu((upper @ sp.diags_array(1 / pivot))[order][:, order], 1, format="csr").tocoo()
    inwards, outwards = (
        records(SHARE, target=order[part.row], source=order[part.col], factor=-part.data) for part in (forward, back)
    )
    return inwards, outwards[::-1].copy()


def _unpivoted(matrix: sp.csr_array) -> SuperLU | None:
    try:
        lu = splu(matrix.tocsc(), "NATURAL", 0.0, options={"SymmetricMode": True})
    except RuntimeError:
        return None
    return lu if (lu.perm_r == lu.perm_c).all() else None


def _in_places(lu: SuperLU, order: np.ndarray) -> tuple[sp.csr_array, sp.csr_array]:
    """SuperLU may swap rows that do not depend on each other, which changes no factor."""
    row = lu.perm_c[np.argsort(order)]
    lower, upper = (sp.csr_array(factor)[row][:, row] for factor in (lu.L, lu.U))
    lower.eliminate_zeros()
    upper.eliminate_zeros()
    return lower, upper


@jit
def solve(
    loads: Loads,
    lu: Factors,
    inputs: Steps,
    power: np.ndarray,
    scratch: np.ndarray,
    states: np.ndarray,
    converged: np.ndarray,
    at_sources: np.ndarray,
) -> None:
    """Fill one of `states` for each group of steps."""
    steps = np.empty(LANES, np.int64)
    for group in range(len(states)):
        take_steps(steps, group, len(converged))
        read_power(loads, inputs, steps, power)
        error = _iterate(loads, lu, read_column(inputs.source_scale, steps, 0)[0], power, states[group], scratch)
        drawn = drawn_at_sources(loads, power, states[group])
        for lane in range(LANES):
            converged[steps[lane]] = lane_of(error, lane) <= lu.tolerance
            at_sources[steps[lane]] = lane_of(drawn, lane)


@inlined
def _iterate(loads: Loads, lu: Factors, scale: Lanes, power: np.ndarray, v: np.ndarray, x: np.ndarray) -> Lanes:
    """Leave the voltages in `v`, and return each lane's last change."""
    start_state(loads, scale, 0, len(loads.start), v)
    clear(x, 0, len(loads.start))
    error = spread(np.inf)
    for _ in range(_MAX_ITERATIONS):
        draw_currents(loads, power, v, x)
        eliminate(lu.elimination, x)
        change = spread(0.0)
        for row in range(loads.free):  # V = V0 + Y⁻¹ x, but a lane that has converged stays as it is
            no_load = lu.no_load[row].real * scale, lu.no_load[row].imag * scale
            old, new = load(v, row), add_product(no_load, lu.inverse_pivot[row], load(x, row))
            re = where_at_most(error, lu.tolerance, old[0], new[0])
            im = where_at_most(error, lu.tolerance, old[1], new[1])
            store(v, row, (re, im))
            store(x, row, zero())
            step = re - old[0], im - old[1]
            change = change + dot(step, step)
        error = change
        if not any_above(error, lu.tolerance):
            break
    return error


@inlined
def draw_currents(loads: Loads, power: np.ndarray, v: np.ndarray, x: np.ndarray) -> None:
    """Take from `x` the currents that the terminals draw at the voltages `v`."""
    for k in range(len(loads.terminals)):
        terminal, (p, q) = loads.terminals[k], load(power, k)
        voltage, squared = voltage_across(terminal, v)
        factor = factors(loads, terminal, squared, power)[0]
        current = current_of((p * factor[0], q * factor[1]), voltage, 1.0 / squared)
        add(x, terminal["first"], current, -1.0)
        if terminal["second"] != loads.ground:
            add(x, terminal["second"], current, 1.0)


@inlined
def eliminate(operations: np.ndarray, x: np.ndarray) -> None:
    for k in range(len(operations)):
        term = operations[k]
        store(x, term["target"], add_product(load(x, term["target"]), term["factor"], load(x, term["source"])))
