"""Time zones, as files state them: in a heading, in a column of their own, or in the text around the table."""

from __future__ import annotations

import datetime as dt
import re
from functools import cache
from zoneinfo import ZoneInfo, available_timezones

from testbed.profiles.layout import Table
from testbed.profiles.times.dates import offset_s

ZONE_LABEL = r"time[ _]?zone|zeitzone|fuseau horaire|tz|(?:utc|gmt)[ _]?offset(?: \(h\w*\))?"

_AMERICAN = {"E": "New_York", "C": "Chicago", "M": "Denver", "P": "Los_Angeles"}
_BY_ABBREVIATIONS = (
    ({"CET"}, "Europe/Brussels"),  # markets say CET all year
    ({"MEZ"}, "Europe/Brussels"),
    ({"EET", "EEST"}, "Europe/Athens"),
    ({"GMT", "BST"}, "Europe/London"),
    ({"WET"}, "Europe/Lisbon"),
    ({"AEST", "AEDT"}, "Australia/Sydney"),
    ({"NZST", "NZDT"}, "Pacific/Auckland"),
    *(({f"{letter}ST", f"{letter}DT"}, f"America/{city}") for letter, city in _AMERICAN.items()),
    *(({f"{letter}PT"}, f"America/{city}") for letter, city in _AMERICAN.items()),  # "prevailing time"
)
_SPELT_OUT = r"(?i)(?<!australian )\b(Eastern|Central|Mountain|Pacific) (Standard|Daylight|Prevailing)? ?Time\b"
_OF_TIME = r"(?i)(?<![a-z])(times?|time ?stamps?|dates?|hours|zeit\w*|uhrzeit\w*|heures?)(?![a-z])"
_OF_THE_EXPORT = r"(?i)creat|generat|export|download|print|updat|retriev|erstellt|[0-9]:[0-9]{2}:[0-9]{2}"


def zone_named(name: str) -> dt.tzinfo:
    """The zone of a scenario's `timezone` key."""
    seconds = offset_s(name) if re.search("[-+][0-9]", name) else None
    return ZoneInfo(name) if seconds is None else _fixed(seconds)


def standard_offset(zone: dt.tzinfo, year: int = 2020) -> dt.timedelta:
    """The zone's offset in its winter."""
    return min(zone.utcoffset(dt.datetime(year, month, 1)) or dt.timedelta() for month in (1, 7))


def zone_in(text: str) -> dt.tzinfo | None:
    """The zone that a heading or a title line states."""
    if re.fullmatch(r"[-+]?(1[0-4]|[0-9])(\.[0-9]+)?", text):
        return _fixed(round(float(text) * 60) * 60)
    if re.fullmatch(r"[-+][0-9:]+", text) and (seconds := offset_s(text)) is not None:
        return _fixed(seconds)
    for name in re.findall(r"[A-Za-z]+(?:/[A-Za-z][\w+-]*)+", text):
        if name.lower() in _names():
            return ZoneInfo(_names()[name.lower()])
    text = re.sub(_SPELT_OUT, lambda found: f"{found[1][0]}{(found[2] or 'P')[0]}T", text.replace("−", "-"))
    words = re.findall(r"(?:UTC|GMT) ?[-+] ?[0-9:]+|[A-Z]{3,}", text.upper())
    for needed, name in _BY_ABBREVIATIONS:
        if needed <= set(words):
            return ZoneInfo(name)
    offsets = {offset_s(word.replace(" ", "")) for word in words if word != "WEST"} - {None}
    return _fixed(offsets.pop() or 0) if len(offsets) == 1 else None


def zone_in_margins(table: Table, own: list[str], others: list[str]) -> tuple[dt.tzinfo | None, str]:
    """The zone of the time columns named `own`, and any zone that is stated but not understood.

    A remark on one of these columns comes first, then a labelled zone, then a remark on no column in particular.
    """

    def names_any(clause: str, names: list[str]) -> bool:
        return any(re.search(rf"(?<!\w){re.escape(name)}(?!\w)", clause, re.IGNORECASE) for name in names)

    def first_zone(remarks: list[str]) -> dt.tzinfo | None:
        # In a sentence, "est" and "wet" are words.
        capitals = (re.sub(r"(?<![\w/])(?!utc|gmt)[A-Za-z][a-z]{2}(?![\w/])", "", remark) for remark in remarks)
        return next(filter(None, map(zone_in, capitals)), None)

    clauses = [part for row in table.margins for cell in row for part in re.split(r"[,;]|\. ", cell[:500])]
    clauses = [part for part in clauses if not re.search(_OF_THE_EXPORT, part) or re.search(r"s (are|in) ", part)]
    longer = [name for name in others if names_any(name, own)]  # "local time" holds "time"
    if others and (zone := first_zone([c for c in clauses if names_any(c, own) and not names_any(c, longer)])):
        return zone, ""
    if re.fullmatch(r"-?[0-9]{1,4}|-?[0-4][0-9]{4}", seconds := table.stated("utc_offset_seconds")):
        return _fixed(int(seconds)), ""  # it holds for the whole file, whatever zone is named beside it
    if stated := table.stated(ZONE_LABEL):
        zone = zone_in(stated)
        return zone, "" if zone or re.search("(?i)lo[ck]al", stated) else stated
    general = [c for c in clauses if (re.search(_OF_TIME, c) or names_any(c, own)) and not names_any(c, others)]
    return first_zone(general), ""


def _fixed(seconds: float) -> dt.tzinfo:
    return dt.timezone(dt.timedelta(seconds=seconds))


@cache
def _names() -> dict[str, str]:
    return {name.lower(): name for name in available_timezones()}
