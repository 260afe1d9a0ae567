"""NEM12, the Australian market's format for interval meters: a row a day, under a row for each meter and channel."""

from __future__ import annotations

import math
import re
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from testbed.errors import InputError
from testbed.profiles.formats.rows import INTERVAL, Row, Sheet, channel_sheet
from testbed.profiles.units.known import unit_in

_FILE, _CHANNEL, _DAY, _QUALITY = "100", "200", "300", "400"
_MARKET_TIME = ("Time zone", "UTC+10:00")  # in every state, all year
_NO_DATA, _NOT_MEASURED = "N", ("E", "F", "S")  # estimated, or substituted
_DAY_MINUTES = 1440
_MOST_NOTES = 3
_SWAP_MINUTES = 60  # the old meter and the new may both count within this time


@dataclass
class _Day:
    line: int
    date: str
    nmi: str
    meter: str
    unit: str
    values: list[str]
    qualities: list[str]
    updated: str

    def readings(self) -> list[str]:
        """The values, with an empty text for each null reading, which the file writes as zero."""
        return ["" if flag == _NO_DATA else value for value, flag in zip(self.values, self.qualities, strict=True)]


def is_nem12(rows: list[Row]) -> bool:
    """Some distributors leave out the file's first row."""
    kinds = [_tidy(row[0]) for row in rows[:20] if len(row) > 8]
    return any(kinds[at : at + 2] == [_CHANNEL, _DAY] for at in range(len(kinds))) or _version(rows) == "NEM12"


def read(rows: list[Row]) -> dict[str, Sheet]:
    """A sheet for each channel, under its suffix: E1 is import, and B1 export."""
    channels: dict[str, dict[tuple[str, str], dict[str, _Day]]] = defaultdict(lambda: defaultdict(dict))
    for suffix, day in sorted(_days(rows), key=lambda found: found[1].updated):
        meters = channels[suffix][day.nmi, day.date]
        meters.pop(day.meter, None)  # a day may be sent again, corrected
        meters[day.meter] = day
    if not channels:
        raise InputError("is a NEM12 file without any readings (rows that start with 300); export it again")
    return {suffix: _sheet(suffix, [list(day.values()) for day in days.values()]) for suffix, days in channels.items()}


def _tidy(cell: str) -> str:
    """A table library may have saved 200 as 200.0."""
    return cell.strip().removesuffix(".0")


def _version(rows: list[Row]) -> str:
    return next((row[1].strip().upper() for row in rows[:5] if len(row) > 1 and _tidy(row[0]) == _FILE), "")


def _days(rows: list[Row]) -> Iterator[tuple[str, _Day]]:
    count, day = 0, None
    for line, row in enumerate(rows, 1):
        match [_tidy(cell) for cell in row]:
            case [kind, nmi, _, _, suffix, _, meter, unit, minutes, *_] if kind == _CHANNEL and _divides_a_day(minutes):
                name = suffix.upper()
                source = nmi, meter, unit or "none"
                count, day = _DAY_MINUTES // int(minutes), None
            case [kind, date, *cells] if kind == _DAY and count and _holds_a_day(date, cells, count):
                quality, _, _, updated = (*cells[count:], "", "", "", "")[:4]
                day = _Day(line, date, *source, cells[:count], [quality[:1]] * count, updated)
                yield name, day
            case [kind, first, last, quality, *_] if kind == _QUALITY and day and (first + last).isdecimal():
                for interval in range(max(int(first or 1), 1), min(int(last or 0), count) + 1):
                    day.qualities[interval - 1] = quality[:1]
            case [kind, *_] if kind in (_CHANNEL, _DAY, _QUALITY):
                needs = f" (a date and {count} values)" if kind == _DAY and count else ""
                raise InputError(f"line {line} is not a valid {kind} record of NEM12{needs}; export it again")


def _divides_a_day(minutes: str) -> bool:
    return bool(re.fullmatch("0*[1-9][0-9]{0,2}", minutes)) and _DAY_MINUTES % int(minutes) == 0


def _holds_a_day(date: str, cells: list[str], count: int) -> bool:
    """The values end where the quality flag, a letter, begins."""
    flag_at = next((at for at, cell in enumerate(cells) if cell[:1].isalpha()), len(cells))
    return bool(re.fullmatch("[0-9]{8}", date)) and flag_at == count


def _whole_day(meters: list[_Day]) -> tuple[_Day, str]:
    """One day from the records of its meters, oldest first, and what was done with them.

    When a meter is replaced, each gives its own part of the day, and zeros or nulls for the rest.
    """
    newest = meters[-1]
    count = math.lcm(*(len(day.values) for day in meters))
    energy = np.array([_spread(day, count, newest.unit) for day in meters])
    counting_at_once = (np.nan_to_num(energy) != 0).sum(axis=0) > 1
    if counting_at_once.mean() * _DAY_MINUTES > _SWAP_MINUTES:
        return newest, f"they overlap, so only {newest.meter}, which was sent last, is read"
    flags = zip(*(np.repeat(day.qualities, count // len(day.values)).tolist() for day in meters), strict=True)
    qualities = [max(own, key=lambda flag: (flag in _NOT_MEASURED, flag != _NO_DATA)) for own in flags]
    values = ["" if np.isnan(total) else f"{total:.15e}" for total in energy.sum(axis=0)]
    return replace(newest, values=values, qualities=qualities), "their readings are added"


def _spread(day: _Day, count: int, unit: str) -> np.ndarray:
    """A day's readings in `unit`, over `count` intervals. A null is a gap, but not before or after them all."""
    own, wanted = unit_in(day.unit), unit_in(unit)
    factor = own.factor / wanted.factor if own and wanted else 1.0
    try:
        values = np.array([float(value.replace(",", ".") or "nan") for value in day.readings()])
    except ValueError:
        raise InputError(f"line {day.line} has a reading that is not a number; export it again") from None
    counting = np.nan_to_num(values) != 0
    is_installed = np.maximum.accumulate(counting) & np.maximum.accumulate(counting[::-1])[::-1]
    values[(np.array(day.qualities) == _NO_DATA) & ~is_installed] = 0
    parts = count // len(values)
    return np.repeat(factor * values / parts, parts)


def _sheet(suffix: str, days_by_meter: list[list[_Day]]) -> Sheet:
    days, notes, readings = [], [], []
    for meters in days_by_meter:
        day = meters[0]
        if len(meters) > 1:
            day, outcome = _whole_day(meters)
            serials = " and ".join(other.meter for other in meters)
            notes.append(f"on {day.date}, {suffix} of {day.nmi} has the meters {serials}: {outcome}")
        days.append(day)
    if len(notes) > _MOST_NOTES:
        notes[_MOST_NOTES:] = [f"{len(notes) - _MOST_NOTES:,} more days of {suffix} have several meters"]
    for day in sorted(days, key=lambda day: day.line):
        date = f"{day.date[:4]}-{day.date[4:6]}-{day.date[6:]}"
        edges = [f"{date} {clock}" for clock in _clocks(len(day.values))]
        readings += [
            (day.line, (edges[at], edges[at + 1], day.nmi, value, day.unit, INTERVAL))
            for at, value in enumerate(day.readings())
        ]
    guessed = sum(flag in _NOT_MEASURED for day in days for flag in day.qualities)
    if guessed:
        notes.append(f"{guessed:,} of the {len(readings):,} readings of {suffix} are estimated or substituted")
    return channel_sheet(suffix, "NMI", readings, [_MARKET_TIME], notes)


@cache
def _clocks(count: int) -> list[str]:
    return [f"{minute // 60:02}:{minute % 60:02}" for minute in range(0, _DAY_MINUTES + 1, _DAY_MINUTES // count)]
