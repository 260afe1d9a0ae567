"""Run a whole study, by the loop, the stepper or the central dispatcher."""

from __future__ import annotations

import time
import warnings
from collections.abc import Mapping
from typing import Any

from testbed.api.memory import advising_on_memory, check_memory
from testbed.api.result import Result, as_result
from testbed.building.study import Study, prepare
from testbed.loop.loop import run_loop
from testbed.progress import Progress, silent
from testbed.scenario import ScenarioLike, load_scenario

_FLOWS_FOR_LIMITS = 60  # roughly, for each step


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
    with advising_on_memory():
        return simulate(prepare(load_scenario(scenario, overrides)), progress or silent)


def slow_engine_warning(study: Study) -> str:
    """What sends every power flow to `runpp`, and the likely cost in time; "" if nothing does."""
    if not (reasons := study.feeder.needs_pandapower):
        return ""
    started = time.perf_counter()
    study.feeder.solve(study.demand[:1])
    policy = study.scenario.dms.policy
    flows = study.clock.steps * (_FLOWS_FOR_LIMITS if study.sites and policy not in ("none", "independent") else 3)
    minutes = flows * (time.perf_counter() - started) / 60
    return (
        f"The feeder has {', '.join(reasons)}, so pandapower solves every power flow. "
        f"Expect the run to take {f'about {minutes:,.0f} minutes' if minutes > 1.5 else 'a minute or less'}."
    )


def simulate(study: Study, progress: Progress) -> Result:
    check_memory(study)
    if warning := slow_engine_warning(study):
        warnings.warn(warning, stacklevel=3)
    if any(table.external for table in study.scenario.microgrid):
        from testbed.cosimulation.stepper import run_stepwise

        return as_result(run_stepwise(study, progress))
    if study.scenario.dms.policy == "central":
        from testbed.central import run_central

        return as_result(run_central(study, progress))
    return as_result(run_loop(study, progress))
