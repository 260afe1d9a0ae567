"""Meters' names: matching them as people write them, and the map from each meter to its load."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Sequence
from pathlib import Path

from testbed.errors import InputError
from testbed.profiles.layout import plain
from testbed.scenario.key_table import open_table

METER_HEADING = (
    r"(smart)?(meter|nmi|mpan|mprn|esi|ean|malo|pod|cups|z(ä|ae)hler|zählpunkt|servicepoint|usagepoint)"
    r"(id|no|nr|num|number|nummer|name|serial|serialnumber)?"
)
LOAD_HEADING = r"(model)?(load|customer)(id|name)?"


def key_of(name: str) -> str:
    """What two spellings of a name share. A spreadsheet drops a number's leading zeros, and may add a fraction."""
    name = " ".join(unicodedata.normalize("NFKC", name).casefold().split()).removeprefix("'")
    whole = re.fullmatch(r"0*([0-9]+)([.,]0+)?", name)
    return whole[1] if whole else name


def is_heading(pattern: str, heading: str) -> bool:
    return bool(re.fullmatch(pattern, re.sub(r"\W", "", plain(heading))))


def read_map(path: Path) -> tuple[list[tuple[str, str]], list[str]]:
    """Each row's meter and load, of which either may be empty; and what had to be assumed."""
    from feeders import FeederError
    from feeders.readers.sheet import Header

    def places(row: Sequence[str], word: str, pattern: str) -> list[int]:
        exact = [k for k, cell in enumerate(row) if is_heading(word, cell)]
        return exact or [k for k, cell in enumerate(row) if is_heading(pattern, cell)]

    def both(row: Sequence[str]) -> list[list[int]]:
        return [places(row, "meter", METER_HEADING), places(row, "load", LOAD_HEADING)]

    try:
        sheet = open_table(path, Header(lambda row: all(both(row)), "the columns meter and load"))
    except FeederError as error:
        raise InputError(str(error) if path.name in str(error) else f"{path.name}: {error}") from None
    except OSError as error:
        raise InputError(f"{path.name} cannot be read: {error.strerror}; close it in any other program") from None
    for word, found in zip(("meter", "load"), both(sheet.header), strict=True):
        if len(found) > 1:
            headings = " and ".join(f'"{sheet.header[k]}"' for k in found)
            raise InputError(f"{path.name} has the columns {headings}; head only one of them {word}")
    (meter,), (load,) = both(sheet.header)
    pairs = [(row[meter], row[load]) for row in sheet.rows]
    for row, (name, _) in enumerate(pairs):
        if re.fullmatch(r"\d[.,]\d+E\+\d+", name, re.IGNORECASE):
            fault = f'"{name}" is a number that a spreadsheet has rounded; format the column as text'
            raise InputError(str(sheet.error(row, fault)))
    return pairs, sheet.notes
