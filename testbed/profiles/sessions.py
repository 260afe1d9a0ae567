"""Lay a log of sessions on a study's steps. They add up where they overlap, and between them is nothing."""

from __future__ import annotations

import numpy as np

from testbed.errors import InputError
from testbed.fields import SeriesTable
from testbed.profiles import resampling
from testbed.profiles.coverage import Column, too_short
from testbed.profiles.times.stamps import Stamps
from testbed.profiles.times.timeline import Timeline


def on_steps(
    line: Timeline,
    stamps: Stamps,
    column: Column,
    lasts_s: np.ndarray,
    steps_s: tuple[np.ndarray, np.ndarray],
    series: SeriesTable,
) -> np.ndarray:
    """The mean over each step of rows that last `lasts_s`."""
    begin_s, end_s = steps_s[0].min(), steps_s[1].max()
    counted = in_study(line, stamps, column, lasts_s, (begin_s, end_s), series)
    values, lasts_s = column.values[line.rows], lasts_s[line.rows]
    start_s, stop_s = line.start_s, line.start_s + lasts_s
    line.notes.append(
        "its rows are read as sessions: each is spread evenly from its start to its end, they add up where they "
        "overlap, and there is no power between them"
    )
    rates = values[counted] * np.where(column.per_interval[line.rows][counted], 3600 / lasts_s[counted], 1)
    edges_s = np.unique(np.concatenate([[begin_s, end_s], start_s[counted], stop_s[counted]]))
    pieces = np.zeros(len(edges_s) - 1)
    for rate, span in zip(rates, np.searchsorted(edges_s, np.c_[start_s, stop_s][counted]), strict=True):
        pieces[slice(*span)] += rate
    return resampling.means(edges_s, pieces, *steps_s)


def in_study(
    line: Timeline,
    stamps: Stamps,
    column: Column,
    lasts_s: np.ndarray,
    span_s: tuple[float, float],
    series: SeriesTable,
) -> np.ndarray:
    """Flags the timeline's sessions that draw power during the study. Raises `InputError` for a bad one among them."""
    begin_s, end_s = span_s
    values, lines, lasts_s = column.values[line.rows], stamps.lines[line.rows], lasts_s[line.rows]
    has_end = lasts_s > 0
    start_s = line.start_s
    stop_s = start_s + np.where(has_end, lasts_s, np.median(lasts_s[has_end]))
    inside = (stop_s > begin_s) & (start_s < end_s)
    if faulty := column.faults.keys() & set(lines[inside].tolist()):
        raise column.faults[min(faulty)]
    if series.fill is None:
        if (empty := inside & np.isnan(values)).any():
            raise InputError(f'line {lines[empty][0]} is a session without a value; set fill = "zero" to leave it out')
        # A log is taken to be complete for the days on which it begins and ends.
        first_s, last_s = line.midnight_s(start_s[0]), line.midnight_s(stop_s.max() - 1, days_later=1)
        if begin_s < first_s or end_s > last_s:
            raise too_short(line, first_s, last_s, begin_s, end_s, 'or set fill = "zero" if there were no sessions')
    counted: np.ndarray = inside & (np.nan_to_num(values) != 0)
    if (endless := counted & ~has_end).any():
        raise InputError(f"line {lines[endless][0]} is a session with no end after its start; mend it, or delete it")
    return counted
