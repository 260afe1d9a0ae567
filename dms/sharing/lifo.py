"""Last in, first out: of the sites that affect a broken constraint, the last to have connected is cut first."""

from __future__ import annotations

import numpy as np

from dms._jit import jit
from dms.cuts import Cuts


def last_in_first_out(cuts: Cuts, cap_kw: np.ndarray, queue: np.ndarray) -> np.ndarray:
    """The boxes (steps, 2n) up to `cap_kw`. Limits with the same place in the `queue` (2n,) are cut pro rata."""
    box, order = np.array(cap_kw, dtype=float, order="C"), np.argsort(-queue, kind="stable")
    edges = np.append(np.flatnonzero(np.diff(queue[order], prepend=np.inf)), len(order))
    threshold = cuts.touch * cuts.use.max(axis=1)
    starts = cuts.starts(len(box))
    over = cuts.used(box) - cuts.room
    for t in np.unique(cuts.step[over > 0]):
        rows = slice(starts[t], starts[t + 1])
        use = cuts.use[rows]
        _cut(use, threshold[rows], over[rows], order, edges, box[t])
        # Bystanders are cut only once the others have nothing left.
        _cut(use, 0 * threshold[rows], over[rows], order, edges, box[t])
        _give_back(use, over[rows], order, edges, cap_kw[t] - box[t], box[t])
    return box


@jit
def _cut(
    use: np.ndarray, threshold: np.ndarray, over: np.ndarray, order: np.ndarray, edges: np.ndarray, box: np.ndarray
) -> None:
    """Lower `box` a place in the queue at a time, for the cuts that are `over` their room."""
    loss = np.zeros(len(box))
    for place in range(len(edges) - 1):
        group = order[edges[place] : edges[place + 1]]
        for k in range(len(use)):
            taken = 0.0
            for j in group:
                taken += use[k, j] * box[j] if use[k, j] > threshold[k] else 0.0
            for j in group:
                if over[k] > 0 and taken > 0 and use[k, j] > threshold[k]:
                    loss[j] = max(loss[j], min(over[k] / taken, 1.0))
        for j in group:
            for k in range(len(use)):
                over[k] -= use[k, j] * box[j] * loss[j]
            box[j] *= 1 - loss[j]


@jit
def _give_back(
    use: np.ndarray, over: np.ndarray, order: np.ndarray, edges: np.ndarray, lost_kw: np.ndarray, box: np.ndarray
) -> None:
    """A cut for one constraint may have relieved another. The first in the queue get that room."""
    wanted = np.empty(len(use))
    for place in range(len(edges) - 2, -1, -1):
        group, share = order[edges[place] : edges[place + 1]], 1.0
        for k in range(len(use)):
            wanted[k] = 0.0
            for j in group:
                wanted[k] += use[k, j] * lost_kw[j]
            if wanted[k] > 0:
                share = min(share, max(-over[k], 0.0) / wanted[k])
        for k in range(len(use)):
            over[k] += share * wanted[k]
        for j in group:
            box[j] += share * lost_kw[j]
