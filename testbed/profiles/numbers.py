"""Numbers with either decimal mark, and with thousands separators."""

from __future__ import annotations

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from testbed.errors import InputError
from testbed.profiles.layout import Table

_EXPONENT = r"[0-9]*[.,]?[0-9]+[eE][-+]?[0-9]{1,3}"
_PATTERNS = {
    mark: rf"^[-+]?(([0-9]+|[1-9][0-9]{{0,2}}([{other}][0-9]{{2}})*([{other}][0-9]{{3}})+)([{mark}][0-9]*)?"
    rf"|[{mark}][0-9]+|{_EXPONENT})$"
    for mark, other in (".,", ",.")
}


def having(cells: pa.Array, pattern: str) -> np.ndarray:
    return pc.match_substring_regex(cells, pattern).to_numpy(zero_copy_only=False)


def read_numbers(table: Table, index: int, decimal: str | None) -> np.ndarray:
    """One column's values. A cell without digits, such as "" or "n/a", is NaN; any other must be a number."""
    values, faults = numbers_and_faults(table, index, decimal)
    if faults:
        raise faults[min(faults)]
    return values


def numbers_and_faults(table: Table, index: int, decimal: str | None) -> tuple[np.ndarray, dict[int, InputError]]:
    """As `read_numbers`, but a few bad cells are NaN, and their faults are left to the caller, by line."""
    cells = _tidy(table.columns[index])
    mark = decimal or _decimal_mark(table, index, cells)
    valid = having(cells, _PATTERNS[mark])
    wrong = ~valid if valid.all() else ~valid & having(cells, "(?i)[0-9]|^[-+]?inf") & ~having(cells, "^#")
    ungrouped = pc.replace_substring(cells, "," if mark == "." else ".", "")
    cells = pc.replace_substring(pc.if_else(having(cells, "[eE]"), cells, ungrouped), ",", ".")
    values = pc.if_else(valid, cells, "nan").cast(pa.float64()).to_numpy()
    wrong |= np.abs(values) > 1e18
    if not are_few(wrong):
        raise _fault(table, index, int(wrong.argmax()), mark)
    faults = {int(table.lines[row]): _fault(table, index, int(row), mark) for row in np.flatnonzero(wrong)}
    return np.where(wrong, np.nan, values), faults


def decimal_mark(table: Table, index: int) -> str:
    """Raises `InputError` if the column's numbers can be read in two ways."""
    return _decimal_mark(table, index, _tidy(table.columns[index]))


def are_few(wrong: np.ndarray) -> bool:
    """Whether these are stray bad rows. More of them mean that the column itself is misunderstood."""
    return wrong.sum() <= min(max(2, len(wrong) // 20), len(wrong) - 2) or not wrong.any()


def _fault(table: Table, index: int, row: int, mark: str) -> InputError:
    return InputError(
        f'line {table.lines[row]}: "{table.columns[index][row].as_py()[:40]}" in column "{table.names[index]}" '
        f'is not a usable number with decimal = "{mark}"; mend it, or set decimal'
    )


def _tidy(cells: pa.Array) -> pa.Array:
    if not having(cells, "[^0-9.,e]").any():
        return cells
    for pattern, replacement in (
        (r"^'|\s*[$€£]\s*", ""),
        ("^[−–]", "-"),
        ("[ '’\u00a0\u202f\u2009]([0-9]{3})", r"\1"),
        (r"^\(([0-9.,]+)\)$", r"-\1"),
        (r"^([0-9.,]+)-$", r"-\1"),
    ):
        cells = pc.replace_substring_regex(cells, pattern, replacement)
    return cells


def _votes(cells: pa.Array) -> dict[str, int]:
    point, comma = having(cells, _PATTERNS["."]), having(cells, _PATTERNS[","])
    return {mark: int(only.sum()) for mark, only in ((".", point & ~comma), (",", comma & ~point)) if only.any()}


def _decimal_mark(table: Table, index: int, cells: pa.Array) -> str:
    """By the column's own cells, else its neighbours', else the separator."""
    if votes := _votes(cells):
        return max(votes, key=lambda mark: votes[mark])
    doubtful = having(cells, r"^[-+]?[0-9]+[.,][0-9]{3}$")
    if not doubtful.any():
        return "."
    marks = {mark for column in table.columns[:200] for mark in _votes(_tidy(column[:2000]))}
    if len(marks) == 1:
        return marks.pop()
    row = int(doubtful.argmax())
    if not having(cells, ",").any():
        dotted_dates = any(having(column[:1], r"^[0-9]+\.[0-9]+\.[0-9]").any() for column in table.columns[:10])
        small_wholes = having(cells, "^[0-9]{3}$").any()
        if table.separator == "," or not (table.separator == ";" or dotted_dates or small_wholes):
            return "."
    raise InputError(
        f'line {table.lines[row]}: the mark in "{cells[row].as_py()}" may be a decimal mark or a thousands separator; '
        'set decimal = "." or ","'
    )
