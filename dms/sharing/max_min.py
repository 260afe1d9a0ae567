"""Max-min fair shares: all limits rise together, and each stops when a cut that it touches is full.

On a connected feeder every site has some effect on every constraint, so "touches" needs a threshold
(`Cuts.touch`). The bystanders of a cut go on rising, on a small part of its room and on what the
others leave. Their effect is always counted.

Each cut has three *pools* of limits: those that touch it, its bystanders in the same direction, and
those in the other direction, such as imports that add a little to an exporting line's current.
"""

from __future__ import annotations

import heapq

import numpy as np

from dms._jit import inlined, jit, jit_sums
from dms.cuts import Cuts

_BYSTANDER_SHARE = 0.05  # of a cut's room, unless an even level would give them more
_COUNTER_SHARE = 0.5
_PASSES = 20
_SETTLED = 1e-7  # of a cut's room, in its own unit


def max_min(cuts: Cuts, cap_kw: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """The boxes (steps, 2n) in which ``box / weight`` is max-min fair, up to `cap_kw`."""
    weight = np.array(np.broadcast_to(weight, cap_kw.shape), dtype=float, order="C")
    cap_kw = np.ascontiguousarray(np.where(weight > 0, cap_kw, 0.0))
    return _share_steps(cuts.starts(len(cap_kw)), cuts.use, cuts.room, cuts.touch, cap_kw, weight)


@jit
def _share_steps(
    starts: np.ndarray, use: np.ndarray, room: np.ndarray, touch: np.ndarray, cap: np.ndarray, weight: np.ndarray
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
    """Fill, and move room between each cut's pools until none holds back what another could use."""
    cuts, half = len(use), use.shape[1] // 2
    pools = np.empty((cuts, 3, 4))  # each pool's first and last limit, and the range of its use
    pool_room, earliest, even_share = np.empty((cuts, 3)), np.full((cuts, 3), np.inf), np.zeros(cuts)
    taken, rate = np.empty(3), np.empty(3)
    for k in range(cuts):
        by_import, by_export = _largest(use[k, :half]), _largest(use[k, half:])
        threshold, same = touch[k] * max(by_import, by_export), half * (by_export > by_import)
        _define(pools[k, 0], 0, 2 * half, threshold, np.inf)
        _define(pools[k, 1], same, same + half, 0.0, threshold)
        _define(pools[k, 2], half - same, 2 * half - same, 0.0, threshold)
        for p in range(3):
            _, rate[p], taken[p] = _measure(use[k], pools[k, p], 0.0, weight, cap)
        if rate[1] > 0:
            even_share[k] = max(_BYSTANDER_SHARE, rate[1] / (rate[0] + rate[1]))
        _split(room[k], even_share[k], taken, pool_room[k])
        # No pool fills before the level at which all of its limits, uncapped, would fill it.
        for p in range(3):
            if rate[p] > 0:
                earliest[k, p] = pool_room[k, p] / rate[p] if room[k] > 0 else 0.0

    for _ in range(_PASSES):
        for j in range(len(box)):  # assigning a whole array would take Numba seconds to compile
            box[j] = cap[j]
        filled = _fill(use, pools, pool_room, earliest, weight, box)
        settled = True
        for k in range(cuts):
            for p in range(3):
                taken[p] = _measure(use[k], pools[k, p], 0.0, weight, box)[2]
            left = room[k] - taken[0] - taken[1] - taken[2]
            settled &= left >= -_SETTLED and not (left > _SETTLED and (filled[k, 0] or filled[k, 1] or filled[k, 2]))
            _split(room[k], even_share[k], taken, pool_room[k])
        if settled:
            return


@inlined
def _define(pool: np.ndarray, first: int, stop: int, least_use: float, most_use: float) -> None:
    pool[0], pool[1], pool[2], pool[3] = first, stop, least_use, most_use


@inlined
def _split(room: float, even_share: float, taken: np.ndarray, pool_room: np.ndarray) -> None:
    """A pool may have its reserve, or what the others leave."""
    counter = min(taken[2], _COUNTER_SHARE * room)
    reserve = even_share * (room - counter)
    pool_room[0] = room - counter - min(taken[1], reserve)
    pool_room[1] = max(reserve, room - counter - taken[0])
    pool_room[2] = max(_COUNTER_SHARE * room, room - taken[0] - taken[1])


@jit
def _fill(
    use: np.ndarray, pools: np.ndarray, room: np.ndarray, earliest: np.ndarray, weight: np.ndarray, box: np.ndarray
) -> np.ndarray:
    """Lower `box` pool by pool, in the order in which they fill. Returns which pools filled.

    A pool's level can only rise as others stop limits, so it is worked out only when it comes first.
    """
    filled = np.zeros(room.shape, dtype=np.bool_)
    waiting = [(earliest[k, p], k, p) for k in range(len(room)) for p in range(3) if earliest[k, p] < np.inf]
    heapq.heapify(waiting)
    while waiting:
        level, k, p = heapq.heappop(waiting)
        taken, rate, most = _measure(use[k], pools[k, p], level, weight, box)
        if most <= room[k, p] or rate == 0:
            continue
        if room[k, p] - taken > 1e-12 * room[k, p]:
            heapq.heappush(waiting, (level + (room[k, p] - taken) / rate, k, p))
            continue
        filled[k, p] = True
        for j in range(int(pools[k, p, 0]), int(pools[k, p, 1])):
            if use[k, j] > 0 and pools[k, p, 2] <= use[k, j] < pools[k, p, 3]:
                box[j] = min(box[j], level * weight[j])
    return filled


@jit_sums
def _largest(use: np.ndarray) -> float:
    largest = use[0]
    for j in range(len(use)):
        largest = use[j] if use[j] > largest else largest
    return largest


@jit_sums
def _measure(
    use: np.ndarray, pool: np.ndarray, level: float, weight: np.ndarray, box: np.ndarray
) -> tuple[float, float, float]:
    """What a pool takes at `level`, how fast that rises, and what it takes of the whole `box`."""
    part, low, high = slice(int(pool[0]), int(pool[1])), pool[2], pool[3]
    use, weight, box = use[part], weight[part], box[part]
    taken = rate = most = 0.0
    for j in range(len(box)):
        each = use[j] if (use[j] >= low) & (use[j] < high) else 0.0
        rising = level * weight[j] < box[j]
        taken += each * (level * weight[j] if rising else box[j])
        rate += each * weight[j] if rising else 0.0
        most += each * box[j]
    return taken, rate, most
