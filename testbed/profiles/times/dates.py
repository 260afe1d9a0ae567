"""Dates, times of day and offsets, as people write them."""

from __future__ import annotations

import datetime as dt
import re

import numpy as np

from testbed.errors import InputError

NO_YEAR = 1904  # stands in where a file gives none; a leap year

_MONTHS = (
    "jan|jän|ene|gen", "feb|fév|fev", "mar|mär|mrz|maa|mrt", "apr|avr|abr", "may|mai|mei|mag", "jun|juin|giu",
    "jul|juil|lug", "aug|aoû|ago", "sep|set", "oct|okt|ott|out", "nov", "dec|dez|déc|dic",
)  # fmt: skip
_MONTH = f"(?:{'|'.join(_MONTHS)})[a-zäéû]*"
_FORMS = (
    r"[0-9]{4}[-/.年] ?[0-9]{1,2}[-/.月] ?[0-9]{1,2}[日.]?",
    r"[0-9]{1,2}[-/.] ?[0-9]{1,2}[-/.] ?(?:[0-9]{4}|[0-9]{2})",
    r"(?:19|20)[0-9]{2}(?:0[1-9]|1[0-2])[0-3][0-9]",
    rf"[0-9]{{1,4}}[-/. ]*{_MONTH}(?:[-/., ]*[0-9]{{4}}|[-/.][0-9]{{2}}| [0-9]{{2}}(?: |$))?",
    rf"{_MONTH}[-/. ]*[0-9]{{1,2}}(?:,? [0-9]{{4}}|[-/][0-9]{{2,4}})?",
    r"[0-9]{1,2}(?:[-/][0-9]{1,2} |/[0-9]{1,2}$|\.[0-9]{1,2}\.)",
)
# Written so that both Python and Arrow accept it.
STAMP = rf"(?i)^'?(?:[a-z]{{2,9}}[.,]* )??(?P<date>{'|'.join(_FORMS)})[T ,_:-]*(?P<clock>.*)$"

_HOURS_EAST = {
    "Z": 0, "UTC": 0, "GMT": 0, "WET": 0, "WEST": 1, "BST": 1, "CET": 1, "MEZ": 1, "CEST": 2, "MESZ": 2, "EET": 2,
    "EEST": 3, "EST": -5, "EDT": -4, "CST": -6, "CDT": -5, "MST": -7, "MDT": -6, "PST": -8, "PDT": -7, "AEST": 10,
    "AEDT": 11, "ACST": 9.5, "ACDT": 10.5, "AWST": 8, "AKST": -9, "AKDT": -8, "HST": -10, "SAST": 2, "KST": 9,
    "JST": 9, "NZST": 12, "NZDT": 13,
}  # fmt: skip
_CLOCK = re.compile(
    r"([0-9]{1,2})(?:[:.h]?([0-5][0-9])(?:[:.]?([0-5][0-9](?:[.,][0-9]+)?))?)?\s*(?:([ap])\.? ?m\.?|h|uhr)?\s*(.*)",
    re.IGNORECASE,
)

# Marks on the autumn hour that comes twice: "02:00 DST", "02:00*", "2A:00". The order of the rows says as much.
_REPEAT_MARK = r"(?i)(?<=[0-9m]) ?(\(?DST\)?|\*)$|(?:(?<=^[1-3])|(?<=^0[1-3]))[AB](?=:|$)"


def is_date(cell: str) -> bool:
    found = re.match(STAMP, cell[:100])
    if not found or re.fullmatch(r"[0-9]{1,3}(\.[0-9]{3})+(,[0-9]+)?|[0-9]+[.,][0-9]+(e.*)?", cell):
        return False
    return not found["clock"] or found["clock"][0].isdigit()


def is_clock(cell: str) -> bool:
    return bool(re.match(r"[0-9]{1,2}(:[0-9]{2}|h[0-9]{2}| ?[ap]\.?m\b)", cell, re.IGNORECASE))


def is_hour_range(cell: str) -> bool:
    """As in "00 - 01" and "23-24"."""
    found = re.fullmatch(r"([0-9]{1,2})\s*[-–]\s*([0-9]{1,2})\s*(?:h|Uhr)?", cell)
    return found is not None and int(found[1]) < 24 and (int(found[2]) - int(found[1])) % 24 == 1


def month_number(word: str) -> int:
    return next((n for n, names in enumerate(_MONTHS, 1) if re.match(names, word, re.IGNORECASE)), 0)


def offset_s(text: str) -> float | None:
    """Seconds east of UTC, from "Z", "CEST", "+01:00" or "UTC-7"."""
    text = text.strip("() ").upper()
    if text in _HOURS_EAST:
        return _HOURS_EAST[text] * 3600
    found = re.fullmatch(r"(?:UTC|GMT)? ?([-+])(0?[0-9]|1[0-4])(?::?([0-5][0-9]))?(?:\[.*\])?", text)
    return found and int(f"{found[1]}1") * (int(found[2]) * 3600 + int(found[3] or 0) * 60)


def read_clocks(texts: list[str]) -> np.ndarray:
    """For each text the seconds since midnight, the offset, and an interval's end. NaN where there is none."""
    parts = [_CLOCK.fullmatch(re.sub(_REPEAT_MARK, "", " ".join(text.split())) or "0") for text in texts]
    # In "00:00-05:00" the tail is an offset if it hardly varies, and otherwise the interval's end.
    tails = {found[5] for found in parts if found and re.fullmatch(r"-[0-9]{1,2}(:[0-9]{2}){0,2}", found[5])}
    dash_ends = len(tails) > 2 or len(tails) == len(texts) == 2 or all(map(is_hour_range, texts))
    clocks = np.full((len(texts), 3), np.nan)
    for row, found in zip(clocks, parts, strict=True):
        if not found:
            continue
        tail = found[5]
        if tail and not (dash_ends and tail in tails) and (offset := offset_s(tail)) is not None:
            row[:2] = _seconds(found), offset
        elif span := re.fullmatch(r"(.*?)\s*(?:[–—/]|- |^-|to |bis )\s*(.+)", tail[:100]):
            dated = re.match(STAMP, span[2])
            end = _CLOCK.fullmatch((dated["clock"] or "0") if dated else span[2])
            offset = offset_s(span[1])
            if end and (offset is not None or not span[1]):
                row[:] = _seconds(found), np.nan if offset is None else offset, _seconds(end)
        elif not tail:
            row[0] = _seconds(found)
    return clocks


def _seconds(found: re.Match[str]) -> float:
    hour = int(found[1])
    if hour > (12 if found[4] else 25):
        return np.nan
    if found[4]:
        hour = hour % 12 + 12 * (found[4].lower() == "p")
    return hour * 3600 + int(found[2] or 0) * 60 + round(float((found[3] or "0").replace(",", ".")))


def read_dates(texts: list[str], order: str | None) -> tuple[np.ndarray, str]:
    """Days since 1970 (NaN for what is no date), and the order of fields, if it had to be worked out."""
    fields = [re.findall(r"[0-9]+|[^\W0-9_年月日]+", text) for text in texts]
    orders = [order] if order else ["dmy", "mdy", "ymd"]
    readings = {name: np.array([_day(parts, name) for parts in fields], float) for name in orders}
    faults = {name: np.isnan(days).sum() for name, days in readings.items()}
    valid = [name for name in orders if faults[name] == min(faults.values())]
    if all(np.array_equal(readings[name], readings[valid[0]], equal_nan=True) for name in valid) or faults[valid[0]]:
        return readings[valid[0]], ""
    if "dmy" in valid and re.search(r"\.|[a-zA-Z]", texts[0]):  # these are not written month first
        return readings["dmy"], ""
    unbroken = [name for name in valid if len(texts) > 1 and (np.diff(np.sort(readings[name])) <= 1).all()]
    if len(unbroken) == 1:
        return readings[unbroken[0]], unbroken[0]
    choices = " or ".join(f'"{name}"' for name in valid)
    raise InputError(f'dates such as "{texts[0]}" can be read in more than one way; set date_order = {choices}')


def _day(parts: list[str], order: str) -> float:
    if len(parts) == 1:
        parts = [parts[0][:4], parts[0][4:6], parts[0][6:]]
    if parts and len(parts[0]) == 4 and parts[0].isdigit():
        order = "ymd"
    elif parts and not parts[0].isdigit():
        order = "mdy"
    elif len(parts) > 1 and not parts[1].isdigit():
        order = "ymd" if order == "ymd" and len(parts) == 3 and len(parts[2]) < 3 else "dmy"
    field = dict(zip(order if len(parts) == 3 else order.replace("y", ""), parts, strict=False))
    try:
        year = int(field.get("y", NO_YEAR))
        year += (2000 if year < 70 else 1900) * (year < 100)
        date = dt.date(year, month_number(field["m"]) or int(field["m"]), int(field["d"]))
    except (ValueError, KeyError, OverflowError):
        return np.nan
    return (date - dt.date(1970, 1, 1)).days if 1900 <= year <= 2200 and len(field["d"]) < 3 else np.nan
