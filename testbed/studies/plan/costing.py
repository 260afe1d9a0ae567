"""Present costs. Year 1 is not discounted, and a scenario that is not a year long is scaled to one."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from testbed.studies.plan.proof import Proof
from testbed.studies.works.work import Work, Works, in_order

Schedule = Mapping[Work, int]  # each work's year, from 0


def built_by(schedule: Schedule, year: int) -> Works:
    return frozenset(work for work, due in schedule.items() if due <= year)


@dataclass(frozen=True)
class Costing:
    """`periods_a_year` is how many times the scenario's own length goes into a year."""

    discount: np.ndarray
    periods_a_year: float
    curtailment_per_kwh: float | None

    def of_works(self, schedule: Schedule) -> float:
        return float(sum(work.cost * self.discount[schedule[work]] for work in in_order(schedule)))

    def by_year(self, amounts: Sequence[float]) -> np.ndarray:
        """The present value of each year's amount, which is that of the scenario's own length."""
        return self.discount * self.periods_a_year * np.array(amounts, float)

    def curtailment_cost(self, proof: Proof) -> float:
        if self.curtailment_per_kwh is None:
            return proof.lost_income
        return self.curtailment_per_kwh * (proof.curtailed_kwh + proof.short_kwh)


@dataclass(frozen=True)
class Course:
    """One way through the years, with each year run in full.

    Attributes
    ----------
    keys
        The dotted keys that set its policy.
    by_choice
        Those of its works that no bound requires.
    unmended
        The constraints that its works leave broken in some year.
    """

    schedule: Schedule
    keys: Mapping[str, Any]
    proofs: Sequence[Proof]
    costing: Costing
    unmended: Sequence[str]
    by_choice: Schedule = field(default_factory=dict)

    @cached_property
    def works_cost(self) -> float:
        return self.costing.of_works(self.schedule)

    @cached_property
    def curtailment_cost(self) -> float:
        return float(self.costing.by_year([self.costing.curtailment_cost(proof) for proof in self.proofs]).sum())

    @cached_property
    def loss_cost(self) -> float:
        return float(self.costing.by_year([proof.loss_cost for proof in self.proofs]).sum())

    @property
    def present_cost(self) -> float:
        return self.works_cost + self.curtailment_cost + self.loss_cost

    @property
    def discounted_kwh(self) -> float:
        """What its present cost rises by, for each unit of money that a kWh held back is worth."""
        return float(self.costing.by_year([proof.curtailed_kwh + proof.short_kwh for proof in self.proofs]).sum())

    @property
    def violation_steps(self) -> int:
        return sum(proof.violation_steps for proof in self.proofs)

    def betters(self, other: Course) -> bool:
        return self.present_cost < other.present_cost and self.violation_steps <= other.violation_steps
