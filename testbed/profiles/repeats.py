"""Rows that share a time: merging them, or finding what tells them apart."""

from __future__ import annotations

import re

import numpy as np

from testbed.errors import listed
from testbed.profiles.layout import Table
from testbed.profiles.numbers import having
from testbed.profiles.times.stamps import Stamps
from testbed.profiles.times.timeline import Timeline

_MOST_LABELS = 200
_NUMBERED = r"(?i)(h|he|hr|hour|p|period|q)? ?[0-9]{1,3}(?![0-9])"
_MERGE = 'set duplicates = "first", "last", "mean" or "sum"'


def merged(values: np.ndarray, first: np.ndarray, counts: np.ndarray, how: str | None) -> np.ndarray:
    """One value for each group of `counts` values from `first`. Without `how`, the first."""
    if how in ("sum", "mean"):
        return np.add.reduceat(values, first) / (counts if how == "mean" else 1)
    return values[first + counts - 1 if how == "last" else first]


def remedy(table: Table, stamps: Stamps, line: Timeline, value_columns: list[int]) -> str:
    """What to do about repeated times. Merging is offered only where nothing tells the rows apart."""
    rows = line.rows // (len(stamps.across) or 1)
    for index, cells in enumerate(table.columns):
        if index in (*stamps.used, *value_columns) or len(cells.unique()) > _MOST_LABELS:
            continue
        if having(cells, r"^-?[0-9]*[.,][0-9]+$").any():  # more readings, not labels
            continue
        labels = np.array(cells.to_pylist())[rows]
        if not stamps.clock_s.any() and _counts_the_day(labels, line):
            return (
                f'its times of day cannot be read; if column "{table.names[index]}" holds them, write them as 13:30; '
                "otherwise pick rows with where"
            )
        if choices := _choices(labels, line.start_s):
            name = table.names[index]
            key = name if name.isascii() and name.isidentifier() else f'"{name}"'
            others = f" (or {listed(choices[1:], 8)})" if choices[1:] else ""
            return f"pick rows with where = {{ {key} = {choices[0]} }}{others}"
    clocks = "if the clocks change then, set timezone in [time]; otherwise " if line.zone is None else ""
    if not stamps.clock_s.any() and len(line.start_s) > 2 * len(np.unique(line.start_s)):
        return f"its rows have dates but no times of day; add a column of times such as 13:30, or {_MERGE}"
    return f'{clocks}{_MERGE}, or pick rows with where = {{ column = "value" }}'


def _counts_the_day(labels: np.ndarray, line: Timeline) -> bool:
    """Whether these labels, on rows that have only dates, look like each day's hours."""
    days = len(np.unique(line.start_s))
    return len(set(labels)) > 2 and len(labels) > 2 * days and all(re.match(_NUMBERED, label) for label in set(labels))


def _choices(labels: np.ndarray, start_s: np.ndarray) -> list[str]:
    """Values for `where` that leave each time once: a label, or all that share a first or last word."""
    distinct = [label for label in dict.fromkeys(labels.tolist()) if label]
    groups = {label: [label] for label in distinct}
    for label in distinct:
        if len(words := label.split()) > 1:
            groups[f"{words[0]}*"] = [other for other in distinct if other.startswith(words[0])]
            groups[f"*{words[-1]}"] = [other for other in distinct if other.endswith(words[-1])]
    times = len(np.unique(start_s))
    found: dict[frozenset[str], tuple[str, int]] = {}
    for pattern, members in groups.items():
        own_s = start_s[np.isin(labels, members)]
        covered = len(np.unique(own_s))
        if len(own_s) - covered <= covered // 1000:  # an autumn hour may still come twice
            found.setdefault(frozenset(members), (f'"{pattern}"', covered))
    widest = [choice for members, choice in found.items() if not any(members < other for other in found)]
    # A flag on a few rows, such as one for the repeated hour, marks no series of its own.
    series = [pattern for pattern, covered in widest if covered > times / 4]
    return series if len(series) > 1 else []
