"""Many sites in few lines: shared defaults, and a table with one row a site."""

from __future__ import annotations

from pathlib import Path
from typing import Any

from testbed.errors import InputError
from testbed.scenario.key_table import read_key_table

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
        raise InputError("sites: table should be a CSV or Excel file, or a list of tables, and defaults a table")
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
    if not path.is_file():
        raise InputError(f"sites.table: there is no file {path}; paths start at the scenario's folder")
    try:
        return read_key_table(
            path, lambda keys: "name" in keys and bool({"bus", "at_load"} & set(keys)), "name and bus"
        )
    except InputError as error:
        raise InputError(f"sites.table: {error}") from None
