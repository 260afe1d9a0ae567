"""Linear bounds on the sites' limits.

A step's limits are one vector, its *box*: the n import limits, then the n export limits, all as magnitudes in kW.
A *cut* says that one constraint must hold wherever the sites are inside the box:

    use · box - relief · min(box, sure) <= room

`use` is what each kW of a limit can add to the constraint. `sure` is the part of a limit that its site is certain to
take up. That part relieves the constraint by as much as a kW in the other direction would use.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from dms._jit import jit, jit_sums

_NOISE = 1e-9  # slopes below this share of a cut's largest are rounding error


class Cuts(NamedTuple):
    """One row a cut, sorted by step."""

    step: np.ndarray
    use: np.ndarray  # (cuts, 2n), per kW, never negative; the largest table of a search, so single precision
    room: np.ndarray
    touch: np.ndarray  # a site with less than this share of the largest use is a bystander
    constraint: np.ndarray  # its number: a constraint's cuts change little from one round of sharing to the next

    def where(self, keep: np.ndarray | slice) -> Cuts:
        return Cuts(*(column[keep] for column in self))

    def starts(self, steps: int) -> np.ndarray:
        """Step t's cuts are the rows ``starts[t]:starts[t + 1]``."""
        return np.searchsorted(self.step, np.arange(steps + 1))

    def used(self, box: np.ndarray) -> np.ndarray:
        """How much of each cut's room `box` (steps, 2n) takes, relief aside."""
        return _used(self.step, self.use, np.ascontiguousarray(box))

    def users(self, chosen: np.ndarray, steps: int) -> np.ndarray:
        """Flags the limits (steps, 2n) that use any of the `chosen` cuts."""
        flags = np.zeros((steps, self.use.shape[1]), bool)
        _flag_users(self.step, self.use, chosen, flags)
        return flags

    def relieved(self, box: np.ndarray, sure_kw: np.ndarray) -> np.ndarray:
        """How much room the sure part of `box` gives to each cut."""
        if not sure_kw.any():
            return np.zeros(len(self.step))
        return self.used(_relieving(box, sure_kw))

    def net(self, box: np.ndarray, sure_kw: np.ndarray) -> np.ndarray:
        return self.used(box - _relieving(box, sure_kw))


# From cuts, the most that each limit may be (steps, 2n) and its sure part, to the boxes.
Share = Callable[[Cuts, np.ndarray, np.ndarray], np.ndarray]


def use_of(slope: np.ndarray, sites: int | None = None) -> np.ndarray:
    """A cut's `use`, from the constraint's slope per kW imported. Columns after the `sites` are left out."""
    use = np.empty((len(slope), 2 * (slope.shape[1] if sites is None else sites)), np.float32)
    _write_use(np.ascontiguousarray(slope), use)
    return use


def merged(first: np.ndarray, second: np.ndarray, order: np.ndarray) -> np.ndarray:
    """``np.concatenate([first, second])[order]``. A table with a column for each site is copied only once."""
    if first.ndim == 1:
        return np.concatenate([first, second])[order]
    rows = np.empty((len(order), first.shape[1]), first.dtype)
    _merge(np.ascontiguousarray(first), np.ascontiguousarray(second), order, rows)
    return rows


def _relieving(box: np.ndarray, sure_kw: np.ndarray) -> np.ndarray:
    """The sure part of each limit, in the place of the site's other limit."""
    relieving_kw, sites = np.minimum(box, sure_kw), box.shape[1] // 2
    return np.concatenate([relieving_kw[:, sites:], relieving_kw[:, :sites]], axis=1)


@jit
def _merge(first: np.ndarray, second: np.ndarray, order: np.ndarray, rows: np.ndarray) -> None:
    for k in range(len(order)):
        source = first[order[k]] if order[k] < len(first) else second[order[k] - len(first)]
        for j in range(len(source)):
            rows[k, j] = source[j]


@jit_sums
def _write_use(slope: np.ndarray, use: np.ndarray) -> None:
    sites = use.shape[1] // 2
    for k in range(len(slope)):
        noise = 0.0
        for j in range(sites):
            noise = max(noise, _NOISE * abs(slope[k, j]))
        for j in range(sites):
            use[k, j] = slope[k, j] if slope[k, j] > noise else 0.0
            use[k, sites + j] = -slope[k, j] if -slope[k, j] > noise else 0.0


@jit_sums
def _used(step: np.ndarray, use: np.ndarray, box: np.ndarray) -> np.ndarray:
    used = np.empty(len(step))
    for k in range(len(step)):
        total = 0.0
        for j in range(use.shape[1]):
            total += use[k, j] * box[step[k], j]
        used[k] = total
    return used


@jit
def _flag_users(step: np.ndarray, use: np.ndarray, chosen: np.ndarray, flags: np.ndarray) -> None:
    for k in range(len(step)):
        if chosen[k]:
            for j in range(use.shape[1]):
                flags[step[k], j] |= use[k, j] > 0
