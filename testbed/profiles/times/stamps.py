"""Find a table's time columns, and read what they say, before any time zone is applied."""

from __future__ import annotations

import datetime as dt
import re
from dataclasses import dataclass, field

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from testbed.errors import InputError
from testbed.profiles.layout import Table
from testbed.profiles.numbers import are_few, read_numbers
from testbed.profiles.times import dates, zones

DAY_S = 86_400
DURATION = r"(?i)duration|dauer|durée|charg(e|ing)[ _]?time"  # the heading of a length of time

_END = (
    r"(?i)(?<![a-z])(ende?|ending|ended|to|bis|until|stop(ped)?|fin|tot|he)(?![a-z])|(end|stop)(ed)?(at|time|date)"
    r"|(interval|period|hour|session|charge|charging|transaction)(end|stop)"
    r"|finish|disconnect|unplug|plug(ged)?.?out|depart"
)
_START = r"(?i)start|begin|(?<![a-z])(from|von)(?![a-z])"
_REMARK_ON_ENDS = (
    r"(?i)\b(time ?)?(stamps?|times?|hours)\b[^0-9.]{1,30}"
    r"\b(end of (the |each |an? )?(\S+ )?(interval|period|hour)|(interval|period|hour)[- ]ending)s?\b(?!:? *[0-9])"
)
_TIME = r"(?i)time|date|datum|zeit|epoch|unix|fecha|^ts$"
_CLOCK_FIRST = r"^([0-9]{1,2}:[0-9:]{2,5}(?: [AP]M)?),? ([0-9]+[-/.][0-9]+[-/.][0-9]+)$"
_PARTS = {
    "year": "year|yr|yyyy|jahr|année|año",
    "month": "month|mo|mon|monat|mois|mes",
    "day": "day|dy|dayofmonth|tag|jour|d[ií]a",
    "hour": "(hour|hr)(s|end|ending|beginning|starting|ofday)?|he|h|stunde|heure|hora|ora|uur|time|hhmm",
    "minute": "minutes?|min",
    "period": "(settlement|trading)?(period|interval)(id|number|no)?|sp|halfhour|quarter|position",
}


@dataclass
class Stamps:
    """A day since 1970 and seconds on its clock for each value; offsets and interval lengths where stated."""

    day: np.ndarray
    clock_s: np.ndarray
    lines: np.ndarray
    used: list[int]
    offset_s: np.ndarray | None = None
    length_s: np.ndarray | None = None
    exact_lengths: bool = False  # both ends have offsets, so no clock change can misstate them
    marks: str | None = None  # "start" or "end", if the file says
    zone: dt.tzinfo | None = None
    counted: bool = False  # numbered periods may count elapsed time through a clock change
    dated: bool = True
    across: list[int] = field(default_factory=list)  # the value columns, if there is one row a day
    notes: list[str] = field(default_factory=list)
    unknown_zone: str = ""  # stated, but not understood
    faults: dict[int, InputError] = field(default_factory=dict)  # of rows left out, by their neighbours' lines
    date_order: str | None = None  # where the dates alone do not show it


class _BadTimesError(InputError):
    def __init__(self, table: Table, index: int, wrong: np.ndarray) -> None:
        super().__init__(*_not_a_time(table, index, int(wrong.argmax())).faults)
        self.index, self.wrong = index, wrong


def timed(table: Table, time_column: str | None, date_order: str | None) -> tuple[Table, Stamps | None]:
    """The table without its few rows whose time is not valid, and its stamps: None if it has no times."""
    try:
        return table, _read_stamps(table, time_column, date_order)
    except _BadTimesError as error:
        if not are_few(error.wrong):
            raise
        index, wrong = error.index, error.wrong
    sound = table.only(~wrong)
    if (stamps := _read_stamps(sound, time_column, date_order)) is None:
        raise _not_a_time(table, index, int(wrong.argmax()))
    for row in np.flatnonzero(wrong)[::-1]:
        after = int(np.searchsorted(sound.lines, table.lines[row]))
        neighbours = sound.lines[max(after - 1, 0) : after + 1].tolist()
        stamps.faults |= dict.fromkeys(neighbours, _not_a_time(table, index, int(row)))
    return sound, stamps


def _read_stamps(table: Table, time_column: str | None, date_order: str | None) -> Stamps | None:
    samples = [next(filter(None, column[:50].to_pylist()), "") for column in table.columns]
    dated = [
        i
        for i, cell in enumerate(samples)
        if dates.is_date(re.sub(_CLOCK_FIRST, r"\2 \1", cell))
        and (not cell.isdigit() or i == 0 or re.search(_TIME + "|day", table.names[i]))
    ]
    clocks = [i for i, cell in enumerate(samples) if _holds_clocks(table.names[i], cell) and i not in dated]
    parts = {
        part: i
        for i, name in reversed(list(enumerate(table.names)))
        for part, pattern in _PARTS.items()
        if re.fullmatch(pattern, re.sub(r"\(.*|[\W_]", "", name.lower()))
        and i not in dated + clocks
        and (re.fullmatch(r"[0-9]{1,4}(\.0+)?", samples[i]) or (part == "month" and dates.month_number(samples[i])))
    }
    named = [i for i, name in enumerate(table.names) if re.search(_TIME, name) and samples[i]]
    named = [i for i in named if not re.fullmatch(zones.ZONE_LABEL, table.names[i], re.IGNORECASE)]
    every_dated = dated
    if time_column:
        chosen = table.find(time_column)
        if chosen in clocks:
            clocks = [chosen]
        elif chosen not in parts.values():
            dated, named = [chosen] * (chosen in dated), [chosen]

    if dated:
        stamps = _from_dates(table, dated, date_order)
    elif {"month", "day"} <= parts.keys():
        stamps = _from_parts(table, parts)
    elif serial := next(filter(None, (_from_serial(table, i, samples[i]) for i in named)), None):
        stamps = serial
    elif clocks:
        stamps = Stamps(np.zeros(len(table.lines)), np.zeros(len(table.lines)), table.lines, [], dated=False)
    elif unread := [i for i in named if time_column or not re.fullmatch(r"[0-9]{1,6}([.,][0-9e]+)?", samples[i])]:
        raise _not_a_time(table, unread[0], 0)
    else:
        return None

    if not stamps.clock_s.any() and not _one_row_a_day(table, stamps):
        if clocks:
            _add_clocks(table, stamps, clocks)
        elif "hour" in parts or "period" in parts:
            _add_counts(table, stamps, parts)
    headings = " ".join(cell for i in stamps.used for cell in table.headings[i])
    if stamps.marks is None and not stamps.across:
        stamps.marks = "start" if re.search(_START, headings) else "end" if re.search(_END, headings) else None
    if stamps.marks is None and any(re.search(_REMARK_ON_ENDS, cell) for row in table.margins for cell in row):
        stamps.marks = "end"
        stamps.notes.append("its stamps mark ends, as the text around the table says; set stamps if that is wrong")
    stamps.zone = stamps.zone or zones.zone_in(headings)
    if stamps.zone is None and stamps.offset_s is None:
        _find_zone(table, stamps, [table.names[i] for i in every_dated if i not in stamps.used])
    return stamps


def _holds_clocks(name: str, cell: str) -> bool:
    if re.search(DURATION, name):
        return False
    if dates.is_hour_range(cell):
        return bool(re.search(rf"{_TIME}|hour|period|interval|stunde|heure|hora|uur|^[0-9]+$", name))
    return dates.is_clock(cell) or bool(re.search(_TIME, name) and re.fullmatch(r"[0-2][0-9](\.[0-5][05]){1,2}", cell))


def _find_zone(table: Table, stamps: Stamps, other_times: list[str]) -> None:
    """From a column of zones, else from the text around the table."""
    for name, cells in zip(table.names, table.columns, strict=True):
        if not re.fullmatch(zones.ZONE_LABEL, name, re.IGNORECASE):
            continue
        texts, codes = distinct(cells)
        if len(texts) == 1:
            stamps.zone = zones.zone_in(texts[0])
            stamps.unknown_zone = "" if stamps.zone else texts[0]
        elif None in (offsets_s := [dates.offset_s(re.sub("^(?=[0-9])", "+", text)) for text in texts]):
            stamps.unknown_zone = texts[offsets_s.index(None)] or texts[0]
        else:
            stamps.offset_s = np.repeat(np.array(offsets_s, float)[codes], len(stamps.across) or 1)
        if any(texts):
            return
    stamps.zone, stamps.unknown_zone = zones.zone_in_margins(table, [table.names[i] for i in stamps.used], other_times)


def _not_a_time(table: Table, index: int, row: int) -> InputError:
    return InputError(
        f'line {table.lines[row]}: "{table.columns[index][row].as_py()[:60]}" in column "{table.names[index]}" is '
        "not a valid time; write it as 2024-01-31 13:00, or set date_order or time_column"
    )


def _check(table: Table, index: int, values: np.ndarray) -> np.ndarray:
    if np.isnan(values).any():
        raise _BadTimesError(table, index, np.isnan(values))
    return values


def distinct(cells: pa.Array) -> tuple[list[str], np.ndarray]:
    """A year has few distinct dates and clock readings, so each is parsed once."""
    coded = cells.dictionary_encode()
    return coded.dictionary.to_pylist(), coded.indices.to_numpy()


def names_an_end(name: str) -> bool:
    return bool(re.search(_END, name)) and not re.search(_START, name)


def _start_and_end(table: Table, candidates: list[int]) -> tuple[int, int | None]:
    ends = [i for i in candidates if names_an_end(table.names[i])]
    starts = [i for i in candidates if i not in ends]
    if len(candidates) == 1:
        return candidates[0], None
    start = max(starts or ends, key=lambda i: len(table.columns[i].unique()))
    return start, ends[0] if starts and ends else None


def date_and_clock(cells: pa.Array) -> tuple[pa.Array, pa.Array]:
    found = pc.extract_regex(pc.replace_substring_regex(cells, _CLOCK_FIRST, r"\2 \1"), dates.STAMP)
    return pc.struct_field(found, "date").fill_null(""), pc.struct_field(found, "clock").fill_null("")


def clocks_of(cells: pa.Array) -> np.ndarray:
    texts, codes = distinct(cells)
    return dates.read_clocks(texts)[codes]


def _set_clock(table: Table, stamps: Stamps, index: int, cells: pa.Array, ends: pa.Array | None) -> None:
    clock_s, offset_s, end_s = clocks_of(cells).T
    stamps.clock_s = _check(table, index, clock_s)
    stamps.used.append(index)
    stamps.offset_s = stamps.offset_s if np.isnan(offset_s).all() else offset_s
    if ends is not None:
        end_s, end_offset_s, _ = clocks_of(ends).T
        stamps.exact_lengths = not np.isnan(offset_s + end_offset_s).any()
        end_s = end_s + offset_s - end_offset_s if stamps.exact_lengths else end_s
    if not np.isnan(end_s).all():
        stamps.length_s, stamps.marks = (end_s - clock_s) % DAY_S, "start"


def _from_dates(table: Table, dated: list[int], order: str | None) -> Stamps:
    index, end = _start_and_end(table, dated)
    date, clock = date_and_clock(table.columns[index])
    if not order and (hint := re.search(r"(?i)(dd.mm)|(mm.dd.y)", " ".join(table.headings[index]))):
        order = "dmy" if hint[1] else "mdy"
    texts, codes = distinct(date)
    written = [text for text in texts if text]
    days, inferred = dates.read_dates(written, order)
    day = (np.insert(days, texts.index(""), np.nan) if "" in texts else days)[codes]
    if not pc.any(pc.match_substring_regex(clock, "[1-9]")).as_py():  # a date may head only its day's first row
        given = pc.not_equal(table.columns[index], "").to_numpy(zero_copy_only=False)
        day = day[np.maximum.accumulate(np.where(given, np.arange(len(day)), 0))]
    stamps = Stamps(_check(table, index, day), day, table.lines, [], date_order=order or inferred or None)
    _set_clock(table, stamps, index, clock, None if end is None else date_and_clock(table.columns[end])[1])
    if inferred:
        stamps.notes.append(f'dates read with date_order = "{inferred}", the only order in which the days follow on')
    return stamps


def _from_parts(table: Table, parts: dict[str, int]) -> Stamps:
    used = [parts[part] for part in ("year", "month", "day") if part in parts]
    cells = [pc.replace_substring_regex(table.columns[i], r"\.0+$", "") for i in used]
    texts, codes = distinct(pc.binary_join_element_wise(*[str(dates.NO_YEAR)][: 3 - len(used)], *cells, "-"))
    day = _check(table, parts["day"], dates.read_dates(texts, "ymd")[0][codes])
    return Stamps(day, np.zeros(len(day)), table.lines, used)


def _from_serial(table: Table, index: int, sample: str) -> Stamps | None:
    """Unix time in seconds or milliseconds, or a spreadsheet's count of days."""
    if not re.fullmatch(r"([3-6][0-9]{4}|[0-9]{9,10}|[0-9]{12,13})([.,][0-9]+(e0)?)?", sample):
        return None
    values = _check(table, index, read_numbers(table, index, None))
    unix = values[0] > 1e6
    seconds = np.rint(values / (1000 if values[0] > 1e11 else 1) if unix else (values - 25569) * DAY_S)
    _check(table, index, np.where((seconds > 0) & (seconds < 7e9), seconds, np.nan))
    return Stamps(seconds // DAY_S, seconds % DAY_S, table.lines, [index], zone=dt.UTC if unix else None)


def _add_clocks(table: Table, stamps: Stamps, clocks: list[int]) -> None:
    index, end = _start_and_end(table, clocks)
    stamps.length_s = stamps.marks = None
    _set_clock(table, stamps, index, table.columns[index], None if end is None else table.columns[end])


def _add_counts(table: Table, stamps: Stamps, parts: dict[str, int]) -> None:
    """Hours and minutes in columns of their own, or numbered periods of the day."""

    def numbers(part: str, most: int) -> np.ndarray:
        values = read_numbers(table, parts[part], None)
        stamps.used.append(parts[part])
        return _check(table, parts[part], np.where((values >= 0) & (values <= most), values, np.nan))

    if "hour" not in parts:
        period = numbers("period", 1500)
        if period.min() < period.max():
            stamps.clock_s = (period - (period.min() > 0)) * _period_s(int(period.max()))
            stamps.marks, stamps.counted = "start", True
        return
    hour = numbers("hour", 2400)
    if hour.max() >= 100:  # 1330 for 13:30
        stamps.clock_s = hour // 100 * 3600 + hour % 100 * 60
    elif "minute" in parts:
        stamps.clock_s = hour * 3600 + numbers("minute", 60) * 60
    elif "period" in parts and 1 < (within := numbers("period", 1500)).max() <= 12:
        stamps.clock_s = (hour - (hour.max() >= 24) + (within - 1) / within.max()) * 3600
        stamps.marks = "start"
    elif hour.max() >= 24 and hour.min() == 1:
        stamps.clock_s, stamps.marks, stamps.counted = (hour - 1) * _period_s(int(hour.max())), "start", True
    else:
        stamps.clock_s = np.rint(hour * 3600)


def _period_s(count: int) -> int:
    """The length of a period, from how many a day of 23 to 25 hours has."""
    for step_s in (3600, 1800, 900, 600, 300, 60):
        if (count + 1) * step_s >= 23 * 3600 and count * step_s <= 25 * 3600:
            return step_s
    raise InputError(f"has {count} periods a day, which is no usual step; give whole days, or times such as 13:30")


def _one_row_a_day(table: Table, stamps: Stamps) -> bool:
    """If the header holds the times of day, spread `stamps` over its cells, row by row."""
    across = [i for i, name in enumerate(table.names) if dates.is_clock(name) or dates.is_hour_range(name)]
    if len(across) >= 4:
        clock_s, _, end_s = dates.read_clocks([table.names[i] for i in across]).T
        if np.isnan(clock_s).any():
            raise InputError("has a time of day in its header that cannot be read; write them as 13:30")
        if not np.isnan(end_s).all():
            stamps.marks = "start"
        elif clock_s[0] > 0 and clock_s[-1] % DAY_S == 0:
            clock_s[-1], stamps.marks = DAY_S, "end"
    else:
        pattern = r"(?i)(?:h|he|hh|hr|hour|p|period|q|v|t|int|interval|sp|kwh|kw|value)?[ _]?([0-9]{1,3})h?"
        found = {
            i: int(m[1]) for i, cells in enumerate(table.headings) if cells and (m := re.fullmatch(pattern, cells[0]))
        }
        across, numbers = list(found), np.array(list(found.values()))
        if len(across) not in (24, 25, 48, 50, 96, 100, 144, 288) or numbers[0] > 1 or (np.diff(numbers) != 1).any():
            return False
        clock_s, stamps.marks = np.arange(len(across)) * float(_period_s(len(across))), "start"
    stamps.clock_s = np.tile(clock_s, len(stamps.day))
    stamps.day, stamps.lines = np.repeat(stamps.day, len(across)), np.repeat(stamps.lines, len(across))
    stamps.across, stamps.counted, stamps.offset_s, stamps.length_s = across, True, None, None
    return True
