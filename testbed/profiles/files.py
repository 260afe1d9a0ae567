"""Read one column of a profile file onto a study's steps, and say how it was read."""

from __future__ import annotations

import re
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from testbed.errors import InputError, nearest
from testbed.fields import SeriesTable
from testbed.profiles import coverage, doubts, timeline
from testbed.profiles.clock import Clock
from testbed.profiles.dates import NO_YEAR
from testbed.profiles.layout import Table, find_table
from testbed.profiles.numbers import having, read_numbers
from testbed.profiles.sheets import Sheet, open_sheets
from testbed.profiles.stamps import DAY_S, Stamps, read_stamps
from testbed.profiles.units import Unit, checked, unit_in

_UNIT_LABEL = "units?( of measure(ment)?)?|uom|(maß|mess)?einheit|unité|unidad|eenheid"
_ENERGY_WORDS = "(?i)consum|usage|energ|verbrauch|verbruik"
_PLACEHOLDERS = (-9999, -99999, -999999)  # loggers write these for "no reading"
_OWN_UNITS = {"kw": "kW", "kvar": "kvar", "per_kwh": "per kWh"}


@dataclass(frozen=True)
class Reading:
    """`study_offset_s` is the file's offset from UTC, where a study without a time zone has borrowed it."""

    values: np.ndarray
    description: str
    notes: list[str]
    study_offset_s: float | None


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
            self._timed[key] = table, read_stamps(table, series.time_column, series.date_order)
        return self._timed[key]

    def read(self, series: SeriesTable, quantity: str, clock: Clock) -> Reading:
        table, stamps = self.table(series)
        if stamps and stamps.across:
            index, name = None, f"{len(stamps.across)} columns a day"
            _check_name_of_days(table, series)
            values = np.column_stack([read_numbers(table, i, series.decimal) for i in stamps.across]).ravel()
        else:
            index = table.find(series.column) if series.column else _only_values(table, stamps)
            name, values = f'column "{table.names[index]}"', read_numbers(table, index, series.decimal)
        values = np.where(np.isin(values, _PLACEHOLDERS), np.nan, values)
        notes = list(stamps.notes) if stamps else []
        if quantity in ("kw", "kvar"):
            notes += doubts.mixed_directions(table) + doubts.spike(values, table.lines)
        units, codes, told = _units(table, index, series, quantity, notes)
        codes = np.repeat(codes, len(values) // len(codes))
        values = values * np.array([unit.factor for unit in units])[codes]
        per_interval = np.array([unit.per_interval for unit in units])[codes]
        if (
            per_interval.all()
            and len(values) > 24
            and values[0] > 50 * np.diff(values).max() > 0 <= np.diff(values).min()
        ):
            raise InputError(f"{name} only ever rises, like a meter's running total; give the energy of each interval")

        count = len(values)
        if stamps and not stamps.dated:
            stamps, values, per_interval = _every_day(stamps, values, per_interval, clock)
            line = timeline.arrange(stamps, ~np.isnan(values), series, _on_the_wall(clock))
            notes.append("has times of day and no dates, so it repeats every day")
        elif stamps:
            line = timeline.arrange(stamps, ~np.isnan(values), series, clock)
        else:
            stamps, line = _unstamped(table, series, clock)
        if told.startswith("no unit") and quantity == "kw" and line.step_s != 3600 and re.search(_ENERGY_WORDS, name):
            raise InputError(f'{name} states no unit, and may be energy or power; set unit = "kWh" or unit = "kW"')
        span = (
            " to ".join(line.show(s) for s in (line.start_s[0], line.start_s[-1] + line.step_s))
            if len(line.rows)
            else ""
        )
        if line.typical:
            span = span if np.ptp(stamps.day) <= 366 else "from months of several years"
            line = timeline.on_study_years(line, clock)
            notes.append(f"laid on the study's calendar by date, not weekday; {line.told}")
            span = "a typical year, " + span.replace(f"{NO_YEAR}-", "").replace(f"{NO_YEAR + 1}-", "")
            line.span = span
        laid = coverage.on_steps(line, stamps, values, per_interval, timeline.study_edges(line, clock), series)
        sheet = f'sheet "{self._sheet(series)}", ' if self._sheet(series) else ""
        description = f"{sheet}{name}, {told}\n{count:,} values at {line.step_s / 60:g} min, {span}; {line.told}"
        return Reading(laid, description, notes + line.notes, line.study_offset_s)

    def _sheet(self, series: SeriesTable) -> str:
        names = list(self._tables)
        if series.sheet is not None and names != [""]:
            if not (found := [name for name in names if name.strip().lower() == series.sheet.strip().lower()]):
                raise InputError(f'has no sheet "{series.sheet}"; {nearest(series.sheet, names)}')
            return found[0]
        tables = {name: table for name, table in self._tables.items() if isinstance(table, Table)}
        found = [name for name, table in tables.items() if table.matches(series.column or "")] or list(tables)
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


def _only_values(table: Table, stamps: Stamps | None) -> int:
    numeric = [
        i
        for i, cells in enumerate(table.columns)
        if i not in (stamps.used if stamps else []) and having(cells[:500], r"^[-+−]?[0-9][0-9.,e ]*$").any()
    ]
    if len(numeric) != 1:
        raise InputError(f"set column: {nearest('', [table.names[i] for i in numeric] or table.names)}")
    return numeric[0]


def _check_name_of_days(table: Table, series: SeriesTable) -> None:
    if series.column and table.matches(series.column):
        raise InputError("has one row a day, and all its times are read; leave out column, and pick rows with where")


def _units(
    table: Table, index: int | None, series: SeriesTable, quantity: str, notes: list[str]
) -> tuple[list[Unit], np.ndarray, str]:
    """The units in use, which of them each row has, and where that is stated."""
    same = np.zeros(len(table.lines), int)
    if quantity == "ratio":
        return [Unit("", "plain")], same, "plain numbers"
    name = "" if index is None else table.names[index]
    heading = None if index is None else next(filter(None, map(unit_in, table.headings[index][::-1])), None)
    labelled = [i for i, label in enumerate(table.names) if re.fullmatch(_UNIT_LABEL, label.replace("_", " "), re.I)]
    column = next((i for i in labelled if i > (index or 0)), labelled[-1]) if labelled and not heading else None
    if series.unit is not None:
        if (unit := unit_in(series.unit)) is None:
            raise InputError(
                f'unit = "{series.unit}" is not known; use W, kW, MW, Wh, kWh, MWh, kvar, EUR/MWh or ct/kWh'
            )
        stated = heading if column is None else unit_in(table.columns[column][0].as_py())
        if stated and stated.name != unit.name:
            place = "the header" if column is None else f'column "{table.names[column]}"'
            notes.append(f'unit = "{series.unit}" overrides "{stated.name}" in {place}')
        return [checked(unit, quantity, "unit")], same, f"{unit.name} (from unit)"

    if index is not None and not heading and quantity != "per_kwh":
        doubts.refuse_money(table, index)
    if column is not None:
        coded = table.columns[column].dictionary_encode()
        texts, codes = coded.dictionary.to_pylist(), coded.indices.to_numpy()
        if written := [text for text in texts if text]:
            units = []
            for code, text in enumerate(texts):
                origin = f"line {table.lines[(codes == code).argmax()]}"
                text = text or (written[0] if len(written) == 1 else "")
                units.append(checked(unit_in(text) or Unit(text, "other"), quantity, origin))
            return units, codes, f'{", ".join(written)} (from column "{table.names[column]}")'

    titles = " ".join(cell for row in table.margins for cell in row)
    around = [
        table.stated(rf"{re.escape(name)}(?: units?)?") if name else "",
        table.stated(_UNIT_LABEL),
        *re.findall(r"\bin (\S+)", titles),
        *(row[0] for row in table.margins if row and not any(row[1:]) and re.search(r"[)\]]$", row[0])),
    ]
    if unit := heading or next(filter(None, map(unit_in, around)), None):
        origin = "the header" if heading else "the text around the table"
        if unit.kind == "plain":
            notes.append(f'"{name}" is in {unit.name}; its numbers times scale are taken as {_OWN_UNITS[quantity]}')
        elif not heading:
            notes.append(f'"{name}" is taken in {unit.name}, as {origin} says; set unit if that is wrong')
        return [checked(unit, quantity, origin)], same, f"{unit.name} (from {origin})"
    if series.scale == 1:
        notes.append(f'"{name}" states no unit and is taken as {_OWN_UNITS[quantity]}; set unit if that is wrong')
    return [Unit("", "plain")], same, f"no unit stated, taken as {_OWN_UNITS[quantity]}"


def _on_the_wall(clock: Clock) -> Clock:
    return replace(clock, edges=clock.edges.tz_localize(None))


def _every_day(
    stamps: Stamps, values: np.ndarray, per_interval: np.ndarray, clock: Clock
) -> tuple[Stamps, np.ndarray, np.ndarray]:
    clock_s = stamps.clock_s.copy()
    if clock_s[0] > 0 and clock_s[-1] == 0 and clock_s[0] < clock_s[-2]:
        clock_s[-1] = DAY_S
    if len(np.unique(clock_s)) < len(clock_s):
        raise InputError("has times of day that repeat, and no dates; add a date column")
    first, last = timeline.seconds_of(_on_the_wall(clock).edges[[0, -1]]) // DAY_S
    days = np.arange(first - 1, last + 2)
    rows = np.tile(np.arange(len(values)), len(days))
    day = np.repeat(days, len(values))
    return Stamps(day, clock_s[rows], stamps.lines[rows], [], marks=stamps.marks), values[rows], per_interval[rows]


def _unstamped(table: Table, series: SeriesTable, clock: Clock) -> tuple[Stamps, timeline.Timeline]:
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
    line = timeline.Timeline(start_s, rows, step_s, clock.edges.tz, told="no times in the file")
    line.notes.append(f"has no times: its rows begin at the study's start, {step_s / 60:g} min apart")
    return Stamps(start_s // DAY_S, start_s % DAY_S, table.lines, []), line
