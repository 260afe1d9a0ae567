"""The tables of a plan. docs/plan.md explains each column."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
import pandas as pd

from testbed.report.words import in_its_unit
from testbed.studies.plan.costing import Course, built_by
from testbed.studies.plan.strategies import FLEXIBLE, REINFORCE, Planner
from testbed.studies.works.work import Slot, Work, cost_of, in_order

NOTHING = "nothing"
CAPTIONS = {
    "strategies": "Costs are present values. Energies and steps are summed over the years.",
    "deferrals": "The works of reinforce, and what becomes of each under flexible limits.",
    "works": "Each is built at the start of its year, at the catalogue's price.",
    "assets": "With no works and no limits. The worst value is that of the last year in which it is out of limits.",
    "years": "Each row of a strategy is a full run.",
}
HEADINGS = {
    "assets": "If nothing is done",
    "years": "Year by year",
    "short_kwh": "Not delivered (kWh)",
    "standing": "Broken today",
    "reinforce_year": "Year under reinforce",
    "flexible_year": "Year under flexible",
    "deferred_years": "Deferred by (years)",
}
_RATING = "rating"
_IN_WORDS = {"v_min": "low voltage", "v_max": "high voltage", _RATING: "overload"}
_IN_ITS_UNIT = {"v_min": (-1, "pu"), "v_max": (1, "pu"), _RATING: (100, "%")}


def tables(planner: Planner, courses: Mapping[str, Course]) -> dict[str, pd.DataFrame]:
    years = _years(planner, courses)
    made = {"strategies": _strategies(courses, years)}
    if REINFORCE in courses and FLEXIBLE in courses:
        made["deferrals"] = _deferrals(courses[REINFORCE], courses[FLEXIBLE])
    return made | {"works": _works(courses), "assets": assets(planner), "years": years}


def on_page(made: Mapping[str, pd.DataFrame]) -> dict[str, pd.DataFrame]:
    """Whole money and energy, and words for what the files say in keys."""
    shown = {}
    for name, table in made.items():
        whole = [column for column in table if str(column).endswith(("cost", "kwh"))]
        shown[name] = table.round(dict.fromkeys(whole, 0)).astype(dict.fromkeys(whole, float))
    if "deferrals" in shown:
        table = shown["deferrals"]
        avoided, years = table.flexible_year.isna(), table.deferred_years.astype(str)
        flexible_year = table.flexible_year.astype(str).mask(avoided, "not needed")
        shown["deferrals"] = table.assign(
            flexible_year=flexible_year, deferred_years=years.mask(avoided, years + " or more")
        )
    table = shown["assets"]
    worst = [in_its_unit(value, unit) for value, unit in zip(table.worst, table.unit, strict=True)]
    shown["assets"] = table.assign(constraint=table.constraint.map(_IN_WORDS), worst=worst).drop(columns="unit")
    return shown


def asset_and_constraint(label: str) -> tuple[str, str]:
    """Such as "bus 18" and "v_min". The phases of a bus are one asset."""
    if label.startswith("bus ") and (side := label.rpartition(" ")[2]) in _IN_ITS_UNIT:
        return label.rpartition(" ")[0].partition(".")[0], side
    return label, _RATING


def assets(planner: Planner) -> pd.DataFrame:
    """In the order in which they go out of limits. Within a year: what is broken today, and then the worst first."""
    today = planner.surveys[0].today
    standing = set(map(asset_and_constraint, today.check().broken))
    first_year: dict[tuple[str, str], int] = {}
    worst: dict[tuple[str, str], float] = {}
    for year, case in [(1, today), *enumerate((one.free for one in planner.surveys), 1)]:
        check = case.check()
        for label, value in check.worst.value[check.broken].sort_values(kind="stable").items():
            key = asset_and_constraint(label)
            first_year.setdefault(key, year)
            worst[key] = value
    rows = []
    for key in sorted(worst, key=lambda key: (first_year[key], key not in standing, key[1], -worst[key])):
        asset, constraint = key
        factor, unit = _IN_ITS_UNIT[constraint]
        rows.append((asset, constraint, first_year[key], key in standing, factor * worst[key], unit))
    columns = ["asset", "constraint", "first_year", "standing", "worst", "unit"]
    return pd.DataFrame(rows, columns=columns).astype({"standing": bool}).set_index("asset")


def _strategies(courses: Mapping[str, Course], years: pd.DataFrame) -> pd.DataFrame:
    rows = {
        name: {
            "present_cost": course.present_cost,
            "works_cost": course.works_cost,
            "curtailed_kwh": years.curtailed_kwh[[name]].sum(),
            "violation_steps": course.violation_steps,
            "curtailment_cost": course.curtailment_cost,
            "loss_cost": course.loss_cost,
            "short_kwh": years.short_kwh[[name]].sum(),
            "works": len(course.schedule),
            "undiscounted_works_cost": float(cost_of(course.schedule)),
        }
        for name, course in courses.items()
    }
    return pd.DataFrame.from_dict(rows, "index").rename_axis("strategy")


def _works(courses: Mapping[str, Course]) -> pd.DataFrame:
    rows = [
        (name, year + 1, work.asset, work.change, work.cost, str(work.kind))
        for name, course in courses.items()
        for work, year in _by_year(course)
    ]
    return pd.DataFrame(rows, columns=["strategy", "year", "asset", "change", "cost", "kind"]).set_index("strategy")


def _by_year(course: Course) -> list[tuple[Work, int]]:
    return sorted(((work, course.schedule[work]) for work in in_order(course.schedule)), key=lambda pair: pair[1])


def _deferrals(reinforce: Course, flexible: Course) -> pd.DataFrame:
    """A work that flexible limits avoid for the whole plan is deferred by at least the years that are left."""
    years = len(reinforce.proofs)
    flexibly: dict[Slot, int] = {work.slot: year for work, year in flexible.schedule.items()}
    rows = []
    for work, year in _by_year(reinforce):
        flexible_year = flexibly.get(work.slot, np.nan)
        deferred_years = flexibly.get(work.slot, years) - year
        rows.append((work.asset, work.change, work.cost, year + 1, flexible_year + 1, deferred_years))
    columns = ["asset", "change", "cost", "reinforce_year", "flexible_year", "deferred_years"]
    return pd.DataFrame(rows, columns=columns).astype({"flexible_year": "Int64"}).set_index("asset")


def _years(planner: Planner, courses: Mapping[str, Course]) -> pd.DataFrame:
    """Energies and their costs are scaled to a year, and not discounted."""
    costing = planner.costing
    rows: list[tuple[object, ...]] = []
    for year, one in enumerate(planner.surveys):
        check = one.free.check()
        loss_kwh = costing.periods_a_year * one.step_hours * np.nan_to_num(check.loss_kw)
        loss_cost = 0.0 if one.loss_per_kwh is None else float(loss_kwh @ one.loss_per_kwh)
        steps = check.violation_steps + len(check.unsolved)
        rows.append((NOTHING, year + 1, steps, 0.0, 0.0, 0.0, 0.0, loss_kwh.sum(), loss_cost))
    for name, course in courses.items():
        for year, proof in enumerate(course.proofs):
            spent = cost_of(built_by(course.schedule, year) - built_by(course.schedule, year - 1))
            held_back = proof.curtailed_kwh, proof.short_kwh, costing.curtailment_cost(proof)
            a_year = costing.periods_a_year * np.array([*held_back, proof.loss_kwh, proof.loss_cost])
            rows.append((name, year + 1, proof.violation_steps, float(spent), *a_year))
    costs = ["works_cost", "curtailed_kwh", "short_kwh", "curtailment_cost", "loss_kwh", "loss_cost"]
    return pd.DataFrame(rows, columns=["strategy", "year", "violation_steps", *costs]).set_index("strategy")
