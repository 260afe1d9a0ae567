"""Build or flex: the study."""

from __future__ import annotations

from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from testbed.building.study import prepare
from testbed.errors import InputError
from testbed.loop.loop import Loop
from testbed.progress import Progress, silent
from testbed.results.data import ResultData
from testbed.scenario import Scenario, ScenarioLike, load_scenario
from testbed.studies.findings import Findings
from testbed.studies.parallel import Pool
from testbed.studies.plan import tables
from testbed.studies.plan.answer import Answer
from testbed.studies.plan.costing import Course
from testbed.studies.plan.files import write_scenario
from testbed.studies.plan.runs import Runs
from testbed.studies.plan.strategies import Planner
from testbed.studies.plan.years import with_works

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def plan(
    scenario: ScenarioLike,
    overrides: Mapping[str, Any] | None = None,
    *,
    jobs: int | None = None,
    scheduler: Any = None,
    progress: Progress | None = None,
) -> Findings:
    """What must be built, and when, as load grows and customers buy equipment; and whether flexible limits put it off.

    The scenario is year 1, and its `[plan]` table gives the later years and the prices. Bad input raises `InputError`.

    Parameters
    ----------
    scenario, overrides
        As for `load_scenario`.
    jobs, scheduler, progress
        As for `sweep`. By default the years spread over the cores if they are slow.
    """
    base = load_scenario(scenario, overrides)
    if base.plan is None:
        remedy = "add one with the years and the prices of works, as in the example build-or-flex"
        raise InputError(f"has no [plan] table; {remedy}", source=base.source)
    with Pool(jobs, scheduler, progress) as pool:
        planner = Planner(base, base.plan, Runs(pool, base, sends_files=scheduler is not None))
        courses = planner.strategies()
    (progress or silent)("report", 0, 1)
    made, network = tables.tables(planner, courses), _first_step(planner.years[0])
    answer = Answer(planner, courses, made, network)
    last_years = {
        name: with_works(planner.years[-1], frozenset(course.schedule), {**course.keys, "name": _title(base, name)})
        for name, course in courses.items()
    }
    return Findings(
        f"Plan: {base.name}",
        [*(lead := answer.lead()), *answer.rest()],
        made,
        tables.CAPTIONS,
        partial(_figures, courses, made, network),
        base.currency or "",
        tables.HEADINGS,
        tables.on_page(made),
        lead_lines=len(lead),
        attach=partial(_write_scenarios, last_years),
    )


def _title(scenario: Scenario, strategy: str) -> str:
    assert scenario.plan is not None
    return f"{scenario.name}: year {scenario.plan.years}, {strategy}"


def _first_step(scenario: Scenario) -> ResultData:
    """Of the feeder with no sites: enough to name its buses and to draw it."""
    loop = Loop(prepare(load_scenario(scenario, {"sites": None, "microgrid": [], "dms.policy": "none"})))
    loop.advance(1)
    return loop.result(silent)


def _write_scenarios(scenarios: Mapping[str, Scenario], folder: Path) -> None:
    for name, scenario in scenarios.items():
        write_scenario(scenario, folder / f"{name}.toml")


def _figures(courses: Mapping[str, Course], made: Mapping[str, pd.DataFrame], network: ResultData) -> dict[str, Figure]:
    from testbed.studies.plan.figures import figures

    return figures(courses, made, network)
