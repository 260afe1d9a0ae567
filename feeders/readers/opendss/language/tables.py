"""The rows and columns of a script's text data files.

What OpenDSS can read means what it means there, with a note where a spreadsheet would show something else.
"""

from __future__ import annotations

import csv
import math
import re
from collections.abc import Sequence
from contextlib import suppress

from feeders.errors import FeederError
from feeders.readers.opendss.language.notes import Notes
from feeders.readers.opendss.language.syntax import Argument, split, statements

_PLAIN_ROW = re.compile(r"[ \t]*+(?:[\w.+-]++[ \t]*+,?[ \t]*+)*+")
_DECIMAL_COMMA = re.compile(r"\s*-?\d+(,\d+)?\s*")
_GROUPED_BY_POINTS = re.compile(r"[-+]?[1-9]\d{0,2}([.\s]\d{3})+(,\d+)?")  # or by spaces
_SEPARATOR_LINE = re.compile(r'"?sep=.?"?\s*', re.IGNORECASE)  # which Excel reads, and does not show
_INNER_SPACE = re.compile(r"[^\s,][ \t]+[^\s,]")
_EMPTY_ROW = " \t,;"


class Table:
    """A file's text. Semicolons separate its columns if its last row has one, and a comma may then mark decimals."""

    def __init__(self, name: str, text: str, notes: Notes) -> None:
        self._name, self._notes = name, notes
        self._lines = text.rstrip().split("\n") if text.strip() else []
        self._first_number = 1
        if self._lines and _SEPARATOR_LINE.fullmatch(self._lines[0]):
            self._lines, self._first_number = self._lines[1:], 2
        self._has_semicolons = bool(self._lines) and ";" in self._lines[-1].partition("!")[0].strip(_EMPTY_ROW)

    def columns(self, wanted: Sequence[int], most: int | None, header: bool = False) -> list[list[float]]:
        """The `wanted` columns, counted from 0, each with up to `most` rows."""
        found = self._one_number_a_line(most, header) if list(wanted) == [0] else None
        return found or self._columns(self._data_lines(most, header), wanted)

    def names(self) -> list[str]:
        return [cells[0] for line in self._lines if (cells := self._cells(line)) and cells[0]]

    def coordinates(self) -> dict[str, tuple[float, float]]:
        """The rows that are a bus and two numbers."""
        found, others = {}, []
        for number, line in statements("\n".join(self._lines)):
            bus, *cells = [*self._cells(line), "", "", ""][:3]
            x, y = map(_finite, self._with_points(cells))
            if bus and x is not None and y is not None:
                found[bus.lower()] = x, y
            elif (bus or cells[0]) and (number > 1 or (x, y) != (None, None)):  # the first may be a header
                others.append(number + self._first_number - 1)
        if others and not found:
            raise FeederError(f"{self._name} has no row of a bus and two numbers; put these in its first three columns")
        for number in others:
            self._note("the row is not a bus and two numbers, so it is left out", number)
        return found

    def _one_number_a_line(self, most: int | None, header: bool) -> list[list[float]] | None:
        """The usual file, which is much quicker to read whole."""
        with suppress(ValueError):
            numbers = list(map(float, self._lines[int(header) :][:most]))
            if math.isfinite(sum(numbers)):
                return [numbers]
        return None

    def _data_lines(self, most: int | None, header: bool) -> dict[int, str]:
        """The data lines by line number. Empty lines are skipped if that leaves exactly `most`."""
        numbered = list(enumerate(self._lines, self._first_number))
        lines = dict(numbered[int(header) :][:most])
        empty = [number for number, line in lines.items() if not line.strip(_EMPTY_ROW)]
        filled = [(number, line) for number, line in numbered if line.strip(_EMPTY_ROW)][int(header) :]
        if len(filled) != most:
            return lines
        for number in empty:
            self._note("the empty row is skipped, as the others make up npts; OpenDSS itself counts it as 0", number)
        return dict(filled)

    def _columns(self, lines: dict[int, str], wanted: Sequence[int]) -> list[list[float]]:
        rows = {number: self._cells(line) for number, line in lines.items()}
        if not (self._has_semicolons or _are_numbers(rows, wanted)):  # a space in a date may have moved the columns
            shown = {number: _cells_in_a_spreadsheet(line) for number, line in lines.items()}
            rows = shown if _are_numbers(shown, wanted) else rows
        if rows and max(map(len, rows.values())) <= max(wanted):
            remedy = "fill it, or name another, and separate the columns by commas"
            raise FeederError(f"{self._name} has no column {max(wanted) + 1}; {remedy}")
        columns = []
        for at in wanted:
            cells = self._with_points([row[at] if at < len(row) else "" for row in rows.values()])
            columns.append([self._number(cell, number) for number, cell in zip(rows, cells, strict=True)])
        if not self._has_semicolons:
            self._note_doubtful_columns(lines, rows, wanted)
        return columns

    def _note_doubtful_columns(self, lines: dict[int, str], rows: dict[int, list[str]], wanted: Sequence[int]) -> None:
        """OpenDSS splits columns at every comma and every space, even inside a number or a date."""
        if lines and list(wanted) == [0] and all(map(_DECIMAL_COMMA.fullmatch, lines.values())):
            if any("," in line for line in lines.values()):
                remark = "a comma parts two columns, as in OpenDSS; if it marks decimals or thousands, write 1234.5"
                self._notes.add(remark, self._name)
            return
        narrowest = min(filter(None, (sum(map(bool, row)) for row in rows.values())), default=0)
        for number, row in rows.items():
            if _moves_a_column(lines[number], row, wanted):
                remark = "both spaces and commas part columns, as in OpenDSS, so a spreadsheet counts them otherwise"
                self._note(f"{remark}; if that is wrong, put dates in quotes and write decimal points", number)
                return
            if sum(map(bool, row)) > narrowest > max(wanted):
                remark = "the row has more columns than others; if a comma marks decimals or thousands, write 1234.5"
                self._note(remark, number)
                return

    def _cells(self, line: str) -> list[str]:
        if self._has_semicolons:
            return _spreadsheet_cells(line, ";")
        return line.replace(",", " ").split() if _PLAIN_ROW.fullmatch(line) else list(map(_as_shown, split(line)))

    def _with_points(self, cells: list[str]) -> list[str]:
        """A column that also has decimal points keeps its commas, which may mark thousands, and is refused."""
        if not (self._has_semicolons and any("," in cell for cell in cells)):
            return cells
        if any("." in cell and not _GROUPED_BY_POINTS.fullmatch(cell) for cell in cells):
            return cells
        return [
            (re.sub(r"[.\s]", "", cell) if _GROUPED_BY_POINTS.fullmatch(cell) else cell).replace(",", ".")
            for cell in cells
        ]

    def _number(self, cell: str, number: int) -> float:
        if not cell:
            self._note("an empty cell counts as 0, as in OpenDSS", number)
            return 0.0
        if (value := _finite(cell)) is None:
            remedy = "write it with a minus sign, or with no brackets" if cell[0] == "(" else "correct or remove it"
            raise FeederError(f"{self._name} line {number} has {cell[:20]!r} for a number; {remedy}")
        return value

    def _note(self, remark: str, number: int) -> None:
        self._notes.add(remark, f"{self._name} line {number}")


def _as_shown(cell: Argument) -> str:
    """To OpenDSS round brackets are quotes, and to a spreadsheet they are a minus sign. So they make no number."""
    return f"({cell.value})" if cell.quote == "(" and _finite(cell.value) is not None else cell.value


def _are_numbers(rows: dict[int, list[str]], wanted: Sequence[int]) -> bool:
    return all(at < len(row) and _finite(row[at]) is not None for row in rows.values() for at in wanted)


def _moves_a_column(line: str, row: list[str], wanted: Sequence[int]) -> bool:
    """Whether a wanted column holds something else in a spreadsheet."""
    if "," not in line or not _INNER_SPACE.search(line := line.partition("!")[0]):
        return False
    shown = _cells_in_a_spreadsheet(line)
    return any(shown[at : at + 1] != row[at : at + 1] for at in wanted)


def _cells_in_a_spreadsheet(line: str) -> list[str]:
    return _spreadsheet_cells(line, "\t" if "\t" in line else ",")


def _spreadsheet_cells(line: str, separator: str) -> list[str]:
    try:
        return [cell.strip() for cell in next(csv.reader([line], delimiter=separator, skipinitialspace=True))]
    except csv.Error:  # a cell is too long to be a number
        return [line]


def _finite(text: str) -> float | None:
    try:
        number = float(text)
    except ValueError:
        return None
    return number if math.isfinite(number) else None
