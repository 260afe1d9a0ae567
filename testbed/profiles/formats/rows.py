"""Rows of text cells: what every kind of file becomes before its table is looked for."""

from __future__ import annotations

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

Row = tuple[str, ...]  # unlike lists, tuples of text cost the garbage collector nothing

# The column of a channel in which its format says what each reading is, and its two answers.
NATURE, REGISTER, INTERVAL = "nature", "register", "interval"


@dataclass(frozen=True)
class Sheet:
    """`separator` and `encoding` are empty where the file is not text.

    Attributes
    ----------
    lines
        The line of the file that each row comes from, unless `rows[i]` is line i + 1.
    channel
        The name of the column of values, where the format has only one.
    """

    rows: list[Row]
    separator: str = ""
    encoding: str = ""
    lines: Sequence[int] = ()
    channel: str = ""
    notes: Sequence[str] = ()


def is_rule(text: str) -> bool:
    """Whether a row is only a line that is drawn across the table."""
    return bool(re.fullmatch(r"[-–—=_*+|,;\s]+", text))


def channel_sheet(
    channel: str,
    meter_heading: str,
    readings: Iterable[tuple[int, Row]],
    titles: Sequence[Row] = (),
    notes: Sequence[str] = (),
) -> Sheet:
    """One channel of a meter. Each reading is its line, and its start, end, meter, value, unit and nature."""
    head = [*titles, (), ("start", "end", meter_heading, channel, "unit", NATURE)]
    lines, rows = zip(*readings, strict=True)
    return Sheet([*head, *rows], ",", lines=[0] * len(head) + list(lines), channel=channel, notes=notes)
