"""Shares by price, for the rules that maximise a sum of concave functions of the limits.

Every cut has a *price*, which is zero unless the cut is full. A variable's *cost* is the prices weighted by its use of
the cuts, and it answers to that cost alone. The prices minimise a convex function, the problem's dual, whose slopes
are the room left in the cuts. Only cuts with a price enter Newton's equations, so the work follows those that bind.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from dms._jit import inlined, jit, jit_sums
from dms.cuts import Cuts

NO_CUT = -1

_KEYS_A_STEP = 2**32  # more than any feeder has constraints
_SETTLED = 1e-9  # of a cut's room, which the rules scale to about 1
_ROUNDS = 500  # and one for each cut, as cuts with no room may be filled one at a time; a few are usual
_TRIES = 200  # in a line search; a few are usual
_EXACT_SEARCH = 0.01 * _SETTLED  # the tolerance of a line search for one cut's price
_ROUGH_SEARCH = 1e-3  # that of a line search along a Newton step, as a share of the first residual
_STRIP = 64  # rows
_RIDGE = 1e-11  # keeps Newton's equations solvable where cuts are alike


class Response(NamedTuple):
    """How each variable, which lies from 0 to 1, answers to its cost.

    Under a sum of logarithms it is ``1 / cost``, and the arrays are not used. Else it is ``top - give × cost``.
    """

    is_logarithmic: bool
    top: np.ndarray
    give: np.ndarray


class LastPrices:
    """The prices of a rule's last answer, by step and constraint. Its next cuts are much the same."""

    def __init__(self) -> None:
        self._key, self._price = np.empty(0, int), np.empty(0)

    def guess(self, cuts: Cuts) -> np.ndarray:
        """A price for each cut. Of a constraint's cuts at one step, the first has it all."""
        price = np.zeros(len(cuts.step))
        if len(self._key) and len(price):
            keys, first = np.unique(_keys(cuts), return_index=True)
            place = np.searchsorted(keys, self._key).clip(max=len(keys) - 1)
            np.add.at(price, first[place], np.where(keys[place] == self._key, self._price, 0.0))
        return price

    def keep(self, cuts: Cuts, price: np.ndarray) -> None:
        """A step that has no cuts now keeps its earlier prices."""
        stays = ~np.isin(self._key // _KEYS_A_STEP, cuts.step)
        self._key = np.append(self._key[stays], _keys(cuts)[price > 0])
        self._price = np.append(self._price[stays], price[price > 0])


def _keys(cuts: Cuts) -> np.ndarray:
    return cuts.step * _KEYS_A_STEP + cuts.constraint


@jit
def settle(use: np.ndarray, room: np.ndarray, response: Response, price: np.ndarray, x: np.ndarray) -> bool:
    """Write the best `x` with ``use @ x <= room``, going on from a guess at each `price`. False if none settles."""
    left, cost, fall = np.empty(len(use)), np.zeros(len(x)), np.empty(len(x))
    for k in range(len(use)):
        if price[k] > 0:
            add_scaled(cost, price[k], use[k])
    for _ in range(_ROUNDS + len(use)):
        _respond(response, cost, 0.0, cost, x, fall)
        settled = True
        for k in range(len(use)):
            left[k] = room[k] - dot(use[k], x)
            settled &= left[k] >= -_SETTLED and (left[k] <= _SETTLED or price[k] == 0)
        if settled:
            return True
        for k in range(len(use)):
            if price[k] > 0:  # these are left to Newton
                left[k] = 0.0
        # The worst cut comes first, because its price relieves most of those along the same line.
        for _ in range(len(use)):
            worst = worst_cut(use, room, x, left, _SETTLED)
            if worst == NO_CUT:
                break
            price[worst] = _clearing_step(response, cost, use[worst], room[worst], np.inf, x, fall)
            add_scaled(cost, price[worst], use[worst])
            left[worst] = 0.0
        _newton_step(use, room, response, price, cost, x, fall)
    return False


@jit
def worst_cut(use: np.ndarray, room: np.ndarray, x: np.ndarray, left: np.ndarray, tolerance: float) -> int:
    """The cut that `x` breaks most, of those that had no room `left` when that was last worked out.

    Mending one cut mostly relieves the others. So `left` is renewed only where it could be the worst.
    """
    worst, least = NO_CUT, -tolerance
    for k in range(len(left)):
        if left[k] < least:
            left[k] = room[k] - dot(use[k], x)
            if left[k] < least:
                worst, least = k, left[k]
    return worst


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
    moving = np.array([np.uint64(j) for j in range(len(x)) if fall[j] > 0])
    root = np.array([np.sqrt(fall[j]) for j in moving])
    held, left, rows = np.empty(len(priced)), np.empty(len(priced)), np.empty((len(priced), len(moving)))
    for i, k in enumerate(priced):
        held[i], left[i] = price[k], room[k] - dot(use[k], x)
        for place in range(len(moving)):
            rows[i, place] = use[k, moving[place]] * root[place]
    change = _price_changes(_upper_products(rows), left, held)

    way, total = np.zeros(len(x)), 0.0
    for i, k in enumerate(priced):
        add_scaled(way, change[i], use[k])
        total += change[i] * room[k]
    length = _clearing_step(response, cost, way, total, 1.0, x, fall)
    for i, k in enumerate(priced):
        price[k] += length * change[i]
    add_scaled(cost, length, way)


@jit
def _upper_products(rows: np.ndarray) -> np.ndarray:
    """``rows @ rows.T``, in the upper triangle. Taken in strips, that is half the work."""
    products = np.empty((len(rows), len(rows)))
    for first in range(0, len(rows), _STRIP):
        strip = np.dot(rows[first : first + _STRIP], rows[first:].T)
        for i in range(len(strip)):
            target = products[first + i, first:]
            for j in range(len(target)):
                target[j] = strip[i, j]
    return products


@jit
def _price_changes(curvature: np.ndarray, left: np.ndarray, price: np.ndarray) -> np.ndarray:
    """The changes that leave no room in any cut, to first order. A price that reaches zero on the way stays there."""
    change, free = np.zeros(len(price)), list(range(len(price)))
    _factorise(curvature)
    while free:
        way = np.empty(len(free))  # downwards
        for i, k in enumerate(free):
            way[i] = left[k]
        _substitute(curvature, way)
        length, stopped = 1.0, -1
        for i, k in enumerate(free):
            if length * way[i] > price[k] + change[k]:
                length, stopped = (price[k] + change[k]) / way[i], i
        for i, k in enumerate(free):
            change[k] = -price[k] if i == stopped else max(change[k] - length * way[i], -price[k])
            left[k] *= 1 - length
        if stopped < 0:
            break
        _leave_out(curvature, len(free), stopped)
        free.pop(stopped)
    return change


@inlined
def _span(first: int, stop: int) -> range:
    """Unsigned, since Numba's check for a negative index keeps a loop from being vectorised."""
    return range(np.uint64(first), np.uint64(stop))


@jit_sums
def _factorise(matrix: np.ndarray) -> None:
    """Cholesky's U, with ``matrix + ridge = Uᵀ U``, in the upper triangle. `np.linalg` is slow to compile."""
    size = len(matrix)
    for i in range(size):
        matrix[i, i] += _RIDGE * (1 + matrix[i, i])
    for i in range(size):
        pivot = np.sqrt(max(matrix[i, i], _RIDGE))
        for j in _span(i + 1, size):
            matrix[i, j] /= pivot
        matrix[i, i] = pivot
        for row in range(i + 1, size):
            factor = matrix[i, row]
            for j in _span(row, size):
                matrix[row, j] -= factor * matrix[i, j]


@jit_sums
def _leave_out(upper: np.ndarray, size: int, gone: int) -> None:
    """Take one of `size` unknowns out of the factor. Rotations fold its row into the later rows, which move up."""
    row, one = upper[gone].copy(), np.uint64(1)
    for i in range(gone):
        for j in _span(gone + 1, size):
            upper[i, j - one] = upper[i, j]
    for i in range(gone + 1, size):
        length = np.sqrt(upper[i, i] ** 2 + row[i] ** 2)
        cos, sin = upper[i, i] / length, row[i] / length
        for j in _span(i, size):
            upper[i - 1, j - one] = cos * upper[i, j] + sin * row[j]
            row[j] = cos * row[j] - sin * upper[i, j]


@jit_sums
def _substitute(upper: np.ndarray, values: np.ndarray) -> None:
    """Solve ``Uᵀ U x = values`` in place, by forward and back substitution. U is the top left corner of `upper`."""
    size = len(values)
    for i in range(size):
        values[i] = known = values[i] / upper[i, i]
        for j in _span(i + 1, size):
            values[j] -= known * upper[i, j]
    for i in range(size - 1, -1, -1):
        rest = values[i]
        for j in _span(i + 1, size):
            rest -= upper[i, j] * values[j]
        values[i] = rest / upper[i, i]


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
