"""A spreadsheet whose headings are scenario keys: a table of sites, or of a sweep's cases."""

from __future__ import annotations

import math
import re
import warnings
from collections.abc import Callable, Sequence
from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING, Any

from testbed.errors import InputError
from testbed.fields import Table
from testbed.scenario.overrides import parse_setting

if TYPE_CHECKING:
    from feeders.readers.sheet import Header, Sheet

_TEXT_KEYS = ("column", "time_column", "file", "sheet", "profile", "meter_id", "feeder", "source")
_NUMBER_OR_NAME = ("bus", "at_load")
_REMARKS = r"(?i)(remark|note|comment|description)s?"  # any other unknown heading may be a misspelt key
_NAMED_ITEMS = ("microgrid", "ev")  # what follows these in a key is the user's own name
_USERS_KEYS = ("options", "where")


def read_key_table(path: Path, is_header: Callable[[Sequence[str]], bool], wanted: str) -> list[dict[str, Any]]:
    """Each row's keys and values. Empty cells, and columns of remarks, are left out.

    `is_header` is shown each row's cells as keys; `wanted` says in words what it looks for.
    """
    # These load NumPy, which a scenario without such a table does not wait for.
    from feeders import FeederError
    from feeders.readers.sheet import Header

    try:
        sheet = open_table(path, Header(lambda row: is_header([_key(cell) for cell in row]), wanted))
        keys = [_key(heading) for heading in sheet.header]
        if twice := [key for key in keys if key and key[0] != "#" and keys.count(key) > 1]:
            raise InputError(f"{sheet.name} has two columns {twice[0]}; keep one")
        rows = [_row(sheet, row, keys) for row in range(len(sheet))]
    except FeederError as error:
        raise InputError(str(error) if path.name in str(error) else f"{path.name}: {error}") from None
    except OSError as error:
        raise InputError(f"{path.name} cannot be read: {error.strerror}; close it in any other program") from None
    for note in sheet.notes:
        warnings.warn(note, stacklevel=2)
    return rows


def open_table(path: Path, header: Header) -> Sheet:
    from feeders.readers.files import sheet_names
    from feeders.readers.sheet import Sheet, workbook_rows

    if path.suffix.lower() in (".xls", ".xlsb", ".ods", ".numbers"):
        raise InputError(f"{path.name}: {path.suffix} workbooks are not read; save it as .xlsx or CSV")
    if path.suffix.lower() not in (".xlsx", ".xlsm"):
        return Sheet.from_csv(path, header)
    names = sheet_names(path)
    sheets = dict(zip(names, workbook_rows(path, names), strict=True))
    fitting = [name for name, rows in sheets.items() if header.row_in(rows) is not None]
    if len(fitting) > 1:
        raise InputError(f"{path.name} has such a table on each of the sheets {', '.join(fitting)}; keep one")
    return Sheet(path.name, sheets[fitting[0]] if fitting else [], header)


def _row(sheet: Sheet, row: int, keys: list[str]) -> dict[str, Any]:
    values = {}
    for place, (key, cell) in enumerate(zip(keys, sheet.rows[row], strict=True)):
        if cell and not key:
            raise sheet.error(row, f"{cell!r} has no heading; give its column a key, or # for remarks")
        if cell and not key.startswith("#"):
            values[key] = _value(sheet, row, place, key.split("."))
    return values


def _value(sheet: Sheet, row: int, place: int, path: list[str]) -> Any:
    cell = sheet.rows[row][place]
    is_text = path[-1] in _TEXT_KEYS or path[-2:-1] == ["where"]
    if path[-1] == "name" or (is_text and cell[0] not in "\"'[{"):
        return cell
    if path[-1] in (*_NUMBER_OR_NAME, "phases") and cell[0] not in "\"'[":
        if whole := re.fullmatch(r"(0|[1-9][0-9]*)([.,]0{1,2})?", cell):  # spreadsheets write 18.0
            return int(whole[1])
        if path[-1] == "phases" and re.fullmatch(r"[1-9]([ ,.;+]+[1-9])+", cell):
            return [int(phase) for phase in re.findall("[1-9]", cell)]
        return cell  # a name such as 1_2 or 1e3 is no number
    if math.isfinite(number := sheet.number(row, place)):
        if cell.isdecimal():  # a float would round a long one
            return int(cell)
        return int(number) if number.is_integer() else number
    return parse_setting(f"value={cell.lower() if cell.lower() in ('true', 'false') else cell}")[1]


def _key(heading: str) -> str:
    """The heading with the scenario's own words spelt its way: "Battery.Power kW" is battery.power_kw."""
    if re.fullmatch(_REMARKS, heading):
        return f"#{heading}"
    parts: list[str] = []
    for part in heading.split("."):
        word = "_".join(part.lower().split())
        is_users = bool(parts) and (parts[-1] in _NAMED_ITEMS or not set(parts).isdisjoint(_USERS_KEYS))
        parts.append(word if word in _scenario_words() and not is_users else part)
    return ".".join(parts)


@cache
def _scenario_words(table: type[Table] = Table) -> frozenset[str]:
    own = (field.alias or name for name, field in table.model_fields.items())
    return frozenset(own).union(*map(_scenario_words, table.__subclasses__()))
