"""What stands in for a meter's missing readings."""

from __future__ import annotations

import numpy as np

from testbed.profiles.clock import Clock
from testbed.profiles.resampling import DAY_NS, wall_ns

_SWAP_HOURS = 24  # an old meter and its successor may both report for this long
_SHORTEST_SPAN_OVERLAPS = 10  # and the shortest record must be at least this many times as long as that overlap


def times_of_day(clock: Clock) -> np.ndarray:
    """A number for each step. Steps at the same local time of day have the same number."""
    return np.unique(wall_ns(clock.edges[:-1]) % DAY_NS, return_inverse=True)[1]


def filled(values: np.ndarray, time_of_day: np.ndarray) -> np.ndarray:
    """A gap takes the meter's mean at that time of day; or its overall mean, if it never has a reading then."""
    known = ~np.isnan(values)
    if known.all():
        return values
    counts = np.bincount(time_of_day, known)
    sums = np.bincount(time_of_day, np.where(known, values, 0.0))
    means = np.where(counts > 0, sums / np.maximum(counts, 1), values[known].mean())
    return np.where(known, values, means[time_of_day])


def in_succession(series: list[np.ndarray], step_hours: float) -> bool:
    """Whether each meter begins as the one before it ends, as when a meter is replaced."""
    spans = sorted((steps[0], steps[-1]) for values in series if len(steps := np.flatnonzero(~np.isnan(values))))
    if len(spans) < max(len(series), 2):
        return False
    shortest = min(last - first + 1 for first, last in spans)
    overlap = min(_SWAP_HOURS / step_hours, shortest / _SHORTEST_SPAN_OVERLAPS)
    return all(spans[k][1] + 1 - spans[k + 1][0] <= overlap for k in range(len(spans) - 1))


def joined(series: list[np.ndarray]) -> np.ndarray:
    """The sum of whichever have a reading at each step."""
    return np.where(np.isnan(series).all(axis=0), np.nan, np.nansum(series, axis=0))
