"""Proportionally fair shares: the limits with the largest product, and so the largest sum of logarithms.

A limit is one over the price of what it uses, up to its cap, so a site gives way in proportion to its impact on the
constraints that bind.

Each step is solved in units that suit any feeder: a cut's room is 1, and so is the most that a limit
could be if it were alone.
"""

from __future__ import annotations

import numpy as np

from dms._jit import jit
from dms.cuts import Cuts
from dms.sharing.prices import Response, settle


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
        scaled, share = np.zeros((cuts, limits)), np.empty(limits)
        for k in range(cuts):
            if room[first + k] > 0:
                for j in range(limits):
                    scaled[k, j] = use[first + k, j] * box[t, j] / room[first + k]
        if not settle(scaled, np.ones(cuts), Response(True, share, share), np.zeros(cuts), share):
            return False
        for j in range(limits):
            box[t, j] *= share[j]
    return True
