"""A compiled interior-point solver for a QP whose equalities each tie only neighbouring steps together.

    minimise  linear · x + quadratic · x²   with   rows x = target,   lower <= x <= upper

It is Mehrotra's predictor-corrector method. With the rows in order of time, its normal equations are
banded, so an iteration's work grows only in proportion to the horizon.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from microgrids._jit import inlined, jit, part

_MOST_ITERATIONS = 60
# These are in the problem's own units, in which its numbers are near one.
_FIRST_GAP = 0.1  # of each bound, at the start
_GAP, _RESIDUAL = 1e-12, 1e-10  # at the end
_PINNED = 1e-10  # bounds closer than this leave no interior
_RIDGE = 1e-9  # on the curvature in Newton's equations; it moves the steps, but not where they lead
_DUAL_RIDGE = 1e-12  # keeps the duals finite where the rows hold a variable on its bound
_PIVOT_FLOOR = 1e-14  # of a row's diagonal: what is left below this is rounding
_TO_BOUNDARY = 0.9995

_unsigned: Any = np.uint32  # indices, so that Numba need not check them for wrapping round
_STATE = np.dtype(
    [("unit", float), ("price", float), ("variables", int), ("entries", int), ("last_lower", float), ("last_free", int)]
)
_VARIABLE = np.dtype([("width", float), ("linear", float), ("quadratic", float), ("label", int)])
_ENTRY = np.dtype([("value", float), ("row", np.uint32), ("column", np.uint32)])
_PROFILE = np.dtype([("first", int), ("offset", int)])


class BandedQP(NamedTuple):
    """Written by `begin` and the `add_` functions. Variables are held less their lower bounds; pinned ones are not."""

    state: np.ndarray
    variables: np.ndarray
    entries: np.ndarray
    target: np.ndarray
    totals: np.ndarray  # for each label, the sum of the variables that have it


def empty_qp(variables: int, entries: int, rows: int, labels: int) -> BandedQP:
    tables = np.zeros(1, _STATE), np.empty(variables, _VARIABLE), np.empty(entries, _ENTRY)
    return BandedQP(*tables, np.zeros(rows), np.zeros(labels))


@part
def begin(qp: BandedQP, unit: float, price: float) -> None:
    """Start a problem whose variables are of about `unit`, and their costs of about `price`."""
    state = qp.state[0]
    state.unit, state.price, state.variables, state.entries = unit, price, 0, 0
    qp.target[:] = 0.0
    qp.totals[:] = 0.0


@part
def add_variable(qp: BandedQP, label: int, lower: float, upper: float, linear: float, quadratic: float) -> None:
    state = qp.state[0]
    new = qp.variables[state.variables]
    new.width, new.label = (upper - lower) / state.unit, label
    new.linear, new.quadratic = (linear + 2 * quadratic * lower) / state.price, quadratic * state.unit / state.price
    qp.totals[label] += lower
    state.last_lower, state.last_free = lower, new.width > _PINNED
    state.variables += state.last_free


@part
def add_entry(qp: BandedQP, row: int, value: float) -> None:
    """Put the variable last added into a row."""
    state = qp.state[0]
    qp.target[row] -= value * state.last_lower
    new = qp.entries[state.entries]
    new.row, new.column, new.value = row, state.variables - 1, value
    state.entries += state.last_free


@jit
def solve_banded(qp: BandedQP) -> bool:
    """Add the minimiser to `qp.totals`. Returns whether it was found."""
    state = qp.state[0]
    size, variables, entries = state.variables, qp.variables, qp.entries[: state.entries]
    height = _keep_used_rows(entries, qp.target, state.unit, np.zeros(len(qp.target), np.int64))
    if height < 0:
        return False
    target, profile = qp.target[:height], np.empty(height, _PROFILE)
    terms = np.empty(_find_profile(entries, profile), _ENTRY)
    normal = np.empty(_find_terms(entries, profile, terms))

    # Each variable has two slacks, x and then width - x, and each slack has a dual.
    by_slack, by_variable, by_row = np.empty((6, 2 * size)), np.empty((3, size)), np.empty((3, height))
    slack, dual, d_slack, d_dual = by_slack[0], by_slack[1], by_slack[2], by_slack[3]
    per_slack, aim = by_slack[4], by_slack[5]  # `aim` is what slack × dual should become, over the slack
    curvature, weight, gradient = by_variable[0], by_variable[1], by_variable[2]  # less the rows' duals
    residual, d_row_dual, per_pivot = by_row[0], by_row[1], by_row[2]
    for j in range(size):  # the middle of the box, with duals that leave no dual residual
        slack[j] = slack[size + j] = middle = variables[j].width / 2
        curvature[j] = 2 * variables[j].quadratic
        gradient[j] = variables[j].linear + curvature[j] * middle
        dual[j] = max(gradient[j], 0.0) + _FIRST_GAP / middle
        dual[size + j] = dual[j] - gradient[j]

    for _ in range(_MOST_ITERATIONS):
        gap = _dot(slack, dual)
        _subtract_rows(target, entries, slack, residual)
        if gap < _GAP and _is_feasible(residual, gradient, dual, variables):
            for j in range(size):
                qp.totals[variables[j].label] += slack[j] * state.unit
            return True
        _weigh(slack, dual, curvature, per_slack, weight)
        _factorise(terms, profile, weight, normal, per_pivot)

        aim[:] = 0.0
        reach = 0.0
        for predicting in (True, False):
            _move_freely(aim, gradient, weight, d_slack)
            _subtract_rows(residual, entries, d_slack, d_row_dual)
            _substitute(profile, normal, per_pivot, d_row_dual)
            for k in range(len(entries)):
                column = entries[k].column
                d_slack[column] += weight[column] * entries[k].value * d_row_dual[entries[k].row]
            reach = _complete_step(per_slack, dual, aim, d_slack, d_dual)
            if predicting:
                # Along this step each slack × dual falls in proportion, but for the product of their changes.
                left = max(1 - reach + reach * reach * _dot(d_slack, d_dual) / gap, 0.0)
                centre = left * left * left * gap / len(slack)
                for j in range(len(slack)):
                    aim[j] = (centre - d_slack[j] * d_dual[j]) * per_slack[j]

        for j in range(len(slack)):
            slack[j] += reach * d_slack[j]
            dual[j] += reach * d_dual[j]
        for j in range(size):
            gradient[j] += reach * curvature[j] * d_slack[j]
        for k in range(len(entries)):
            gradient[entries[k].column] -= reach * entries[k].value * d_row_dual[entries[k].row]
    return False


@part
def _keep_used_rows(entries: np.ndarray, target: np.ndarray, unit: float, number: np.ndarray) -> int:
    """Renumber the rows that have entries, and return how many they are; -1 if one with none is not met."""
    for k in range(len(entries)):
        number[entries[k].row] = 1
    height = 0
    for row in range(len(target)):
        if number[row]:
            number[row], target[height] = height, target[row] / unit
            height += 1
        elif not abs(target[row]) <= 10 * _PINNED * unit:
            return -1
    for k in range(len(entries)):
        entries[k].row = number[entries[k].row]
    return height


@part
def _find_profile(entries: np.ndarray, profile: np.ndarray) -> int:
    """Find each row's first column in the normal equations. Returns the number of terms that make those up."""
    for i in range(len(profile)):
        profile[i].first = i
    terms = 0
    for k in range(len(entries)):
        other = k
        while other >= 0 and entries[other].column == entries[k].column:
            later = profile[max(entries[k].row, entries[other].row)]
            later.first = min(later.first, np.int64(min(entries[k].row, entries[other].row)))
            other, terms = other - 1, terms + 1
    return terms


@part
def _find_terms(entries: np.ndarray, profile: np.ndarray, terms: np.ndarray) -> int:
    """Lay the normal equations out, with (i, j) at row i's offset + j, and return their size.

    A term adds its value, times the weight of its column, at the place that its `row` gives.
    """
    stored = count = 0
    for i in range(len(profile)):
        profile[i].offset = stored - profile[i].first
        stored += i + 1 - profile[i].first
    for k in range(len(entries)):
        other = k
        while other >= 0 and entries[other].column == entries[k].column:
            rows = entries[k].row, entries[other].row
            terms[count].row = profile[max(rows[0], rows[1])].offset + min(rows[0], rows[1])
            terms[count].column, terms[count].value = entries[k].column, entries[k].value * entries[other].value
            other, count = other - 1, count + 1
    return stored


@part
def _dot(first: np.ndarray, second: np.ndarray) -> float:
    """Of two arrays of even length."""
    even = odd = 0.0
    for j in range(len(first) // 2):
        even += first[2 * j] * second[2 * j]
        odd += first[2 * j + 1] * second[2 * j + 1]
    return even + odd


@part
def _subtract_rows(target: np.ndarray, entries: np.ndarray, x: np.ndarray, out: np.ndarray) -> None:
    for i in range(len(target)):
        out[i] = target[i]
    for k in range(len(entries)):
        out[entries[k].row] -= entries[k].value * x[entries[k].column]


@inlined
def _is_feasible(residual: np.ndarray, gradient: np.ndarray, dual: np.ndarray, variables: np.ndarray) -> bool:
    feasible = True
    for i in range(len(residual)):
        feasible &= abs(residual[i]) < _RESIDUAL
    for j in range(len(gradient)):
        low, high = dual[j], dual[len(gradient) + j]
        feasible &= abs(gradient[j] - low + high) < _RESIDUAL * (1 + abs(variables[j].linear) + low + high)
    return feasible


@inlined
def _weigh(
    slack: np.ndarray, dual: np.ndarray, curvature: np.ndarray, per_slack: np.ndarray, weight: np.ndarray
) -> None:
    """A variable's weight is the inverse of its curvature, with that of the barriers at its bounds."""
    for j in range(len(slack)):
        per_slack[j] = 1 / slack[j]
    high_dual, per_room = dual[len(weight) :], per_slack[len(weight) :]
    for j in range(len(weight)):
        weight[j] = 1 / (curvature[j] + dual[j] * per_slack[j] + high_dual[j] * per_room[j] + _RIDGE)


@inlined
def _move_freely(aim: np.ndarray, gradient: np.ndarray, weight: np.ndarray, d_slack: np.ndarray) -> None:
    """The Newton step of each variable if there were no rows."""
    high_aim = aim[len(weight) :]
    for j in range(len(weight)):
        d_slack[j] = weight[j] * (aim[j] - high_aim[j] - gradient[j])


@inlined
def _complete_step(
    per_slack: np.ndarray, dual: np.ndarray, aim: np.ndarray, d_slack: np.ndarray, d_dual: np.ndarray
) -> float:
    """From the change of x, find the other changes. Returns the share of the step that keeps all above zero."""
    d_room = d_slack[len(dual) // 2 :]
    for j in range(len(d_room)):
        d_room[j] = -d_slack[j]
    for j in range(len(dual)):
        d_dual[j] = aim[j] - dual[j] * (1 + d_slack[j] * per_slack[j])
    fall = _TO_BOUNDARY  # the largest, as a share of what falls
    for j in range(len(dual)):
        if -d_slack[j] * per_slack[j] > fall or -d_dual[j] > fall * dual[j]:
            fall = max(-d_slack[j] * per_slack[j], -d_dual[j] / dual[j])
    return _TO_BOUNDARY / fall


@inlined
def _factorise(
    terms: np.ndarray, profile: np.ndarray, weight: np.ndarray, normal: np.ndarray, per_pivot: np.ndarray
) -> None:
    """Form the normal equations, and leave L of their L D Lᵀ in their place."""
    normal[:] = 0.0
    for k in range(len(terms)):
        normal[terms[k].row] += terms[k].value * weight[terms[k].column]
    for i in range(len(profile)):
        own, first = profile[i].offset, profile[i].first
        j = first + 1
        while j < i:
            other, entry = profile[_unsigned(j)], normal[_unsigned(own + j)]
            k = max(first, other.first)
            while k < j:
                entry -= normal[_unsigned(own + k)] * normal[_unsigned(other.offset + k)]
                k += 1
            normal[_unsigned(own + j)] = entry
            j += 1
        diagonal = pivot = normal[_unsigned(own + i)]
        j = first
        while j < i:
            entry = normal[_unsigned(own + j)]
            normal[_unsigned(own + j)] = factor = entry * per_pivot[_unsigned(j)]
            pivot -= entry * factor
            j += 1
        per_pivot[i] = 1 / (max(pivot, _PIVOT_FLOOR * diagonal) + _DUAL_RIDGE)


@inlined
def _substitute(profile: np.ndarray, factor: np.ndarray, per_pivot: np.ndarray, y: np.ndarray) -> None:
    """Solve the factorised equations in place."""
    for i in range(len(y)):
        own, value = profile[i].offset, y[i]
        for j in range(profile[i].first, i):
            value -= factor[_unsigned(own + j)] * y[_unsigned(j)]
        y[i] = value
    for i in range(len(y)):
        y[i] *= per_pivot[i]
    for i in range(len(y) - 1, -1, -1):
        row, value = profile[_unsigned(i)], y[_unsigned(i)]
        for j in range(row.first, i):
            y[_unsigned(j)] -= factor[_unsigned(row.offset + j)] * value
