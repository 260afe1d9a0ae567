"""The values that a series takes from a table, in the field's unit, before they are placed in time."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from testbed.errors import InputError, nearest
from testbed.fields import SeriesTable
from testbed.profiles import doubts
from testbed.profiles.layout import Table
from testbed.profiles.numbers import having, numbers_and_faults
from testbed.profiles.times.stamps import Stamps
from testbed.profiles.units.stated import ColumnUnits, units_of

PLACEHOLDERS = (-9999, -99999, -999999)  # loggers write these for "no reading"


@dataclass(frozen=True)
class Values:
    """One column, or all the `columns` of a table with one row a day, row by row.

    Attributes
    ----------
    name, heading
        The column's name, and all its header cells. Both are empty for one row a day.
    per_interval
        Which of `numbers` are energies.
    faults
        What is wrong with a cell, by its line.
    """

    columns: list[int]
    name: str
    heading: str
    numbers: np.ndarray
    per_interval: np.ndarray
    units: ColumnUnits
    faults: dict[int, InputError]
    notes: list[str]


def read_values(table: Table, stamps: Stamps | None, series: SeriesTable, quantity: str) -> Values:
    index = _value_column(table, stamps, series)
    columns = stamps.across if stamps and index is None else [index or 0]
    name, heading = ("", "") if index is None else (table.names[index], " ".join(table.headings[index]).strip())
    numbers, faults = _numbers(table, columns, series.decimal)
    valued = ~np.isnan(numbers).reshape(len(table.lines), -1).all(axis=1)
    units = units_of(table, index, valued, series, quantity)
    if units.faults:
        numbers[np.repeat(np.isin(table.lines, list(units.faults)), len(columns))] = np.nan
    notes = list(units.notes)
    if quantity in ("kw", "kvar"):
        notes += doubts.mixed_directions(table, numbers, series.duplicates)

    of_value = np.repeat(units.of_row, len(columns))
    factors = np.array([unit.factor for unit in units.units])[of_value]
    per_interval = np.array([unit.per_interval for unit in units.units])[of_value]
    return Values(columns, name, heading, numbers * factors, per_interval, units, faults | units.faults, notes)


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
    return np.where(np.isin(values, PLACEHOLDERS), np.nan, values), faults
