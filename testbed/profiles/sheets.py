"""Open a text file, a workbook or a Parquet file as rows of text cells."""

from __future__ import annotations

import csv
import datetime as dt
import io
import re
import warnings
import zipfile
from collections import Counter

import pyarrow as pa

from testbed.errors import InputError
from testbed.profiles.formats import green_button, nem12, typical_years, unread
from testbed.profiles.formats.rows import Row, Sheet, is_rule
from testbed.text import decode, read_bytes

MOST_MB = 200
MOST_UNPACKED_MB = 500
MOST_CELLS = 30_000_000

_FULL_WIDTH = str.maketrans("０１２３４５６７８９．－：／（）［］", "0123456789.-:/()[]")


def open_sheets(path: str, encoding: str | None) -> dict[str, Sheet]:
    """A file's sheets or channels by name; a plain table has one, named "". Content decides, not the suffix."""
    data = read_bytes(path, MOST_MB)
    if not data.startswith((b"PK\x03\x04", b"PAR1")):
        unread.refuse_bytes(data)
        return text_sheets(*decode(data, encoding))
    kind, read = ("Excel workbook", _workbook) if data.startswith(b"PK") else ("Parquet file", _parquet)
    try:
        sheets = read(data)
    except InputError:
        raise
    except Exception as error:  # the libraries raise a dozen types on a damaged file
        raise InputError(f"is not a readable {kind} ({error}); save it again as CSV") from None
    return next((nem12.read(sheet.rows) for sheet in sheets.values() if nem12.is_nem12(sheet.rows)), sheets)


def check_size(cells: int, unpacked_bytes: int = 0) -> None:
    if cells > MOST_CELLS or unpacked_bytes > MOST_UNPACKED_MB * 10**6:
        raise InputError(
            f"is past the limit of {MOST_CELLS:,} cells or {MOST_UNPACKED_MB} MB unpacked; keep only what is needed"
        )


def text_sheets(text: str, encoding: str) -> dict[str, Sheet]:
    if green_button.is_green_button(text):
        return green_button.read(text)
    unread.refuse_text(text)
    rows, separator = _split(text)
    return nem12.read(rows) if nem12.is_nem12(rows) else {"": Sheet(typical_years.labelled(rows), separator, encoding)}


def _split(text: str) -> tuple[list[Row], str]:
    check_size(text.count("\n"))
    lines = text.translate(_FULL_WIDTH).split("\n")
    if declared := re.fullmatch(r'"?sep=([,;|\t])"?[,;\s]*', lines[0], re.IGNORECASE):
        separator, lines[0] = declared[1], ""
    else:
        separator = _separator([line for line in lines[:2000] if line.strip() and not is_rule(line)][:400])
    check_size(text.count(separator))
    rows: list[Row] = []
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    try:
        for row in reader:
            rows.append(tuple(row))
            if reader.line_num > len(rows):  # a quoted cell ran over several lines
                rows += [()] * (reader.line_num - len(rows))
    except csv.Error:
        raise InputError(f"line {len(rows) + 1} has an unclosed quote or an overlong cell; mend it") from None
    return rows, separator


def _separator(lines: list[str]) -> str:
    """The first mark that most lines with digits have, as commas also serve inside numbers."""
    bare = [re.sub(r'"[^"]*"', "0", line) for line in lines]
    data = [line for line in bare if re.match(r"[^a-zA-Z]{0,20}[0-9]", line)] or bare
    data = data[len(data) // 3 :]
    numbers = [bool(re.fullmatch(r"[-+−\s]*[0-9][0-9., ]*", re.sub(r'^"([^"]*)"$', r"\1", line))) for line in lines]
    if True in numbers[1:] and not numbers[0]:
        first = numbers.index(True)
        if not re.search(r"[,;|\t]", bare[first - 1]) and not re.search(r"[0-9] +[0-9]", bare[first]):
            return "\x1f"  # one name over plain numbers: any comma is inside them
    for mark in "\t;|,":
        if sum(mark in line for line in data) > len(data) / 2:
            return mark
    widths = Counter(len(line.split()) for line in data)
    return " " if widths and widths.most_common(1)[0][0] > 1 else "\x1f"


def _workbook(data: bytes) -> dict[str, Sheet]:
    import openpyxl

    unread.refuse_other_zip(data)
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        check_size(0, sum(part.file_size for part in archive.infolist()))
    sheets, cells = {}, 0
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about styles and extensions, which hold no data
        for sheet in openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True).worksheets:
            sheet.reset_dimensions()  # exporters often state them wrongly
            rows = []
            for row in sheet.iter_rows(values_only=True):
                cells += len(row) + 10
                check_size(cells)
                rows.append(tuple(map(_cell, row)))
            sheets[sheet.title] = Sheet(rows)
    return sheets


def _parquet(data: bytes) -> dict[str, Sheet]:
    import pyarrow.parquet as pq

    file = pq.ParquetFile(pa.BufferReader(data))
    meta = file.metadata
    unpacked = sum(meta.row_group(i).total_byte_size for i in range(meta.num_row_groups))
    check_size(meta.num_rows * meta.num_columns, unpacked)
    table = file.read(use_threads=False)
    columns = [column.cast(pa.string()).fill_null("").to_pylist() for column in table.columns]
    return {"": Sheet([tuple(table.column_names), *zip(*columns, strict=True)], separator=",")}


def _cell(value: object) -> str:
    if isinstance(value, float):
        # With an exponent, the point cannot be taken for a thousands separator.
        text = repr(value).removesuffix(".0")
        return f"{text}e0" if "." in text and "e" not in text else text
    if isinstance(value, dt.datetime) and value.year < 1901:  # how a workbook holds 24:00
        value = value - dt.datetime(1899, 12, 31)
    if isinstance(value, dt.timedelta):
        seconds = round(value.total_seconds())
        return f"{seconds // 3600:02}:{seconds // 60 % 60:02}:{seconds % 60:02}"
    return "" if value is None else str(value).translate(_FULL_WIDTH)
