"""pandapower's JSON and Excel files, of any version up to the installed one."""

from __future__ import annotations

import json
import re
from pathlib import Path
from typing import Any

import pandas as pd

from feeders.errors import FeederError
from feeders.readers.files import open_workbook, read_text, reading_as
from feeders.readers.network import Network
from feeders.readers.pandapower.vetting import vetted

# The columns that pandapower's Excel loader decodes as JSON.
_JSON_COLUMNS = ("object", "recycle", "q_max_characteristic", "q_min_characteristic", "geo")


def read_json(path: Path) -> Network:
    from pandapower import from_json_string

    with reading_as("a pandapower network; save it again with pandapower.to_json"):
        try:
            text = vetted(read_text(path))
        except json.JSONDecodeError as error:
            raise FeederError(f"the JSON is damaged: {error}; save it again with pandapower.to_json") from error
        return _updated(from_json_string(text))


def read_excel(path: Path) -> Network:
    from pandapower.file_io import _from_excel_old
    from pandapower.io_utils import from_dict_of_dfs

    with reading_as("a pandapower workbook; save it again with pandapower.to_excel"):
        sheets = pd.read_excel(open_workbook(path), sheet_name=None, index_col=0, engine="openpyxl")
        for sheet in sheets.values():
            for column in sheet.columns.intersection(_JSON_COLUMNS):
                cells = sheet[column] if column == "geo" else sheet[column].fillna("null")
                sheet[column] = cells.map(lambda cell: vetted(cell) if isinstance(cell, str) else cell)
        is_old = "parameter" in sheets["parameters"]
        return _updated(_from_excel_old(sheets) if is_old else from_dict_of_dfs(sheets))


def _updated(net: Any) -> Network:
    import pandapower as pp

    if not isinstance(net, pp.pandapowerNet):
        raise FeederError("it holds no pandapower network; save one with pandapower.to_json")
    version = str(net.get("format_version", net.version))
    if min(_numbers(version), _numbers(str(net.version))) > _numbers(pp.__format_version__):
        raise FeederError(
            f"its format_version {version} is newer than {pp.__format_version__}, which the installed pandapower "
            f"{pp.__version__} reads; save it with that release, or as bus and line tables"
        )
    for key in ("bus_geodata", "line_geodata"):
        if key in net and net[key] is None:  # geopandas tables, left out by the vetting
            del net[key]
    pp.convert_format(net, drop_invalid_geodata=True)
    return Network(net)


def _numbers(version: str) -> list[int]:
    return [int(part) for part in re.findall(r"\d+", version)[:3]]
