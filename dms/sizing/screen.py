"""A linear model of the feeder, taken once for a study. It says where to look, and the power flow has the last word.

A *position* is a point of a box: for each site, 0 is its lowest exchange and 1 its highest. Devices add a coordinate
each, from the top of their band to the bottom.

A constraint is worst at the corner that its slopes point to. On a balanced radial feeder that is where all sites
import, or all export. On an unbalanced one, export on one phase lowers the voltage of another, so the corners are
mixed. But thousands of constraints still share a handful of them, or nearly.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from dms._jit import jit
from dms.constraints import Watchlist
from feeders import Demand

_LIGHT_LOAD = 0.1  # of the nominal load: where the model is taken
_TRANSFER_LIMIT = 0.25  # of V²/|Z|: the most that a line can deliver at any X/R
_BAND_PU = 0.1  # about how far all sites together move a voltage; it weighs them against the devices
_MOST_PATTERNS = 8  # each gives two opposite corners
_SERVED = 0.03  # a corner serves a constraint if it lacks less than this share of the constraint's span
_LARGE_SLOPE = 0.5  # of a constraint's largest


class Screen:
    """Arrays of ends are (cases, coordinates), and what is returned for them is (cases, constraints).

    Attributes
    ----------
    corners, corner_of
        The shared corners' positions, and the one that comes nearest to each constraint's own.
    family
        Constraints with the same number answer to much the same sites, like the buses along one cable.
    transfer_kw
        For each site, the most that the power flow can be expected to solve.
    """

    def __init__(self, watchlist: Watchlist, sites: Demand) -> None:
        watch, self._quantity, self._direction = watchlist.watch, watchlist.quantity, watchlist.direction
        light = Demand.of(_LIGHT_LOAD, sites.buses, group_scale=np.full(sites.group_scale.shape[1], _LIGHT_LOAD))
        state = watch.solve(replace(light, services=sites.services), retry=True)
        if not state.converged[0]:
            state = watch.solve(sites[:1].with_p_kw(0.0), retry=True)
        slope, impedance = (np.nan_to_num(part[0]) for part in watch.slopes(state))
        self._slope = slope.astype(np.float32)
        self._size = np.abs(self._slope)
        with np.errstate(divide="ignore"):
            self.transfer_kw = _TRANSFER_LIMIT / impedance[: watch.sites]

        width = np.ones(slope.shape[1], np.float32)
        width[: watch.sites] = _BAND_PU / max(self._size[: len(watch.gauge), : watch.sites].sum(axis=1).max(), 1e-12)
        patterns, pattern, sign = _patterns(self._slope * width)
        self._against = self._size * (self._slope * patterns[pattern] * sign[:, None] < 0)
        self.corners = np.vstack([patterns > 0, patterns < 0]).astype(float)
        self.corner_of = pattern[self._quantity] + len(patterns) * (sign[self._quantity] * self._direction < 0)

        size = self._size[:, : watch.sites]
        large = (size >= _LARGE_SLOPE * size.max(axis=1, keepdims=True)).sum(axis=1)
        likeness = watchlist.kind, self.corner_of, size.argmax(axis=1)[self._quantity], large[self._quantity]
        self.family = np.unique(np.column_stack(likeness), axis=0, return_inverse=True)[1].ravel()

    def slopes(self, constraint: np.ndarray) -> np.ndarray:
        return self._slope[self._quantity[constraint]] * self._direction[constraint, None]

    def rise(self, lowest: np.ndarray, highest: np.ndarray) -> np.ndarray:
        """The most that each constraint rises between the ends, from where all coordinates are zero."""
        middle = self._times(self._slope, (lowest + highest) / 2)
        return self._direction * middle + self._times(self._size, (highest - lowest) / 2)

    def reach(self, lowest: np.ndarray, highest: np.ndarray) -> np.ndarray:
        """How far each would move if every coordinate went as far as it can, and all the same way."""
        return self._times(self._size, np.maximum(np.abs(lowest), np.abs(highest)))

    def gap(self, lowest: np.ndarray, highest: np.ndarray) -> np.ndarray:
        """How much each rises from its shared corner to its own."""
        return self._times(self._against, highest - lowest)

    def leaders(self, score: np.ndarray) -> np.ndarray:
        """Flags, in each row, the lowest score of each family if that is negative."""
        return _leaders(score, self.family)

    def _times(self, matrix: np.ndarray, change: np.ndarray) -> np.ndarray:
        return (change.astype(np.float32) @ matrix.T).take(self._quantity, axis=1)


def _patterns(effect: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A few rows of ±1; and for each row of `effect`, the one whose signs it follows best, and with which sign.

    The first is all ones. Each further one starts as the signs of the row that is served worst, and is then fitted
    to the rows that prefer it, as in k-means. So it can serve many separate parts of the feeder at once.
    """
    shares = effect / np.maximum(np.abs(effect).sum(axis=1, keepdims=True), np.float32(1e-30))
    patterns, whole = np.ones((1, effect.shape[1]), np.float32), np.abs(shares).sum(axis=1)
    while True:
        agreement = shares @ patterns.T
        pattern = np.abs(agreement).argmax(axis=1)
        agreement = agreement[np.arange(len(shares)), pattern]
        lacking = (whole - np.abs(agreement)) / 2
        if lacking.max() <= _SERVED or len(patterns) == _MOST_PATTERNS:
            return patterns, pattern, np.where(agreement < 0, -1, 1)
        new = np.where(shares[lacking.argmax()] < 0, -1, 1).astype(np.float32)
        for _ in range(3):
            with_new = shares @ new
            votes = np.sign(with_new) * (np.abs(with_new) > np.abs(agreement))
            new = np.where(votes @ shares < 0, -1, 1).astype(np.float32)
        patterns = np.vstack([patterns, new])


@jit
def _leaders(score: np.ndarray, family: np.ndarray) -> np.ndarray:
    flags, leader = np.zeros(score.shape, dtype=np.bool_), np.empty(len(family), dtype=np.int64)
    for t in range(len(score)):
        for k in range(len(family)):
            leader[k] = -1
        for k in range(len(family)):
            best = leader[family[k]]
            if score[t, k] < (0.0 if best < 0 else score[t, best]):
                leader[family[k]] = k
        for first in leader:
            if first >= 0:
                flags[t, first] = True
    return flags
