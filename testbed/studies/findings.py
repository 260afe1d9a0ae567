"""What a study returns: its answer in words, its tables and its figures."""

from __future__ import annotations

import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING

import pandas as pd

from testbed.results.csv_tables import write_csv
from testbed.results.exports import Exportable
from testbed.results.output import whole_folder

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_SHOWN_ROWS = 200


@dataclass(frozen=True, repr=False, eq=False)
class Findings(Exportable):
    """A comparison, a hosting study or a sweep.

    Attributes
    ----------
    answer
        A few sentences.
    tables
        By name; `table` is the first. `captions` says what each holds.
    draw
        Makes the figures, by title.
    """

    title: str
    answer: list[str]
    tables: Mapping[str, pd.DataFrame]
    captions: Mapping[str, str] = field(default_factory=dict)
    draw: Callable[[], Mapping[str, Figure]] = dict

    @property
    def table(self) -> pd.DataFrame:
        return next(iter(self.tables.values()))

    def save(self, folder: str | os.PathLike[str]) -> Path:
        """Write each table as CSV, and the page as report.html, whole or not at all. Returns the folder."""
        with whole_folder(Path(folder)) as new:
            for name, table in self.tables.items():
                write_csv(table, new / f"{name}.csv")
            (new / "report.html").write_text(self._page(), encoding="utf-8")
        return Path(folder)

    def _page(self) -> str:
        from testbed.report.page import render_template

        return render_template("findings.html", findings=self, figures=self.draw(), shown=_SHOWN_ROWS)

    def _repr_html_(self) -> str:
        from testbed.report.page import render_template

        return render_template("findings_brief.html", findings=self, shown=30)

    def __repr__(self) -> str:
        return "\n".join([self.title, *self.answer])
