"""Clarabel, through cvxpy."""

from __future__ import annotations

import warnings

import cvxpy as cp

from microgrids.planning.program import SolverError


class InfeasibleError(SolverError):
    """The constraints cannot all be met."""


def minimise(cost: cp.Expression, constraints: list[cp.Constraint]) -> bool:
    """Leave the minimiser in the variables, and return whether it has the solver's full accuracy."""
    problem = cp.Problem(cp.Minimize(cost), [constraint for constraint in constraints if constraint.size])
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Solution may be inaccurate")  # the caller is told
            problem.solve(cp.CLARABEL, canon_backend=cp.SCIPY_CANON_BACKEND, direct_solve_method="qdldl")
    except cp.SolverError as error:
        raise SolverError("Clarabel made no progress") from error
    if problem.status in (cp.INFEASIBLE, cp.INFEASIBLE_INACCURATE):
        raise InfeasibleError("no schedule meets every limit")
    if problem.status not in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE):
        raise SolverError(f"Clarabel ended as {problem.status}")
    return bool(problem.status == cp.OPTIMAL)
