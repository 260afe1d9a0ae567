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

from dms._jit import jit, jit_sums
from dms.constraints import Watchlist
from feeders import Demand

_LIGHT_LOAD = 0.1  # of the nominal load: where the model is taken
_TRANSFER_LIMIT = 0.25  # of V²/|Z|: the most that a line can deliver at any X/R
_BAND_PU = 0.1  # about how far all sites together move a voltage; it weighs them against the devices
_MOST_PATTERNS = 8  # each gives two opposite corners
_REFITS = 3  # of each new pattern
_SERVED = 0.03  # a corner serves a constraint if it lacks less than this share of the constraint's span
_BLOCK_VALUES = 1_000_000  # of a table of slopes, worked on at once: those are a study's largest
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
        state = watch.solve(at_light_load(sites), retry=True)
        if not state.converged[0]:
            state = watch.solve(sites[:1].with_p_kw(0.0), retry=True)
        self._slope = np.empty((state.values.shape[1], watch.sites + watch.freedoms), np.float32)
        impedance = np.empty(self._slope.shape[1])
        for columns in watch.blocks(len(impedance)):
            slope, own_impedance = watch.slopes(state, columns)
            self._slope[:, columns] = np.nan_to_num(slope[0])
            impedance[columns] = np.nan_to_num(own_impedance[0])
        with np.errstate(divide="ignore"):
            self.transfer_kw = _TRANSFER_LIMIT / impedance[: watch.sites]

        by_site = (_spread(np.abs(self._slope[rows, : watch.sites])) for rows in blocks_of(self._slope))
        total, strongest, large = map(np.concatenate, zip(*by_site, strict=True))
        width = np.ones(self._slope.shape[1], np.float32)
        width[: watch.sites] = _BAND_PU / max(total[: len(watch.gauge)].max(), 1e-12)
        patterns, pattern, sign = _patterns(self._slope, width)
        self.corners = np.vstack([patterns > 0, patterns < 0]).astype(np.float32)
        self._own_corner = pattern + len(patterns) * (sign < 0)  # of each quantity, as it rises
        self.corner_of = pattern[self._quantity] + len(patterns) * (sign[self._quantity] * self._direction < 0)

        likeness = watchlist.kind, self.corner_of, strongest[self._quantity], large[self._quantity]
        self.family = np.unique(np.column_stack(likeness), axis=0, return_inverse=True)[1].ravel()

    def slopes(self, constraint: np.ndarray) -> np.ndarray:
        slope = self._slope[self._quantity[constraint]]
        slope *= self._direction[constraint, None].astype(np.float32)
        return slope

    def rise(self, lowest: np.ndarray, highest: np.ndarray) -> np.ndarray:
        """The most that each constraint rises between the ends, from where all coordinates are zero."""
        middle = (((lowest + highest) / 2).astype(np.float32) @ self._slope.T).take(self._quantity, axis=1)
        return self._direction * middle + self._by_size((highest - lowest) / 2)

    def reach(self, lowest: np.ndarray, highest: np.ndarray) -> np.ndarray:
        """How far each would move if every coordinate went as far as it can, and all the same way."""
        return self._by_size(np.maximum(np.abs(lowest), np.abs(highest)))

    def gap(self, lowest: np.ndarray, highest: np.ndarray) -> np.ndarray:
        """How much each rises from its shared corner to its own."""
        return self._by_size(highest - lowest, 2 * self.corners - 1)

    def leaders(self, score: np.ndarray) -> np.ndarray:
        """Flags, in each row, the lowest score of each family if that is negative."""
        return _leaders(score, self.family)

    def _by_size(self, change: np.ndarray, signs: np.ndarray | None = None) -> np.ndarray:
        change = np.ascontiguousarray(change, np.float32)
        return _by_size(self._slope, change, signs, self._own_corner).take(self._quantity, axis=1)


def at_light_load(sites: Demand) -> Demand:
    """One step, with these sites idle."""
    light = Demand.of(_LIGHT_LOAD, sites.buses, group_scale=np.full(sites.group_scale.shape[1], _LIGHT_LOAD))
    return replace(light, services=sites.services)


def blocks_of(table: np.ndarray) -> list[slice]:
    """Slices of the table's rows, each of about `_BLOCK_VALUES` values."""
    rows = max(_BLOCK_VALUES // max(table.shape[1], 1), 1)
    return [slice(first, first + rows) for first in range(0, len(table), rows)]


def _spread(size: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Of each row: its sum, where it is largest, and how many of its values are large."""
    return size.sum(axis=1), size.argmax(axis=1), (size >= _LARGE_SLOPE * size.max(axis=1, keepdims=True)).sum(axis=1)


def _patterns(slope: np.ndarray, width: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A few rows of ±1; and for each row of `slope`, the one whose signs it follows best, and with which sign.

    The first is all ones. Each further one starts as the signs of the row that is served worst, and is then fitted
    to the rows that prefer it, as in k-means. So it can serve many separate parts of the feeder at once. A slope
    counts by its share of the row's whole effect over each coordinate's `width`.
    """
    effect = _by_size(slope, width[None], None, np.empty(0, int))[0]
    per_effect = 1 / np.maximum(effect, np.float32(1e-30))
    patterns = np.ones((1, slope.shape[1]), np.float32)
    agreements = [per_effect * (slope @ width)]
    while True:
        pattern = np.abs(agreements).argmax(axis=0)
        agreement = np.choose(pattern, agreements)
        lacking = (effect * per_effect - np.abs(agreement)) / 2
        if lacking.max() <= _SERVED or len(patterns) == _MOST_PATTERNS:
            return patterns, pattern, np.where(agreement < 0, -1, 1)
        new = np.where(slope[lacking.argmax()] < 0, -1, 1).astype(np.float32)
        for _ in range(_REFITS):
            with_new = per_effect * (slope @ (width * new))
            votes = np.sign(with_new) * (np.abs(with_new) > np.abs(agreement))
            new = np.where((votes * per_effect) @ slope < 0, -1, 1).astype(np.float32)
        patterns = np.vstack([patterns, new])
        agreements.append(per_effect * (slope @ (width * new)))


@jit_sums
def _by_size(slope: np.ndarray, change: np.ndarray, signs: np.ndarray | None, row_of: np.ndarray) -> np.ndarray:
    """``change @ abs(slope).T``. With `signs`, only the slopes count that go against their quantity's row of those."""
    found, size = np.empty((len(change), len(slope)), np.float32), np.empty(slope.shape[1], np.float32)
    for q in range(len(slope)):
        for j in range(len(size)):
            size[j] = abs(slope[q, j]) if signs is None else max(-slope[q, j] * signs[row_of[q], j], np.float32(0))
        for case in range(len(change)):
            total = np.float32(0)
            for j in range(len(size)):
                total += size[j] * change[case, j]
            found[case, q] = total
    return found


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
