"""What a study returns: its answer in words, its tables and its figures."""

from __future__ import annotations

import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING

import pandas as pd

from testbed.report.headings import Readable, readable
from testbed.results.csv_tables import write_csv
from testbed.results.exports import Exportable
from testbed.results.output import whole_folder

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_OPEN_ROWS = 20


@dataclass(frozen=True, repr=False, eq=False)
class Findings(Exportable):
    """A comparison, a hosting study or a sweep.

    Attributes
    ----------
    answer
        A few sentences, the answer itself first.
    tables
        By name; `table` is the first. `captions` says what each holds.
    draw
        Makes the figures, by title. The first stands under the answer.
    currency
        The unit of the columns that hold money.
    headings
        Words for the tables and columns whose names do not say enough. The others' are made from their names.
    on_page
        What the page shows in place of a table: fewer columns, or names for labels. These come first,
        and an empty one is left out.
    lead_lines
        How many of the answer's lines stand above the first figure.
    shown_rows
        The most rows of a table that the page shows.
    links
        Where the rows that have a page of their own lead, by their first cell.
    attach
        Writes those pages into the folder that is being saved.
    """

    title: str
    answer: list[str]
    tables: Mapping[str, pd.DataFrame]
    captions: Mapping[str, str] = field(default_factory=dict)
    draw: Callable[[], Mapping[str, Figure]] = dict
    currency: str = ""
    headings: Mapping[str, str] = field(default_factory=dict)
    on_page: Mapping[str, pd.DataFrame] = field(default_factory=dict)
    lead_lines: int = 4
    shown_rows: int = 200
    links: Mapping[str, str] = field(default_factory=dict)
    attach: Callable[[Path], None] | None = None

    @property
    def table(self) -> pd.DataFrame:
        return next(iter(self.tables.values()))

    def save(self, folder: str | os.PathLike[str]) -> Path:
        """Write each table as CSV, and the page as report.html, whole or not at all. Returns the folder."""
        with whole_folder(Path(folder)) as new:
            for name, table in self.tables.items():
                write_csv(table, new / f"{name}.csv")
            (new / "report.html").write_text(self._page(), encoding="utf-8")
            if self.attach:
                self.attach(new)
        return Path(folder)

    def _page(self) -> str:
        from testbed.report.page import render_template

        sizes = {"lead_lines": self.lead_lines, "open_rows": _OPEN_ROWS, "shown": self.shown_rows}
        figures = list(self.draw().items())
        return render_template("findings.html", findings=self, figures=figures, tables=self._readable(), **sizes)

    def _readable(self) -> dict[str, Readable]:
        """The tables that say something. A column named after a row of the first, such as a variant, keeps its name."""
        rows = set(self.table.index) if self.tables else set()
        shown = {**self.on_page, **{name: table for name, table in self.tables.items() if name not in self.on_page}}
        tables = {name: readable(table, self.currency, self.headings, rows) for name, table in shown.items()}
        return {name: found for name, found in tables.items() if not found.table.empty}

    def _repr_html_(self) -> str:
        from testbed.report.page import render_template

        return render_template("findings_brief.html", findings=self, tables=self._readable(), shown=_OPEN_ROWS)

    def __repr__(self) -> str:
        return "\n".join([self.title, *self.answer])
