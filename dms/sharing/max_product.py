"""Proportionally fair shares: the limits with the largest product, and so the largest sum of logarithms.

Every cut has a *price*, which is zero unless the cut is full. A limit is one over the price of what it
uses, up to its cap, so a site gives way in proportion to its impact on the constraints that bind.
The prices minimise a convex function, the problem's dual, whose slopes are the room left in the cuts.

Each step is solved in units that suit any feeder: a cut's room is 1, and so is the most that a limit
could be if it were alone.
"""

from __future__ import annotations

import numpy as np

from dms._jit import jit, jit_sums
from dms.cuts import Cuts

_SETTLED = 1e-9  # of a cut's room
_ROUNDS = 200  # a few are usual
_HALVINGS = 60  # as many as a float can tell apart
_RIDGE = 1e-12  # keeps Newton's equations solvable where cuts are alike


def max_product(cuts: Cuts, cap_kw: np.ndarray) -> np.ndarray:
    """The boxes (steps, 2n) with the largest sum of logarithms, up to `cap_kw`.

    A limit whose cap is zero, or that weighs on a cut with no room, is zero and is left out of the sum.
    """
    box = np.array(cap_kw, dtype=float, order="C")
    if not _share_steps(cuts.starts(len(box)), cuts.use, cuts.room, box):
        raise RuntimeError('the shares by impact did not settle; share = "equal" needs no such search')
    return box


@jit
def _share_steps(starts: np.ndarray, use: np.ndarray, room: np.ndarray, box: np.ndarray) -> bool:
    """Lower each box from its caps to its shares. Returns whether all of them settled."""
    limits = box.shape[1]
    for t in range(len(box)):
        first, cuts = starts[t], starts[t + 1] - starts[t]
        for k in range(first, first + cuts):
            for j in range(limits):
                if use[k, j] * box[t, j] > room[k]:
                    box[t, j] = room[k] / use[k, j]
        scaled = np.zeros((cuts, limits))
        for k in range(cuts):
            if room[first + k] > 0:
                for j in range(limits):
                    scaled[k, j] = use[first + k, j] * box[t, j] / room[first + k]
        if cuts and not _share(scaled, box[t]):
            return False
    return True


@jit
def _share(use: np.ndarray, box: np.ndarray) -> bool:
    """Price each overfull cut alone, then correct all prices together, until only full cuts have one."""
    price, left = np.zeros(len(use)), np.empty(len(use))
    cost = np.zeros(len(box))  # of each limit: the prices, weighted by its use
    for _ in range(_ROUNDS):
        settled = True
        for k in range(len(use)):
            left[k] = 1 - _taken(use[k], cost, 0.0)[0]
            settled &= left[k] >= -_SETTLED and (left[k] <= _SETTLED or price[k] == 0)
        if settled:
            for j in range(len(box)):
                box[j] /= max(cost[j], 1.0)
            return True
        # The worst cut comes first, because its price relieves most of those along the same line.
        for _ in range(len(use)):
            k = int(left.argmin())
            if left[k] >= -_SETTLED:
                break
            left[k] = 0.0
            rise = _clearing_rise(use[k], cost)
            price[k] += rise
            _add(cost, rise, use[k])
        _newton_step(use, price, cost)
    return False


@jit
def _clearing_rise(use: np.ndarray, cost: np.ndarray) -> float:
    """The least rise in one cut's price at which the limits fit in it: Newton's method, inside a bracket."""
    rise, low, high = 0.0, 0.0, float(len(use))  # no limit takes more of a cut than one over its price
    for _ in range(_HALVINGS):
        taken, fall = _taken(use, cost, rise)
        if taken <= 1 + _SETTLED and (rise == 0 or taken >= 1 - _SETTLED):
            break
        low, high = (rise, high) if taken > 1 else (low, rise)
        rise += taken * (taken - 1) / fall  # for 1 / taken, which is nearly straight
        if not low < rise < high:
            rise = (low + high) / 2
    return rise


@jit
def _newton_step(use: np.ndarray, price: np.ndarray, cost: np.ndarray) -> None:
    """Move the prices that are above zero towards those that fill their cuts, as far as the dual falls."""
    priced = [k for k in range(len(price)) if price[k] > 0]
    count, limits = len(priced), len(cost)
    held, left, response = np.empty(count), np.empty(count), np.empty((count, limits))
    for i, k in enumerate(priced):
        held[i], left[i] = price[k], 1 - _taken(use[k], cost, 0.0)[0]
        for j in range(limits):
            response[i, j] = use[k, j] / cost[j] if cost[j] > 1 else 0.0
    change = _price_changes(response, left, held)

    cost_change, total = np.zeros(limits), 0.0
    for i, k in enumerate(priced):
        _add(cost_change, change[i], use[k])
        total += change[i]
    length = 1.0
    for _ in range(_HALVINGS):
        # The dual is convex, so it has fallen if its slopes halfway and at the end sum to no more than zero.
        if _taken(cost_change, cost, length / 2)[0] + _taken(cost_change, cost, length)[0] >= 2 * total:
            for i, k in enumerate(priced):
                price[k] += length * change[i]
            _add(cost, length, cost_change)
            return
        length /= 2


@jit
def _price_changes(response: np.ndarray, left: np.ndarray, price: np.ndarray) -> np.ndarray:
    """The changes that leave no room in any cut, to first order. A price that reaches zero on the way stays there."""
    count = len(price)
    curvature = np.empty((count, count))
    for a in range(count):
        for b in range(a + 1):
            curvature[a, b] = curvature[b, a] = _dot(response[a], response[b])
        curvature[a, a] += _RIDGE
    change = np.zeros(count)
    for _ in range(count):
        way = _solve(curvature.copy(), left.copy())  # downwards
        length, stopped = 1.0, -1
        for i in range(count):
            if length * way[i] > price[i] + change[i]:
                length, stopped = (price[i] + change[i]) / way[i], i
        for i in range(count):
            change[i] = -price[i] if i == stopped else max(change[i] - length * way[i], -price[i])
            left[i] *= 1 - length
        if stopped < 0:
            break
        for i in range(count):
            curvature[i, stopped] = curvature[stopped, i] = 0.0
        curvature[stopped, stopped], left[stopped] = 1.0, 0.0
    return change


@jit
def _solve(matrix: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Gaussian elimination of a positive definite system, in place. `np.linalg.solve` is slow to compile."""
    for i in range(len(values)):
        matrix[i, i] = max(matrix[i, i], _RIDGE)
        for row in range(i + 1, len(values)):
            factor = -matrix[row, i] / matrix[i, i]
            _add(matrix[row], factor, matrix[i])
            values[row] += factor * values[i]
    for i in range(len(values) - 1, -1, -1):
        for later in range(i + 1, len(values)):
            values[i] -= matrix[i, later] * values[later]
        values[i] /= matrix[i, i]
    return values


@jit_sums
def _taken(use: np.ndarray, cost: np.ndarray, rise: float) -> tuple[float, float]:
    """What the limits take of a cut once its price is `rise` higher, and how fast that then falls."""
    taken = fall = 0.0
    for j in range(len(use)):
        raised = cost[j] + rise * use[j]
        part = use[j] / (raised if raised > 1 else 1.0)
        taken += part
        fall += part * part if raised > 1 else 0.0
    return taken, fall


@jit_sums
def _dot(first: np.ndarray, second: np.ndarray) -> float:
    total = 0.0
    for j in range(len(first)):
        total += first[j] * second[j]
    return total


@jit
def _add(values: np.ndarray, factor: float, more: np.ndarray) -> None:
    for j in range(len(values)):
        values[j] += factor * more[j]
