"""Recognise a log of sessions, such as a charger's: rows that each have a start and a length of their own."""

from __future__ import annotations

import re

import numpy as np
import pyarrow as pa

from testbed.errors import InputError
from testbed.profiles.layout import Table
from testbed.profiles.numbers import having, numbers_and_faults
from testbed.profiles.times import dates, lengths
from testbed.profiles.times.stamps import DAY_S, DURATION, Stamps, clocks_of, date_and_clock, distinct, names_an_end
from testbed.profiles.times.timeline import Timeline, localised

_HOURS_AND_MINUTES = r"([0-9]+):([0-9]{2})(?::([0-9]{2}))?"
_SECONDS_IN = {r"s|secs?|seconds?": 1, r"min|mins|minutes?": 60, r"h|hrs?|hours?": 3600}
_SAME_S = 60  # a logger's stamps wander this much
_NEARLY_ALL = 0.9
_HOUR_S = 3600
_MANY_ROWS, _SAMPLE_ROWS = 12, 50


def of(table: Table, stamps: Stamps, line: Timeline) -> np.ndarray | None:
    """How long each row lasts, NaN where that cannot be read; or None if the rows are not sessions."""
    is_dated_list = len(stamps.day) == len(table.lines) and stamps.used and stamps.clock_s.any()
    if len(line.rows) < 2 or not is_dated_list or stamps.counted or line.shift_s or line.length_s is not None:
        return None
    starts_repeat = np.mean(np.diff(line.start_s) > 0) < _NEARLY_ALL  # as in a busy log with rounded times
    if _has_a_meters_step(line.start_s, _NEARLY_ALL) and not starts_repeat:
        return None
    lasts_s = stated(table, stamps, line)
    return None if lasts_s is None or _are_intervals(line.start_s, lasts_s[line.rows]) else lasts_s


def stated(table: Table, stamps: Stamps, line: Timeline) -> np.ndarray | None:
    """How long each row lasts by its end, or else by its duration. None if the table has neither."""
    lasts_s = _to_the_ends(table, stamps, line)
    return _durations(table, stamps) if lasts_s is None else lasts_s


def _has_a_meters_step(start_s: np.ndarray, share: float) -> bool:
    """Whether this share of the rows begin one step apart, of an hour at most."""
    spaces_s = np.diff(np.unique(start_s))
    if len(spaces_s) < _MANY_ROWS:
        return False
    return bool(np.median(spaces_s) <= _HOUR_S and np.mean(spaces_s == np.median(spaces_s)) >= share)


def _are_intervals(start_s: np.ndarray, lasts_s: np.ndarray) -> bool:
    """Whether the rows are one series, so that a space between them is a gap and an overlap a fault."""
    known = ~np.isnan(lasts_s)
    start_s, lasts_s = np.unique([start_s[known], lengths.rounded_up(lasts_s[known])], axis=1)
    spaces_s = np.diff(start_s)
    if len(start_s) < 2 or not (usual_s := np.median(lasts_s)) > 0:
        return True
    idle_s = spaces_s - lasts_s[:-1]
    touching = np.abs(idle_s) <= _SAME_S
    on_a_grid = (lasts_s[:-1] == usual_s) & (spaces_s % usual_s == 0)
    overlapping = (idle_s < -_SAME_S) & (idle_s != -_HOUR_S)  # a clock change may misstate a length by an hour
    if touching.any() and on_a_grid.mean() >= _NEARLY_ALL:
        return True
    return touching.mean() > 1 / 2 and np.mean(~overlapping) >= _NEARLY_ALL


def _to_the_ends(table: Table, stamps: Stamps, line: Timeline) -> np.ndarray | None:
    """From the first columns after the start that are headed as an end: a date, a time of day, or both."""
    start = min(stamps.used)
    ends = [i for i, name in enumerate(table.names) if names_an_end(name) and i not in stamps.used]
    ends.sort(key=lambda i: i < start)
    samples = {i: next(filter(None, table.columns[i][:_SAMPLE_ROWS].to_pylist()), "") for i in ends}
    dated = next((table.columns[i] for i in ends if dates.is_date(samples[i])), None)
    clocks = next((table.columns[i] for i in ends if dates.is_clock(samples[i])), None)
    date, clock = (None, clocks) if dated is None else date_and_clock(dated)
    if clocks is not None and not having(clock, "[1-9]").any():
        clock = clocks
    if clock is None or not having(clock, "[0-9]").any():
        return None

    clock_s, offset_s, _ = clocks_of(clock).T
    if clock is clocks:
        clock_s = np.where(having(clock, "[0-9]"), clock_s, np.nan)
    lasts_s = clock_s - stamps.clock_s
    if date is None:
        lasts_s %= DAY_S
    else:
        lasts_s += DAY_S * (_days(date, table.columns[stamps.used[0]], stamps.date_order) - stamps.day)
    if stamps.offset_s is not None:
        return lasts_s + np.nan_to_num(stamps.offset_s - offset_s)
    begin_s = stamps.day * DAY_S + stamps.clock_s
    elapsed_s = localised(begin_s + np.nan_to_num(lasts_s), line.zone) - localised(begin_s, line.zone)
    return np.where(np.isnan(elapsed_s + lasts_s), lasts_s, elapsed_s)


def _days(ends: pa.Array, starts: pa.Array, order: str | None) -> np.ndarray:
    """The ends' dates. They are read together with the starts', so that both have one order of day and month."""
    texts, codes = distinct(pa.concat_arrays([ends, date_and_clock(starts)[0]]))
    written = np.array([bool(text) for text in texts])
    days = np.full(len(texts), np.nan)
    days[written] = dates.read_dates([text for text in texts if text], order)[0]
    return days[codes[: len(ends)]]


def _durations(table: Table, stamps: Stamps) -> np.ndarray | None:
    """From a column of durations: as 1:30:00, or as numbers in the unit of its heading."""
    named = [i for i, name in enumerate(table.names) if re.search(DURATION, name) and i not in stamps.used]
    if not named:
        return None
    index = named[0]
    if having(table.columns[index], ":").any():
        written = (re.fullmatch(_HOURS_AND_MINUTES, cell) for cell in table.columns[index].to_pylist())
        parts = np.array([found.groups("0") if found else [np.nan] * 3 for found in written], float)
        return parts @ [3600, 60, 1]
    heading = " ".join(table.headings[index])
    for unit, seconds in _SECONDS_IN.items():
        if re.search(rf"(?i)(?:(?<![a-z])|(?<=duration)|(?<=time))({unit})(?![a-z])", heading):
            return seconds * numbers_and_faults(table, index, None)[0]
    if _has_a_meters_step(stamps.day * DAY_S + stamps.clock_s, 1 / 2):
        return None
    raise InputError(f'column "{table.names[index]}" states no unit of time; add (s), (min) or (h) to its heading')
