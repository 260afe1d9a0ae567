"""The cheapest plan for one horizon."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import lru_cache
from threading import get_ident
from typing import Literal, get_args

import numpy as np

from microgrids.assets.vehicle import visits_are_apart
from microgrids.planning.compact import Compact, plan_from
from microgrids.planning.formulation import Formulation, Part
from microgrids.planning.horizon import Horizon, Plan
from microgrids.planning.program import Matrices, SolverError
from microgrids.solvers.compiled import CompiledSolvers, can_take
from microgrids.solvers.dynamic_programming import near_optimum
from microgrids.solvers.evolution import evolve
from microgrids.solvers.mixed_integer import solve_mixed
from microgrids.solvers.qp_solvers import QP_SOLVERS, Form, solve_qp

Solver = Literal["auto", "piqp", "quadprog", "evolution"]

_SOLVERS = get_args(Solver)
_MOST_KEPT_STEPS = 1000


def dispatch(
    horizon: Horizon, solver: Solver = "auto", parts: Sequence[Part] = (), form: Form | None = None, seed: int = 0
) -> Plan:
    """Minimise the horizon's cost inside its limits (Paul et al., eqs. 5-11 and 35).

    Limits that cannot be met are exceeded by as little energy as possible. The battery never charges
    and discharges at once.

    Parameters
    ----------
    solver
        "auto" takes a compiled solver where one is exact, and else PIQP. "piqp" and "quadprog" force
        those. Where the problem is not convex, HiGHS first picks what runs at each step. If one QP
        solver fails the other takes over, and the plan's `note` says so. "evolution" searches from
        `seed`, and reports in the column `solver_gap` how much dearer its plan is than the optimum.
    parts
        Rules and aims to add. One with a method ``review(horizon, plan)`` may annotate the plan.
    form
        "full" keeps stored energy and exchange as variables; "reduced" eliminates them (Yoon et al.,
        eqs. 27-29). By default each solver takes the form that suits it.
    """
    if solver not in _SOLVERS:
        raise ValueError(f"solver {solver!r} is unknown; use one of {', '.join(_SOLVERS)}")
    is_plain = not parts and can_take(horizon.battery, horizon.generator)
    is_plain = is_plain and all(visits_are_apart(vehicle, len(horizon)) for vehicle in horizon.vehicles)
    if is_plain and solver == "auto" and form is None:
        set_points = _solvers_for(horizon).solve(Compact.of(horizon), len(horizon))
        if set_points is not None:
            return plan_from(set_points)
    is_chain = is_plain and not (horizon.vehicles or horizon.generator.power_kw or horizon.tariff.demand_per_kw)
    formulation = Formulation(horizon, parts)
    problem = formulation.program.matrices()

    def guess() -> np.ndarray:
        return formulation.directions(near_optimum(horizon, formulation.rank.price_per_kwh), len(problem.linear))

    plan = formulation.plan(
        *_solve(problem, solver if solver in QP_SOLVERS else "piqp", form, guess if is_chain else None)
    )
    if solver == "evolution":
        found = formulation.plan(evolve(formulation, problem, seed), plan.note)
        plan = replace(found, columns={"solver_gap": horizon.cost(found) - horizon.cost(plan)})
    elif is_chain:
        plan = formulation.charged_early(plan)
    for part in parts:
        plan = part.review(horizon, plan) if hasattr(part, "review") else plan
    return plan


def _solvers_for(horizon: Horizon) -> CompiledSolvers:
    """Finding memory takes as long as a short solve, so each thread keeps its own for the next one."""
    steps = len(horizon)
    return CompiledSolvers(steps) if steps > _MOST_KEPT_STEPS else _kept(steps, len(horizon.vehicles), get_ident())


@lru_cache(maxsize=8)
def _kept(steps: int, cars: int, thread: int) -> CompiledSolvers:
    return CompiledSolvers(steps)


def _solve(
    problem: Matrices, solver: str, form: Form | None, guess: Callable[[], np.ndarray] | None
) -> tuple[np.ndarray, str]:
    """The minimiser, and a note on anything that went other than asked."""
    notes = set()

    def solve_convex(convex: Matrices) -> np.ndarray:
        try:
            return solve_qp(convex, solver, form)
        except SolverError as failure:
            other = next(name for name in QP_SOLVERS if name != solver)
            x = solve_qp(convex, other, None)
            notes.add(f"{failure}; {other} solved it")
            return x

    x, proven = solve_mixed(problem, solve_convex, guess)
    if not proven:
        notes.add("the problem is not convex, and the plan found is not proven to be the very cheapest")
    return x, "; ".join(sorted(notes))
