"""The times of an export's rows. Each distinct time is read once, however many meters share it."""

from __future__ import annotations

import re
from collections.abc import Collection
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa

from testbed.errors import InputError
from testbed.fields import FileKeys
from testbed.profiles.layout import Table
from testbed.profiles.meters.export import Export
from testbed.profiles.times import dates, zones
from testbed.profiles.times.stamps import Stamps, timed

_BAD = -1


@dataclass(frozen=True)
class Times:
    """`stamps` are of the distinct times, and `of_row` is each row's place among them. `columns` hold times."""

    stamps: Stamps
    of_row: np.ndarray
    columns: list[int]
    notes: list[str]

    def sound(self, rows: np.ndarray) -> np.ndarray:
        """Those of `rows` whose time is valid."""
        return rows[self.of_row[rows] != _BAD] if self.notes or self.stamps.faults else rows

    def of(self, rows: np.ndarray, lines: np.ndarray) -> Stamps:
        """One stamp for each row; or for each of its values, where there is one row a day."""
        stamps, width = self.stamps, len(self.stamps.across) or 1
        places = self.of_row[rows]
        places = places if width == 1 else (width * places[:, None] + np.arange(width)).ravel()
        return replace(
            stamps,
            day=stamps.day.take(places),
            clock_s=stamps.clock_s.take(places),
            lines=np.repeat(lines[rows], width),
            offset_s=None if stamps.offset_s is None else stamps.offset_s.take(places),
            length_s=None if stamps.length_s is None else stamps.length_s.take(places),
            faults={},
        )


def read_times(export: Export, keys: FileKeys, not_times: Collection[int]) -> Times:
    """A meter's number may look like a date, so its column is among `not_times`."""
    columns = _time_columns(export, keys, not_times)
    first, of_row = export.distinct(columns)
    table = _without(export.at(first), not_times)
    if len(columns) > 1 and "" in table.columns[columns[0]].to_pylist():  # a date may head only its day's first row
        first = of_row = np.arange(len(export.lines))
        table = _without(export.at(first), not_times)
    sound, stamps = timed(table, keys.time_column, keys.date_order)
    assert stamps is not None
    notes = []
    if len(sound.lines) < len(table.lines):
        is_sound = np.isin(table.lines, sound.lines) if not table.channel else np.ones(len(first), bool)
        of_row = np.where(is_sound, np.cumsum(is_sound) - 1, _BAD)[of_row]
        count = (of_row == _BAD).sum()
        notes.append(f"{count:,} rows with no valid time are left out. {stamps.faults[min(stamps.faults)]}")
    return Times(stamps, of_row, columns, notes)


def _time_columns(export: Export, keys: FileKeys, not_times: Collection[int]) -> list[int]:
    """A sample shows them, though it may not show the order of day and month."""
    sample, faults = _without(export.sample, not_times), []
    for order in [keys.date_order] if keys.date_order else [None, "dmy", "mdy", "ymd"]:
        try:
            stamps = timed(sample, keys.time_column, order)[1]
        except InputError as fault:
            faults.append(fault)
            continue
        if stamps is None or not stamps.dated:
            raise InputError("has no dates; give each reading its date and time, or set time_column")
        cells = [next(filter(None, column.to_pylist()), "") for column in sample.columns]
        ends = [
            k for k, cell in enumerate(cells) if not cell.isdigit() and (dates.is_date(cell) or dates.is_clock(cell))
        ]
        zone = [k for k, name in enumerate(sample.names) if re.fullmatch(zones.ZONE_LABEL, name, re.IGNORECASE)]
        return list(dict.fromkeys([*stamps.used, *ends, *zone]))
    raise faults[0]


def _without(table: Table, indices: Collection[int]) -> Table:
    empty = pa.repeat("", len(table.lines))
    return replace(table, columns=[empty if k in indices else cells for k, cells in enumerate(table.columns)])
