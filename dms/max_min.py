"""Max-min fair shares: all limits rise together, and each stops when a cut that it touches is full.

On a connected feeder every site has some effect on every constraint, so "touches" needs a threshold
(`Cuts.touch`). The bystanders of a cut go on rising, on a small part of its room and on what the
others leave. Their effect is always counted.
"""

from __future__ import annotations

import numpy as np

from dms._jit import jit
from dms.cuts import Cuts

_BYSTANDER_SHARE = 0.05  # of a cut's room, unless an even level would give them more
_PASSES = 20
_ROUNDING = 1e-10


def max_min(cuts: Cuts, cap_kw: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """The boxes (steps, 2n) in which ``box / weight`` is max-min fair, up to `cap_kw`."""
    weight = np.ascontiguousarray(np.broadcast_to(weight, cap_kw.shape))
    return _share_steps(cuts.starts(len(cap_kw)), cuts.use, cuts.room, cuts.touch, cap_kw, weight)


@jit
def _share_steps(
    starts: np.ndarray,
    use: np.ndarray,
    room: np.ndarray,
    touch: np.ndarray,
    cap: np.ndarray,
    weight: np.ndarray,
) -> np.ndarray:
    box = np.zeros(cap.shape)
    for t in range(len(cap)):
        rows = slice(starts[t], starts[t + 1])
        _share(use[rows], room[rows], touch[rows], cap[t], weight[t], box[t])
    return box


@jit
def _share(
    use: np.ndarray, room: np.ndarray, touch: np.ndarray, cap: np.ndarray, weight: np.ndarray, box: np.ndarray
) -> None:
    """Split each cut into two pools, 0 for those that touch it and 1 for bystanders, and settle the split."""
    cuts, size = use.shape
    pool = np.zeros((cuts, size), dtype=np.int8)
    rate = np.zeros((cuts, 2))
    reserve, pool_room = np.empty(cuts), np.empty((cuts, 2))
    for k in range(cuts):
        threshold = touch[k] * use[k].max()
        for j in range(size):
            pool[k, j] = use[k, j] < threshold
            rate[k, pool[k, j]] += use[k, j] * weight[j]
        even_share = rate[k, 1] / (rate[k, 0] + rate[k, 1]) if rate[k, 1] > 0 else 0.0
        reserve[k] = room[k] * max(_BYSTANDER_SHARE, even_share) if rate[k, 1] > 0 else 0.0
        pool_room[k, 0], pool_room[k, 1] = room[k] - reserve[k], reserve[k]

    for _ in range(_PASSES):
        taken = _fill(use, pool, rate.copy(), pool_room, cap, weight, box)
        settled = True
        for k in range(cuts):
            left = room[k] - taken[k, 0] - taken[k, 1]
            for p in range(2):
                pool_full = rate[k, p] > 0 and taken[k, p] >= pool_room[k, p] - _ROUNDING
                if left < -_ROUNDING or (pool_full and left > _ROUNDING):
                    settled = False
            pool_room[k, 0] = room[k] - min(taken[k, 1], reserve[k])
            pool_room[k, 1] = max(reserve[k], room[k] - taken[k, 0])
        if settled:
            return


@jit
def _fill(
    use: np.ndarray,
    pool: np.ndarray,
    rate: np.ndarray,
    room: np.ndarray,
    cap: np.ndarray,
    weight: np.ndarray,
    box: np.ndarray,
) -> np.ndarray:
    """Progressive filling into `box`. Returns what is taken from each pool."""
    cuts, size = use.shape
    taken = np.zeros((cuts, 2))
    negligible = 1e-12 * rate
    rising = weight > 0
    box[:] = 0.0
    while rising.any():
        level, full_cut, full_pool = np.inf, -1, -1
        for k in range(cuts):
            for p in range(2):
                if rate[k, p] > negligible[k, p] and room[k, p] - taken[k, p] < level * rate[k, p]:
                    level, full_cut, full_pool = max(room[k, p] - taken[k, p], 0.0) / rate[k, p], k, p
        capped = False
        for j in range(size):
            capped |= rising[j] and cap[j] <= level * weight[j]
        for j in range(size):
            in_full_pool = not capped and use[full_cut, j] > 0 and pool[full_cut, j] == full_pool
            stops = in_full_pool or cap[j] <= level * weight[j]
            if rising[j] and stops:
                rising[j], box[j] = False, min(cap[j], level * weight[j])
                for k in range(cuts):
                    taken[k, pool[k, j]] += use[k, j] * box[j]
                    rate[k, pool[k, j]] -= use[k, j] * weight[j]
        if not capped:
            rate[full_cut, full_pool] = 0.0
    return taken
