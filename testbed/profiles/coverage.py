"""Check that a file's intervals cover the study once, fill what may be filled, and resample."""

from __future__ import annotations

import numpy as np

from testbed.errors import InputError
from testbed.fields import SeriesTable
from testbed.profiles import resampling
from testbed.profiles.stamps import DAY_S, Stamps
from testbed.profiles.timeline import Timeline, usual_step

_FILL = 'fill = "linear", "hold" or "zero"'


def on_steps(
    line: Timeline,
    stamps: Stamps,
    values: np.ndarray,
    per_interval: np.ndarray,
    steps_s: tuple[np.ndarray, np.ndarray],
    series: SeriesTable,
) -> np.ndarray:
    """The mean over each step. Values that are `per_interval` are energies. Faults outside the study do no harm."""
    begin_s, end_s = steps_s[0].min(), steps_s[1].max()
    held = ~np.isnan(values[line.rows])
    if not held.any():
        raise InputError("has no numbers in this column; choose another column")
    start_s, rows = line.start_s[held], line.rows[held]
    start_s, first, counts = np.unique(start_s, return_index=True, return_counts=True)
    length_s = _lengths(line, stamps, start_s, rows[first], (begin_s, end_s), series)
    stop_s = start_s + length_s
    inside = (stop_s > begin_s) & (start_s < end_s)
    if not inside.any():
        raise _too_short(line, start_s[0], stop_s[-1], begin_s, end_s, "or set typical_year = true to reuse its dates")

    if (twice := inside & (counts > 1)).any():
        at = twice.argmax()
        if series.duplicates is None:
            one, other = stamps.lines[rows[first[at] : first[at] + 2]]
            raise InputError(
                f"{line.show(start_s[at])} comes twice, on lines {one} and {other}; "
                + ("if the clocks change then, set timezone in [time]; otherwise " if line.zone is None else "")
                + 'set duplicates = "first", "last", "mean" or "sum", or pick rows with where = { column = "value" }'
            )
        line.notes.append(f"{twice.sum()} repeated times, from {line.show(start_s[at])}: took the {series.duplicates}")
    rates = values[rows] * np.where(per_interval[rows], 3600 / np.repeat(length_s, counts), 1)
    total = np.add.reduceat(rates, first)
    merged = {"first": rates[first], "last": rates[first + counts - 1], "mean": total / counts}
    rates, lines = merged.get(series.duplicates or "first", total), stamps.lines[rows[first]]

    if (early := (stop_s[:-1] > start_s[1:] + 1e-3) & (inside[:-1] | inside[1:])).any():
        at = early.argmax() + 1
        raise InputError(
            f"line {lines[at]}: {line.show(start_s[at])} breaks the step of {length_s[at - 1] / 60:g} min; "
            'mend it, or set step_minutes to the shortest step and fill = "hold"'
        )

    edges_s = np.unique(np.round(np.concatenate([*steps_s, start_s[inside], stop_s[inside]]).clip(begin_s, end_s), 3))
    middle_s = (edges_s[:-1] + edges_s[1:]) / 2
    before = np.searchsorted(start_s, middle_s) - 1
    pieces = rates[before.clip(0)]
    if (bare := (before < 0) | (middle_s > stop_s[before])).any():
        at, gap_s = before[bare.argmax()], edges_s[bare.argmax()]
        if series.fill is None:
            if len(empty := line.rows[~held & (line.start_s <= gap_s) & (gap_s < line.start_s + line.step_s)]):
                raise InputError(f"has no value for {line.show(gap_s)}, on line {stamps.lines[empty[0]]}; set {_FILL}")
            if at < 0 or at == len(start_s) - 1:
                hint = f"check stamps and timezone, or set {_FILL} (the file's edge is line {lines[max(at, 0)]})"
                raise _too_short(line, start_s[0], stop_s[-1], begin_s, end_s, hint)
            place = f"between lines {lines[at]} and {lines[at + 1]}"
            hint = "; if the clocks change then, set timezone in [time]" if line.zone is None else ", or check timezone"
            raise InputError(f"has no value for {line.show(gap_s)}, {place}; set {_FILL}{hint}")
        if series.fill != "hold":
            pieces[bare] = 0 if series.fill == "zero" else np.interp(middle_s[bare], start_s + length_s / 2, rates)
        hours = np.diff(edges_s)[bare].sum() / 3600
        line.notes.append(f'{hours:g} h without values, from {line.show(gap_s)}: filled by "{series.fill}"')
    return resampling.means(edges_s, pieces, np.round(steps_s[0], 3), np.round(steps_s[1], 3))


def _lengths(
    line: Timeline,
    stamps: Stamps,
    start_s: np.ndarray,
    rows: np.ndarray,
    span_s: tuple[float, float],
    series: SeriesTable,
) -> np.ndarray:
    """How long each value holds: the step around the study, or the interval that its row states."""
    if not series.step_minutes:
        low, high = np.searchsorted(line.start_s, span_s)
        line.step_s = usual_step(line.start_s[max(low - 24, 0) : high + 24]) or line.step_s
    length_s = np.full(len(start_s), line.step_s)
    to_next_s = np.diff(start_s, append=np.inf)
    if abs(line.step_s - DAY_S) <= 3600 and line.zone:  # days of 23 and 25 hours
        return np.where(np.abs(to_next_s - DAY_S) <= 3600, to_next_s, DAY_S)
    if stamps.length_s is not None:
        stated_s = stamps.length_s[rows]
        stated_s = np.where(np.isin(stated_s % 300, (240, 299)), np.ceil(stated_s / 300) * 300, stated_s)  # 00:14
        # An end on the other side of a clock change misstates the length, so it must agree with a neighbour.
        agrees = (stated_s == to_next_s) | (stated_s == np.roll(stated_s, 1))
        length_s = np.where(agrees & (stated_s > 0) & (stated_s <= to_next_s), stated_s, length_s)
        last_s = np.roll(length_s, 1)
        length_s = np.where(~agrees & (to_next_s == last_s), last_s, length_s)
    return length_s


def _too_short(line: Timeline, first_s: float, last_s: float, begin_s: float, end_s: float, hint: str) -> InputError:
    if line.typical:
        return InputError(
            f"is {line.span}, and lacks dates from {line.show(begin_s)} to {line.show(end_s)}; change [time]"
        )
    return InputError(
        f"covers only {line.show(first_s)} to {line.show(last_s)}, but the study needs {line.show(begin_s)} to "
        f"{line.show(end_s)}; change [time], {hint}"
    )
