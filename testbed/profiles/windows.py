"""Windows of time, on a study's steps. Each counts for exactly the part of a step that it covers."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime
from typing import NamedTuple

import numpy as np
import pandas as pd

from testbed.errors import InputError
from testbed.fields import DAYS, Period, Window
from testbed.profiles.clock import Clock

_HOUR_NS = 3600 * 10**9
_MILLISECOND_NS = 10**6  # as finely as steps are timed


class Cover(NamedTuple):
    """The steps that windows cover `whole`, and for those that they cover in part, each part's begin and end."""

    whole: np.ndarray
    parts: dict[int, list[tuple[float, float]]]


@dataclass(frozen=True)
class Pieces:
    """A study's time, cut wherever a step or one of some windows begins or ends.

    Attributes
    ----------
    step
        Each piece's step.
    begin, end
        Where it lies in that step, from 0 to 1.
    inside : (windows, pieces)
        Whether each window covers it.
    """

    step: np.ndarray
    begin: np.ndarray
    end: np.ndarray
    inside: np.ndarray

    @classmethod
    def of(cls, windows: Sequence[Window], clock: Clock) -> Pieces:
        edges_ns, marks_ns = clock.edges.asi8, np.unique(_marks_ns(windows, clock))
        marks_ns = marks_ns[(marks_ns > edges_ns[0]) & (marks_ns < edges_ns[-1])]
        next_edge = np.searchsorted(edges_ns, marks_ns)
        within_a_step = edges_ns[next_edge] != marks_ns
        places = next_edge[within_a_step]
        cuts_ns = np.insert(edges_ns, places, marks_ns[within_a_step])
        step = np.insert(np.arange(clock.reach), places, places - 1)
        begin, end = ((ns - edges_ns[step]) / np.diff(edges_ns)[step] for ns in (cuts_ns[:-1], cuts_ns[1:]))
        starts = pd.DatetimeIndex(cuts_ns[:-1], tz="UTC").tz_convert(clock.edges.tz)
        inside = np.array([_holds(window, starts, clock) for window in windows], bool)
        return cls(step, begin, end, inside.reshape(len(windows), len(step)))

    def mean(self, values: np.ndarray) -> np.ndarray:
        """Each step's mean of one value a piece."""
        return np.bincount(self.step, (self.end - self.begin) * values)

    def whole(self, inside: np.ndarray) -> np.ndarray:
        """Whether all of each step's pieces are `inside`."""
        return np.bincount(self.step, ~inside) == 0

    def share(self, inside: np.ndarray) -> np.ndarray:
        """The share of each step that is `inside`; of a whole step, exactly 1."""
        return np.where(self.whole(inside), 1.0, self.mean(inside))


def cover(windows: Sequence[Window], clock: Clock) -> Cover:
    """The times that lie in any of the windows."""
    pieces = Pieces.of(windows, clock)
    inside = np.logical_or.reduce(pieces.inside)
    covered = Cover(pieces.whole(inside), {})
    for piece in np.flatnonzero(inside & ~covered.whole[pieces.step]):
        parts = covered.parts.setdefault(int(pieces.step[piece]), [])
        begin, end = float(pieces.begin[piece]), float(pieces.end[piece])
        if parts and parts[-1][1] == begin:
            begin = parts.pop()[0]
        parts.append((begin, end))
    return covered


def by_period(periods: Sequence[Period], clock: Clock) -> np.ndarray:
    """Each period's value in its window. Later periods override earlier ones, and all times must be covered."""
    pieces = Pieces.of(periods, clock)
    values = np.full(len(pieces.step), np.nan)
    for period, inside in zip(periods, pieces.inside, strict=True):
        values[inside] = period.value
    if (bare := np.flatnonzero(np.isnan(values))).size:
        time = clock.edges[pieces.step[bare[0]]] + pieces.begin[bare[0]] * clock.step
        raise InputError(f"no period covers {time:%Y-%m-%d %H:%M}; put one with only a value first")
    return pieces.mean(values)


def on_days(weekdays: Sequence[str] | None, times: pd.DatetimeIndex) -> np.ndarray:
    return times.dayofweek.isin([DAYS.index(day) for day in weekdays or DAYS])


def steps_until(time: datetime, clock: Clock) -> float:
    return (_moment(time, clock) - clock.edges[0]) / clock.step


def _moment(time: datetime, clock: Clock) -> pd.Timestamp:
    """A time with no offset is on the study's clock."""
    moment = pd.Timestamp(time)
    if moment.tz is None:
        return moment.tz_localize(clock.edges.tz, ambiguous=True, nonexistent="shift_forward")
    if clock.edges.tz is None:
        raise InputError(f"{time} has an offset but the study has no time zone; drop it, or set time.timezone")
    return moment


def _holds(window: Window, times: pd.DatetimeIndex, clock: Clock) -> np.ndarray:
    """Whether each time lies in the window. Hours, weekdays and months go by the clock on the wall."""
    inside, wall = np.ones(len(times), bool), times.tz_localize(None)
    if window.weekdays:
        inside &= on_days(window.weekdays, wall)
    if window.months:
        inside &= wall.month.isin(window.months)
    if window.hours:
        begin_ns, end_ns = _hours_ns(window.hours)
        into_day_ns = wall.asi8 % (24 * _HOUR_NS)
        begun, not_ended = into_day_ns >= begin_ns, into_day_ns < end_ns
        inside &= begun & not_ended if begin_ns <= end_ns else begun | not_ended
    if window.start is not None:
        inside &= times >= _moment(window.start, clock)
    if window.end is not None:
        inside &= times < _moment(window.end, clock)
    return inside


def _marks_ns(windows: Sequence[Window], clock: Clock) -> np.ndarray:
    """Every moment at which a window might begin or end."""
    hours = [0.0, *(hour for window in windows for hour in window.hours or ())]
    first, last = clock.edges[[0, -1]].tz_localize(None).normalize()
    days = pd.date_range(first, last, unit="ns")
    marks = [pd.DatetimeIndex(np.add.outer(days.asi8, _hours_ns(hours)).ravel())]
    if (zone := clock.edges.tz) is not None:
        # A time of day comes twice as the clocks go back, and the change itself may cross a window's edge.
        marks = [marks[0].tz_localize(zone, ambiguous=summer, nonexistent="NaT").dropna() for summer in (True, False)]
        quarters = pd.date_range(
            clock.edges[0].tz_convert("UTC").floor("D"), periods=96 * (len(days) + 2), freq="15min"
        )
        quarters = quarters.as_unit("ns").tz_convert(zone)
        marks.append(quarters[1:][np.diff(quarters.tz_localize(None).asi8 - quarters.asi8) != 0])
    moments = [_moment(time, clock) for window in windows for time in (window.start, window.end) if time is not None]
    in_study = [moment.as_unit("ns").value for moment in moments if clock.edges[0] < moment < clock.edges[-1]]
    return np.concatenate([*(times.asi8 for times in marks), np.array(in_study, np.int64)])


def _hours_ns(hours: Sequence[float]) -> np.ndarray:
    return np.rint(np.multiply(hours, _HOUR_NS / _MILLISECOND_NS)).astype(np.int64) * _MILLISECOND_NS
