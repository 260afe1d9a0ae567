"""Linear bounds on the sites' limits.

A step's limits are one vector, its *box*: the n import limits, then the n export limits, all as
magnitudes in kW. A *position* is a point of the box: for each site, 0 is its full export and 1 its
full import. Devices add a coordinate each, from the top of their band to the bottom.
A *cut* says that one constraint must hold at one position: ``use · box <= room``.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from dms._jit import jit_sums

_NOISE = 1e-9  # slopes below this share of a cut's largest are rounding error


class Cuts(NamedTuple):
    """One row a cut, sorted by step."""

    step: np.ndarray
    constraint: np.ndarray
    position: np.ndarray  # (cuts, n + devices)
    use: np.ndarray  # (cuts, 2n), per kW, never negative
    room: np.ndarray
    touch: np.ndarray  # a site with less than this share of the largest use is a bystander

    def where(self, keep: np.ndarray) -> Cuts:
        return Cuts(*(column[keep] for column in self))

    def joined(self, other: Cuts) -> Cuts:
        both = Cuts(*(np.concatenate(pair) for pair in zip(self, other, strict=True)))
        return both.where(np.argsort(both.step, kind="stable"))

    def starts(self, steps: int) -> np.ndarray:
        """Step t's cuts are the rows ``starts[t]:starts[t + 1]``."""
        return np.searchsorted(self.step, np.arange(steps + 1))

    def used(self, box: np.ndarray) -> np.ndarray:
        """How much of each cut's room `box` (steps, 2n) takes."""
        return _used(self.step, self.use, np.ascontiguousarray(box))


# From cuts and the most that each limit may be (boxes, 2n), to the boxes.
Share = Callable[[Cuts, np.ndarray], np.ndarray]


@jit_sums
def _used(step: np.ndarray, use: np.ndarray, box: np.ndarray) -> np.ndarray:
    used = np.empty(len(step))
    for k in range(len(step)):
        total = 0.0
        for j in range(use.shape[1]):
            total += use[k, j] * box[step[k], j]
        used[k] = total
    return used


def exchange_kw(box: np.ndarray, position: np.ndarray | float) -> np.ndarray:
    """The sites' exchange at a position of each box."""
    sites = box.shape[-1] // 2
    return position * box[..., :sites] - (1 - position) * box[..., sites:]


def use_of(slope: np.ndarray, position: np.ndarray) -> np.ndarray:
    """A cut's `use`, from the constraint's slope per kW imported. Relief is not counted: it may not come."""
    use = np.hstack([slope * position, -slope * (1 - position)])
    return np.where(use > _NOISE * np.abs(slope).max(axis=1, keepdims=True), use, 0.0)
