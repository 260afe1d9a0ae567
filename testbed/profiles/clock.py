"""A study's steps in time."""

from __future__ import annotations

import math
from dataclasses import dataclass
from datetime import tzinfo

import pandas as pd

from testbed.errors import InputError
from testbed.fields import TimeTable

MOST_STEPS = 5_000_000


@dataclass(frozen=True)
class Clock:
    """`edges` are the starts of the study's `steps` and of the look-ahead after them, and the last one's end."""

    edges: pd.DatetimeIndex
    steps: int
    step: pd.Timedelta

    @classmethod
    def of(cls, time: TimeTable) -> Clock:
        if not 1900 <= time.start.year <= 2200:
            raise InputError("start should lie between the years 1900 and 2200")
        if not 1 / 60 <= time.step_minutes <= 1440:
            raise InputError("step_minutes should lie between a second (1/60) and a day (1440)")
        minutes = time.steps * time.step_minutes if time.steps else (time.days or 0) * 1440
        minutes += 60 * time.lookahead_hours
        if minutes > min(MOST_STEPS * time.step_minutes, 50 * 366 * 1440):
            raise InputError(f"a study may have {MOST_STEPS:,} steps and 50 years; shorten it, or lengthen the step")

        step = pd.Timedelta(minutes=time.step_minutes).round("ms")
        start = in_zone(pd.Timestamp(time.start), time.timezone)
        steps = time.steps or _steps_in_days(start, time.days or 0, step)
        ahead = math.ceil(pd.Timedelta(hours=time.lookahead_hours) / step)
        return cls(pd.date_range(start, periods=steps + ahead + 1, freq=step, unit="ns"), steps, step)

    @property
    def times(self) -> pd.DatetimeIndex:
        """The start of each step of the study."""
        return self.edges[: self.steps].rename("time")

    @property
    def reach(self) -> int:
        """The number of steps that every series must cover."""
        return len(self.edges) - 1

    @property
    def step_hours(self) -> float:
        return self.step / pd.Timedelta(hours=1)


def in_zone(time: pd.Timestamp, zone: str | tzinfo | None) -> pd.Timestamp:
    """A time on the study's clock. One that the clock skips or repeats must state its offset."""
    if zone is None:
        return time
    local = time.tz_convert(zone) if time.tz else time.tz_localize(zone, ambiguous="NaT", nonexistent="NaT")
    if pd.isna(local):
        raise InputError(f"the start {time} falls in a clock change in {zone}; add its offset, such as +01:00")
    return local


def _steps_in_days(start: pd.Timestamp, days: float, step: pd.Timedelta) -> int:
    end = start.tz_localize(None) + pd.Timedelta(days=days).round("s")
    steps = (end.tz_localize(start.tz, ambiguous=True, nonexistent="shift_forward") - start) / step
    if steps != round(steps) or not steps:
        raise InputError(f"days = {days:g} is {steps:.2f} steps; give steps instead, or another step_minutes")
    return round(steps)
