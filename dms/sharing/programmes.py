"""The shares that a solver finds: the largest sum of limits, and the least squares of what is cut.

Each limit is two variables: its sure part, which counts with its relief, and the rest. The sure part costs less in
every cut and is worth no less, so a solver fills it first.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from dms.cuts import Cuts

_AT_BOUND = 1e-6  # of a variable's size: an interior-point method only comes close
_TOLERANCES = (1e-9, 1e-7, 1e-5)  # tried in turn


class _Programme(NamedTuple):
    """``matrix @ x <= room`` and ``0 <= x <= 1``. Each x is a share of its `size_kw`, and each row's largest is 1."""

    matrix: np.ndarray
    room: np.ndarray
    size_kw: np.ndarray
    before_kw: np.ndarray  # the part of its limit that is filled before it
    cap_kw: np.ndarray  # its limit's


def max_total(cuts: Cuts, cap_kw: np.ndarray, sure_kw: np.ndarray) -> np.ndarray:
    """The boxes (steps, 2n) with the most import plus export. Sites far from the source may get nothing."""
    return _solved(cuts, cap_kw, sure_kw, _largest_sums)


def least_squares(cuts: Cuts, cap_kw: np.ndarray, sure_kw: np.ndarray) -> np.ndarray:
    """The boxes with the least ``Σ (cap - limit)² / cap``.

    Each site gives up a share of its cap that is in proportion to its effect on the constraints that bind.
    """
    return _solved(cuts, cap_kw, sure_kw, lambda programmes: [_least_squares(one) for one in programmes])


def _solved(
    cuts: Cuts, cap_kw: np.ndarray, sure_kw: np.ndarray, solve: Callable[[list[_Programme]], list[np.ndarray]]
) -> np.ndarray:
    sure_kw = np.minimum(sure_kw, cap_kw)
    size_kw, before_kw = np.hstack([sure_kw, cap_kw - sure_kw]), np.hstack([0 * sure_kw, sure_kw])
    steps = np.unique(cuts.step[cuts.net(cap_kw, sure_kw) > cuts.room])
    cuts = cuts.where(cuts.used(cap_kw) > cuts.room)  # no other can bind
    starts, programmes, variables = cuts.starts(len(cap_kw)), [], []
    for t in steps:
        own = cuts.where(slice(starts[t], starts[t + 1]))
        free = np.flatnonzero(size_kw[t] * np.tile(own.use.any(axis=0), 2))
        matrix = np.hstack([own.use - own.relief, own.use]) * size_kw[t]
        room = own.room - np.delete(matrix, free, axis=1).sum(axis=1)
        largest = np.abs(matrix[:, free]).max(axis=1)
        sizes = size_kw[t, free], before_kw[t, free], np.tile(cap_kw[t], 2)[free]
        programmes.append(_Programme(matrix[:, free] / largest[:, None], room / largest, *sizes))
        variables.append(free)

    cut_kw = np.zeros_like(size_kw)
    for t, free, x in zip(steps, variables, solve(programmes) if programmes else (), strict=True):
        cut_kw[t, free] = size_kw[t, free] * np.where(x > 1 - _AT_BOUND, 0.0, 1 - x.clip(min=0.0))
    box = cap_kw - np.add(*np.hsplit(cut_kw, 2))
    return np.where(box < _AT_BOUND * cap_kw, 0.0, box)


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
    return np.split(result.x, np.cumsum([len(one.size_kw) for one in programmes])[:-1])


def _least_squares(programme: _Programme) -> np.ndarray:
    import piqp

    matrix, room, size_kw, before_kw, cap_kw = programme
    curvature, pull = size_kw**2 / cap_kw, size_kw * (cap_kw - before_kw) / cap_kw
    scale, count = curvature.mean(), len(size_kw)
    hessian = sp.csc_matrix((curvature / scale, np.arange(count), np.arange(count + 1)))
    solver = piqp.SparseSolver()
    solver.setup(hessian, -pull / scale, G=sp.csc_matrix(matrix), h_u=room, x_l=np.zeros(count), x_u=np.ones(count))
    for tolerance in _TOLERANCES:
        settings = solver.settings
        settings.eps_abs = settings.eps_rel = settings.eps_duality_gap_abs = settings.eps_duality_gap_rel = tolerance
        if (status := solver.solve()) == piqp.PIQP_SOLVED:
            return np.array(solver.result.x)
    raise RuntimeError(f"PIQP could not share the headroom: it ended with {status.name}")
