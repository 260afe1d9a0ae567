"""Open a meter export. A large one is laid out by its first lines, as any profile is, and Arrow reads the rest."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace
from itertools import islice
from pathlib import Path

import numpy as np
import pyarrow as pa
from pyarrow import csv

from testbed.errors import InputError, nearest
from testbed.fields import MetersTable
from testbed.profiles.formats.rows import Sheet
from testbed.profiles.layout import Table, find_table
from testbed.profiles.meters.export import Export, as_coded
from testbed.profiles.numbers import decimal_mark, having
from testbed.profiles.sheets import open_sheets, text_sheets
from testbed.text import decode

LARGE_BYTES = 1_000_000
MOST_CELLS = 400_000_000

_TOP_LINES, _LONGEST_LINE_BYTES = 300, 1_000_000
_BLOCK_BYTES = 16 * 2**20
_BYTES_A_CELL = 5  # about the least, with its separator
_CODED = pa.dictionary(pa.int32(), pa.string())
_FRACTION = r"^[-+]?[0-9]*[.,][0-9]+([eE][-+]?[0-9]+)?$"


def open_exports(keys: MetersTable) -> list[Export]:
    """The file's table; or for a meter format, one for each of its channels."""
    large = None
    with suppress(OSError):  # it is reported below
        large = _large(Path(keys.file), keys)
    exports = [large] if large else [Export.of(table) for table in _tables(keys)]
    for name, wanted in (keys.where or {}).items():
        exports = _where(exports, name, wanted)
    return exports


def _where(exports: list[Export], name: str, wanted: str | list[str]) -> list[Export]:
    """A channel may lack the rows that another has."""
    kept, faults = [], []
    for export in exports:
        try:
            kept.append(export.where(name, wanted))
        except InputError as fault:
            faults.append(fault)
    if not kept:
        raise faults[0]
    return kept


def _tables(keys: MetersTable) -> list[Table]:
    sheets = open_sheets(keys.file, keys.encoding)
    if any(sheet.channel for sheet in sheets.values()):
        return [find_table(sheet) for sheet in sheets.values()]
    if keys.sheet is not None and list(sheets) != [""]:
        if not (named := [name for name in sheets if name.strip().lower() == keys.sheet.strip().lower()]):
            raise InputError(f'has no sheet "{keys.sheet}"; {nearest(keys.sheet, sheets)}')
        return [find_table(sheets[named[0]])]
    tables, fault = {}, InputError("has no sheets; save it again")
    for name, sheet in sheets.items():
        try:
            tables[name] = find_table(sheet)
        except InputError as error:  # it may be a cover sheet
            fault = error
    if len(tables) > 1:
        raise InputError(f"has several sheets of data; set sheet: {nearest('', tables)}")
    if not tables:
        raise fault
    return list(tables.values())


def _large(path: Path, keys: MetersTable) -> Export | None:
    """None if the file is small, or is not a plain table."""
    if not path.is_file() or path.stat().st_size < LARGE_BYTES:
        return None
    with path.open("rb") as file:
        top = b"".join(islice(iter(lambda: file.readline(_LONGEST_LINE_BYTES), b""), _TOP_LINES))
    if top.startswith(b"PAR1"):
        with suppress(pa.ArrowException):
            return _parquet(path)
    if top.startswith((b"PAR1", b"PK")) or b"\0" in top or b"\r\r" in top:
        return None
    _check_size(path.stat().st_size // _BYTES_A_CELL)
    try:
        sheet = text_sheets(*decode(top, keys.encoding)).get("")
        table = find_table(sheet) if sheet and sheet.separator in ",;\t|" else None
    except InputError:  # the whole file may yet make sense
        return None
    if table is None:
        return None
    fractions = [k for k, cells in enumerate(table.columns) if having(cells, _FRACTION).any()]
    with suppress(InputError, pa.ArrowException, UnicodeError):  # numbers that are not plain are judged as text
        if len(marks := {keys.decimal or decimal_mark(table, k) for k in fractions}) == 1:
            return _csv(path, table, fractions, marks.pop())
    with suppress(pa.ArrowException, UnicodeError):
        return _csv(path, table, [], ".")
    return None


def _csv(path: Path, top: Table, fractions: list[int], mark: str) -> Export:
    names = [str(k) for k in range(len(top.names))]
    first_line = int(top.lines[0])
    torn = []  # the lines with a wrong number of cells

    def pass_over(row: csv.InvalidRow) -> str:
        torn.append(row.number)
        return "skip"

    reading = csv.ReadOptions(
        use_threads=False, block_size=_BLOCK_BYTES, skip_rows=first_line - 1, column_names=names, encoding=top.encoding
    )
    parsing = csv.ParseOptions(delimiter=top.separator, ignore_empty_lines=False, invalid_row_handler=pass_over)
    types = {name: pa.float64() if int(name) in fractions else _CODED for name in names}
    with path.open("rb") as file:  # given a path, Arrow would go by its suffix
        table = csv.read_csv(file, reading, parsing, csv.ConvertOptions(column_types=types, decimal_point=mark))
    columns = [column.combine_chunks() for column in table.columns]
    lines = np.arange(first_line, first_line + len(table) + len(torn), dtype=np.int32)
    del table
    pa.default_memory_pool().release_unused()
    if torn:
        note = f"{len(torn):,} lines have more or fewer cells than the header and are left out, from line {torn[0]}"
        top = replace(top, notes=[note])
        lines = np.delete(lines, np.subtract(torn, first_line))
    return Export(top, columns, lines)


def _parquet(path: Path) -> Export:
    import pyarrow.parquet as pq

    file = pq.ParquetFile(path)
    _check_size(file.metadata.num_rows * file.metadata.num_columns)
    columns = []
    for name in file.schema_arrow.names:
        column = file.read([name], use_threads=False).column(0).combine_chunks()
        columns.append(column.cast(pa.float64()) if pa.types.is_floating(column.type) else as_coded(column))
    cells = [column[:_TOP_LINES].cast(pa.string()).fill_null("").to_pylist() for column in columns]
    top = find_table(Sheet([tuple(file.schema_arrow.names), *zip(*cells, strict=True)], separator=","))
    return Export(top, columns, np.arange(2, file.metadata.num_rows + 2, dtype=np.int32))


def _check_size(cells: int) -> None:
    if cells > MOST_CELLS:
        raise InputError(f"is past the limit of about {MOST_CELLS:,} cells; keep only the meters and dates needed")
