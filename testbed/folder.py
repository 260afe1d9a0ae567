"""The result folder: writing a result, and reading it back."""

from __future__ import annotations

import json
import os
from pathlib import Path
from typing import Any

import pandas as pd

from testbed.csv_tables import read_csv, write_csv
from testbed.errors import InputError
from testbed.output import MANIFEST, whole_folder
from testbed.result import FORMAT_VERSION, Result

TABLES = ("feeder", "microgrids", "voltages", "buses", "branches")

_TEXT = (
    *("time", "microgrid", "branch", "name"),
    *("p_min_binding", "p_max_binding", "loading_max_branch", "violation_cause"),
)
_WHOLE = ("bus", "parent", "from_bus", "to_bus", "v_min_bus", "v_max_bus", "overloaded_steps")


def save_result(result: Result, folder: Path) -> Path:
    from testbed.report.page import render

    with whole_folder(folder) as new:
        for name, table in result.tables.items():
            write_csv(table, new / f"{name}.csv")
        for name, content in (("summary", result.summary), ("scenario", result.scenario)):
            (new / f"{name}.json").write_text(json.dumps(content, indent=2, allow_nan=False) + "\n")
        (new / "report.html").write_text(render(result), encoding="utf-8")
    return folder


def load_result(folder: str | os.PathLike[str]) -> Result:
    """Read a result folder. Raises `InputError` if it is not one, or is damaged."""
    folder = Path(folder)
    path = folder / "summary.json"
    if not path.is_file():
        raise InputError("has no summary.json; name a folder that testbed run wrote", source=str(folder))
    try:
        summary = json.loads(path.read_text(encoding="utf-8"))
        if summary["format_version"] > FORMAT_VERSION:
            raise InputError(
                f"has format_version {summary['format_version']}, and this release reads up to "
                f"{FORMAT_VERSION}; upgrade grid-testbed",
                source=str(path),
            )
        scenario = json.loads((path := folder / "scenario.json").read_text(encoding="utf-8"))
        tables = {name: _table(path := folder / f"{name}.csv", scenario) for name in TABLES}
        for name in ("feeder", "voltages", "microgrids"):
            rows = summary["steps"] * (len(summary["microgrids"]) if name == "microgrids" else 1)
            if len(tables[name]) != rows:
                path = folder / f"{name}.csv"
                raise ValueError(f"{len(tables[name])} rows, not {rows}")
        tables["voltages"].columns = tables["voltages"].columns.astype(int).rename("bus")
        limits_cost = _table(path := folder / "sites.csv", scenario).limits_cost
    except (OSError, AttributeError, ValueError, KeyError, TypeError) as error:
        raise InputError(f"is missing or damaged ({error}); run the study again", source=str(path)) from None
    return Result(summary=summary, scenario=scenario, _limits_cost=limits_cost, **tables)


def load_tables(folder: Path) -> dict[str, pd.DataFrame]:
    """The tables of a result, or of a comparison, hosting study or sweep."""
    if (folder / "summary.json").exists() or not (folder / MANIFEST).exists():
        return load_result(folder).tables
    tables = {path.stem: read_csv(path) for path in sorted(folder.glob("*.csv"))}
    return {name: table.set_index(table.columns[0]) for name, table in tables.items()}


def _table(path: Path, scenario: dict[str, Any]) -> pd.DataFrame:
    table = read_csv(path, _TEXT, _WHOLE)
    for column in {"bus", "from_bus", "to_bus", "overloaded_steps"} & set(table):
        table[column] = table[column].astype(int)
    if "time" in table:
        zone = scenario["time"].get("timezone") or pd.Timestamp(scenario["time"]["start"]).tz
        times = pd.to_datetime(table.time, format="ISO8601", utc=zone is not None).dt.as_unit("ns")
        table["time"] = times.dt.tz_convert(zone) if zone is not None else times
    return table.set_index(table.columns[0])
