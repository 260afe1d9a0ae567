"""One table as people type it: its header found, its names and units matched, its numbers read.

A feeder's buses and lines, a scenario's sites and a sweep's cases are all read by this one class.
"""

from __future__ import annotations

import csv
import io
import re
import unicodedata
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np

from feeders.errors import FeederError
from feeders.readers.files import WESTERN, WORKBOOK, decode, open_workbook, read_bytes, reading_as

_HEADER_WITHIN_ROWS = 50
_SEPARATORS = ",;\t|"
_COMMENTS = ("#", "```")
_TOTAL = re.compile(r"(?i)((grand )?totals?|sum(me)?|gesamt):?")
_ONE_COLUMN = "\x1f"  # a separator that no cell holds
_GROUPED = {mark: re.compile(rf"[-+]?[1-9]\d{{0,2}}([{mark}]\d{{3}})+([^\d{mark}]\d*)?") for mark in ".,"}
_PLAIN_DIGITS = str.maketrans("０１２３４５６７８９．－−", "0123456789.--")
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?")
# A label such as 1.2 says nothing of how numbers are written.
_LABELS = re.compile(r"(?i)#.*|(.*[._ ])?(name|bus|node|from|to|line|branch|id|column|sheet|phases|at[_ ]load)")


@dataclass(frozen=True)
class Header:
    """How to know a table's header among its titles. `wanted` ends the sentence "It has no header with ..."."""

    fits: Callable[[Sequence[str]], bool]
    wanted: str

    def row_in(self, rows: Sequence[Sequence[object]]) -> int | None:
        head = ([_text(cell) for cell in row] for row in rows[:_HEADER_WITHIN_ROWS])
        return next((number for number, row in enumerate(head) if self.fits(row)), None)


def plain(name: str) -> str:
    """A column's name without case, spaces or brackets: "R (Ω/km)" and "r_ohm_per_km" are the same."""
    return re.sub(r"[\W_]", "", name.lower().replace("ω", "ohm").replace("ohms", "ohm").replace("/", "per"))


class Sheet:
    """The rows under the first one that fits `header`. In messages, rows count from 1.

    Attributes
    ----------
    rows
        Trimmed text, with a cell for each of `header`.
    notes
        What had to be assumed.
    """

    def __init__(self, name: str, rows: Sequence[Sequence[object]], header: Header, separator: str = "") -> None:
        self.name, self._separator = name, separator
        self.notes: list[str] = []
        cells = [[_text(cell) for cell in row] for row in rows]
        top = header.row_in(rows)
        if top is None:
            raise FeederError(f"{name} has no header with {header.wanted}; add one")
        self.header, self._used = cells[top], set[int]()
        body = [(number, row) for number, row in enumerate(cells[top + 1 :], top + 2) if any(row)]
        # A comment stands alone in its row: "#REF!" or "#1" beside other values is data.
        body = [
            (n, row) for n, row in body if row != self.header and (any(row[1:]) or not row[0].startswith(_COMMENTS))
        ]
        if not body:
            raise FeederError(f"{name} has no rows under its header; add them")
        self._row_numbers = [number for number, _ in body]
        width = len(self.header)
        for row, (_, values) in enumerate(body):
            if any(values[width:]):
                raise self.error(row, "it has more values than the header; quote any that hold the separator")
        self.rows = [(row + [""] * width)[:width] for _, row in body]
        named = max(place for place, title in enumerate(self.header) if title) + 1
        if separator and (short := [number for number, row in body if len(row) < named]):
            self.notes.append(f"{name} row {short[0]} has fewer cells than the header; its last are taken as empty.")
        # Only a workbook's numbers are known to be numbers; its text is judged like a CSV file's.
        self._is_number = [
            [type(cell) in (int, float) for cell in rows[number - 1]] + [False] * width for number, _ in body
        ]
        if self._ends_in_totals():
            self.notes.append(f"{name} row {self._row_numbers.pop()} holds the totals of the others, and is left out.")
            del self.rows[-1], self._is_number[-1]

    @classmethod
    def from_csv(cls, path: Path, header: Header) -> Sheet:
        text, encoding = decode(read_bytes(path))
        text, separators = text.replace("\0", "\ufffd"), _SEPARATORS
        if declared := re.match(r'(?i)"?sep=([,;|\t])"?.*', text):
            text, separators = text[declared.end() :], declared[1]
        widths = {}
        for separator in separators:
            head = _split("\n".join(text.split("\n", _HEADER_WITHIN_ROWS)[:_HEADER_WITHIN_ROWS]), separator, path)
            top = header.row_in(head)
            widths[separator] = 0 if top is None else len(head[top])
        separator = max(separators, key=lambda mark: widths[mark])
        separator = separator if widths[separator] > 1 else _ONE_COLUMN
        sheet = cls(path.name, _split(text, separator, path), header, separator)
        if encoding == WESTERN:
            sheet.notes.append(f"{path.name} was read as {WESTERN}; if names look wrong, save it as UTF-8.")
        return sheet

    def __len__(self) -> int:
        return len(self.rows)

    def error(self, row: int, message: str) -> FeederError:
        return FeederError(f"{self.name} row {self._row_numbers[row]}: {message}")

    def require(self, right: Sequence[bool] | np.ndarray, message: str) -> None:
        if not np.all(right):
            raise self.error(int(np.argmin(right)), message)

    def has(self, names: Sequence[str] | Mapping[str, float]) -> bool:
        return self._find(list(names)) is not None

    def texts(self, names: Sequence[str]) -> list[str]:
        """The column with one of `names`, or empty texts."""
        found = self._find(names)
        return [row[found[0]] if found else "" for row in self.rows]

    def numbers(self, factors: Mapping[str, float], empty: float | None = None) -> np.ndarray:
        """The column with one of the names in `factors`, times its factor. Without `empty`, it must be full."""
        found = self._find(list(factors))
        if found is None:
            if empty is None:
                raise FeederError(f"{self.name} has no column {' or '.join(factors)}; add one, with that unit")
            return np.full(len(self), empty)
        place, name = found
        values = []
        for row, cells in enumerate(self.rows):
            if not cells[place]:
                if empty is None:
                    raise self.error(row, f"{name} is empty; give it a number")
                values.append(empty)
            elif np.isfinite(value := self.number(row, place) * factors[name]):
                values.append(value)
            else:
                raise self.error(row, f"{name} is {cells[place]!r}; write a plain number")
        return np.array(values)

    def number(self, row: int, place: int) -> float:
        """One cell, with either decimal mark. NaN if it is no number; an error if it could be two."""
        cell = self.rows[row][place]
        if self._is_number[row][place]:
            return float(cell)
        text = re.sub(r"(?<=\d)[\s'’](?=\d{3}\b)", "", cell.translate(_PLAIN_DIGITS))
        for group, decimal in (".,", ",."):
            if _GROUPED[group].fullmatch(text):
                is_grouped = decimal in text or text.count(group) > 1
                if not is_grouped and len(self._decimal_marks) != 1:
                    fault = f"{self.header[place]} {cell!r} may hold a thousands separator or a decimal mark"
                    raise self.error(row, f"{fault}; write it without the separator, or with a fourth decimal")
                if is_grouped or decimal in self._decimal_marks:
                    text = text.replace(group, "")
                break
        text = text.replace(",", ".")
        return float(text) if _NUMBER.fullmatch(text) else np.nan

    def unused(self) -> list[str]:
        return [title for place, title in enumerate(self.header) if title and place not in self._used]

    def _ends_in_totals(self) -> bool:
        """A site may be called Total, so the row must also add up, in some column."""
        if len(self) < 2 or not any(map(_TOTAL.fullmatch, self.rows[-1])):
            return False
        cells = np.array([[self.number(row, place) for place in range(len(self.header))] for row in range(len(self))])
        return bool((np.isclose(np.nansum(cells[:-1], axis=0), cells[-1], rtol=1e-3) & (cells[-1] != 0)).any())

    def _find(self, names: Sequence[str]) -> tuple[int, str] | None:
        wanted = {plain(name): name for name in names}
        found = [(place, wanted[plain(title)]) for place, title in enumerate(self.header) if plain(title) in wanted]
        if len(found) > 1:
            raise FeederError(f"{self.name} has both {found[0][1]} and {found[1][1]}; keep one")
        self._used.update(place for place, _ in found)
        return found[0] if found else None

    @cached_property
    def _decimal_marks(self) -> set[str]:
        """The marks that some cell proves to be decimal, as 0,5 and 12.66 do and 1,200 does not."""
        places = [place for place, title in enumerate(self.header) if not _LABELS.fullmatch(title)]
        marks = set()
        for cells, is_number in zip(self.rows, self._is_number, strict=True):
            for cell in (cells[place] for place in places if not is_number[place]):
                match = re.fullmatch(r"[-+−]?(?:\d{1,3}(?:[.,'’\s]\d{3})+|\d*)([.,])\d+([eE][-+]?\d+)?", cell)
                if match and not _GROUPED[match[1]].fullmatch(cell.removeprefix("−")):
                    marks.add(match[1])
        return marks or {",": {"."}}.get(self._separator, set())


def workbook_rows(path: Path, names: Sequence[str]) -> list[list[list[object]]]:
    """The cells of these sheets. A formula that was never calculated stays text, so as not to pass for empty."""
    from openpyxl import load_workbook

    with reading_as(WORKBOOK):
        books = [load_workbook(open_workbook(path), read_only=True, data_only=only) for only in (True, False)]
        sheets = []
        for name in names:
            values, formulas = (book[name] for book in books)
            for sheet in (values, formulas):
                sheet.reset_dimensions()  # some programs state them wrongly
            sheets.append(
                [
                    [formula if value is None else value for value, formula in zip(*pair, strict=True)]
                    for pair in zip(values.values, formulas.values, strict=True)
                ]
            )
        return sheets


def _text(cell: object) -> str:
    """Accents are composed, so that a name from a Mac is the one that is typed elsewhere."""
    text = "" if cell is None else unicodedata.normalize("NFC", str(cell))
    return text.replace("\u200b", "").replace("\ufeff", "").strip()


def _split(text: str, separator: str, path: Path) -> list[list[str]]:
    with reading_as(f"a table; save {path.name} again as CSV"):
        return list(csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True))
