"""How long each value holds, and which spaces between stamps are gaps."""

from __future__ import annotations

import numpy as np
import pandas as pd

from testbed.fields import SeriesTable
from testbed.profiles.times.stamps import DAY_S, Stamps
from testbed.profiles.times.timeline import Timeline, usual_step

_CONTEXT_ROWS = 24  # on either side of the study, from which its step is judged
_JITTER = 0.1  # of a step: a logger's stamps wander this much
_MISSING_ROW = 1.75  # a space of this many steps has lost a row
_LONGEST_HOLD_S = DAY_S  # in a log with no step at all, a longer silence is a gap


def intervals(
    line: Timeline, stamps: Stamps, span_s: tuple[float, float], series: SeriesTable
) -> tuple[np.ndarray, np.ndarray]:
    """The start and length of each of the timeline's rows. It also learns the step around the study, `span_s`."""
    if line.length_s is not None:
        return line.start_s, line.length_s[line.rows]
    start_s, first, of_row = np.unique(line.start_s, return_index=True, return_inverse=True)
    low, high = np.searchsorted(start_s, span_s)
    nearby_s = start_s[max(low - _CONTEXT_ROWS, 0) : high + _CONTEXT_ROWS]
    if not series.step_minutes:
        line.step_s = usual_step(nearby_s) or line.step_s
    to_next_s = np.diff(start_s, append=np.inf)
    if abs(line.step_s - DAY_S) <= 3600 and line.zone:  # days of 23 and 25 hours
        length_s = np.where(np.abs(to_next_s - DAY_S) <= 3600, to_next_s, DAY_S)
    elif stamps.length_s is not None and line.step_s < DAY_S:
        length_s = _as_stated(stamps.length_s[line.rows[first]], to_next_s, line.step_s, stamps.exact_lengths)
    else:
        start_s, length_s = _as_spaced(line, start_s, np.diff(nearby_s), series)
        inside_s = length_s[(start_s + length_s > span_s[0]) & (start_s < span_s[1])]
        if line.step_s < DAY_S and (inside_s != line.step_s).any():
            line.uneven = True
            line.notes.append(
                f"its stamps are {inside_s.min() / 60:.4g} to {inside_s.max() / 60:.4g} min apart: each value holds "
                + ("since the stamp before" if line.shift_s else "until the next")
            )
    return start_s[of_row], length_s[of_row]


def strays(line: Timeline, held: np.ndarray) -> np.ndarray:
    """The empty rows that lie off the step of the values around them. Meters log events in such rows."""
    valued_s = np.unique(line.start_s[held])
    around = np.searchsorted(valued_s, line.start_s[~held])[:, None] + [-2, -1, 0, 1]
    offsets_s = (valued_s[around.clip(0, len(valued_s) - 1)] - line.start_s[~held, None]) % line.step_s
    found = np.zeros(len(held), bool)
    found[~held] = (offsets_s == offsets_s[:, :1]).all(axis=1) & (offsets_s[:, 0] != 0)
    return found


def rounded_up(stated_s: np.ndarray) -> np.ndarray:
    """A quarter of an hour may be written to end at 00:14 or 00:14:59."""
    return np.where(np.isin(stated_s % 300, (240, 299)), np.ceil(stated_s / 300) * 300, stated_s)


def _as_stated(stated_s: np.ndarray, to_next_s: np.ndarray, step_s: float, exact: bool) -> np.ndarray:
    stated_s = rounded_up(stated_s)
    # An end on the other side of a clock change misstates the length, so one that is an hour off must
    # agree with a neighbour.
    agrees = exact | (stated_s == to_next_s) | (stated_s == np.roll(stated_s, 1))
    is_an_hour_off = np.isin((stated_s - step_s) % DAY_S, (3600, DAY_S - 3600))
    agrees |= (stated_s < to_next_s) & ~is_an_hour_off
    length_s = np.where(agrees & (stated_s > 0) & (stated_s <= to_next_s), stated_s, step_s)
    last_s = np.roll(length_s, 1)
    return np.where(~agrees & (to_next_s == last_s), last_s, length_s)


def _as_spaced(
    line: Timeline, start_s: np.ndarray, nearby_spaces_s: np.ndarray, series: SeriesTable
) -> tuple[np.ndarray, np.ndarray]:
    """Each value reaches to the neighbouring stamp, unless rows are missing between them."""
    spaces_s = np.diff(start_s)
    if series.step_minutes or not len(nearby_spaces_s):
        unbroken = spaces_s <= line.step_s
    else:
        on_a_grid = line.step_s >= 60 and not (nearby_spaces_s % line.step_s).any()
        declared_sparse = series.fill is not None and on_a_grid
        has_step = declared_sparse or np.mean(nearby_spaces_s == line.step_s) >= 1 / 2
        if not has_step:
            line.step_s = float(np.quantile(nearby_spaces_s, 0.5, method="lower"))
            has_step = np.mean(np.abs(nearby_spaces_s / line.step_s - 1) <= _JITTER) >= 2 / 3
        unbroken = spaces_s < max(_MISSING_ROW * line.step_s, 0 if has_step else _LONGEST_HOLD_S)
        if series.fill != "zero":
            unbroken |= _in_a_run(spaces_s)

    length_s = np.where(unbroken, spaces_s, line.step_s)
    # The stamp at the file's edge has no neighbour on the side that counts.
    edge = 0 if line.shift_s else -1
    edge_s = length_s[edge] if _in_a_run(spaces_s)[edge:][:1].any() else line.step_s
    if 28 * DAY_S - 3600 <= line.step_s <= 31 * DAY_S + 3600:
        middle_s = start_s[edge] + line.shift_s + (-0.5 if line.shift_s else 0.5) * line.step_s
        edge_s = pd.Timestamp(middle_s, unit="s").days_in_month * DAY_S
    if not line.shift_s:
        return start_s, np.append(length_s, edge_s)
    length_s = np.insert(length_s, 0, edge_s)
    return start_s + line.shift_s - length_s, length_s


def _in_a_run(spaces_s: np.ndarray) -> np.ndarray:
    """Three equal spaces in a row are no gaps: the file has changed its step."""
    middles = np.flatnonzero((spaces_s[:-2] == spaces_s[1:-1]) & (spaces_s[1:-1] == spaces_s[2:])) + 1
    in_run = np.zeros(len(spaces_s), bool)
    in_run[np.concatenate([middles - 1, middles, middles + 1])] = True
    return in_run & (spaces_s <= DAY_S)
