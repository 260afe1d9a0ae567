"""Check that a file's intervals cover the study once, fill what may be filled, and resample."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from testbed.errors import InputError
from testbed.fields import SeriesTable
from testbed.profiles import repeats, resampling
from testbed.profiles.times import lengths
from testbed.profiles.times.stamps import DAY_S, Stamps
from testbed.profiles.times.timeline import Timeline

_FILL = 'fill = "linear", "hold" or "zero"'
_FALSE_PEAK = 1.5  # times the highest power of a whole interval
_ROUNDING = 1e-9
_LATE_S = 60  # a log whose stamps wander may begin this long after the study


@dataclass(frozen=True)
class Column:
    """A value for each stamp. Those that are `per_interval` are energies.

    Attributes
    ----------
    faults
        What is wrong with a row, by its line. It counts only if the study needs that row.
    on_repeats
        Gives the remedy for a time that comes twice.
    slack_steps
        How far the first and last values may reach beyond the file.
    is_supposed
        Whether the values are taken as energies only to see what that would give.
    leaves_gaps
        Whether a step that lacks a value is NaN, where there is no `fill`. It is otherwise an error.
    """

    values: np.ndarray
    per_interval: np.ndarray
    faults: dict[int, InputError]
    on_repeats: Callable[[], str]
    slack_steps: int = 0
    is_supposed: bool = False
    leaves_gaps: bool = False


def on_steps(
    line: Timeline, stamps: Stamps, column: Column, steps_s: tuple[np.ndarray, np.ndarray], series: SeriesTable
) -> np.ndarray:
    """The mean over each step. Faults outside the study do no harm."""
    begin_s, end_s = steps_s[0].min(), steps_s[1].max()
    held = ~np.isnan(column.values[line.rows])
    if not held.any():
        raise InputError("has no numbers in this column; choose another column")
    if not column.faults and (steps := _step_of_each_row(line, stamps, steps_s)) is not None:
        inside = slice(*np.searchsorted(steps, [0, len(steps_s[0])]))
        rows = line.rows[inside]
        laid = np.full(len(steps_s[0]), np.nan)
        laid[steps[inside]] = column.values[rows] * np.where(column.per_interval[rows], 3600 / line.step_s, 1)
        gaps = np.isnan(laid)
        if not gaps.any() or (column.leaves_gaps and series.fill is None and not gaps.all()):
            return laid
    if line.step_s < DAY_S and stamps.length_s is None:
        kept = ~lengths.strays(line, held) | np.isin(stamps.lines[line.rows], list(column.faults))
        line.start_s, line.rows, held = line.start_s[kept], line.rows[kept], held[kept]
    row_start_s, row_length_s = lengths.intervals(line, stamps, (begin_s, end_s), series)
    needed = line.rows[(row_start_s + row_length_s > begin_s) & (row_start_s < end_s)]
    if column.faults and (faulty := column.faults.keys() & set(stamps.lines[needed].tolist())):
        raise column.faults[min(faulty)]

    rows = line.rows[held]
    start_s, first, counts = np.unique(row_start_s[held], return_index=True, return_counts=True)
    length_s, lines = row_length_s[held][first], stamps.lines[rows[first]]
    stop_s = start_s + length_s
    inside = (stop_s > begin_s) & (start_s < end_s)
    if not inside.any():
        raise too_short(line, start_s[0], stop_s[-1], begin_s, end_s, "or set typical_year = true to reuse its dates")

    if (twice := inside & (counts > 1)).any():
        at = twice.argmax()
        if series.duplicates is None:
            one, other = stamps.lines[rows[first[at] : first[at] + 2]]
            raise InputError(f"{line.show(start_s[at])} comes twice, on lines {one} and {other}; {column.on_repeats()}")
        line.notes.append(f"{twice.sum()} repeated times, from {line.show(start_s[at])}: took the {series.duplicates}")
    rates = column.values[rows] * np.where(column.per_interval[rows], 3600 / row_length_s[held], 1)
    rates = repeats.merged(rates, first, counts, series.duplicates)
    if line.uneven and column.per_interval.any() and not column.is_supposed:
        _refuse_squeezed(line, start_s, length_s, rates, lines, inside)

    if (early := (stop_s[:-1] > start_s[1:] + 1e-3) & (inside[:-1] | inside[1:])).any():
        at = early.argmax() + 1
        raise InputError(
            f"line {lines[at]}: {line.show(start_s[at])} lies within the {length_s[at - 1] / 60:g} min of line "
            f"{lines[at - 1]}; mend it, or pick rows with where"
        )

    edges_s = np.unique(np.round(np.concatenate([*steps_s, start_s[inside], stop_s[inside]]).clip(begin_s, end_s), 3))
    middle_s = (edges_s[:-1] + edges_s[1:]) / 2
    before = np.searchsorted(start_s, middle_s) - 1
    pieces = rates[before.clip(0)]
    bare = (before < 0) | (middle_s > stop_s[before])
    slack_s = max(column.slack_steps * line.step_s, _LATE_S * line.uneven)
    beyond_s = np.maximum(start_s[0] - edges_s[:-1], edges_s[1:] - stop_s[-1])
    if series.fill is None and (reached := bare & (beyond_s > 0)).any() and beyond_s.max() <= slack_s:
        minutes = np.diff(edges_s)[reached].sum() / 60
        line.notes.append(f"the study reaches {minutes:.3g} min beyond it, and takes the nearest value there")
        bare &= ~reached
    starts_s, stops_s = np.round(steps_s[0], 3), np.round(steps_s[1], 3)
    if bare.any() and series.fill is None and column.leaves_gaps:
        has_gap = resampling.means(edges_s, bare.astype(float), starts_s, stops_s) > _ROUNDING
        return np.where(has_gap, np.nan, resampling.means(edges_s, pieces, starts_s, stops_s))
    if bare.any():
        at, gap_s = before[bare.argmax()], edges_s[bare.argmax()]
        if series.fill is None:
            if len(empty := line.rows[~held & (row_start_s <= gap_s) & (gap_s < row_start_s + row_length_s)]):
                raise InputError(f"{line.blank} for {line.show(gap_s)}, on line {stamps.lines[empty[0]]}; set {_FILL}")
            if at < 0 or at == len(start_s) - 1:
                hint = f"check stamps and timezone, or set {_FILL} (the file's edge is line {lines[max(at, 0)]})"
                may_mark_ends = not (series.stamps or stamps.marks) and line.length_s is None
                if may_mark_ends and start_s[0] - line.step_s == begin_s:
                    hint = f'or set stamps = "end" if each stamp closes its interval; otherwise {hint}'
                raise too_short(line, start_s[0], stop_s[-1], begin_s, end_s, hint)
            place = f"between lines {lines[at]} and {lines[at + 1]}"
            hint = "; if the clocks change then, set timezone in [time]" if line.zone is None else ", or check timezone"
            raise InputError(f"has no value for {line.show(gap_s)}, {place}; set {_FILL}{hint}")
        if series.fill != "hold":
            pieces[bare] = 0 if series.fill == "zero" else np.interp(middle_s[bare], start_s + length_s / 2, rates)
        hours = np.diff(edges_s)[bare].sum() / 3600
        line.notes.append(f'{hours:g} h without values, from {line.show(gap_s)}: filled by "{series.fill}"')
    return resampling.means(edges_s, pieces, starts_s, stops_s)


def _step_of_each_row(line: Timeline, stamps: Stamps, steps_s: tuple[np.ndarray, np.ndarray]) -> np.ndarray | None:
    """The study's step for each row, if the file is on the study's own time grid and needs no resampling."""
    starts_s, step_s = steps_s[0], line.step_s
    has_own_lengths = line.length_s is not None or stamps.length_s is not None
    if has_own_lengths or step_s >= DAY_S - 3600 or step_s != steps_s[1][0] - starts_s[0]:
        return None
    steps = (line.start_s - starts_s[0]) / step_s
    spaces = np.diff(steps)
    is_long = spaces != 1
    is_sparse = (is_long[1:] & is_long[:-1]).any()  # the file may have changed its step
    if is_sparse or (spaces < 1).any() or (steps != np.rint(steps)).any() or (np.diff(starts_s) != step_s).any():
        return None
    return steps.astype(int)


def _refuse_squeezed(
    line: Timeline, start_s: np.ndarray, length_s: np.ndarray, rates: np.ndarray, lines: np.ndarray, inside: np.ndarray
) -> None:
    """A stray row in a regular file cuts its neighbour's interval short, which makes that energy a false peak."""
    is_whole = length_s == line.step_s
    if is_whole.mean() < 1 / 2:
        return
    squeezed = inside & (length_s < line.step_s) & (np.abs(rates) > _FALSE_PEAK * np.abs(rates[is_whole]).max())
    if squeezed.any():
        at = int(squeezed.argmax())
        is_on_step = (start_s[at] - start_s[is_whole][0]) % line.step_s == 0
        stray = at if is_on_step == bool(line.shift_s) else at + (-1 if line.shift_s else 1)
        raise InputError(
            f"line {lines[min(stray, len(lines) - 1)]} is off the file's step of {line.step_s / 60:g} min, which puts "
            f"the energy of line {lines[at]} into {length_s[at] / 60:.3g} min; delete that line, or mend its time"
        )


def too_short(line: Timeline, first_s: float, last_s: float, begin_s: float, end_s: float, hint: str) -> InputError:
    if line.typical:
        return InputError(
            f"is {line.span}, and lacks dates from {line.show(begin_s)} to {line.show(end_s)}; change [time]"
        )
    nature = "" if line.length_s is None else "is a running total, which ends with its last reading, and "
    return InputError(
        f"{nature}covers only {line.show(first_s)} to {line.show(last_s)}, but the study needs {line.show(begin_s)} to "
        f"{line.show(end_s)}; change [time], {hint}"
    )
