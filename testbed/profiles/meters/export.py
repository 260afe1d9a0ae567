"""A table of millions of rows. Each distinct text in it is held, and judged, only once."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from testbed.errors import InputError
from testbed.profiles.layout import Table
from testbed.profiles.numbers import numbers_and_faults
from testbed.profiles.values import PLACEHOLDERS

_SAMPLE_CELLS, _FEWEST_SAMPLE_ROWS = 20_000, 200


@dataclass(frozen=True)
class Export:
    """`top` has the headings and the margins. Each of `columns` holds coded text, or numbers that are read already."""

    top: Table
    columns: list[pa.Array]
    lines: np.ndarray

    @classmethod
    def of(cls, table: Table) -> Export:
        return cls(table, [cells.dictionary_encode() for cells in table.columns], table.lines)

    def at(self, rows: np.ndarray) -> Table:
        """Some rows, as text."""
        cells = [pc.utf8_trim_whitespace(column.take(rows).cast(pa.string()).fill_null("")) for column in self.columns]
        return replace(self.top, columns=cells, lines=self.lines[rows])

    @cached_property
    def sample(self) -> Table:
        """Rows from all over the table."""
        count = max(_SAMPLE_CELLS // len(self.columns), _FEWEST_SAMPLE_ROWS)
        return self.at(np.unique(np.linspace(0, len(self.lines) - 1, count).astype(int)))

    def texts(self, index: int) -> tuple[list[str], np.ndarray]:
        """A column's distinct texts, and each row's place among them."""
        column = self._coded(index)
        return pc.utf8_trim_whitespace(column.dictionary).to_pylist(), column.indices.to_numpy()

    def count(self, index: int) -> int:
        """How many distinct texts a column has. One of numbers has none."""
        column = self.columns[index]
        return len(column.dictionary) if pa.types.is_dictionary(column.type) else 0

    def distinct(self, indices: Sequence[int]) -> tuple[np.ndarray, np.ndarray]:
        """The first row with each combination of these columns' cells, and every row's place among those."""
        codes = np.zeros(len(self.lines), np.int32)
        for number, column in enumerate(map(self._coded, indices)):
            own = column.indices.to_numpy()
            codes = pd.factorize(codes.astype(np.int64) * len(column.dictionary) + own)[0] if number else own
        # Codes are given out in the order of the rows, so a new one is higher than all before it.
        highest = np.maximum.accumulate(codes)
        return np.searchsorted(highest, np.arange(highest[-1] + 1, dtype=highest.dtype)), codes

    def numbers(self, index: int, decimal: str | None) -> tuple[np.ndarray, list[InputError]]:
        """A column's values, with NaN for each cell that holds none; and the faults of those with digits."""
        faults: dict[int, InputError] = {}
        if not self.count(index):
            values = self.columns[index].to_numpy(zero_copy_only=False)
        else:
            first, codes = self.distinct([index])
            cells = pc.utf8_trim_whitespace(pc.utf8_normalize(self.columns[index].dictionary, "NFKC"))
            columns = [cells if k == index else other for k, other in enumerate(self.sample.columns)]
            table = replace(self.top, columns=columns, lines=self.lines[first])
            values, faults = numbers_and_faults(table, index, decimal)
            values = values[codes]
        if (unusable := np.isinf(values) | (values <= max(PLACEHOLDERS))).any():
            values = np.where(unusable & (np.isinf(values) | np.isin(values, PLACEHOLDERS)), np.nan, values)
        return values, list(faults.values())

    def where(self, name: str, wanted: str | list[str]) -> Export:
        first, codes = self.distinct([self.top.find(name)])
        kept = replace(self.at(first), lines=np.arange(len(first))).where(name, wanted).lines
        return self.only(np.isin(codes, kept))

    def only(self, keep: np.ndarray) -> Export:
        return Export(self.top, [_recoded(column.filter(keep)) for column in self.columns], self.lines[keep])

    def _coded(self, index: int) -> pa.DictionaryArray:
        column = self.columns[index]
        return column if self.count(index) else as_coded(column)


def as_coded(column: pa.Array) -> pa.DictionaryArray:
    """Any column as text."""
    if pa.types.is_dictionary(column.type):
        column = column.dictionary_decode()
    coded = column.dictionary_encode(null_encoding="encode")
    return pa.DictionaryArray.from_arrays(coded.indices, coded.dictionary.cast(pa.string()).fill_null(""))


def _recoded(column: pa.Array) -> pa.Array:
    """Without the texts that no row has any longer."""
    if not pa.types.is_dictionary(column.type):
        return column
    again = column.indices.dictionary_encode()
    return pa.DictionaryArray.from_arrays(again.indices, column.dictionary.take(again.dictionary))
