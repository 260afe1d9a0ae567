"""Move a stepwise series onto other steps. Means are weighted by time, so energy is conserved."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd

from testbed.profiles.clock import Clock
from testbed.profiles.times.zones import standard_offset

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


def standard_ns(times: pd.DatetimeIndex) -> np.ndarray:
    """By a clock that ignores summer time."""
    if times.tz is None:
        return wall_ns(times)
    return times.as_unit("ns").asi8 + pd.Timedelta(standard_offset(times.tz, times[0].year)).value


def on_calendar(table: pd.DataFrame, start_ns: np.ndarray, step_ns: int, weekly: Sequence[bool]) -> np.ndarray:
    """Each column of a whole, evenly stepped year, as means over steps in any year.

    A day takes the table's day of the same date, and a missing 29 February the 28th. In a `weekly` column it takes
    the nearest day of the same weekday.
    """
    year = pd.DatetimeIndex(table.index).normalize().unique()
    first_ns = start_ns.min() // DAY_NS * DAY_NS
    days = pd.date_range(pd.Timestamp(first_ns), pd.Timestamp(start_ns.max() + step_ns))
    by_date = np.searchsorted(100 * year.month + year.day, 100 * days.month + days.day, side="right") - 1
    by_weekday = by_date + (days.dayofweek.to_numpy() - year.dayofweek.to_numpy()[by_date] + 3) % 7 - 3
    by_weekday += 7 * (by_weekday < 0) - 7 * (by_weekday >= len(year))

    per_day = len(table) // len(year)
    edges_ns = first_ns + np.arange(len(days) * per_day + 1) * (DAY_NS // per_day)
    laid = np.empty((len(start_ns), table.shape[1]))
    for index, column in enumerate(table.to_numpy(float).T):
        values = column.reshape(len(year), per_day)[by_weekday if weekly[index] else by_date]
        laid[:, index] = means(edges_ns, values.ravel(), start_ns, start_ns + step_ns)
    return laid
