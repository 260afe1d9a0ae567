"""The shares that count relief themselves: the least squares of what is cut, and the largest sum of limits.

Each limit is two variables: its sure part, which counts with its relief, and the rest. The sure part costs less in
every cut and is worth no less, so it is filled first.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from dms._jit import jit
from dms.cuts import Cuts
from dms.sharing.prices import LastPrices, Response, settle
from dms.sharing.simplex import maximise

_NEGLIGIBLE = 1e-9  # in pu, or as a share of a rating
_AT_BOUND = 1e-7  # of a limit's cap
_ROUNDING = 1e-6  # of the largest use of a cut


class _Programme(NamedTuple):
    """``matrix @ x <= room`` and ``0 <= x <= 1``. Each x is a share of its `size_kw`, and each row's largest is 1."""

    matrix: np.ndarray
    room: np.ndarray
    limit: np.ndarray  # of each x: its place in the box
    size_kw: np.ndarray
    before_kw: np.ndarray  # the part of its limit that is filled before it


class LeastSquares:
    """A `Share`: the boxes (steps, 2n) with the least ``Σ (cap - limit)² / cap``.

    Each site gives up a share of its cap that is in proportion to its effect on the constraints that bind.

    It starts from its last prices, so it is quickest if each use has an instance of its own.
    """

    def __init__(self) -> None:
        self._last = LastPrices()

    def __call__(self, cuts: Cuts, cap_kw: np.ndarray, sure_kw: np.ndarray) -> np.ndarray:
        box, price = cap_kw.copy(), self._last.guess(cuts)
        for t, rows, programme in _programmes(cuts, cap_kw, sure_kw):
            box[t] = _box(programme, _least_squares(programme, cap_kw[t], price[rows]), cap_kw[t])
        self._last.keep(cuts, price)
        return box


def max_total(cuts: Cuts, cap_kw: np.ndarray, sure_kw: np.ndarray) -> np.ndarray:
    """The boxes with the most import plus export. Sites far from the source may get nothing."""
    box = cap_kw.copy()
    for t, _, programme in _programmes(cuts, cap_kw, sure_kw):
        box[t] = _box(programme, _largest_sum(programme), cap_kw[t])
    return box


def _programmes(cuts: Cuts, cap_kw: np.ndarray, sure_kw: np.ndarray) -> Iterator[tuple[int, slice, _Programme]]:
    """Each step whose caps break a cut, with the rows of its cuts."""
    starts = cuts.starts(len(cap_kw))
    for t in np.unique(cuts.step[cuts.net(cap_kw, sure_kw) > cuts.room + _NEGLIGIBLE]):
        rows = slice(starts[t], starts[t + 1])
        yield t, rows, _programme(cuts.use[rows], cuts.room[rows], cap_kw[t], sure_kw[t])


def _least_squares(programme: _Programme, cap_kw: np.ndarray, price: np.ndarray) -> np.ndarray:
    size_kw, own_cap_kw = programme.size_kw, cap_kw[programme.limit]
    top = (own_cap_kw - programme.before_kw) / size_kw
    give = own_cap_kw * own_cap_kw.max() / size_kw**2
    x = np.empty(len(size_kw))
    response = Response(is_logarithmic=False, top=top, give=give)
    if settle(programme.matrix, programme.room, response, price, x):
        return x
    # A cut with no room, in which some use or relief is mere rounding, has a price too high to settle.
    matrix = np.where(np.abs(programme.matrix) < _ROUNDING, 0.0, programme.matrix)
    price[:] = 0.0
    if not settle(matrix, programme.room + _AT_BOUND, response, price, x):
        raise RuntimeError('the shares by impact did not settle; share = "equal" needs no such search')
    return x


def _largest_sum(programme: _Programme) -> np.ndarray:
    """By the dual simplex method. HiGHS, which is far slower on dense cuts, is the fallback if that fails."""
    worth = programme.size_kw / programme.size_kw.mean()
    x = np.empty(len(worth))
    if maximise(programme.matrix, programme.room, worth, x):
        return x
    from scipy.optimize import linprog

    result = linprog(-worth, A_ub=programme.matrix, b_ub=programme.room, bounds=(0, 1), options={"presolve": False})
    if not result.success:
        raise RuntimeError(f"HiGHS could not share the headroom: {result.message}")
    return result.x.clip(0.0, 1.0)


def _box(programme: _Programme, x: np.ndarray, cap_kw: np.ndarray) -> np.ndarray:
    cut_kw = np.bincount(programme.limit, programme.size_kw * (1 - x), len(cap_kw))
    return np.where(cut_kw > (1 - _AT_BOUND) * cap_kw, 0.0, cap_kw - cut_kw)


@jit
def _programme(use: np.ndarray, room: np.ndarray, cap_kw: np.ndarray, sure_kw: np.ndarray) -> _Programme:
    """The scaled programme for one step's cuts."""
    limits, count = len(cap_kw), 0
    limit, size_kw, before_kw = np.empty(2 * limits, np.int64), np.empty(2 * limits), np.empty(2 * limits)
    relieves = np.empty(2 * limits)
    for j in range(limits):
        sure = min(sure_kw[j], cap_kw[j])
        for is_sure, before, size in ((1.0, 0.0, sure), (0.0, sure, cap_kw[j] - sure)):
            if size > _AT_BOUND * cap_kw[j]:
                limit[count], size_kw[count], before_kw[count], relieves[count] = j, size, before, is_sure
                count += 1

    opposite = (limit[:count] + limits // 2) % limits
    matrix, scaled_room = np.empty((len(use), count)), np.empty(len(use))
    for k in range(len(use)):
        largest = _NEGLIGIBLE
        for i in range(count):
            relief = relieves[i] * use[k, opposite[i]]
            matrix[k, i] = (use[k, limit[i]] - relief) * size_kw[i]
            largest = max(largest, abs(matrix[k, i]))
        scaled_room[k] = room[k] / largest
        for i in range(count):
            matrix[k, i] *= 1 / largest
    return _Programme(matrix, scaled_room, limit[:count].copy(), size_kw[:count].copy(), before_kw[:count].copy())
