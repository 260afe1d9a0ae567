"""One table as people type it: its header found, its names and units matched, its numbers read."""

from __future__ import annotations

import csv
import io
import re
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np

from feeders.errors import FeederError
from feeders.readers.files import read_text, reading_as

_HEADER_WITHIN_ROWS = 50
_GROUPED = {mark: re.compile(rf"[-+]?[1-9]\d{{0,2}}([{mark}]\d{{3}})+([^\d{mark}]\d*)?") for mark in ".,"}
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?")


def plain(name: str) -> str:
    """A column's name without case, spaces or brackets: "R (Ω/km)" and "r_ohm_per_km" are the same."""
    return re.sub(r"[\W_]", "", name.lower().replace("ω", "ohm").replace("ohms", "ohm").replace("/", "per"))


class Sheet:
    """The rows under the first one that has a name of `keys` beside other names. Rows count from 1."""

    def __init__(self, name: str, rows: Sequence[Sequence[object]], keys: Sequence[str], separator: str = "") -> None:
        self.name, self._separator = name, separator
        cells = [["" if cell is None else str(cell).strip() for cell in row] for row in rows]
        top = _header_row(cells, keys)
        if top is None:
            raise FeederError(f"{name} has no header with a column {keys[0]}; add one")
        self._header, self._used = cells[top], set[int]()
        body = [(number, row) for number, row in enumerate(cells[top + 1 :], top + 2) if any(row)]
        # A comment stands alone in its row: "#REF!" or "#1" beside other values is data.
        body = [(n, row) for n, row in body if row != self._header and (any(row[1:]) or not row[0].startswith("#"))]
        if not body:
            raise FeederError(f"{name} has no rows under its header; add them")
        self._row_numbers = [number for number, _ in body]
        width = max(place for place, title in enumerate(self._header) if title) + 1
        self._rows = [row + [""] * (width - len(row)) for _, row in body]
        for row, values in enumerate(self._rows):
            if any(values[len(self._header) :]):
                raise self.error(row, "it has more values than the header; quote any that hold the separator")
        # Only a workbook's numbers are known to be numbers; its text is judged like a CSV file's.
        self._is_number = [[isinstance(cell, int | float) for cell in rows[number - 1]] for number, _ in body]

    @classmethod
    def from_csv(cls, path: Path, keys: Sequence[str]) -> Sheet:
        text = read_text(path).replace("\0", "\ufffd")
        for separator in ",;\t|":
            with reading_as(f"a table; save {path.name} again as CSV"):
                rows = list(csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True))
            if _header_row(rows, keys) is not None:
                break
        return cls(path.name, rows, keys, separator)

    def __len__(self) -> int:
        return len(self._rows)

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
        return [row[found[0]] if found else "" for row in self._rows]

    def numbers(self, factors: Mapping[str, float], empty: float | None = None) -> np.ndarray:
        """The column with one of the names in `factors`, times its factor. Without `empty`, it must be full."""
        found = self._find(list(factors))
        if found is None:
            if empty is None:
                raise FeederError(f"{self.name} has no column {' or '.join(factors)}; add one, with that unit")
            return np.full(len(self), empty)
        place, name = found
        marks = self._decimal_marks()
        values = []
        for row, cells in enumerate(self._rows):
            if not cells[place]:
                if empty is None:
                    raise self.error(row, f"{name} is empty; give it a number")
                values.append(empty)
            elif self._is_number[row][place]:
                values.append(float(cells[place] if _NUMBER.fullmatch(cells[place]) else "nan") * factors[name])
            else:
                values.append(self._number(row, name, cells[place], marks) * factors[name])
            if cells[place] and not np.isfinite(values[-1]):
                raise self.error(row, f"{name} is {cells[place]!r}; write a plain number")
        return np.array(values)

    def unused(self) -> list[str]:
        return [title for place, title in enumerate(self._header) if title and place not in self._used]

    def _find(self, names: Sequence[str]) -> tuple[int, str] | None:
        wanted = {plain(name): name for name in names}
        found = [(place, wanted[plain(title)]) for place, title in enumerate(self._header) if plain(title) in wanted]
        if len(found) > 1:
            raise FeederError(f"{self.name} has both {found[0][1]} and {found[1][1]}; keep one")
        self._used.update(place for place, _ in found)
        return found[0] if found else None

    def _decimal_marks(self) -> set[str]:
        """The marks that some cell proves to be decimal, as 0,5 and 12.66 do and 1,200 does not."""
        marks = set()
        for cells, is_number in zip(self._rows, self._is_number, strict=True):
            for cell, is_typed in zip(cells, is_number, strict=False):
                if not is_typed and (match := re.fullmatch(r"[-+]?[\d.,]*([.,])\d+([eE][-+]?\d+)?", cell)):
                    marks |= set() if _GROUPED[match[1]].fullmatch(cell) else {match[1]}
        return marks or {",": {"."}}.get(self._separator, set())

    def _number(self, row: int, name: str, cell: str, marks: set[str]) -> float:
        text = re.sub(r"(?<=\d)[\s'’](?=\d{3}\b)", "", cell).replace("−", "-")
        for group, decimal in (".,", ",."):
            if _GROUPED[group].fullmatch(text):
                is_grouped = decimal in text or text.count(group) > 1
                if not is_grouped and len(marks) != 1:
                    remedy = "write it without a thousands mark, or with a fourth decimal"
                    raise self.error(row, f"{name} {cell!r} could be thousands or decimals; {remedy}")
                if is_grouped or decimal in marks:
                    text = text.replace(group, "")
                break
        text = text.replace(",", ".")
        return float(text) if _NUMBER.fullmatch(text) else np.nan


def _header_row(rows: Sequence[Sequence[str]], keys: Sequence[str]) -> int | None:
    wanted = {plain(key) for key in keys}
    for number, row in enumerate(rows[:_HEADER_WITHIN_ROWS]):
        names = {plain(cell) for cell in row} - {""}
        if len(names) > 2 and names & wanted:
            return number
    return None
