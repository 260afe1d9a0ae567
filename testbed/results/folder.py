"""The result folder: writing a result, and reading it back."""

from __future__ import annotations

import json
import os
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow.parquet as pq

from testbed.errors import InputError
from testbed.results.csv_tables import read_csv, write_csv
from testbed.results.data import FORMAT_VERSION, ResultData
from testbed.results.output import MANIFEST, whole_folder
from testbed.results.step_tables import HeldTable, ParquetTable, StepTable, write_pieces

_TEXT = (
    *("time", "microgrid", "branch", "name", "kind", "device"),
    *("p_min_binding", "p_max_binding", "loading_max_branch", "violation_cause"),
    *("p_min_set_by", "p_max_set_by", "loading_max_element", "element"),
)
_NEVER_EMPTY = ("bus", "from_bus", "to_bus", "overloaded_steps", "out_of_band_steps", "customers", "customers_cut_off")
_WHOLE = (
    *_NEVER_EMPTY,
    "parent",
    *("v_min_bus", "v_max_bus", "tightest_low_bus", "tightest_high_bus", "unbalance_max_bus"),
)


def save_result(result: ResultData, folder: Path, page: Callable[[], str]) -> Path:
    with whole_folder(folder) as new:
        as_csv = ["sites", "buses", "branches", "feeder", "devices"]
        if isinstance(result._microgrids, ParquetTable) and isinstance(result._voltages, ParquetTable):
            result._microgrids.write(new / "microgrids.parquet")
            result._voltages.write(new / "voltages.parquet")
            write_pieces(result._limit_pieces(), new / "limits.parquet")
            if isinstance(result._phase_voltages, ParquetTable):
                result._phase_voltages.write(new / "phase_voltages.parquet")
        else:
            as_csv += ["microgrids", "voltages", "limits", "phase_voltages"]
        for name in as_csv:
            if (table := getattr(result, name)) is not None:
                write_csv(table, new / f"{name}.csv")
        for name, content in (("summary", result.summary), ("scenario", result.scenario)):
            (new / f"{name}.json").write_text(json.dumps(content, indent=2, allow_nan=False) + "\n")
        (new / "report.html").write_text(page(), encoding="utf-8")
    return folder


def read_result(folder: str | os.PathLike[str]) -> ResultData:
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
        steps, kind = summary["steps"], "parquet" if (folder / "voltages.parquet").exists() else "csv"
        buses = _table(path := folder / "buses.csv", scenario)
        branches = _table(path := folder / "branches.csv", scenario)
        feeder = _table(path := folder / "feeder.csv", scenario)
        _check_rows(len(feeder), steps)
        voltages = _step_table(path := folder / f"voltages.{kind}", scenario, steps, 1)
        microgrids = _step_table(path := folder / f"microgrids.{kind}", scenario, steps, len(summary["microgrids"]))
        limits_cost = _table(path := folder / "sites.csv", scenario).limits_cost
        phases = None
        if (path := folder / f"phase_voltages.{kind}").exists() or summary.get("unbalance_max_pct") is not None:
            phases = _step_table(path, scenario, steps, 1)
        devices = _table(path := folder / "devices.csv", scenario) if "hunting" in feeder else None
    except (OSError, AttributeError, ValueError, KeyError, TypeError) as error:
        raise InputError(f"is missing or damaged ({error}); run the study again", source=str(path)) from None
    return ResultData(
        summary,
        feeder,
        buses,
        branches,
        scenario,
        microgrids,
        voltages,
        _limits_cost=limits_cost,
        _phase_voltages=phases,
        devices=devices,
    )


def load_tables(folder: Path) -> dict[str, pd.DataFrame]:
    """The tables of a result, or of a comparison, hosting study or sweep."""
    if (folder / "summary.json").exists() or not (folder / MANIFEST).exists():
        return read_result(folder).tables
    tables = {path.stem: read_csv(path) for path in sorted(folder.glob("*.csv"))}
    return {name: table.set_index(table.columns[0]) for name, table in tables.items()}


def results_in(folder: Path) -> Iterator[tuple[str, ResultData]]:
    """A run's result, or each one of a screening, with the name of its feeder."""
    if not (folder / "feeders.csv").is_file():
        result = read_result(folder)
        yield result.summary["feeder"], result
        return
    try:
        table = read_csv(folder / "feeders.csv", ["name", "folder"])[["name", "folder"]].dropna()
    except (OSError, ValueError, KeyError) as error:
        fault = f"is damaged ({error}); run the screening again"
        raise InputError(fault, source=str(folder / "feeders.csv")) from None
    for name, place in table.to_numpy():
        yield name, read_result(folder / place)


def _step_table(path: Path, scenario: dict[str, Any], steps: int, width: int) -> StepTable:
    def labels(names: pd.Index) -> pd.Index:
        if path.stem == "phase_voltages":
            return names.rename("node")
        return names.astype(int).rename("bus") if path.stem == "voltages" else names

    if path.suffix == ".parquet":
        table = ParquetTable([path], steps, labels(pd.Index(pq.read_schema(path).names[1:])))
        _check_rows(table.rows, steps * width)
        return table
    frame = _table(path, scenario)
    _check_rows(len(frame), steps * width)
    frame.columns = labels(frame.columns)
    return HeldTable(frame, steps)


def _check_rows(found: int, rows: int) -> None:
    if found != rows:
        raise ValueError(f"{found} rows, not {rows}")


def _table(path: Path, scenario: dict[str, Any]) -> pd.DataFrame:
    table = read_csv(path, _TEXT, _WHOLE)
    for column in set(_NEVER_EMPTY) & set(table):
        table[column] = table[column].astype(int)
    if "time" in table:
        zone = scenario["time"].get("timezone") or pd.Timestamp(scenario["time"]["start"]).tz
        times = pd.to_datetime(table.time, format="ISO8601", utc=zone is not None).dt.as_unit("ns")
        table["time"] = times.dt.tz_convert(zone) if zone is not None else times
    return table.set_index(table.columns[0])
