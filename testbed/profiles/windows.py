"""Windows of time, on a study's steps."""

from __future__ import annotations

from collections.abc import Sequence
from datetime import datetime

import numpy as np
import pandas as pd

from testbed.errors import InputError
from testbed.fields import DAYS, Period, Window
from testbed.profiles import resampling
from testbed.profiles.clock import Clock

_HOUR_NS = 3600 * 10**9


def coverage(window: Window, clock: Clock) -> np.ndarray:
    """The share of each step that lies in the window. Hours, weekdays and months go by the clock on the wall."""
    starts = clock.edges[:-1]
    share = on_days(window.weekdays, starts) * (starts.month.isin(window.months) if window.months else 1.0)
    if window.hours:
        begin, end = window.hours
        inside = np.array([0.0, 1.0, 0.0] if begin < end else [1.0, 0.0, 1.0])
        edges_ns = np.rint(np.array([0, *sorted(window.hours), 24]) * _HOUR_NS)
        into_day_ns = resampling.wall_ns(starts) % resampling.DAY_NS
        share = share * resampling.repeating(edges_ns, inside, into_day_ns, clock.step.value)
    step = np.arange(clock.reach)
    first = 0.0 if window.start is None else steps_until(window.start, clock)
    last = clock.reach if window.end is None else steps_until(window.end, clock)
    return np.round(share * np.clip(np.minimum(last, step + 1) - np.maximum(first, step), 0.0, 1.0), 9)


def by_period(periods: Sequence[Period], clock: Clock) -> np.ndarray:
    """Each period's value in its window. Later periods override earlier ones, and every step must be covered."""
    values, left = np.zeros(clock.reach), np.ones(clock.reach)
    for period in reversed(periods):
        share = np.minimum(coverage(period, clock), left)
        values, left = values + share * period.value, left - share
    if left.max() > 1e-6:
        raise InputError(f"no period covers {clock.edges[left.argmax()]}; put one with only a value first")
    return values


def on_days(weekdays: Sequence[str] | None, times: pd.DatetimeIndex) -> np.ndarray:
    return times.dayofweek.isin([DAYS.index(day) for day in weekdays or DAYS])


def steps_until(time: datetime, clock: Clock) -> float:
    """A time with no offset is on the study's clock."""
    moment = pd.Timestamp(time)
    if moment.tz is None:
        moment = moment.tz_localize(clock.edges.tz, ambiguous=True, nonexistent="shift_forward")
    elif clock.edges.tz is None:
        raise InputError(f"{time} has an offset but the study has no time zone; drop it, or set time.timezone")
    return (moment - clock.edges[0]) / clock.step
