"""Green Button XML (NAESB ESPI), as North American utilities give it to their customers.

An Atom feed whose entries link to each other: a MeterReading to its ReadingType and to its IntervalBlocks.
"""

from __future__ import annotations

import calendar
import datetime as dt
import re
from collections import defaultdict
from dataclasses import dataclass
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

from testbed.errors import InputError
from testbed.profiles.formats.rows import INTERVAL, REGISTER, Row, Sheet, channel_sheet

_UNITS = {"72": "Wh", "38": "W", "73": "varh", "63": "var", "71": "VAh", "61": "VA", "169": "therm", "42": "m3"}
_DIRECTIONS = {"": "delivered", "0": "delivered", "1": "delivered", "19": "received", "4": "net"}
# By accumulationBehaviour: a bulk quantity, two cumulative kinds and a summation are registers; deltaData is not.
_NATURES = {"1": REGISTER, "2": REGISTER, "3": REGISTER, "9": REGISTER, "4": INTERVAL}
_MEANING = ("uom", "powerOfTenMultiplier", "flowDirection", "accumulationBehaviour")
_NO_SUMMER_TIME = 0xFFFFFFFF


def is_green_button(text: str) -> bool:
    return text.lstrip().startswith("<") and ("naesb.org/espi" in text or "IntervalReading" in text)


def read(text: str) -> dict[str, Sheet]:
    """A sheet for each direction and unit. Readings are numbered in place of lines: the file may have only one."""
    if re.search("<!(DOCTYPE|ENTITY)", text):
        raise InputError("declares XML entities, which Green Button files do not; download it again")
    try:
        channels = _channels(ElementTree.fromstring(text.lstrip()))
    except (ElementTree.ParseError, ValueError, OverflowError, IndexError, OSError) as error:
        raise InputError(f"is damaged Green Button XML ({error}); download it again") from None
    if not channels:
        raise InputError("is Green Button XML without interval readings; download the usage, not the bills")
    return {name: channel_sheet(name, "meter", readings) for name, readings in channels.items()}


def _channels(feed: Element) -> dict[str, list[tuple[int, Row]]]:
    entries = feed.findall(".//{*}entry") or [feed]
    clock = _LocalTime.of(feed.find(".//{*}LocalTimeParameters"))
    types = [(entry, found) for entry in entries if (found := entry.find(".//{*}ReadingType")) is not None]
    meters = [entry for entry in entries if entry.find(".//{*}MeterReading") is not None]
    channels: dict[str, list[tuple[int, Row]]] = defaultdict(list)
    number = 0
    for entry in entries:
        if not (readings := entry.findall(".//{*}IntervalReading")):
            continue
        meter = next((n for n, other in enumerate(meters) if _links(other, "related") & _parents(entry)), None)
        kind = _reading_type(types, set() if meter is None else _links(meters[meter], "related"))
        unit = _UNITS.get(_text(kind, "uom"), f"ESPI unit {_text(kind, 'uom')}".strip())
        name = _DIRECTIONS.get(_text(kind, "flowDirection"), f"direction {_text(kind, 'flowDirection')}")
        exponent = int(_text(kind, "powerOfTenMultiplier") or 0)
        nature = _NATURES.get(_text(kind, "accumulationBehaviour"), "")
        for reading in readings:
            number += 1
            start = clock.at(int(float(_text(reading, "start"))))
            duration = _text(reading, "duration") or _text(kind, "intervalLength")
            is_instant = nature == REGISTER and not duration
            end = start if is_instant else start + dt.timedelta(seconds=float(duration))
            value = _text(reading, "value") and f"{_text(reading, 'value')}e{exponent}"
            row = start.isoformat(" "), end.isoformat(" "), str((meter or 0) + 1), value, unit, nature
            channels[name if unit == "Wh" else f"{name} {unit}"].append((number, row))
    return channels


def _reading_type(types: list[tuple[Element, Element]], related: set[str]) -> Element:
    linked = [kind for entry, kind in types if _links(entry, "self") & related] or [kind for _, kind in types]
    meanings = {tuple(_text(kind, key) for key in _MEANING) for kind in linked}
    if len(meanings) != 1:
        raise ValueError("its readings are not linked to one ReadingType, which holds their unit")
    return linked[0]


def _text(element: Element, name: str) -> str:
    return element.findtext(f".//{{*}}{name}", "").strip()


def _links(entry: Element, relation: str) -> set[str]:
    return {link.get("href", "").strip("/") for link in entry.findall("{*}link") if link.get("rel") == relation}


def _parents(entry: Element) -> set[str]:
    """The addresses by which a MeterReading may point to this block."""
    own = _links(entry, "self")
    return _links(entry, "up") | own | {address.rpartition("/")[0] for address in own}


@dataclass(frozen=True)
class _LocalTime:
    """The customer's clock. Stamps are in UTC, but a study without a time zone means this one."""

    standard_s: int = 0
    summer_shift_s: int = 0
    rules: tuple[int, ...] = (_NO_SUMMER_TIME,)

    @classmethod
    def of(cls, stated: Element | None) -> _LocalTime:
        if stated is None:
            return cls()
        rules = tuple(int(_text(stated, key) or "0", 16) or _NO_SUMMER_TIME for key in ("dstStartRule", "dstEndRule"))
        return cls(int(_text(stated, "tzOffset") or 0), int(_text(stated, "dstOffset") or 0), rules)

    def at(self, unix_s: int) -> dt.datetime:
        offset_s = self.standard_s
        if _NO_SUMMER_TIME not in self.rules:
            standard = dt.datetime(1970, 1, 1) + dt.timedelta(seconds=unix_s + offset_s)
            begins, ends = (_change(rule, standard.year) for rule in self.rules)
            ends -= dt.timedelta(seconds=self.summer_shift_s)  # it is stated in summer time
            is_summer = begins <= standard < ends if begins < ends else not ends <= standard < begins
            offset_s += self.summer_shift_s * is_summer
        return dt.datetime.fromtimestamp(unix_s, dt.timezone(dt.timedelta(seconds=offset_s)))


def _change(rule: int, year: int) -> dt.datetime:
    """When the clocks change, from the bit fields of a DstRuleType."""
    month, operator, day, weekday = rule >> 28, rule >> 25 & 0x7, rule >> 20 & 0x1F, rule >> 17 & 0x7
    if operator:  # 1: that weekday from `day` on; 2 to 6: its first to fifth in the month; 7: its last
        earliest = {1: day, 7: calendar.monthrange(year, month)[1] - 6}.get(operator, 7 * (operator - 2) + 1)
        day = earliest + (weekday - dt.date(year, month, earliest).isoweekday()) % 7
    return dt.datetime(year, month, 1) + dt.timedelta(days=day - 1, hours=rule >> 12 & 0x1F, seconds=rule & 0xFFF)
