"""Run a whole study, by the loop, the stepper or the central dispatcher."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from testbed.api.result import Result, as_result
from testbed.building.study import Study, prepare
from testbed.loop.loop import Progress, run_loop
from testbed.scenario import ScenarioLike, load_scenario


def run(
    scenario: ScenarioLike, overrides: Mapping[str, Any] | None = None, *, progress: Progress | None = None
) -> Result:
    """Run a study. Raises `InputError` for bad input.

    Parameters
    ----------
    scenario, overrides
        As for `load_scenario`.
    progress
        Called with a stage's name, the steps done and the steps in all.
    """
    return simulate(prepare(load_scenario(scenario, overrides)), progress or (lambda stage, done, total: None))


def simulate(study: Study, progress: Progress) -> Result:
    if any(table.external for table in study.scenario.microgrid):
        from testbed.cosimulation.stepper import run_stepwise

        return as_result(run_stepwise(study, progress))
    if study.scenario.dms.policy == "central":
        from testbed.central import run_central

        return as_result(run_central(study, progress))
    return as_result(run_loop(study, progress))
