"""Tables with a fixed number of rows a step: held in memory, or left in Parquet files and read in pieces."""

from __future__ import annotations

import shutil
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from testbed.errors import InputError


class StepTable:
    """`width` rows for each of `steps`, in order of time."""

    steps: int
    width: int
    columns: pd.Index

    def pieces(
        self, steps: slice = slice(None), rows: Sequence[int] | None = None, columns: Sequence[Any] | None = None
    ) -> Iterator[pd.DataFrame]:
        """Some `steps`, a stretch at a time and at least one piece. `rows` picks among each step's."""
        raise NotImplementedError

    def read(
        self, steps: slice = slice(None), rows: Sequence[int] | None = None, columns: Sequence[Any] | None = None
    ) -> pd.DataFrame:
        pieces = list(self.pieces(steps, rows, columns))
        return pd.concat(pieces) if len(pieces) > 1 else pieces[0]

    def _positions(self, first: int, stop: int, rows: Sequence[int]) -> np.ndarray:
        return np.add.outer(np.arange(first, stop) * self.width, np.asarray(rows, dtype=int)).ravel()


class HeldTable(StepTable):
    def __init__(self, frame: pd.DataFrame, steps: int) -> None:
        self._frame, self.steps, self.width, self.columns = frame, steps, len(frame) // steps, frame.columns

    def pieces(
        self, steps: slice = slice(None), rows: Sequence[int] | None = None, columns: Sequence[Any] | None = None
    ) -> Iterator[pd.DataFrame]:
        first, stop, _ = steps.indices(self.steps)
        frame = self._frame if columns is None else self._frame[list(columns)]
        if rows is not None:
            yield frame.iloc[self._positions(first, stop, rows)]
        else:
            yield frame if stop - first == self.steps else frame.iloc[first * self.width : stop * self.width]


class ParquetTable(StepTable):
    """Files that follow one another in time; a row group holds whole steps. `owner` is kept alive with them."""

    def __init__(self, paths: Sequence[Path], steps: int, columns: pd.Index, owner: object = None) -> None:
        self._stamps = {path.resolve(): _stamp(path) for path in paths}
        self.steps, self.columns, self._owner = steps, columns, owner
        self.rows = sum(pq.read_metadata(path).num_rows for path in paths)
        self.width = self.rows // steps

    def pieces(
        self, steps: slice = slice(None), rows: Sequence[int] | None = None, columns: Sequence[Any] | None = None
    ) -> Iterator[pd.DataFrame]:
        first, stop, _ = steps.indices(self.steps)
        labels = self.columns if columns is None else pd.Index(columns, name=self.columns.name)
        names, start, found = [str(label) for label in labels], 0, False
        for path in self._stamps:
            try:
                with pq.ParquetFile(self._unchanged(path)) as file:
                    for group in range(file.num_row_groups):
                        count = file.metadata.row_group(group).num_rows // max(self.width, 1)
                        low, high = max(first - start, 0), min(stop - start, count)
                        start += count
                        if low < high:
                            table, found = file.read_row_group(group, ["time", *names]), True
                            yield _frame(self._cut(table, low, high, rows), names, labels)
                    empty = None if found else file.schema_arrow.empty_table()
            except (OSError, pa.ArrowException) as error:
                raise InputError(f"is missing or damaged ({error}); run the study again", source=str(path)) from None
        if not found:
            yield _frame(empty, names, labels)

    def write(self, path: Path) -> None:
        if len(self._stamps) == 1:
            shutil.copy2(self._unchanged(next(iter(self._stamps))), path)
        else:
            write_pieces(self.pieces(), path)

    def _cut(self, table: pa.Table, first: int, stop: int, rows: Sequence[int] | None) -> pa.Table:
        if rows is None:
            return table.slice(first * self.width, (stop - first) * self.width)
        return table.take(self._positions(first, stop, rows))

    def _unchanged(self, path: Path) -> Path:
        if not path.is_file() or _stamp(path) != self._stamps[path]:
            raise InputError("has changed since the result was opened; load the result again", source=str(path))
        return path


class Store:
    """Takes a table's stretches in turn. If `spooled`, they go to temporary files, which last while a table uses them.

    A later stretch may have more columns than an earlier one.
    """

    def __init__(self, spooled: bool) -> None:
        self._folder = TemporaryDirectory(prefix="testbed-", ignore_cleanup_errors=True) if spooled else None
        self._frames: list[pd.DataFrame] = []
        self._paths: list[Path] = []
        self._writer: pq.ParquetWriter | None = None
        self._columns = pd.Index([])

    def add(self, frame: pd.DataFrame) -> None:
        if not frame.columns.equals(self._columns):
            self._close()
        self._columns = frame.columns
        if self._folder is None:
            self._frames.append(frame)
            return
        table = _arrow(frame)
        if self._writer is None:
            self._paths.append(Path(self._folder.name) / f"{len(self._paths)}.parquet")
            self._writer = _writer(self._paths[-1], table.schema)
        self._writer.write_table(table, max(len(table), 1))

    def table(self, steps: int) -> StepTable:
        """All that has been added, which covers `steps`. More may be added afterwards."""
        if self._folder is not None:
            self._close()
            return ParquetTable(self._paths, steps, self._columns, self._folder)
        if len(self._frames) > 1:
            self._frames = [pd.concat(self._frames).reindex(columns=self._columns, copy=False)]
        return HeldTable(self._frames[0], steps)

    def _close(self) -> None:
        if self._writer is not None:
            self._writer.close()
            self._writer = None


def write_pieces(pieces: Iterable[pd.DataFrame], path: Path) -> None:
    """One Parquet file, with a row group for each piece. The index is its first column."""
    tables = map(_arrow, pieces)
    table = next(tables)
    with _writer(path, table.schema) as writer:
        while table is not None:
            writer.write_table(table, max(len(table), 1))
            table = next(tables, None)


def _writer(path: Path, schema: pa.Schema) -> pq.ParquetWriter:
    # Dictionaries and statistics of measured numbers cost time and save nothing.
    labels = [field.name for field in schema if not pa.types.is_floating(field.type)]
    return pq.ParquetWriter(path, schema, use_dictionary=labels, write_statistics=labels)


def _arrow(frame: pd.DataFrame) -> pa.Table:
    def column(values: pd.Index | pd.Series) -> pa.Array:
        return pa.array(values, pa.string() if values.dtype == object else None, from_pandas=values.dtype.kind != "f")

    columns = [column(frame.index), *(column(values) for _, values in frame.items())]
    return pa.Table.from_arrays(columns, [str(name) for name in (frame.index.name, *frame.columns)])


def _frame(table: pa.Table, names: list[str], labels: pd.Index) -> pd.DataFrame:
    present = set(table.column_names)
    frame = table.select([name for name in names if name in present]).to_pandas()
    frame = frame.reindex(columns=names, copy=False)
    frame.index, frame.columns = pd.DatetimeIndex(table["time"].to_pandas(), name="time"), labels
    return frame


def _stamp(path: Path) -> tuple[int, int]:
    status = path.stat()
    return status.st_size, status.st_mtime_ns
