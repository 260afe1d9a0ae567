"""The strategies of a plan. Each schedules its works, and is then proven by a full run of every year."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from testbed.scenario import Scenario
from testbed.scenario.plan import PlanTable
from testbed.scenario.schema import BY_NEED
from testbed.studies.plan.battery import Siting, best_siting
from testbed.studies.plan.costing import Costing, Course, Schedule, built_by
from testbed.studies.plan.paying import worth_building
from testbed.studies.plan.proof import Proof, summary_of
from testbed.studies.plan.runs import Runs
from testbed.studies.plan.survey import Survey, survey
from testbed.studies.plan.timing import scheduled, unmended
from testbed.studies.plan.years import scenarios_by_year, with_works
from testbed.studies.ranking import HOURS_A_YEAR
from testbed.studies.works.case import Case
from testbed.studies.works.catalogue import catalogue_of
from testbed.studies.works.offers import Offers
from testbed.studies.works.work import Works

REINFORCE, FLEXIBLE, BATTERY = "reinforce", "flexible", "battery"

_NOT_FLEXIBLE = ("none", "static", "central")
_PAYING_ROUNDS = 2  # ending one constraint's curtailment may show the next


class Planner:
    """Nothing but the years with no works is run until a strategy is asked for."""

    def __init__(self, scenario: Scenario, table: PlanTable, runs: Runs) -> None:
        self.scenario, self.table, self._runs = scenario, table, runs
        self.catalogue, self.years = catalogue_of(table, scenario.source), scenarios_by_year(scenario, table)
        # The floors, which the surveys need, are those of the flexible policy.
        flexibly = [with_works(year, frozenset(), {"dms.policy": self.policy}) for year in self.years]
        self.surveys: Sequence[Survey] = runs.map(survey, flexibly, "years with no works")
        last, band_pu = self.surveys[-1], (scenario.feeder.v_min_pu, scenario.feeder.v_max_pu)
        self._offers = Offers(last.free.feeder, self.catalogue, band_pu, last.source_varies)
        self.hours = len(last.free.demand) * last.step_hours
        discount = (1 + table.discount_rate) ** -np.arange(table.years, dtype=float)
        self.costing = Costing(discount, HOURS_A_YEAR / self.hours, table.curtailment_per_kwh)
        self._proofs: dict[tuple[int, Works, str], Proof] = {}
        self.flexible_courses: list[Course] = []

    @property
    def policy(self) -> Any:
        """The scenario's own, if it names one whose limits follow the headroom."""
        dms = self.scenario.dms
        return dms.policy if "policy" in dms.model_fields_set and dms.policy not in _NOT_FLEXIBLE else "active"

    @property
    def prices_curtailment(self) -> bool:
        return self.table.curtailment_per_kwh is not None or bool(self.surveys[-1].sites.cost.any())

    def strategies(self) -> dict[str, Course]:
        """Those that the scenario names; by default, all that have something to do and a price."""
        can_flex = len(self.surveys[-1].sites) > 0 and self.prices_curtailment
        has_price = {REINFORCE: True, FLEXIBLE: can_flex, BATTERY: self.table.prices_a_battery}
        wanted: Sequence[str] = self.table.strategies or [name for name, is_priced in has_price.items() if is_priced]
        return {name: getattr(self, name) for name in has_price if name in wanted}

    @cached_property
    def reinforce(self) -> Course:
        schedule, left = self._reinforcement
        return self._proven(REINFORCE, schedule, {"dms.policy": "none"}, left)

    @cached_property
    def flexible(self) -> Course:
        """Never dearer than the same limits with all the works of `reinforce`."""
        floors = [one.floor for one in self.surveys]
        courses = self.flexible_courses = self._with_paying_works(FLEXIBLE, floors, self.policy, {})
        best = courses[-1]
        schedule, left = self._reinforcement
        is_idle = not best.curtailment_cost
        if not is_idle and self.costing.of_works(schedule) < best.works_cost + best.curtailment_cost:
            built = self._proven(FLEXIBLE, schedule, best.keys, [label for label in left if label in best.unmended])
            return built if built.betters(best) else best
        return best

    @cached_property
    def battery(self) -> Course:
        """The flexible course, where a battery would have nothing to do."""
        flexible = self.flexible
        self._runs.progress(f"{BATTERY}: its place and size", 0, 1)
        if not (siting := best_siting(lean := self.flexible_courses[0], self.surveys, self._offers, self.table)):
            return flexible
        course = self._with_battery(siting)
        worse = [
            mine.violation_steps > its.violation_steps for mine, its in zip(course.proofs, lean.proofs, strict=True)
        ]
        if any(worse) and worse.index(True) < siting.until:  # it does not last as long as was estimated
            return self._with_battery(siting._replace(until=worse.index(True)))
        return course

    def _with_battery(self, siting: Siting) -> Course:
        floors = [
            one.floor.excusing(siting.excused) if siting.year <= year < siting.until else one.floor
            for year, one in enumerate(self.surveys)
        ]
        policy = self.policy if self.policy in BY_NEED else "active"
        return self._with_paying_works(BATTERY, floors, policy, {siting.work: siting.year})[-1]

    @cached_property
    def _reinforcement(self) -> tuple[Schedule, list[str]]:
        return self._scheduled(REINFORCE, [one.free for one in self.surveys], {})

    def _with_paying_works(self, name: str, floors: Sequence[Case], policy: Any, batteries: Schedule) -> list[Course]:
        """With only the works that the floors need; and then with more, for as long as that is cheaper."""

        def course_with(chosen: Schedule) -> Course:
            schedule, left = self._scheduled(name, floors, chosen)
            # A bound that no work mends would otherwise shut out every site behind it.
            keys = {"dms.policy": policy, "dms.existing_violations": "tolerate" if left else "hold"}
            return replace(self._proven(name, {**schedule, **batteries}, keys, left), by_choice=chosen)

        courses = [course_with({})]
        for _ in range(_PAYING_ROUNDS):
            self._runs.progress(f"{name}: works that might pay", 0, 1)
            if not (more := worth_building(courses[-1], self.surveys, self._offers)):
                break
            slots = {work.slot for work in more}
            kept = {work: year for work, year in courses[-1].by_choice.items() if work.slot not in slots}
            if not (course := course_with({**kept, **more})).betters(courses[-1]):
                break
            courses.append(course)
        return courses

    def _scheduled(self, name: str, cases: Sequence[Case], given: Schedule) -> tuple[Schedule, list[str]]:
        def report(year: int) -> None:
            self._runs.progress(f"{name}: searching for works", year, len(cases))

        schedule = scheduled(cases, self._offers, given, report)
        return schedule, unmended(cases, schedule)

    def _proven(self, name: str, schedule: Schedule, keys: Mapping[str, Any], left: Sequence[str]) -> Course:
        """A year that was run with the same works and keys is not run again."""
        wanted = [(year, built_by(schedule, year), repr(keys)) for year in range(len(self.years))]
        missing = [key for key in wanted if key not in self._proofs]
        scenarios = [with_works(self.years[year], works, keys) for year, works, _ in missing]
        for key, summary in zip(missing, self._runs.map(summary_of, scenarios, f"{name}: years run"), strict=True):
            self._proofs[key] = Proof.of(summary, self.surveys[key[0]].sites)
        return Course(schedule, keys, [self._proofs[key] for key in wanted], self.costing, left)
