"""A plan in plain words."""

from __future__ import annotations

import math
from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping

import pandas as pd

from testbed.errors import listed
from testbed.report.names import capital
from testbed.report.verdict import cut_off_in_words
from testbed.report.words import amount, counted, joined
from testbed.results.data import ResultData, cuts_off_load
from testbed.studies.plan.costing import Course
from testbed.studies.plan.strategies import BATTERY, FLEXIBLE, REINFORCE, Planner
from testbed.studies.plan.tables import asset_and_constraint
from testbed.studies.ranking import HOURS_A_YEAR, NEARLY_A_YEAR
from testbed.studies.works.work import Kind

_NAMED = 4
_SAME_COST = 0.005  # of the dearer
_VERBS = {REINFORCE: "reinforcing", FLEXIBLE: "flexible limits", BATTERY: "flexible limits with a battery"}
_NOUNS = {
    Kind.TAP: "tap change",
    Kind.SET_POINT: "new set point",
    Kind.CAPACITOR: "capacitor setting",
    Kind.SOURCE: "change of the source's voltage",
    Kind.TRANSFORMER: "transformer",
    Kind.CONDUCTOR: "new conductor",
    Kind.CIRCUIT: "parallel circuit",
    Kind.REGULATOR: "regulator",
}
_TROUBLES = {"v_min": "low voltage at {}", "v_max": "high voltage at {}", "rating": "the overload of {}"}


class Answer:
    """`network` is any result on the feeder as it is today."""

    def __init__(
        self, planner: Planner, courses: Mapping[str, Course], tables: Mapping[str, pd.DataFrame], network: ResultData
    ) -> None:
        self._planner, self._courses, self._tables, self._network = planner, courses, tables, network
        self._period = "the year" if planner.table.years == 1 else f"{planner.table.years} years"
        self._is_healthy = not any(course.schedule or course.violation_steps for course in courses.values())
        self._is_healthy &= not tables["years"].violation_steps.any()

    def lead(self) -> list[str]:
        """What stands above the picture."""
        if self._is_healthy:
            return [f"Nothing need be built: the feeder stays within its limits for {self._period}.", *self._warnings()]
        return [self._verdict(), *self._failures(), *self._deferrals(), *self._flip(), *self._warnings()]

    def rest(self) -> list[str]:
        strategies = [] if self._is_healthy else [self._doing_nothing(), *map(self._strategy, self._courses)]
        return [*strategies, *self._assumptions()]

    def _verdict(self) -> str:
        """A strategy that leaves more out of limits is not cheaper, but does less."""
        courses = {name: one for name, one in self._courses.items() if name != BATTERY or self._has_battery}
        courses = courses or dict(self._courses)
        least_steps = min(course.violation_steps for course in courses.values())
        sound = {name: one for name, one in courses.items() if not one.violation_steps}
        ranked = sorted(sound or courses, key=lambda name: courses[name].present_cost)
        best, cost = ranked[0], courses[ranked[0]].present_cost
        if least_steps:
            costs = joined([f"{self._money(courses[name].present_cost)} for {_VERBS[name]}" for name in ranked])
            return f"No strategy keeps the feeder within its limits. Doing what can be done costs {costs}."
        words = f"a present cost of {self._money(cost)} over {self._period}"
        if self._planner.table.years == 1:
            words = f"a cost of {self._money(cost)}"
        if len(ranked) == 1:
            only = "Only " * (len(courses) > 1) + f"{_VERBS[best]} can keep the feeder within its limits"
            return f"{capital(only)}, at {words}."
        others = joined([f"{self._money(courses[name].present_cost)} for {_VERBS[name]}" for name in ranked[1:]])
        if {*ranked[:2]} == {REINFORCE, FLEXIBLE} and courses[REINFORCE].schedule == courses[FLEXIBLE].schedule:
            return f"Build: flexible limits need the same works as reinforcing, at {words}."
        if courses[ranked[1]].present_cost * (1 - _SAME_COST) <= cost:
            return f"There is little to choose: {words} for {_VERBS[best]}, against {others}."
        advice = {REINFORCE: "Build", FLEXIBLE: "Flex", BATTERY: "Flex, with a battery"}[best]
        return f"{advice}: the cheapest is {_VERBS[best]}, at {words}, against {others}."

    def _failures(self) -> Iterator[str]:
        """Strategies that fail alike share their sentence."""
        names_by_failure = defaultdict(list)
        for name, course in self._courses.items():
            if course.violation_steps and (name != BATTERY or self._has_battery):
                first = next(year for year, proof in enumerate(course.proofs, 1) if proof.violation_steps)
                steps = counted(course.violation_steps, "step")
                why = _unmended(course) or f"Run {name}.toml to see where and why."
                names_by_failure[f"{steps} out of limits or unsolved, from year {first}. {why}"].append(name)
        for failure, names in names_by_failure.items():
            yield f"{capital(joined(names))} {'each leave' if len(names) > 1 else 'leaves'} {failure}"

    def _deferrals(self) -> Iterator[str]:
        if (table := self._tables.get("deferrals")) is None or table.empty:
            return
        avoided = table.flexible_year.isna()
        if avoided.all():
            works = f"all {len(table):,} works" if len(table) > 1 else "the one work"
            yield f"Flexible limits put off {works} that reinforcing needs, beyond the end of the plan."
            return
        later = table.deferred_years[~avoided & (table.deferred_years > 0)]
        parts = [f"put {avoided.sum():,} off beyond the plan"] if avoided.any() else []
        if len(later):
            least = "" if later.min() == later.max() else f"{later.min()} to "
            parts.append(f"defer {len(later):,} by {least}{counted(later.max(), 'year')}")
        works = f"{len(table):,} works" if len(table) > 1 else "one work"
        yield f"Of the {works} that reinforcing needs, flexible limits {joined(parts) or 'defer none'}."

    def _flip(self) -> Iterator[str]:
        """Each flexible course's cost is a line in the value of a kWh. Reinforcing wins once it is below them all."""
        if not {REINFORCE, FLEXIBLE} <= self._courses.keys():
            return
        built = self._courses[REINFORCE]
        if built.violation_steps or self._courses[FLEXIBLE].violation_steps:
            return
        flips = [
            (built.works_cost + built.loss_cost - course.works_cost - course.loss_cost) / more_kwh
            for course in self._planner.flexible_courses
            if (more_kwh := course.discounted_kwh - built.discounted_kwh) > 0
        ]
        if flips and max(flips) > 0:
            lean = self._planner.flexible_courses[0]
            now = lean.curtailment_cost / lean.discounted_kwh
            yield (
                f"The choice flips where curtailed energy is worth {self._money(max(flips))} a kWh: above that, "
                f"building is cheaper. Here it counts at {self._money(now)}."
            )

    def _warnings(self) -> Iterator[str]:
        hours, summary, branches = self._planner.hours, self._network.summary, self._network.branches
        if hours / HOURS_A_YEAR < NEARLY_A_YEAR:
            period = f"{amount(hours / 24)} days" if hours >= 48 else f"{amount(hours)} h"
            yield f"The scenario covers {period}, which is scaled to each whole year. Decide on a run of 365 days."
        if cuts_off_load(summary):
            yield f"{cut_off_in_words(summary)}. This plan holds only while it stays cut off."
        if unrated := int((branches.loading_max_pct.isna() & branches.kind.isin(["line", "transformer"])).sum()):
            yield f"No overload can be found on the {counted(unrated, 'branch', 'branches')} with no rating."

    def _doing_nothing(self) -> str:
        table = self._tables["assets"]
        standing, later = table[table.standing], table[~table.standing]
        parts = [f"Today {_assets(standing)} out of limits already."] if len(standing) else []
        if len(later):
            first = _TROUBLES[later.constraint.iloc[0]].format(later.index[0])
            parts.append(
                f"If nothing is done, {_assets(later, 'more ' * bool(len(standing)))} out of limits by year "
                f"{later.first_year.max()}. The first is {first}, in year {later.first_year.iloc[0]}."
            )
        return " ".join(parts) or "If nothing is done, the feeder has no power flow at times."

    def _strategy(self, name: str) -> str:
        course, row = self._courses[name], self._tables["strategies"].loc[name]
        if name == BATTERY and not self._has_battery:
            return "Battery: the search found no constraint for one to relieve, so this is the same as flexible limits."
        kinds = Counter(work.kind for work in course.schedule)
        works = [counted(kinds[kind], noun) for kind, noun in _NOUNS.items() if kinds[kind]]
        works += [
            f"{work.change} at {work.asset}, in year {year + 1}"
            for work, year in course.schedule.items()
            if work.kind == Kind.BATTERY
        ]
        price = f"for {self._money(row.undiscounted_works_cost)}"
        if not math.isclose(row.undiscounted_works_cost, row.works_cost):
            price += " before discounting"
        words = f"{capital(name)}: {joined(works)}, {price}." if works else f"{capital(name)}: no works."
        if row.curtailed_kwh:
            words += f" {amount(row.curtailed_kwh)} kWh are curtailed in all."
        if row.short_kwh:
            words += f" Cars and loads go without {amount(row.short_kwh)} kWh."
        return words

    def _assumptions(self) -> Iterator[str]:
        planner, table = self._planner, self._planner.table
        works = {work for course in self._courses.values() for work in course.schedule}
        if guessed := len({work.asset for work in works if work.is_assumed}):
            yield (
                f"The plan moves the tap of {counted(guessed, 'transformer')} whose range is OpenDSS's default, and "
                "takes its steps to be 2.5%. Check that they have such taps, or leave out plan.setting_cost."
            )
        is_on_lines = any(work.kind in (Kind.CONDUCTOR, Kind.CIRCUIT) for work in works)
        if is_on_lines and not self._network.summary["has_lengths"]:
            yield "The feeder's lines have no real lengths, so the costs of works on lines are not real either."
        unpriced = list(planner.catalogue.left_out())
        if not (table.prices_a_battery or table.strategies):
            unpriced.append("a battery (plan.battery_cost_per_kwh)")
        elif self._has_battery and None in (table.battery_cost_per_kw, table.battery_cost_per_kwh):
            unpriced.append(f"a battery's {'power' if table.battery_cost_per_kw is None else 'energy'}")
        if len(planner.surveys[-1].sites) and not planner.prices_curtailment:
            unpriced.append("curtailment (plan.curtailment_per_kwh, or a tariff)")
        if planner.surveys[0].loss_per_kwh is None:
            unpriced.append("losses (feeder.loss_price_per_kwh)")
        if unpriced:
            yield f"Left out for lack of a price: {'; '.join(unpriced)}."
        if works:
            yield "The works come from a search, and cheaper ones may exist. Each year was then run in full."
        if table.years > 1:
            rate = f"discounted at {100 * table.discount_rate:g}% a year" if table.discount_rate else "not discounted"
            yield f"Costs are {rate}, and nothing after year {table.years} counts."

    @property
    def _has_battery(self) -> bool:
        return BATTERY in self._courses and any(work.kind == Kind.BATTERY for work in self._courses[BATTERY].schedule)

    def _money(self, value: float) -> str:
        return f"{amount(value)} {self._planner.scenario.currency or ''}".rstrip()


def _unmended(course: Course) -> str:
    """A sentence, if its works leave any constraint broken."""
    assets = dict.fromkeys(map(asset_and_constraint, course.unmended))
    if not (troubles := [_TROUBLES[constraint].format(asset) for asset, constraint in assets]):
        return ""
    in_all = f" ({len(troubles):,} in all)" if len(troubles) > _NAMED else ""
    return f"The search found nothing in the catalogue to mend {listed(troubles, _NAMED)}{in_all}."


def _assets(table: pd.DataFrame, more: str = "") -> str:
    """Such as "3 buses and 1 branch are"."""
    branches = table.index[table.constraint == "rating"].nunique()
    buses = table.index[table.constraint != "rating"].nunique()
    parts = [counted(buses, f"{more}bus", f"{more}buses")] * bool(buses)
    parts += [counted(branches, f"{more}branch", f"{more}branches")] * bool(branches)
    return f"{joined(parts)} {'is' if buses + branches == 1 else 'are'}"
