"""Put a file's rows in order on one time axis, through time zones and clock changes. Times are in seconds."""

from __future__ import annotations

import datetime as dt
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from testbed.errors import InputError
from testbed.fields import SeriesTable
from testbed.profiles.clock import Clock
from testbed.profiles.times.dates import NO_YEAR
from testbed.profiles.times.stamps import DAY_S, Stamps
from testbed.profiles.times.zones import standard_offset, zone_named


@dataclass
class Timeline:
    """The start of each of `rows`, in order: in UTC if there is a `zone`, else by the clock on the wall."""

    start_s: np.ndarray
    rows: np.ndarray
    step_s: float
    zone: dt.tzinfo | None
    typical: bool = False
    told: str = ""
    span: str = ""  # of a typical year's file, in words
    study_offset_s: float | None = None  # where the study has no zone and borrows the file's
    notes: list[str] = field(default_factory=list)
    shift_s: float = 0.0  # from each start to its stamp, where stamps mark ends
    sampled_s: float | None = None  # from each start to its stamp, where stamps mark samples
    length_s: np.ndarray | None = None  # by row, where it is known already
    uneven: bool = False
    blank: str = "has no value"  # what a row without a value means

    def phase_s(self, seconds: float) -> float:
        """How far into one of its intervals a time lies. Zero if they are uneven."""
        before = max(int(np.searchsorted(self.start_s, seconds, side="right")) - 1, 0)
        return 0.0 if self.uneven else float(seconds - self.start_s[before]) % self.step_s

    def midnight_s(self, seconds: float, days_later: int = 0) -> float:
        """The start of the day in which a time lies, or of a later one."""
        day = pd.Timestamp(round(seconds), unit="s", tz=self.zone).tz_localize(None).normalize()
        day += pd.Timedelta(days=days_later)
        return day.tz_localize(self.zone, ambiguous=True, nonexistent="shift_forward").timestamp()

    def show(self, seconds: float) -> str:
        time = pd.Timestamp(round(seconds), unit="s", tz=self.zone)
        return time.isoformat(" ", "seconds" if time.second else "minutes")


def seconds_of(times: pd.DatetimeIndex) -> np.ndarray:
    return np.where(times.isna(), np.nan, times.as_unit("ms").asi8 / 1000)


def usual_step(times_s: np.ndarray) -> float | None:
    steps, counts = np.unique(np.diff(np.unique(times_s)), return_counts=True)
    return float(steps[counts.argmax()]) if len(steps) else None


def arrange(stamps: Stamps, valued: np.ndarray, series: SeriesTable, clock: Clock) -> Timeline:
    """`valued` says which rows hold a number."""
    wall_s = stamps.day * DAY_S + stamps.clock_s
    step_s = usual_step(wall_s) or 60 * (series.step_minutes or 0)
    if not step_s:
        raise InputError("has only one time; set step_minutes, or time_column if another column holds the times")
    if series.step_minutes:
        step_s = 60 * series.step_minutes
    rows = np.arange(len(wall_s))
    if not stamps.across and np.sign(np.diff(wall_s)).sum() < 0:
        rows = rows[::-1]
    marks = _marks(stamps, series, wall_s, step_s)
    typical = series.typical_year or (_dates(wall_s[:1]).year == NO_YEAR).any()
    stated = zone_named(series.timezone) if series.timezone else stamps.zone
    zone, told = stated or clock.edges.tz, f"{stated} (from {'timezone' if series.timezone else 'the file'})"
    if stated is None:
        told = "the study's clock"
        if typical and len(np.unique(wall_s)) == len(wall_s):
            zone = None
    if typical and stated and stamps.day[0] < 0 and stated.utcoffset(None) is None:
        zone, told = dt.timezone(standard_offset(stated)), f"standard time of {stated}"

    shift_s = step_s * (marks == "end")
    start_s = _instants(stamps, rows, valued[rows], zone, step_s, shift_s)
    if stamps.offset_s is not None:
        start_s, zone = _with_offsets(stamps, rows, start_s, shift_s, zone, clock)
        told = "offsets in the stamps"
    order = np.argsort(start_s, kind="stable")[: (~np.isnan(start_s)).sum()]
    line = Timeline(start_s[order], rows[order], step_s, zone, typical, f"{told}, stamps at the {marks or 'start'}")
    line.shift_s = shift_s
    if (lost := np.isnan(start_s) & valued[rows]).any():
        _pass_over_skipped_hour(line, stamps.lines[rows[lost]], wall_s[rows[lost]], clock)
    if stamps.unknown_zone and not series.timezone:
        line.notes.append(f'its time zone "{stamps.unknown_zone}" is not known; took the study\'s; set timezone')
    if stamps.zone and not series.timezone and stamps.offset_s is None and clock.edges.tz:
        first = clock.edges[0]
        if first.utcoffset() != first.tz_convert(zone).utcoffset():
            line.notes.append(f"its times are taken in {zone}, as the file says; set timezone if that is wrong")
    if marks is None and 60 < step_s <= 3600 and 3600 % step_s == 0:
        _snap_samples(line, wall_s, clock)
    return line


def _pass_over_skipped_hour(line: Timeline, lines: np.ndarray, wall_s: np.ndarray, clock: Clock) -> None:
    """Values in the hour that spring skips are an error inside the study, and elsewhere a reason for doubt."""
    ends = clock.edges[[0, -1]]
    first_s, last_s = seconds_of((ends if ends.tz is None else ends.tz_convert(line.zone)).tz_localize(None))
    inside = (wall_s >= first_s - line.step_s) & (wall_s <= last_s + line.shift_s)
    at = inside.argmax()
    doubt = (
        f"line {lines[at]}: {_dates(wall_s[[at]])[0]:%Y-%m-%d %H:%M} does not exist in {line.zone}, where the clocks "
        'change then; if the file keeps one offset all year, set timezone, such as "UTC" or "UTC+01:00"'
    )
    if inside.any() or line.typical or not len(line.rows):
        raise InputError(doubt)
    line.notes.append(doubt)


def _dates(seconds: np.ndarray) -> pd.DatetimeIndex:
    return pd.DatetimeIndex(np.rint(seconds).astype("int64").astype("datetime64[s]"))


def _marks(stamps: Stamps, series: SeriesTable, wall_s: np.ndarray, step_s: float) -> str | None:
    """Whether a stamp is its interval's start or end. None if nothing says, and nothing speaks against the start."""
    if stamps.marks == "start" and (stamps.counted or stamps.length_s is not None):
        return "start"
    if marks := series.stamps or stamps.marks:
        return marks
    if step_s < DAY_S and wall_s.min() % DAY_S != 0 and (stamps.clock_s == DAY_S).any():
        return "end"
    if step_s < DAY_S and wall_s.min() % DAY_S == step_s and wall_s.max() % DAY_S == 0:
        raise InputError(
            "begins one step after midnight and stops at midnight, so its stamps may mark the ends of intervals; "
            'set stamps = "end" or "start"'
        )
    return None


def localised(wall_s: np.ndarray, zone: dt.tzinfo | None) -> np.ndarray:
    """In the repeated autumn hour a reading's first row is summer time. The skipped hour gives NaN."""
    if zone is None:
        return wall_s
    times = _dates(wall_s)
    return seconds_of(times.tz_localize(zone, ambiguous=~times.duplicated(), nonexistent="NaT"))


def _instants(
    stamps: Stamps, rows: np.ndarray, valued: np.ndarray, zone: dt.tzinfo | None, step_s: float, shift_s: float
) -> np.ndarray:
    """Exports label the hours of a clock change in three ways. Take the one that leaves the rows evenly spaced."""
    midnight_s, clock_s = stamps.day[rows] * DAY_S, stamps.clock_s[rows]
    readings = [localised(midnight_s + clock_s - shift_s, zone)]
    if shift_s and zone:
        readings.append(localised(midnight_s + clock_s, zone) - shift_s)
    if stamps.counted and zone:
        days = _dates(midnight_s).tz_localize(zone, ambiguous=np.ones(len(rows), bool), nonexistent="shift_forward")
        readings.append(seconds_of(days) + clock_s - shift_s)
    return min(readings, key=lambda start_s: int((np.diff(np.sort(start_s[valued])) != step_s).sum()))


def _with_offsets(
    stamps: Stamps, rows: np.ndarray, local_s: np.ndarray, shift_s: float, zone: dt.tzinfo | None, clock: Clock
) -> tuple[np.ndarray, dt.tzinfo]:
    assert stamps.offset_s is not None
    offset_s, wall_s = stamps.offset_s[rows], (stamps.day * DAY_S + stamps.clock_s)[rows] - shift_s
    bare = np.isnan(offset_s)
    if zone is None and bare.any():
        raise InputError(f"line {stamps.lines[rows[bare.argmax()]]} has no offset, unlike other lines; set timezone")
    if zone is None:
        edges_s = seconds_of(clock.edges[[0, -1]].tz_localize(None))
        inside = offset_s[(wall_s >= edges_s[0]) & (wall_s < edges_s[1])]
        if len(set(inside)) > 1 and clock.edges.tz is None:
            raise InputError('changes its offset during the study; set timezone in [time], such as "Europe/London"')
        zone = dt.timezone(dt.timedelta(seconds=inside[0] if len(inside) else offset_s[0]))
    return np.where(bare, local_s, wall_s - offset_s), zone


def _snap_samples(line: Timeline, wall_s: np.ndarray, clock: Clock) -> None:
    """Stamps at, say, ten past each hour are samples that stand for that hour."""
    late_s = wall_s % line.step_s
    off_the_study = ((line.start_s[:1] - seconds_of(clock.edges[:1])) % line.step_s).any()
    if late_s[0] and (late_s == late_s[0]).all() and off_the_study:
        line.start_s, line.sampled_s = line.start_s - late_s[0], float(late_s[0])
        line.notes.append(
            f"stamps lie {late_s[0] / 60:g} min into each {line.step_s / 60:g} min interval and stand for that "
            'interval; stamps = "start" takes them as written'
        )


def study_edges(line: Timeline, clock: Clock) -> tuple[np.ndarray, np.ndarray]:
    """The start and end of each of the study's steps, on the timeline's axis."""
    starts = clock.edges[:-1]
    if line.zone is None:
        start_s = seconds_of(starts.tz_localize(None))
    elif starts.tz is None:
        wall_s = seconds_of(starts)
        start_s = localised(wall_s, line.zone)
        if not (wall_s - start_s == wall_s[0] - start_s[0]).all():
            raise InputError(f'has a clock change during the study; set timezone = "{line.zone}" in [time]')
        line.study_offset_s = float(wall_s[0] - start_s[0])
        line.notes.append(f"the study has no timezone, so its times are taken as the file's, {line.zone}")
    else:
        start_s = seconds_of(starts)
    return start_s, start_s + clock.step.total_seconds()


def on_study_years(line: Timeline, clock: Clock) -> Timeline:
    """A typical year, repeated by date in each of the study's years. A missing 29 February repeats the 28th."""
    offset_s = standard_offset(line.zone).total_seconds() if line.zone else 0.0
    times = _dates(line.start_s + offset_s)
    month, day = times.month.to_numpy(), times.day.to_numpy()
    leap_day, eve = (month == 2) & (day == 29), (month == 2) & (day == 28)
    into_s = ((times.dayofyear - 1 - (times.is_leap_year & (month > 2))).to_numpy() * DAY_S) + (
        line.start_s + offset_s
    ) % DAY_S
    starts, rows = [], []
    first, last = clock.edges[0] - pd.Timedelta(days=2), clock.edges[-1] + pd.Timedelta(days=2)
    for year in range(first.year, last.year + 1):
        new_year = pd.Timestamp(year, 1, 1)
        year_s = new_year.timestamp() - offset_s + into_s + DAY_S * (new_year.is_leap_year & (month > 2))
        keep = ~leap_day | new_year.is_leap_year
        starts.append(year_s[keep])
        rows.append(line.rows[keep])
        if new_year.is_leap_year and not leap_day.any():
            starts.append(year_s[eve] + DAY_S)
            rows.append(line.rows[eve])
    start_s = np.concatenate(starts)
    order = np.argsort(start_s, kind="stable")
    return replace(line, start_s=start_s[order], rows=np.concatenate(rows)[order])
