"""The shares that count relief themselves: the least squares of what is cut, and the largest sum of limits.

Each limit is two variables: its sure part, which counts with its relief, and the rest. The sure part costs less in
every cut and is worth no less, so it is filled first.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from dms._jit import jit
from dms.cuts import Cuts
from dms.sharing.prices import Response, settle

_NEGLIGIBLE = 1e-9  # in pu, or as a share of a rating
_AT_BOUND = 1e-7  # of a limit's cap
_FIRST_CUTS = 12  # of a step's linear programme


class _Programme(NamedTuple):
    """``matrix @ x <= room`` and ``0 <= x <= 1``. Each x is a share of its `size_kw`, and each row's largest is 1."""

    matrix: np.ndarray
    room: np.ndarray
    limit: np.ndarray  # of each x: its place in the box
    size_kw: np.ndarray
    before_kw: np.ndarray  # the part of its limit that is filled before it


def least_squares(cuts: Cuts, cap_kw: np.ndarray, sure_kw: np.ndarray) -> np.ndarray:
    """The boxes (steps, 2n) with the least ``Σ (cap - limit)² / cap``.

    Each site gives up a share of its cap that is in proportion to its effect on the constraints that bind.
    """
    box, starts = cap_kw.copy(), cuts.starts(len(cap_kw))
    for t in np.unique(cuts.step[cuts.net(cap_kw, sure_kw) > cuts.room + _NEGLIGIBLE]):
        rows = slice(starts[t], starts[t + 1])
        programme = _programme(cuts.use[rows], cuts.room[rows], cap_kw[t], sure_kw[t])
        size_kw, own_cap_kw = programme.size_kw, cap_kw[t, programme.limit]
        top, give = (own_cap_kw - programme.before_kw) / size_kw, own_cap_kw * own_cap_kw.max() / size_kw**2
        x = np.empty(len(size_kw))
        if not settle(programme.matrix, programme.room, Response(False, top, give), x):
            raise RuntimeError('the shares by impact did not settle; share = "equal" needs no such search')
        box[t] = _box(programme, x, cap_kw[t])
    return box


def max_total(cuts: Cuts, cap_kw: np.ndarray, sure_kw: np.ndarray) -> np.ndarray:
    """The boxes with the most import plus export. Sites far from the source may get nothing.

    Few of many cuts bind. So those that a box breaks most join its linear programme, until it breaks none.
    """
    box, is_in = cap_kw.copy(), np.zeros(len(cuts.step), bool)
    while len(joining := _most_broken(cuts, is_in, box, cap_kw, sure_kw)):
        is_in[joining] = True
        chosen, steps = cuts.where(is_in), np.unique(cuts.step[joining])
        starts = chosen.starts(len(box))
        rows = [slice(starts[t], starts[t + 1]) for t in steps]
        programmes = [
            _programme(chosen.use[own], chosen.room[own], cap_kw[t], sure_kw[t])
            for t, own in zip(steps, rows, strict=True)
        ]
        for t, programme, x in zip(steps, programmes, _largest_sums(programmes), strict=True):
            box[t] = _box(programme, x, cap_kw[t])
    return box


def _most_broken(cuts: Cuts, is_in: np.ndarray, box: np.ndarray, cap_kw: np.ndarray, sure_kw: np.ndarray) -> np.ndarray:
    """For each step, as many more cuts as are in already, and no two on which the same limit weighs most."""
    excess = cuts.net(box, sure_kw) - cuts.room
    over = np.flatnonzero(~is_in & (excess > _NEGLIGIBLE))
    over = over[np.lexsort((-excess[over] / cuts.used(cap_kw)[over], cuts.step[over]))]
    heaviest = cuts.step[over] * box.shape[1] + cuts.use[over].argmax(axis=1)
    over = over[np.sort(np.unique(heaviest, return_index=True)[1])]
    step, so_far = cuts.step[over], np.bincount(cuts.step[is_in], minlength=len(box))
    return over[np.arange(len(over)) - np.searchsorted(step, step) < np.maximum(so_far[step], _FIRST_CUTS)]


def _largest_sums(programmes: list[_Programme]) -> list[np.ndarray]:
    """All at once, since a call to HiGHS costs more than a small programme."""
    from scipy.optimize import linprog

    matrix = sp.block_diag([one.matrix for one in programmes], format="csr")
    matrix.eliminate_zeros()
    worth = np.concatenate([one.size_kw / one.size_kw.mean() for one in programmes])
    room = np.concatenate([one.room for one in programmes])
    result = linprog(-worth, A_ub=matrix, b_ub=room, bounds=(0, 1), options={"presolve": False})
    if not result.success:
        raise RuntimeError(f"HiGHS could not share the headroom: {result.message}")
    return np.split(result.x.clip(0.0, 1.0), np.cumsum([len(one.size_kw) for one in programmes])[:-1])


def _box(programme: _Programme, x: np.ndarray, cap_kw: np.ndarray) -> np.ndarray:
    cut_kw = np.bincount(programme.limit, programme.size_kw * (1 - x), len(cap_kw))
    return np.where(cut_kw > (1 - _AT_BOUND) * cap_kw, 0.0, cap_kw - cut_kw)


@jit
def _programme(use: np.ndarray, room: np.ndarray, cap_kw: np.ndarray, sure_kw: np.ndarray) -> _Programme:
    """Of one step's cuts."""
    limits, count = len(cap_kw), 0
    limit, size_kw, before_kw = np.empty(2 * limits, np.int64), np.empty(2 * limits), np.empty(2 * limits)
    relieves = np.empty(2 * limits)
    for j in range(limits):
        sure = min(sure_kw[j], cap_kw[j])
        for is_sure, before, size in ((1.0, 0.0, sure), (0.0, sure, cap_kw[j] - sure)):
            if size > _AT_BOUND * cap_kw[j]:
                limit[count], size_kw[count], before_kw[count], relieves[count] = j, size, before, is_sure
                count += 1

    matrix, scaled_room = np.empty((len(use), count)), np.empty(len(use))
    for k in range(len(use)):
        largest = _NEGLIGIBLE
        for i in range(count):
            relief = relieves[i] * use[k, (limit[i] + limits // 2) % limits]
            matrix[k, i] = (use[k, limit[i]] - relief) * size_kw[i]
            largest = max(largest, abs(matrix[k, i]))
        scaled_room[k] = room[k] / largest
        for i in range(count):
            matrix[k, i] /= largest
    return _Programme(matrix, scaled_room, limit[:count].copy(), size_kw[:count].copy(), before_kw[:count].copy())
