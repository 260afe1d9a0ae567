"""Tables as CSV files that both scripts and spreadsheets read safely."""

from __future__ import annotations

import csv
import io
from collections.abc import Collection
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.csv

_DECIMALS = 9
_FORMULA_STARTS = ("=", "+", "-", "@", "'")


def write_csv(table: pd.DataFrame, path: Path) -> None:
    """Write the index and the columns. Text that a spreadsheet would run gets a leading apostrophe."""
    table = table.reset_index()
    header = io.StringIO()
    csv.writer(header, lineterminator="\n").writerow(_as_text(name) for name in table.columns)
    columns = pa.Table.from_arrays([_column(table[name]) for name in table], [str(name) for name in table])
    for quoting in ("none", "needed"):  # pyarrow quotes all text or none
        try:
            with path.open("wb") as file:
                file.write(header.getvalue().encode())
                pyarrow.csv.write_csv(
                    columns, file, pyarrow.csv.WriteOptions(include_header=False, quoting_style=quoting)
                )
            return
        except pa.ArrowInvalid:
            if quoting == "needed":
                raise


def read_csv(path: Path, text: Collection[str] = (), whole: Collection[str] = ()) -> pd.DataFrame:
    """Read what `write_csv` wrote. Numbers are floats, unless their column is named as `text` or `whole`."""
    types = dict.fromkeys(text, pa.string()) | dict.fromkeys(whole, pa.int64())
    options = pyarrow.csv.ConvertOptions(column_types=types, null_values=[""], strings_can_be_null=True)
    parsed = pyarrow.csv.read_csv(path, convert_options=options)
    table = parsed.to_pandas()
    for name, kind in zip(parsed.column_names, parsed.schema.types, strict=True):
        if pa.types.is_string(kind):
            escaped = {value: value[1:] for value in table[name].dropna().unique() if value.startswith("'")}
            table[name] = table[name].map(lambda value, e=escaped: e.get(value, value)) if escaped else table[name]
        elif pa.types.is_integer(kind) or pa.types.is_null(kind):
            table[name] = table[name].astype("Int64" if name in whole else float)
    return table.rename(columns=lambda name: name.removeprefix("'"))


def _as_text(value: object) -> object:
    return f"'{value}" if isinstance(value, str) and value.startswith(_FORMULA_STARTS) else value


def _column(values: pd.Series) -> pa.Array:
    if isinstance(values.name, int | np.integer) and values.dtype.kind == "f" and not values.abs().max() >= 1e3:
        return pa.array(values.to_numpy(), from_pandas=True).cast(pa.decimal128(_DECIMALS + 3, _DECIMALS))  # a bus
    if values.dtype.kind == "f":
        return pa.array(values.to_numpy().round(_DECIMALS) + 0.0, from_pandas=True)
    if values.dtype.kind == "b":
        return pa.array(["False", "True"]).take(values.to_numpy(np.int8))
    if values.dtype.kind in "iu":
        return pa.array(values)
    codes, distinct = pd.factorize(values)
    words = _iso(distinct) if values.dtype.kind == "M" else [str(_as_text(value)) for value in distinct]
    return pa.array(words, pa.string()).take(pa.array(codes, mask=codes < 0))


def _iso(times: pd.DatetimeIndex) -> list[str]:
    if times.tz is not None or times.microsecond.any():
        return [time.isoformat(" ") for time in times]
    return np.char.replace(np.datetime_as_string(times.to_numpy(), "s"), "T", " ").tolist() if len(times) else []
