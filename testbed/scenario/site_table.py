"""Many sites in few lines: shared defaults, and a table with one row a site."""

from __future__ import annotations

import csv
import io
import re
import warnings
from pathlib import Path
from typing import Any

from testbed.errors import InputError
from testbed.scenario.overrides import parse_setting
from testbed.text import WESTERN, decode, read_bytes

_MOST_MB = 50
_TEXT_KEYS = ("name", "column", "file", "sheet", "profile")
_SOURCES = {"daily", "periods", "profile", "file"}


def expanded(data: dict[str, Any], folder: Path) -> dict[str, Any]:
    """The scenario with `[sites]` worked into its list of microgrids."""
    if "sites" not in data:
        return data
    sites, own = data["sites"], data.get("microgrid", [])
    if not isinstance(sites, dict) or not set(sites) <= {"table", "defaults"}:
        raise InputError("sites: should be a table with the keys table and defaults")
    defaults, table = sites.get("defaults", {}), sites.get("table", [])
    if isinstance(table, str | Path):
        rows = _read_rows(folder / Path(str(table).replace("\\", "/")).expanduser())
    else:
        rows = table.to_dict("records") if hasattr(table, "to_dict") else table
    if not all(isinstance(part, list) for part in (own, rows)) or not all(
        isinstance(t, dict) for t in (defaults, *own, *rows)
    ):
        raise InputError("sites: table should be a CSV file or a list of tables, and defaults a table")
    merged = [_merged(defaults, site) for site in (*own, *map(_nested, rows))]
    return {key: value for key, value in data.items() if key != "sites"} | {"microgrid": merged}


def _merged(default: Any, own: Any) -> Any:
    """Tables merge key by key, unless the site's own is a series from another source or a control of another kind."""
    if not (isinstance(default, dict) and isinstance(own, dict)):
        return own
    other_source = _SOURCES & own.keys() and _SOURCES & own.keys() != _SOURCES & default.keys()
    if other_source or own.get("kind", default.get("kind")) != default.get("kind"):
        return own
    return {**default, **{key: _merged(default.get(key), value) for key, value in own.items()}}


def _nested(row: dict[str, Any]) -> dict[str, Any]:
    """Dotted headings as tables. An empty cell leaves the default."""
    site: dict[str, Any] = {}
    for heading, value in row.items():
        if value is not None and not (isinstance(value, float) and value != value):
            *path, key = str(heading).split(".")
            table = site
            for part in path:
                if not isinstance(table := table.setdefault(part, {}), dict):
                    raise InputError(f'sites.table: a row fills both "{part}" and "{heading}"; leave one empty')
            table[key] = value
    return site


def _read_rows(path: Path) -> list[dict[str, Any]]:
    if not path.is_file() or path.suffix.lower() not in (".csv", ".tsv", ".txt"):
        raise InputError(f"sites.table: there is no CSV file {path}; paths start at the scenario's folder")
    text, encoding = decode(read_bytes(path, _MOST_MB))
    if encoding == WESTERN and not text.isascii():
        warnings.warn(f"{path.name} was read as {WESTERN}; if names look wrong, save it as UTF-8", stacklevel=2)
    text = text.removeprefix("sep=;").removeprefix("sep=,").lstrip("\r\n")
    separator = max(",;\t", key=text.partition("\n")[0].count)
    reader = csv.reader(io.StringIO(text, newline=None), delimiter=separator, skipinitialspace=True)
    try:
        lines = [(reader.line_num, cells) for cells in reader if any(cell.strip() for cell in cells)]
    except csv.Error as error:
        raise InputError(f"sites.table: {path.name}, line {reader.line_num}: {error}; save it again as CSV") from None
    headings = [cell.strip().lower().replace(" ", "_") for cell in lines[0][1]] if lines else []
    named = [heading for heading in headings if heading]
    if not {"name", "bus"} <= set(named) or len(set(named)) < len(named):
        raise InputError(f"sites.table: the first line of {path.name} should name each column once, with name and bus")
    if len(lines) < 2:
        raise InputError(f"sites.table: {path.name} has no rows; add one for each site")
    rows = []
    for line, cells in lines[1:]:
        filled = {number: cell.strip() for number, cell in enumerate(cells) if cell.strip()}
        if len(cells) < len(named) or any(number >= len(headings) or not headings[number] for number in filled):
            raise InputError(f"sites.table: {path.name}, line {line} does not have one cell for each heading")
        where = f"sites.table: {path.name}, line {line}"
        rows.append(
            {
                headings[n]: _value(headings[n], cell, separator, where)
                for n, cell in filled.items()
                if headings[n][0] != "#"
            }
        )
    return rows


def _value(heading: str, cell: str, separator: str, where: str) -> Any:
    if heading.rpartition(".")[2] in _TEXT_KEYS:
        return cell
    if re.fullmatch(r"[-+]?[1-9]\d{0,2}" + (r"\." if separator == ";" else ",") + r"\d{3}", cell):
        raise InputError(
            f'{where}: {heading} "{cell}" may hold a thousands separator; write it without, or add a decimal'
        )
    if re.fullmatch(r"[-+]?\d+,\d+", cell):
        cell = cell.replace(",", ".")
    if heading == "bus":  # spreadsheets write 18.0
        cell = re.sub(r"^(\d+)\.0+$", r"\1", cell)
    return parse_setting(f"{heading}={cell.lower() if cell.lower() in ('true', 'false') else cell}")[1]
