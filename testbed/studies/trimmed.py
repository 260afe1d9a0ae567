"""Findings whose page leaves out some columns that their files keep."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

from testbed.report.headings import Readable
from testbed.studies.findings import Findings


@dataclass(frozen=True, repr=False, eq=False)
class TrimmedFindings(Findings):
    """`unshown` are columns of the first table."""

    unshown: Sequence[str] = ()

    def _readable(self) -> dict[str, Readable]:
        shown = {**self.tables, next(iter(self.tables)): self.table.drop(columns=list(self.unshown))}
        return Findings._readable(replace(self, tables=shown))
