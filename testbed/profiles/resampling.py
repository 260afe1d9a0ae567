"""Move a stepwise series onto other steps. Means are weighted by time, so energy is conserved."""

from __future__ import annotations

import numpy as np
import pandas as pd

from testbed.profiles.clock import Clock

DAY_NS = 86_400 * 10**9


def means(edges_ns: np.ndarray, values: np.ndarray, start_ns: np.ndarray, stop_ns: np.ndarray) -> np.ndarray:
    """The mean over each start..stop of `values`, which hold between consecutive `edges_ns`."""
    first = np.searchsorted(edges_ns, start_ns, side="right") - 1
    last = np.searchsorted(edges_ns, stop_ns, side="left") - 1
    running = np.concatenate([[0.0], np.cumsum(values * np.diff(edges_ns))])
    total = running[last] - running[first]
    total += values[last] * (stop_ns - edges_ns[last]) - values[first] * (start_ns - edges_ns[first])
    return np.where(first == last, values[first], total / (stop_ns - start_ns))


def repeating(edges_ns: np.ndarray, values: np.ndarray, start_ns: np.ndarray, step_ns: int) -> np.ndarray:
    """Means over steps of a pattern that starts at 0 and repeats after its last edge."""
    twice = np.concatenate([edges_ns, edges_ns[1:] + edges_ns[-1]])
    return means(twice, np.tile(values, 2), start_ns, start_ns + step_ns)


def daily(values: list[float], clock: Clock) -> np.ndarray:
    """Values that divide the day evenly, by the clock on the wall."""
    edges_ns = np.arange(len(values) + 1) * (DAY_NS / len(values))
    return repeating(np.rint(edges_ns), np.array(values), wall_ns(clock.edges[:-1]) % DAY_NS, clock.step.value)


def wall_ns(times: pd.DatetimeIndex) -> np.ndarray:
    return times.tz_localize(None).as_unit("ns").asi8


def into_leap_year_ns(times: pd.DatetimeIndex) -> np.ndarray:
    """How far into a leap year each date and time lies, whatever its own year."""
    day = times.dayofyear - 1 + (~times.is_leap_year & (times.month > 2))
    return day.to_numpy(np.int64) * DAY_NS + wall_ns(times) % DAY_NS


def on_calendar(table: pd.DataFrame, clock: Clock) -> np.ndarray:
    """Each column of a whole, evenly stepped year, by date and wall time. A missing 29 February repeats the 28th."""
    values = table.to_numpy(float)
    if not pd.DatetimeIndex(table.index)[0].is_leap_year:
        day = len(values) // 365
        values = np.concatenate([values[: 59 * day], values[58 * day :]])
    edges_ns = np.arange(len(values) + 1) * (366 * DAY_NS // len(values))
    start_ns = into_leap_year_ns(clock.edges[:-1])
    laid = np.empty((clock.reach, values.shape[1]))
    for index, column in enumerate(values.T):
        laid[:, index] = repeating(edges_ns, column, start_ns, clock.step.value)
    return laid
