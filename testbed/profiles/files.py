"""Read one column of a profile file onto a study's steps, and say how it was read."""

from __future__ import annotations

import re
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from testbed.errors import InputError, nearest
from testbed.fields import SeriesTable
from testbed.profiles import coverage, doubts, repeats, sessions, totals
from testbed.profiles.clock import Clock
from testbed.profiles.formats.rows import Sheet
from testbed.profiles.layout import Table, find_table, plain
from testbed.profiles.sheets import open_sheets
from testbed.profiles.times import placing, session_lengths, timeline
from testbed.profiles.times.stamps import Stamps, timed
from testbed.profiles.times.timeline import Timeline
from testbed.profiles.units import unstated
from testbed.profiles.values import Values, read_values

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
        values = read_values(table, stamps, series, quantity)
        count, notes = len(values.numbers), [*table.notes, *(stamps.notes if stamps else [])]
        if series.stamps is None and _holds_means_before(table, series):
            series, slack_steps = series.model_copy(update={"stamps": "end"}), 1
        stamps, line, values = _in_time(table, stamps, values, series, quantity, clock)
        lasts_s = session_lengths.of(table, stamps, line) if _may_be_sessions(values, series, quantity) else None
        line, span = placing.on_study_years(line, stamps, clock)

        on_repeats = partial(repeats.remedy, table, stamps, line, values.columns)
        faults = values.faults | stamps.faults
        column = coverage.Column(values.numbers, values.per_interval, faults, on_repeats, slack_steps)
        steps_s = timeline.study_edges(line, clock)

        def on_steps(column: coverage.Column) -> np.ndarray:
            if lasts_s is None:
                return coverage.on_steps(line, stamps, column, steps_s, series)
            return sessions.on_steps(line, stamps, column, lasts_s, steps_s, series)

        laid = on_steps(column)
        if line.uneven or line.length_s is not None:
            doubts.refuse_interleaved(table, [table.names[table.find(key)] for key in series.where or {}])
        if quantity != "ratio" and not values.units.is_stated and not values.per_interval.any():
            supposed = replace(column, per_interval=~values.per_interval, is_supposed=True)
            as_energy = laid if quantity == "per_kwh" else on_steps(supposed)
            notes += unstated.notes(table, values, (laid, as_energy), series.scale, quantity, clock)

        notes += values.notes + line.notes
        if quantity in ("kw", "kvar"):
            notes += doubts.spike(values.numbers, stamps.lines)
        sheet = f'sheet "{self._sheet(series)}", ' if self._sheet(series) and not table.channel else ""
        name = f'column "{values.name}"' if values.name else f"{len(values.columns)} columns a day"
        description = f"{sheet}{name}, {values.units.told}\n"
        rows = f"values at {line.step_s / 60:g} min" if lasts_s is None else "sessions"
        description += f"{count:,} {rows}, {span}; {line.told}"
        phase_s = line.phase_s(steps_s[0][0])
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


def _in_time(
    table: Table, stamps: Stamps | None, values: Values, series: SeriesTable, quantity: str, clock: Clock
) -> tuple[Stamps, Timeline, Values]:
    """The values on a timeline, one for each of the stamps. A running total becomes the energy of its intervals."""
    valued, notes = ~np.isnan(values.numbers), values.notes
    declared = totals.declared(table, series)
    if totals.is_possible(declared, quantity, values.units, stamps):
        read_at, line, _ = placing.place(table, stamps, valued, totals.at_instants(series, stamps), clock)
        is_total, remarks = totals.recognised(line, table, values, series)
        notes = notes + remarks
        if is_total:
            line, energy = totals.differences(line, read_at, values, series.duplicates)
            told = f"a running total in {values.units.told if values.units.is_stated else 'kWh (no unit stated)'}"
            units, per_interval = replace(values.units, told=told), np.ones(len(energy), bool)
            return read_at, line, replace(values, numbers=energy, per_interval=per_interval, units=units, notes=notes)

    stamps, line, rows = placing.place(table, stamps, valued, series, clock)
    placed = replace(values, numbers=values.numbers[rows], per_interval=values.per_interval[rows], notes=notes)
    return stamps, line, placed


def _may_be_sessions(values: Values, series: SeriesTable, quantity: str) -> bool:
    """Power that the user fills in between the rows is a series with gaps."""
    is_filled = series.fill in ("hold", "linear") and not values.units.is_energy
    return quantity in ("kw", "kvar") and not is_filled


def _holds_means_before(table: Table, series: SeriesTable) -> bool:
    """The rest of a weather file is read on the clock of its sunshine."""
    names = [name.partition(" ")[0] for name in table.names]
    if not ("shortwave_radiation" in names or table.stated("utc_offset_seconds")):
        return False
    means = [name for name in names if re.fullmatch(_MEANS_BEFORE, name)]
    if series.weather:
        return "shortwave_radiation" in means
    return plain((series.column or "").partition("(")[0]) in map(plain, means)
