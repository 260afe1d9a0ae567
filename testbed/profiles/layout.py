"""Find the table in a sheet: its header and rows, among titles, footers and empty lines."""

from __future__ import annotations

import re
import unicodedata
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import islice

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from testbed.errors import InputError, nearest
from testbed.profiles.formats.rows import Row, Sheet, is_rule
from testbed.profiles.sheets import check_size
from testbed.profiles.times.dates import is_clock, is_date
from testbed.profiles.units.known import is_unit, unit_in
from testbed.text import WESTERN

_NUMBER = re.compile(r"[-+−(]?[$€£]?[-+]?[.,]?[0-9][0-9.,'’\s]*([eE][-+]?[0-9]+)?[$€£%)-]?")
_TOTAL = re.compile(r"(grand |sub)?totals?\b|sum(me)?\b|gesamt|average\b|mean\b|m(in|ax)(imum)?\b", re.IGNORECASE)
_KIND_OF_VALUE = re.compile("|avg|smp|tot|min|max|analog|counter", re.IGNORECASE)
_MOST_HEADER_ROWS = 6
_SAMPLE_ROWS, _MOST_LABELS = 5, 20
_MISSING = {"", "-", "--", "na", "n/a", "n/e", "nan", "null", "none", "#n/a"}


@dataclass(frozen=True)
class Table:
    """Columns of trimmed text. `headings` holds all header cells of each column; `margins` the rows around.

    `channel` and `notes` are its sheet's.
    """

    names: list[str]
    headings: list[list[str]]
    columns: list[pa.Array]
    lines: np.ndarray
    margins: list[list[str]]
    separator: str
    encoding: str
    channel: str = ""
    notes: Sequence[str] = ()

    def matches(self, name: str) -> list[int]:
        """The columns with this name: exactly, else apart from case and spaces, else apart from a unit."""
        for form in (str, plain, lambda text: plain(re.split(r"[(\[]", text)[0])):
            wanted = name if form is str else plain(name)
            spellings = ([*cells, " ".join(cells)] for cells in self.headings)
            if found := [i for i, cells in enumerate(spellings) if wanted in map(form, filter(None, cells))]:
                return found
        return []

    def find(self, name: str) -> int:
        found = self.matches(name)
        if not found and name.isdecimal() and 1 <= int(name[:9]) <= len(self.names):
            return int(name) - 1
        if len(found) > 1:
            places = " or ".join(str(i + 1) for i in found)
            raise InputError(f'has several columns "{name}"; give the full name, or its place, as column = {places}')
        if not found:
            hint = '; if letters look wrong, set encoding, such as "cp1250"' if self.encoding == WESTERN else ""
            raise InputError(f'has no column "{name}"; {nearest(name, self.names)}{hint}')
        return found[0]

    def where(self, name: str, wanted: str | list[str]) -> Table:
        """The rows whose cell is one of `wanted`, apart from case. * stands for any text, and ? for a letter."""
        column = self.columns[self.find(name)]
        cells = pc.replace_substring(pc.utf8_lower(column), "\u00a0", " ")
        keep = np.zeros(len(column), bool)
        for value in [wanted] if isinstance(wanted, str) else wanted:
            text = value.strip().lower().replace("\u00a0", " ")
            found = pc.equal(cells, text)
            if not pc.any(found).as_py():
                found = pc.match_like(cells, re.sub(r"[%_\\]", r"\\\g<0>", text).replace("*", "%").replace("?", "_"))
            if not pc.any(found).as_py():
                choices = column.unique().to_pylist()[:99]
                raise InputError(f'where: no row has {name} "{value}"; {nearest(value, choices)}')
            keep |= found.to_numpy(zero_copy_only=False)
        return self.only(keep)

    def only(self, keep: np.ndarray) -> Table:
        return replace(self, columns=[cells.filter(keep) for cells in self.columns], lines=self.lines[keep])

    @cached_property
    def labels(self) -> dict[int, list[str]]:
        """The columns that hold a few words over and over, such as a reading's type, and those words."""
        wordy = (i for i, cells in enumerate(self.columns) if "w" in map(_kind, cells[:_SAMPLE_ROWS].to_pylist()))
        distinct = {i: self.columns[i].unique() for i in wordy}
        return {i: texts.to_pylist() for i, texts in distinct.items() if len(texts) <= _MOST_LABELS}

    def stated(self, label: str) -> str:
        """What the margins give for the pattern `label`: after a colon, in the next cell, or in the cell below."""
        for row, below in zip(self.margins, [*self.margins[1:], []], strict=False):
            for i, cell in enumerate(row):
                if found := re.fullmatch(rf"[#\s]*(?:{label})\s*(?:[:=]\s*(?P<value>.*))?", cell, re.IGNORECASE):
                    # Labels side by side have their values in the row below.
                    wide = sum(map(bool, row)) > 3 or (i > 0 and len(below) > i and not any(row[i + 1 : i + 2]))
                    return found["value"] or "".join(below[i : i + 1] if wide else row[i + 1 : i + 2])
        return ""


def plain(name: str) -> str:
    return re.sub(r"[\s_]+", "", unicodedata.normalize("NFKC", name).casefold())


def find_table(sheet: Sheet) -> Table:
    rows = sheet.rows
    filled = [i for i, row in enumerate(rows) if (text := "".join(row).strip()) and not _is_comment(text)]
    shape = _usual_shape([rows[i] for i in filled[:: len(filled) // 100 + 1]])
    if len(shape) > 1:
        filled = [i for i in filled if not _is_drawn(rows[i], shape)]
    first = next((n for n, i in enumerate(islice(filled, 1000)) if _starts_data(rows, filled[n : n + 3], shape)), None)
    if first is None:
        raise InputError("holds no table of numbers; it needs a row of column names, then a row for each time")
    top, header = _header(rows, filled[first], shape)
    last = next(i for i in reversed(filled) if _is_data(rows[i], shape))
    below = max(header, default=-1)
    repeated = [rows[i] for i in header]
    if len(shape) == 1:  # here an empty line is a missing value
        filled = list(range(filled[first], last + 1))
    body = [i for i in filled if below < i <= last and (header or i >= top)]
    again = {i for i in body if rows[i] in repeated}
    again |= {i - 1 for i in again if len(shape) > 1 and not any(rows[i - 1][1:]) and not _is_data(rows[i - 1], shape)}
    body = [i for i in body if i not in again]  # a header may come again for each day, under its own title

    if not body:
        raise InputError("has no rows below its header; export it again")
    width = max(len(shape), *(len(rows[i]) for i in (*header, body[0])))
    longest = max(map(len, (rows[i] for i in body)))
    check_size(max(width, longest) * len(body))
    kept = [rows[i] for i in body]
    cells = [
        pc.utf8_trim_whitespace(pa.array([row[k] if k < len(row) else "" for row in kept], pa.string()))
        for k in range(max(width, longest))
    ]
    headings = [
        [" ".join(rows[i][k].lstrip("#").split()) if k < len(rows[i]) else "" for i in header]
        for k in range(len(cells))
    ]
    named = max((len(rows[i]) for i in header), default=len(shape))
    if sheet.separator in (",", " "):
        _refuse_split_cells(cells[named:], body)
    names = _names(headings)
    margins = [[cell.strip() for cell in row] for row in rows[:top][-200:] + rows[last + 1 : last + 200]]
    lines = np.array(sheet.lines)[body] if sheet.lines else np.array(body) + 1
    return Table(names, headings, cells, lines, margins, sheet.separator, sheet.encoding, sheet.channel, sheet.notes)


def _names(headings: list[list[str]]) -> list[str]:
    """Each column's first heading that no other column shares; else its first, or its place."""
    shared = {cell for cell, count in Counter(cell for cells in headings for cell in set(cells)).items() if count > 1}
    own = [[cell for cell in cells if cell not in shared and not is_unit(cell)] for cells in headings]
    return [next(filter(None, [*own[k], *cells]), str(k + 1)) for k, cells in enumerate(headings)]


def _refuse_split_cells(unnamed: list[pa.Array], body: list[int]) -> None:
    for column in unnamed:
        if (row := pc.index(pc.match_substring_regex(column, "^[0-9]"), True).as_py()) >= 0:
            raise InputError(
                f"line {body[row] + 1} has more cells than the header; "
                "quote cells that hold a comma or a space, or save the file with semicolons"
            )


def _is_comment(text: str) -> bool:
    return text[0] == "#" and not text.startswith(("#N/A", "#VALUE!", "#DIV/0!", "#REF!", "#NUM!"))


def _is_drawn(row: Row, shape: str) -> bool:
    """Whether a row is a line of dashes. In a table without times, single dashes are missing values, and count."""
    return is_rule("".join(row)) and ("t" in shape or max(len(cell.strip()) for cell in row) > 2)


def _kind(cell: str) -> str:
    """Time, number, missing or word."""
    cell = cell.strip()
    if cell.lower() in _MISSING:
        return "-"
    if is_clock(cell) or (is_date(cell) and not cell.isdigit()):
        return "t"
    return "n" if _NUMBER.fullmatch(cell) else "w"


def _usual_shape(rows: list[Row]) -> str:
    shapes = Counter("".join(map(_kind, row[:2000])).rstrip("-") for row in rows)
    weight = {shape: count**2 * min(shape.count("n") + 3 * shape.count("t"), 8) for shape, count in shapes.items()}
    return max(weight, key=lambda shape: (weight[shape], len(shape)), default="")


def _is_data(row: Row, shape: str) -> bool:
    if "t" in shape:
        return _kind("".join(row[shape.index("t") :][:1])) == "t" and (shape[0] == "w" or not _TOTAL.match(row[0]))
    kinds = [_kind(cell) for cell, kind in zip(row, shape, strict=False) if kind == "n"]
    return kinds.count("n") > kinds.count("w") and kinds[0] == "n" and not _TOTAL.match(row[0].strip())


def _starts_data(rows: list[Row], run: list[int], shape: str) -> bool:
    """A title may hold a date or a number, but a header follows it."""
    return all(_is_data(rows[i], shape) for i in run)


def _header(rows: list[Row], first: int, shape: str) -> tuple[int, list[int]]:
    """The table's top row, and its header rows with the names first."""
    needed = [k for k, kind in enumerate(shape) if kind in "tn"]
    header: list[int] = []
    for i in range(first - 1, max(first - 50, -1), -1):
        cells = [cell for k in needed if k < len(rows[i]) and (cell := rows[i][k].strip())]
        lead = "".join(rows[i][shape.index("t") if "t" in shape else needed[0] :][:1])
        wide = len(cells) >= max(len(needed) - shape.count("t"), 1) * 0.6 and _kind(lead) in "w-"
        worded = "t" in shape or sum(_kind(cell) == "w" for cell in cells) > len(cells) / 2
        units = bool(cells) and all(map(is_unit, cells))
        dashes = bool(cells) and not any(cell.strip("-=") for cell in cells)
        if not header:
            if (wide and worded and not re.match(r"\s*[0-9]{2,4}[-/.][0-9]", lead)) or units or dashes:
                header.append(i)
        elif wide and worded and len(header) < _MOST_HEADER_ROWS and _continues(rows, header, needed):
            header.insert(0, i)
        else:
            break
    return min(header, default=first), header


def _continues(rows: list[Row], header: list[int], needed: list[int]) -> bool:
    """Whether the row above `header` belongs to it. A logger leaves the cells over its times empty."""
    above = rows[header[0] - 1]
    if len(needed) > 1 and (not "".join(above[1:]).strip() or re.search(r"(?i):\s*$|zone|offset", above[0])):
        return False  # a title, or a label and its value
    over_the_times = ["".join(rows[i][needed[0] :][:1]).strip() for i in (header[0] - 1, header[0])]
    return _labels(rows[header[0]], needed) or (len(header) > 1 and not any(over_the_times))


def _labels(row: Row, needed: list[int]) -> bool:
    """Whether this header row only adds units or the like to the names above it."""
    cells = [row[k].strip() if k < len(row) else "" for k in needed]
    units_only = not cells[0] and any(map(unit_in, cells))
    unnamed = not any(re.search(r"\w", cell) for cell in cells)
    kinds_only = all(map(_KIND_OF_VALUE.fullmatch, cells))
    return unnamed or kinds_only or any(map(is_unit, cells)) or (len(cells) > 1 and not cells[-1]) or units_only
