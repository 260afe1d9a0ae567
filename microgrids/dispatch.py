"""The cheapest plan for one horizon."""

from __future__ import annotations

from typing import Literal

import numpy as np

from microgrids import chain
from microgrids.formulation import Formulation
from microgrids.horizon import Horizon, Plan
from microgrids.mixed_integer import solve_mixed
from microgrids.program import Matrices, SolverError
from microgrids.qp_solvers import QP_SOLVERS, solve_qp

Solver = Literal["auto", "piqp", "quadprog"]

_MOST_POINTS = 10_000_000


def dispatch(horizon: Horizon, solver: Solver = "auto") -> Plan:
    """Minimise the horizon's cost inside its limits (Paul et al., eqs. 5-11 and 35).

    Limits that cannot be met are exceeded by as little energy as possible. The battery never charges
    and discharges at once.

    Parameters
    ----------
    solver
        "auto" takes the chain solver where it is exact, and else PIQP. "piqp" and "quadprog" force
        those. Where the problem is not convex, HiGHS first picks each step's direction. If one QP
        solver fails the other takes over, and the plan's `note` says so.
    """
    if solver != "auto" and solver not in QP_SOLVERS:
        raise ValueError(f"solver {solver!r} is unknown; use auto, {', '.join(QP_SOLVERS)}")
    if solver == "auto" and (plan := _by_chain(horizon)):
        return plan
    formulation = Formulation(horizon)
    return formulation.plan(*solve_program(formulation.program.matrices(), "piqp" if solver == "auto" else solver))


def solve_program(problem: Matrices, solver: str) -> tuple[np.ndarray, str]:
    """The minimiser, and a note on anything that went other than asked."""
    notes = set()

    def solve_convex(convex: Matrices) -> np.ndarray:
        try:
            return solve_qp(convex, solver)
        except SolverError as failure:
            other = next(name for name in QP_SOLVERS if name != solver)
            notes.add(f"{failure}; {other} solved it")
            return solve_qp(convex, other)

    x, proven = solve_mixed(problem, solve_convex)
    if not proven:
        notes.add("the mixed-integer search stopped before it proved its plan the cheapest")
    return x, "; ".join(sorted(notes))


def _by_chain(horizon: Horizon) -> Plan | None:
    steps, points_per_step = len(horizon), 128
    battery_kw, curtailed_kw = np.empty(steps), np.empty(steps)
    problem = horizon.table, horizon.battery.store, horizon.stored_kwh, float(horizon.step_hours)
    while steps * points_per_step < _MOST_POINTS:
        status = chain.solve_chain(*problem, chain.workspace(steps, points_per_step), battery_kw, curtailed_kw)
        if status != chain.OUT_OF_SPACE:
            return Plan(battery_kw, curtailed_kw) if status == chain.SOLVED else None
        points_per_step *= 4
    return None
