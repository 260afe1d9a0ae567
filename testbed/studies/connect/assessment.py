"""Everything that the study of a request has found, before it is put into tables and words."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from testbed.loop.link import FALLBACK
from testbed.loop.totals import ISLANDED
from testbed.results.data import Summary
from testbed.studies.connect.outcome import Outcome
from testbed.studies.connect.remedies import Terms
from testbed.studies.connect.request import Remedy, Request

FIRM, FLEXIBLE = "firm", "flexible"


@dataclass(frozen=True)
class Option:
    remedy: Remedy
    outcome: Outcome


@dataclass(frozen=True)
class Assessment:
    """`options` are the firm one, the flexible one, and then the remedies. `without` is the run without the site."""

    request: Request
    terms: Terms
    options: Sequence[Option]
    without: Summary
    worse_without: np.ndarray
    useless: Sequence[str]
    refused: Mapping[str, str]

    @property
    def firm(self) -> Outcome:
        return self.options[0].outcome

    def firm_capacity(self, direction: str) -> tuple[float, str]:
        """The limit on "export" or "import" that is safe in every step, and what sets it."""
        limit, steps = "p_min" if direction == "export" else "p_max", self.firm.steps
        issued = steps[~steps[f"{limit}_binding"].isin([FALLBACK, ISLANDED])]
        if issued.empty:
            return 0.0, str(steps[f"{limit}_binding"].iloc[0])
        limit_kw, constraint = issued[[f"{limit}_kw", f"{limit}_binding"]].iloc[0]
        return (np.inf, "") if np.isnan(limit_kw) else (abs(float(limit_kw)), constraint)

    def new_violation_steps(self, outcome: Outcome) -> int:
        """The steps that are worse than today, or unsolved, and are not so without the site."""
        return int((outcome.worse_than_today & ~self.worse_without).sum())
