"""Shares by price, for the rules that maximise a sum of concave functions of the limits.

Every cut has a *price*, which is zero unless the cut is full. A variable's *cost* is the prices weighted by its use of
the cuts, and it answers to that cost alone. The prices minimise a convex function, the problem's dual, whose slopes
are the room left in the cuts. Only cuts with a price enter Newton's equations, so the work follows those that bind.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from dms._jit import jit, jit_sums

_SETTLED = 1e-9  # of a cut's room, which the rules scale to about 1
_ROUNDS = 500  # a few are usual
_TRIES = 200  # in a line search; a few are usual
_EXACT_SEARCH = 0.01 * _SETTLED  # the tolerance of a line search for one cut's price
_ROUGH_SEARCH = 1e-3  # that of a line search along a Newton step, as a share of the first residual
_RIDGE = 1e-11  # keeps Newton's equations solvable where cuts are alike


class Response(NamedTuple):
    """How each variable, which lies from 0 to 1, answers to its cost.

    Under a sum of logarithms it is ``1 / cost``, and the arrays are not used. Else it is ``top - give × cost``.
    """

    is_logarithmic: bool
    top: np.ndarray
    give: np.ndarray


@jit
def settle(use: np.ndarray, room: np.ndarray, response: Response, x: np.ndarray) -> bool:
    """Write the best `x` with ``use @ x <= room``. Returns whether the prices settled."""
    price, left = np.zeros(len(use)), np.empty(len(use))
    cost, fall = np.zeros(len(x)), np.empty(len(x))
    for _ in range(_ROUNDS):
        _respond(response, cost, 0.0, cost, x, fall)
        settled = True
        for k in range(len(use)):
            left[k] = room[k] - dot(use[k], x)
            settled &= left[k] >= -_SETTLED and (left[k] <= _SETTLED or price[k] == 0)
        if settled:
            return True
        # The worst cut comes first, because its price relieves most of those along the same line.
        for _ in range(len(use)):
            k = int(left.argmin())
            if left[k] >= -_SETTLED:
                break
            left[k] = 0.0
            if price[k] == 0 and dot(use[k], x) > room[k] + _SETTLED:  # those with a price are left to Newton
                rise = _clearing_step(response, cost, use[k], room[k], np.inf, x, fall)
                price[k] += rise
                add_scaled(cost, rise, use[k])
        _newton_step(use, room, response, price, cost, x, fall)
    return False


@jit
def _clearing_step(
    response: Response, cost: np.ndarray, way: np.ndarray, room: float, longest: float, x: np.ndarray, fall: np.ndarray
) -> float:
    """How far the costs must move along `way`, up to `longest`, until ``way · x`` falls to `room`.

    That is the dual's lowest point on the line. It is found by Newton's method inside a bracket, and `x` is left there.
    """
    low, high = 0.0, longest
    if longest == np.inf:
        step, tolerance = 0.0, _EXACT_SEARCH
    else:
        step, tolerance = longest, _ROUGH_SEARCH * abs(dot(way, x) - room)
    for _ in range(_TRIES):
        steepness = _respond(response, cost, step, way, x, fall)
        over = dot(way, x) - room
        if abs(over) <= tolerance or (over > 0 and step == longest):
            break
        low, high = (step, high) if over > 0 else (low, step)
        step += over / steepness if steepness > 0 else np.inf
        if not low < step < high:
            step = (low + high) / 2 if high < np.inf else 2 * low + 1
    return step


@jit
def _newton_step(
    use: np.ndarray,
    room: np.ndarray,
    response: Response,
    price: np.ndarray,
    cost: np.ndarray,
    x: np.ndarray,
    fall: np.ndarray,
) -> None:
    """Move the prices that are above zero towards those that fill their cuts, as far as the dual falls."""
    priced = [k for k in range(len(price)) if price[k] > 0]
    moving = [j for j in range(len(x)) if fall[j] > 0]
    held, left, rows = np.empty(len(priced)), np.empty(len(priced)), np.empty((len(priced), len(moving)))
    for i, k in enumerate(priced):
        held[i], left[i] = price[k], room[k] - dot(use[k], x)
        for place, j in enumerate(moving):
            rows[i, place] = use[k, j] * np.sqrt(fall[j])
    change = _price_changes(np.dot(rows, rows.T), left, held)

    way, total = np.zeros(len(x)), 0.0
    for i, k in enumerate(priced):
        add_scaled(way, change[i], use[k])
        total += change[i] * room[k]
    length = _clearing_step(response, cost, way, total, 1.0, x, fall)
    for i, k in enumerate(priced):
        price[k] += length * change[i]
    add_scaled(cost, length, way)


@jit
def _price_changes(curvature: np.ndarray, left: np.ndarray, price: np.ndarray) -> np.ndarray:
    """The changes that leave no room in any cut, to first order. A price that reaches zero on the way stays there."""
    count, change = len(price), np.zeros(len(price))
    _factorise(curvature)
    for _ in range(count):
        way = _substitute(curvature, left.copy())  # downwards
        length, stopped = 1.0, -1
        for i in range(count):
            if length * way[i] > price[i] + change[i]:
                length, stopped = (price[i] + change[i]) / way[i], i
        for i in range(count):
            change[i] = -price[i] if i == stopped else max(change[i] - length * way[i], -price[i])
            left[i] *= 1 - length
        if stopped < 0:
            break
        _leave_out(curvature, stopped)
        left[stopped] = 0.0
    return change


@jit
def _factorise(matrix: np.ndarray) -> None:
    """Cholesky's U, with ``matrix + ridge = Uᵀ U``, in the upper triangle. `np.linalg` is slow to compile."""
    for i in range(len(matrix)):
        matrix[i, i] += _RIDGE * (1 + matrix[i, i])
    for i in range(len(matrix)):
        pivot = np.sqrt(max(matrix[i, i], _RIDGE))
        for j in range(i + 1, len(matrix)):
            matrix[i, j] /= pivot
        matrix[i, i] = pivot
        for row in range(i + 1, len(matrix)):
            add_scaled(matrix[row, row:], -matrix[i, row], matrix[i, row:])


@jit
def _leave_out(upper: np.ndarray, gone: int) -> None:
    """Make one unknown's equation ``x = 0``. Rotations fold its row of the factor into the later rows."""
    row = upper[gone]
    for i in range(gone + 1, len(upper)):
        length = np.hypot(upper[i, i], row[i])
        cos, sin = upper[i, i] / length, row[i] / length
        for j in range(i, len(upper)):
            upper[i, j], row[j] = cos * upper[i, j] + sin * row[j], cos * row[j] - sin * upper[i, j]
    for i in range(len(upper)):
        upper[i, gone] = row[i] = 0.0
    row[gone] = 1.0


@jit
def _substitute(upper: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Solve ``Uᵀ U x = values`` in place, by forward and back substitution."""
    for i in range(len(values)):
        values[i] /= upper[i, i]
        add_scaled(values[i + 1 :], -values[i], upper[i, i + 1 :])
    for i in range(len(values) - 1, -1, -1):
        values[i] = (values[i] - dot(upper[i, i + 1 :], values[i + 1 :])) / upper[i, i]
    return values


@jit_sums
def _respond(
    response: Response, cost: np.ndarray, step: float, way: np.ndarray, x: np.ndarray, fall: np.ndarray
) -> float:
    """Write `x` at ``cost + step × way``, and how fast it falls with its cost. Returns how fast ``way · x`` falls."""
    steepness = 0.0
    for j in range(len(x)):
        raised = cost[j] + step * way[j]
        if response.is_logarithmic:
            x[j] = 1 / max(raised, 1.0)
            fall[j] = x[j] ** 2 if raised >= 1 else 0.0
        else:
            free = response.top[j] - response.give[j] * raised
            x[j] = min(max(free, 0.0), 1.0)
            fall[j] = response.give[j] if x[j] == free else 0.0
        steepness += fall[j] * way[j] ** 2
    return steepness


@jit_sums
def dot(first: np.ndarray, second: np.ndarray) -> float:
    total = 0.0
    for j in range(len(first)):
        total += first[j] * second[j]
    return total


@jit
def add_scaled(values: np.ndarray, factor: float, more: np.ndarray) -> None:
    for j in range(len(values)):
        values[j] += factor * more[j]
