"""Give any table a timeline: one with dates, one with only times of day, one with no times, or a typical year."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

from testbed.errors import InputError
from testbed.fields import SeriesTable
from testbed.profiles.clock import Clock
from testbed.profiles.layout import Table
from testbed.profiles.times import timeline
from testbed.profiles.times.dates import NO_YEAR
from testbed.profiles.times.stamps import DAY_S, Stamps
from testbed.profiles.times.timeline import Timeline


def place(
    table: Table, stamps: Stamps | None, valued: np.ndarray, series: SeriesTable, clock: Clock
) -> tuple[Stamps, Timeline, np.ndarray]:
    """Full stamps, their timeline, and the value that goes with each."""
    rows = np.arange(len(valued))
    if stamps is None:
        return *_unstamped(table, series, clock), rows
    if stamps.dated:
        return stamps, timeline.arrange(stamps, valued, series, clock), rows
    wall = replace(clock, edges=clock.edges.tz_localize(None))
    stamps, rows = _every_day(stamps, wall)
    line = timeline.arrange(stamps, valued[rows], series, wall)
    line.notes.append("has times of day and no dates, so it repeats every day")
    return stamps, line, rows


def on_study_years(line: Timeline, stamps: Stamps, clock: Clock) -> tuple[Timeline, str]:
    """The timeline, moved there if it is a typical year; and the file's span in words."""
    ends_s = (line.start_s[0], line.start_s[-1] + line.step_s) if len(line.rows) else ()
    span = " to ".join(map(line.show, ends_s))
    if not line.typical:
        return line, span
    span = span if np.ptp(stamps.day) <= 366 else "from months of several years"
    line = timeline.on_study_years(line, clock)
    line.notes.append(f"laid on the study's calendar by date, not weekday; {line.told}")
    line.span = "a typical year, " + span.replace(f"{NO_YEAR}-", "").replace(f"{NO_YEAR + 1}-", "")
    return line, line.span


def _every_day(stamps: Stamps, wall: Clock) -> tuple[Stamps, np.ndarray]:
    clock_s = stamps.clock_s.copy()
    if clock_s[0] > 0 and clock_s[-1] == 0 and clock_s[0] < clock_s[-2]:
        clock_s[-1] = DAY_S
    if len(np.unique(clock_s)) < len(clock_s):
        raise InputError("has times of day that repeat, and no dates; add a date column")
    first, last = timeline.seconds_of(wall.edges[[0, -1]]) // DAY_S
    days = np.arange(first - 1, last + 2)
    rows = np.tile(np.arange(len(clock_s)), len(days))
    day = np.repeat(days, len(clock_s))
    return Stamps(day, clock_s[rows], stamps.lines[rows], [], marks=stamps.marks, faults=stamps.faults), rows


def _unstamped(table: Table, series: SeriesTable, clock: Clock) -> tuple[Stamps, Timeline]:
    """Rows without times begin with the study, or on 1 January if they are a typical year."""
    count, step_s = len(table.lines), 60 * (series.step_minutes or 0)
    rows = np.arange(count)
    if series.typical_year:
        days = 366 if count % 366 == 0 or count * step_s == 366 * DAY_S else 365
        if count % days or (step_s and count * step_s != days * DAY_S):
            raise InputError(f"has no times, and its {count:,} rows are not a whole year, as typical_year needs")
        start_s = pd.Timestamp(NO_YEAR + (days == 365), 1, 1).timestamp() + rows * (days * DAY_S / count)
        stamps = Stamps(start_s // DAY_S, start_s % DAY_S, table.lines, [], marks="start")
        return stamps, timeline.arrange(stamps, np.ones(count, bool), series.model_copy(update={"stamps": None}), clock)
    if not step_s and count not in (clock.reach, clock.steps):
        raise InputError(
            f"has no times and {count:,} rows, but the study has {clock.reach:,} steps; set step_minutes if it "
            "begins with the study, typical_year = true if it is a year from 1 January, or time_column"
        )
    step_s = step_s or clock.step.total_seconds()
    if count * step_s > 60 * 366 * DAY_S:
        raise InputError("would span more than 60 years; check step_minutes")
    start_s = timeline.seconds_of(clock.edges[:1]) + rows * step_s
    line = Timeline(start_s, rows, step_s, clock.edges.tz, told="no times in the file")
    line.notes.append(f"has no times: its rows begin at the study's start, {step_s / 60:g} min apart")
    return Stamps(start_s // DAY_S, start_s % DAY_S, table.lines, []), line
