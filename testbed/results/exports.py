"""Tables as an Excel workbook or as Parquet files."""

from __future__ import annotations

import os
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from testbed.errors import InputError
from testbed.results.output import new_file, whole_folder

_SHEET_ROWS, _SHEET_COLUMNS = 1_048_575, 16_384
_MOST_CELLS = 50_000_000


class Exportable:
    """For anything with `tables`."""

    if TYPE_CHECKING:

        @property
        def tables(self) -> Mapping[str, pd.DataFrame]: ...

    def to_excel(self, path: str | os.PathLike[str]) -> Path:
        """Write the tables as the sheets of a new workbook."""
        return write_excel(self.tables, path)

    def to_parquet(self, folder: str | os.PathLike[str]) -> Path:
        """Write the tables as Parquet files in a folder of their own."""
        return write_parquet(self.tables, folder)


def write_parquet(tables: Mapping[str, pd.DataFrame], folder: str | os.PathLike[str]) -> Path:
    with whole_folder(Path(folder)) as new:
        for name, table in tables.items():
            mixed = [c for c in table if pd.api.types.infer_dtype(table[c]).startswith("mixed")]
            table.astype(dict.fromkeys(mixed, "string")).rename(columns=str).to_parquet(new / f"{name}.parquet")
    return Path(folder)


def write_excel(tables: Mapping[str, pd.DataFrame], path: str | os.PathLike[str]) -> Path:
    """One sheet a table; a long one goes on over several. Text is never a formula."""
    from openpyxl import Workbook
    from openpyxl.cell import WriteOnlyCell

    if Path(path).suffix.lower() != ".xlsx":
        raise InputError("a workbook's name must end in .xlsx, or Excel will not open it", source=str(path))
    if sum(t.size for t in tables.values()) > _MOST_CELLS or any(t.shape[1] >= _SHEET_COLUMNS for t in tables.values()):
        raise InputError("these tables are too large for Excel; export them to Parquet", source=str(path))

    def cell(sheet: Any, value: Any) -> Any:
        if isinstance(value, pd.Timestamp) and value.tz is not None:
            return value.isoformat(" ")  # Excel has no time zones
        if not isinstance(value, str | list | dict):
            return value
        text = WriteOnlyCell(sheet, str(value))
        text.data_type = "s"
        return text

    with new_file(Path(path)) as draft:
        book = Workbook(write_only=True)
        for name, table in tables.items():
            flat = table.reset_index().astype(object)
            flat = flat.where(flat.notna(), None)
            for number, first in enumerate(range(0, max(len(flat), 1), _SHEET_ROWS), 1):
                sheet = book.create_sheet(name if number == 1 else f"{name} {number}")
                sheet.freeze_panes = "B2"
                sheet.column_dimensions["A"].width = 24
                for row in (flat.columns, *flat.iloc[first : first + _SHEET_ROWS].to_numpy()):
                    sheet.append([cell(sheet, value) for value in row])
        book.save(draft)
    return Path(path)
