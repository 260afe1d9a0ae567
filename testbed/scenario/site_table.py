"""Many sites in few lines: shared defaults, a table with one row a site, and shares of the feeder's loads."""

from __future__ import annotations

from pathlib import Path
from typing import Any

from testbed.errors import InputError
from testbed.scenario.key_table import read_key_table

EVERY_SITE = "microgrid.*."
_SOURCES = {"daily", "periods", "profile", "file"}
_NUMBERED = ("bus", "at_load", "phases")


def expanded(data: dict[str, Any], folder: Path) -> dict[str, Any]:
    """The scenario with `[sites]` worked into its list of microgrids, but for `place`, which needs the network."""
    if data.get("sites") is None:
        return data
    sites, own = data["sites"], data.get("microgrid", [])
    if not isinstance(sites, dict) or not set(sites) <= {"table", "defaults", "place"}:
        raise InputError("sites: should be a table with the keys table, defaults and place")
    defaults, table = sites.get("defaults", {}), sites.get("table", [])
    if isinstance(table, str | Path):
        rows = _read_rows(folder / Path(str(table).replace("\\", "/")).expanduser())
    else:
        rows = table.to_dict("records") if hasattr(table, "to_dict") else table
    if not all(isinstance(part, list) for part in (own, rows)) or not all(
        isinstance(t, dict) for t in (defaults, *own, *rows)
    ):
        raise InputError("sites: table should be a CSV or Excel file, or a list of tables, and defaults a table")
    # The defaults are the customers'. A support site is the utility's.
    merged = [
        site if site.get("role") == "support" else _merged(defaults, site) for site in (*own, *map(_nested, rows))
    ]
    rest = {key: value for key, value in data.items() if key != "sites"} | {"microgrid": merged}
    return rest | {"sites": to_place} if (to_place := _to_place(sites.get("place", []), defaults)) else rest


def keys_of_placed_sites(data: dict[str, Any], key: str) -> list[str]:
    """Where a key under `microgrid.*` must be set as well, to reach the sites that are still to be placed."""
    if not key.startswith(EVERY_SITE) or not data.get("sites"):
        return []
    rest, sites = key.removeprefix(EVERY_SITE), data["sites"]
    first = rest.partition(".")[0]
    keys = [f"sites.place.{number}.{rest}" for number, table in enumerate(sites["place"]) if first in table]
    # A part of a battery is for those that have one; a whole value is for all.
    if first in sites["defaults"] or first == rest or not keys:
        keys.append(f"sites.defaults.{rest}")
    return keys


def _to_place(tables: Any, defaults: dict[str, Any]) -> dict[str, Any] | None:
    """The defaults stay apart, so that a later table's do not override what an earlier one says itself."""
    if not isinstance(tables, list) or not all(isinstance(table, dict) for table in tables):
        raise InputError("sites.place: should be a list of tables; write [[sites.place]], with double brackets")
    if not tables:
        return None
    return {
        "place": [{key: _merged(defaults.get(key), value) for key, value in table.items()} for table in tables],
        "defaults": {key: value for key, value in defaults.items() if any(key not in table for table in tables)},
    }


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
            # pandas turns a column of whole numbers into floats as soon as one cell is empty.
            is_whole = heading in _NUMBERED and isinstance(value, float) and value.is_integer()
            table[key] = int(value) if is_whole else value
    return site


def _read_rows(path: Path) -> list[dict[str, Any]]:
    if not path.is_file():
        raise InputError(f"sites.table: there is no file {path}; paths start at the scenario's folder")
    try:
        return read_key_table(
            path,
            lambda keys: "name" in keys and bool({"bus", "at_load"} & set(keys)),
            "name and bus, or name and at_load",
        )
    except InputError as error:
        raise InputError(f"sites.table: {error}") from None
