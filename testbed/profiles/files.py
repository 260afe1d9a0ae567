"""Read one column of a profile file onto a study's steps, and say how it was read."""

from __future__ import annotations

import re
from dataclasses import dataclass
from functools import partial

import numpy as np

from testbed.errors import InputError, nearest
from testbed.fields import SeriesTable
from testbed.profiles import coverage, doubts, repeats, totals
from testbed.profiles.clock import Clock
from testbed.profiles.formats.rows import Sheet
from testbed.profiles.layout import Table, find_table, plain
from testbed.profiles.numbers import having, numbers_and_faults
from testbed.profiles.sheets import open_sheets
from testbed.profiles.stated_units import units_of, without_unit
from testbed.profiles.times import placing, timeline
from testbed.profiles.times.stamps import Stamps, timed

_PLACEHOLDERS = (-9999, -99999, -999999)  # loggers write these for "no reading"
# Open-Meteo's names for the mean over the interval before the stamp. Its files do not say so.
_MEANS_BEFORE = r"(shortwave|direct|diffuse)_radiation|(direct_normal|global_tilted)_irradiance"


@dataclass(frozen=True)
class Reading:
    """A column on the study's steps.

    Attributes
    ----------
    study_offset_s
        The file's offset from UTC, where a study without a time zone has borrowed it.
    step_s, phase_s
        The length of the file's intervals, and how far into one the study starts.
    sampled_s
        How far into its interval each value was seen, if the stamps show that.
    """

    values: np.ndarray
    description: str
    notes: list[str]
    study_offset_s: float | None
    step_s: float
    phase_s: float
    sampled_s: float | None


class ProfileFile:
    """A file that is opened once; its tables and their times are parsed once each."""

    def __init__(self, path: str, encoding: str | None) -> None:
        self._tables = {name: _table_or_fault(sheet) for name, sheet in open_sheets(path, encoding).items()}
        self._timed: dict[str, tuple[Table, Stamps | None]] = {}

    def table(self, series: SeriesTable) -> tuple[Table, Stamps | None]:
        name = self._sheet(series)
        key = repr((name, series.where, series.time_column, series.date_order))
        if key not in self._timed:
            table = self._tables[name]
            if isinstance(table, InputError):
                raise table
            for column, value in (series.where or {}).items():
                table = table.where(column, value)
            self._timed[key] = timed(table, series.time_column, series.date_order)
        return self._timed[key]

    def read(self, series: SeriesTable, quantity: str, clock: Clock, slack_steps: int = 0) -> Reading:
        """The study may reach `slack_steps` of the file's steps beyond its ends."""
        table, stamps = self.table(series)
        index = _value_column(table, stamps, series)
        indices = stamps.across if stamps and index is None else [index or 0]
        name = f"{len(indices)} columns a day" if index is None else f'column "{table.names[index]}"'
        values, faults = _numbers(table, indices, series.decimal)
        units = units_of(table, index, series, quantity)
        of_value = np.repeat(units.of_row, len(indices))
        per_interval = np.array([unit.per_interval for unit in units.units])[of_value]
        notes = [*table.notes, *(stamps.notes if stamps else []), *units.notes]
        if quantity in ("kw", "kvar"):
            notes += doubts.mixed_directions(table, values, series.duplicates)
        spike = doubts.spike(values, table.lines) if quantity in ("kw", "kvar") else []
        values = values * np.array([unit.factor for unit in units.units])[of_value]
        if series.stamps is None and _holds_means_before(table, series):
            series, slack_steps = series.model_copy(update={"stamps": "end"}), 1

        count, told, valued = len(values), units.told, ~np.isnan(values)
        is_total = False
        if totals.is_possible(series, quantity, units, stamps):
            heading = "" if index is None else " ".join(table.headings[index]).strip()
            read_at, line, _ = placing.place(table, stamps, valued, totals.at_instants(series, stamps), clock)
            is_total, remarks = totals.recognised(line, values, heading, units, series.running_total)
            notes += remarks
        if is_total:
            stamps, per_interval = read_at, np.ones(count, bool)
            line, values = totals.differences(line, stamps, values, series.duplicates)
            told = f"a running total in {told if units.is_stated else 'kWh (no unit stated)'}"
            spike = doubts.spike(values, table.lines)
        else:
            stamps, line, rows = placing.place(table, stamps, valued, series, clock)
            values, per_interval = values[rows], per_interval[rows]
            if not units.is_stated:
                notes += without_unit("" if index is None else table.names[index], quantity, series.scale, line.step_s)

        line, span = placing.on_study_years(line, stamps, clock)
        on_repeats = partial(repeats.remedy, table, stamps, line, indices)
        column = coverage.Column(values, per_interval, faults | stamps.faults, on_repeats, slack_steps)
        steps_s = timeline.study_edges(line, clock)
        laid = coverage.on_steps(line, stamps, column, steps_s, series)
        if line.uneven or line.length_s is not None:
            doubts.refuse_interleaved(table, [table.names[table.find(key)] for key in series.where or {}])

        sheet = f'sheet "{self._sheet(series)}", ' if self._sheet(series) and not table.channel else ""
        description = f"{sheet}{name}, {told}\n{count:,} values at {line.step_s / 60:g} min, {span}; {line.told}"
        before = max(int(np.searchsorted(line.start_s, steps_s[0][0], side="right")) - 1, 0)
        phase_s = 0.0 if line.uneven else float(steps_s[0][0] - line.start_s[before]) % line.step_s
        notes += spike + line.notes
        return Reading(laid, description, notes, line.study_offset_s, line.step_s, phase_s, line.sampled_s)

    def _sheet(self, series: SeriesTable) -> str:
        names = list(self._tables)
        if series.sheet is not None and names != [""]:
            if not (found := [name for name in names if name.strip().lower() == series.sheet.strip().lower()]):
                raise InputError(f'has no sheet "{series.sheet}"; {nearest(series.sheet, names)}')
            return found[0]
        tables = {name: table for name, table in self._tables.items() if isinstance(table, Table)}
        found = [name for name, table in tables.items() if table.matches(series.column or "")] or list(tables)
        if len(found) > 1 and tables[found[0]].channel:
            raise InputError(f"has several channels; set column: {nearest(series.column or '', found)}")
        if len(found) > 1:
            raise InputError(f"has several sheets of data; set sheet: {nearest('', found)}")
        if not names:
            raise InputError("has no sheets; save it again")
        return (found or names)[0]


def _table_or_fault(sheet: Sheet) -> Table | InputError:
    """A cover sheet without a table is a fault only if it is asked for."""
    try:
        return find_table(sheet)
    except InputError as error:
        return error


def _value_column(table: Table, stamps: Stamps | None, series: SeriesTable) -> int | None:
    """None if the table has one row a day."""
    if stamps and stamps.across:
        if series.column and table.matches(series.column):
            raise InputError("has one row a day, all of it read; leave out column, and pick rows with where")
        return None
    if name := series.column or table.channel:
        return table.find(name)
    numeric = [
        i
        for i, cells in enumerate(table.columns)
        if i not in (stamps.used if stamps else []) and having(cells[:500], r"^[-+−]?[0-9][0-9.,e ]*$").any()
    ]
    if len(numeric) != 1:
        raise InputError(f"set column: {nearest('', [table.names[i] for i in numeric] or table.names)}")
    return numeric[0]


def _numbers(table: Table, indices: list[int], decimal: str | None) -> tuple[np.ndarray, dict[int, InputError]]:
    """These columns' values, row by row, and the faults of their lines."""
    columns = [numbers_and_faults(table, index, decimal) for index in indices]
    values = np.column_stack([numbers for numbers, _ in columns]).ravel()
    faults = {line: fault for _, own in columns for line, fault in own.items()}
    return np.where(np.isin(values, _PLACEHOLDERS), np.nan, values), faults


def _holds_means_before(table: Table, series: SeriesTable) -> bool:
    """The rest of a weather file is read on the clock of its sunshine."""
    names = [name.partition(" ")[0] for name in table.names]
    if not ("shortwave_radiation" in names or table.stated("utc_offset_seconds")):
        return False
    means = [name for name in names if re.fullmatch(_MEANS_BEFORE, name)]
    if series.weather:
        return "shortwave_radiation" in means
    return plain((series.column or "").partition("(")[0]) in map(plain, means)
