"""One small adapter for each convex QP solver. They ignore `Matrices.exclusive`, and check their answers."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp

from microgrids.program import Matrices, SolverError

_PINNED = 1e-8  # bounds closer than this stall an interior-point method
_FEASIBLE = 1e-6
_RIDGE, _RIDGE_PASSES = 3e-8, 12


def solve_qp(problem: Matrices, solver: str) -> np.ndarray:
    """The minimiser, by the solver of that name. Raises `SolverError`."""
    x = problem.lower.copy()
    free = problem.upper - problem.lower > _PINNED
    if free.any():
        x[free] = QP_SOLVERS[solver](problem.restricted(free))
    if not problem.residual(x) < _FEASIBLE:
        raise SolverError(f"{solver} returned a point outside the constraints")
    return np.clip(x, problem.lower, problem.upper)


def _piqp(problem: Matrices) -> np.ndarray:
    import piqp

    equal = problem.row_lower == problem.row_upper
    solver = piqp.SparseSolver()
    solver.setup(
        sp.diags(2 * problem.quadratic, format="csc"),
        problem.linear,
        sp.csc_matrix(problem.rows[equal]),
        problem.row_lower[equal],
        sp.csc_matrix(problem.rows[~equal]),
        problem.row_lower[~equal],
        problem.row_upper[~equal],
        problem.lower,
        problem.upper,
    )
    # The tight tolerance resolves the tie-break; the loose one still resolves the cost.
    for tolerance in (1e-12, 1e-9):
        settings = solver.settings
        settings.eps_abs = settings.eps_duality_gap_abs = tolerance
        settings.eps_rel = settings.eps_duality_gap_rel = tolerance / 10
        status = solver.solve()
        if status == piqp.PIQP_SOLVED:
            return np.array(solver.result.x)
    raise SolverError(f"piqp ended with {status.name}")


def _quadprog(problem: Matrices) -> np.ndarray:
    """quadprog is dense and needs strict convexity.

    The equalities are eliminated. Variables with no curvature get a little, centred on the last
    answer, so that repeating the solve removes its effect (the proximal-point method).
    """
    import quadprog
    from scipy.linalg import null_space

    rows = problem.rows.toarray()
    equal = problem.row_lower == problem.row_upper
    x = origin = np.linalg.lstsq(rows[equal], problem.row_lower[equal])[0]
    basis = null_space(rows[equal])
    if not basis.shape[1]:
        return origin
    sides = np.vstack([np.eye(len(x)), rows[~equal]])
    sides = np.vstack([sides, -sides])
    floor = np.concatenate([problem.lower, problem.row_lower[~equal], -problem.upper, -problem.row_upper[~equal]])
    sides, floor = sides[np.isfinite(floor)], floor[np.isfinite(floor)]

    ridge = np.where(problem.quadratic > 0, 0.0, _RIDGE * np.maximum(np.abs(problem.linear), 1.0))
    curvature = 2 * (problem.quadratic + ridge)
    hessian = basis.T @ (curvature[:, None] * basis)
    # Unevenly loosened bounds keep the active-set method off degenerate corners.
    floor = floor - sides @ origin - 1e-10 * (1 + np.arange(len(floor)) % 7)
    for _ in range(_RIDGE_PASSES):
        gradient = basis.T @ (problem.linear + curvature * origin - 2 * ridge * x)
        try:
            last, x = x, origin + basis @ quadprog.solve_qp(hessian, -gradient, (sides @ basis).T, floor)[0]
        except ValueError as error:
            raise SolverError(f"quadprog: {error}") from None
        if np.abs(x - last).max() < 1e-6:
            break
    return x


QP_SOLVERS: dict[str, Callable[[Matrices], np.ndarray]] = {"piqp": _piqp, "quadprog": _quadprog}
