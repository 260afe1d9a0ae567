"""NEM12, the Australian market's format for interval meters: a row a day, under a row for each meter and channel."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache

from testbed.errors import InputError
from testbed.profiles.formats.rows import Row, Sheet, channel_sheet

_FILE, _CHANNEL, _DAY, _QUALITY = "100", "200", "300", "400"
_MARKET_TIME = ("Time zone", "UTC+10:00")  # in every state, all year
_NO_DATA, _NOT_MEASURED = "N", ("E", "F", "S")  # estimated, or substituted
_DAY_MINUTES = 1440


@dataclass
class _Day:
    line: int
    date: str
    nmi: str
    unit: str
    values: list[str]
    qualities: list[str]
    updated: str


def is_nem12(rows: list[Row]) -> bool:
    """Some distributors leave out the file's first row."""
    kinds = [row[0].strip() for row in rows[:20] if len(row) > 8]
    return any(kinds[at : at + 2] == [_CHANNEL, _DAY] for at in range(len(kinds))) or _version(rows) == "NEM12"


def read(rows: list[Row]) -> dict[str, Sheet]:
    """A sheet for each channel, under its suffix: E1 is import, and B1 export."""
    channels: dict[str, dict[tuple[str, str], _Day]] = defaultdict(dict)
    for suffix, day in _days(rows):
        earlier = channels[suffix].get((day.nmi, day.date))
        if earlier is None or day.updated >= earlier.updated:  # a day may be sent again, corrected
            channels[suffix][day.nmi, day.date] = day
    if not channels:
        raise InputError("is a NEM12 file without any readings (rows that start with 300); export it again")
    return {suffix: _sheet(suffix, list(days.values())) for suffix, days in channels.items()}


def _version(rows: list[Row]) -> str:
    return next((row[1].strip().upper() for row in rows[:5] if len(row) > 1 and row[0].strip() == _FILE), "")


def _days(rows: list[Row]) -> Iterator[tuple[str, _Day]]:
    count, day = 0, None
    for line, row in enumerate(rows, 1):
        match [cell.strip() for cell in row]:
            case [kind, nmi, _, _, suffix, _, _, unit, minutes, *_] if kind == _CHANNEL and _divides_a_day(minutes):
                channel, count, day = (nmi, suffix.upper(), unit or "none"), _DAY_MINUTES // int(minutes), None
            case [kind, date, *cells] if kind == _DAY and count and _holds_a_day(date, cells, count):
                quality, _, _, updated = (*cells[count:], "", "", "", "")[:4]
                day = _Day(line, date, channel[0], channel[2], cells[:count], [quality[:1]] * count, updated)
                yield channel[1], day
            case [kind, first, last, quality, *_] if kind == _QUALITY and day and (first + last).isdecimal():
                for interval in range(max(int(first or 1), 1), min(int(last or 0), count) + 1):
                    day.qualities[interval - 1] = quality[:1]
            case [kind, *_] if kind in (_CHANNEL, _DAY, _QUALITY):
                needs = f" (a date and {count} values)" if kind == _DAY and count else ""
                raise InputError(f"line {line} is not a valid {kind} record of NEM12{needs}; export it again")


def _divides_a_day(minutes: str) -> bool:
    return bool(re.fullmatch("[1-9][0-9]{0,2}", minutes)) and _DAY_MINUTES % int(minutes) == 0


def _holds_a_day(date: str, cells: list[str], count: int) -> bool:
    """The values end where the quality flag, a letter, begins."""
    flag_at = next((at for at, cell in enumerate(cells) if cell[:1].isalpha()), len(cells))
    return bool(re.fullmatch("[0-9]{8}", date)) and flag_at == count


def _sheet(suffix: str, days: list[_Day]) -> Sheet:
    readings = []
    for day in days:
        date = f"{day.date[:4]}-{day.date[4:6]}-{day.date[6:]}"
        edges = [f"{date} {clock}" for clock in _clocks(len(day.values))]
        values = ["" if flag == _NO_DATA else value for value, flag in zip(day.values, day.qualities, strict=True)]
        readings += [
            (day.line, (edges[at], edges[at + 1], day.nmi, value, day.unit)) for at, value in enumerate(values)
        ]
    guessed = sum(flag in _NOT_MEASURED for day in days for flag in day.qualities)
    notes = [f"{guessed:,} of the {len(readings):,} readings of {suffix} are estimated or substituted"] * bool(guessed)
    return channel_sheet(suffix, "NMI", readings, [_MARKET_TIME], notes)


@cache
def _clocks(count: int) -> list[str]:
    return [f"{minute // 60:02}:{minute % 60:02}" for minute in range(0, _DAY_MINUTES + 1, _DAY_MINUTES // count)]
