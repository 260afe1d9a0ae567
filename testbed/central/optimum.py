"""One horizon's best schedule: relax, check against the power flow, and refine if need be."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from microgrids.planning.program import SolverError
from testbed.central.limits import ceilings
from testbed.central.network import Relaxation
from testbed.central.problem import Problem, Schedule
from testbed.central.refinement import MOST_ITERATIONS, holds, refine
from testbed.central.relaxation import relax


@dataclass(frozen=True)
class Optimum:
    """`iterations` counts the refinement's programmes: none where the relaxation is exact."""

    schedule: Schedule
    iterations: int = 0
    lower_bound: float | None = None
    eigenvalue_ratio: float | None = None
    notes: list[str] = field(default_factory=list)
    settings: np.ndarray | None = None  # of the feeder's devices, after the first step


def optimise(problem: Problem, relaxation: Relaxation | None, start_kw: np.ndarray) -> Optimum:
    """With no `relaxation`, or no answer from it, the search starts at the exchange `start_kw`."""
    limits, notes, relaxed = ceilings(problem), [], None
    if relaxation:
        try:
            relaxed = relax(problem, limits, relaxation)
        except SolverError as error:
            notes.append(f"the relaxation gave no lower bound, because {error}")
    if relaxed:
        if not relaxed.accurate:
            notes.append("Clarabel solved the relaxation to reduced accuracy")
        if holds(problem, limits, relaxed.schedule):
            return Optimum(relaxed.schedule, 0, problem.cost(relaxed.schedule), relaxed.eigenvalue_ratio, notes)
        start_kw = problem.grid_kw(relaxed.schedule.x)

    schedule, settings, iterations, settled, rounded, within = refine(problem, limits, start_kw)
    if not settled:
        notes.append(f"the schedule had not settled after {MOST_ITERATIONS} iterations")
    if rounded:
        notes.append("on-or-off choices were fixed along the way, so a cheaper schedule may exist")
    if not within:
        notes.append("no schedule was found that meets every limit; this one passes them by as little as it can")
    bound = None
    if relaxed and within:
        bound = problem.cost(schedule) - (problem.merit(schedule) - problem.merit(relaxed.schedule))
    return Optimum(schedule, iterations, bound, relaxed.eigenvalue_ratio if relaxed else None, notes, settings[0])
