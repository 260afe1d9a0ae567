"""One small adapter for each convex QP solver. They ignore what is not convex, and their answers are checked."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import nullcontext
from functools import cache
from typing import TYPE_CHECKING, Literal

import numpy as np
import scipy.sparse as sp
from threadpoolctl import ThreadpoolController

from microgrids.planning.program import Matrices, SolverError

if TYPE_CHECKING:
    import piqp

Form = Literal["full", "reduced"]

_PINNED = 1e-8  # bounds closer than this stall an interior-point method
_FEASIBLE = 1e-6
_RIDGE, _RIDGE_PASSES = 3e-8, 12


def solve_qp(problem: Matrices, solver: str, form: Form | None = None) -> np.ndarray:
    """The minimiser, by the solver of that name. Raises `SolverError`."""
    x = problem.lower.copy()
    free = problem.upper - problem.lower > _PINNED
    if free.any():
        dense = solver != "piqp" or form == "reduced"
        # On matrices this small, BLAS threads only wait for each other: up to nine times slower on a busy machine.
        with _thread_pools().limit(limits=1, user_api="blas") if dense else nullcontext():
            x[free] = QP_SOLVERS[solver](problem.restricted(free), form)
    if not problem.residual(x) < _FEASIBLE:
        raise SolverError(f"{solver} returned a point outside the constraints")
    return np.clip(x, problem.lower, problem.upper)


@cache
def _thread_pools() -> ThreadpoolController:
    import scipy.linalg  # noqa: F401  (its BLAS must be loaded to be found)

    return ThreadpoolController()


def _eliminated(problem: Matrices) -> tuple[np.ndarray, np.ndarray]:
    """Every x that meets the equalities is ``origin + basis y``."""
    from scipy.linalg import null_space

    equal = problem.row_lower == problem.row_upper
    rows = problem.rows[equal].toarray()
    return np.linalg.lstsq(rows, problem.row_lower[equal])[0], null_space(rows)


def _inequalities(problem: Matrices) -> tuple[np.ndarray, np.ndarray]:
    """Bounds and inequalities as dense ``sides x >= floor``."""
    other = problem.row_lower != problem.row_upper
    sides = np.vstack([np.eye(len(problem.lower)), problem.rows[other].toarray()])
    floor = np.concatenate([problem.lower, problem.row_lower[other], -problem.upper, -problem.row_upper[other]])
    return np.vstack([sides, -sides])[np.isfinite(floor)], floor[np.isfinite(floor)]


def _piqp(problem: Matrices, form: Form | None) -> np.ndarray:
    import piqp

    if form == "reduced":
        origin, basis = _eliminated(problem)
        if not basis.shape[1]:
            return origin
        sides, floor = _inequalities(problem)
        solver = piqp.DenseSolver()
        hessian = np.asfortranarray(basis.T @ (2 * problem.quadratic[:, None] * basis))
        gradient = basis.T @ (problem.linear + 2 * problem.quadratic * origin)
        solver.setup(hessian, gradient, G=np.asfortranarray(sides @ basis), h_l=floor - sides @ origin)
        return origin + basis @ _run_piqp(solver)

    equal = problem.row_lower == problem.row_upper
    other = ~equal & (np.isfinite(problem.row_lower) | np.isfinite(problem.row_upper))
    solver = piqp.SparseSolver()
    solver.setup(
        sp.diags(2 * problem.quadratic, format="csc"),
        problem.linear,
        sp.csc_matrix(problem.rows[equal]),
        problem.row_lower[equal],
        sp.csc_matrix(problem.rows[other]),
        problem.row_lower[other],
        problem.row_upper[other],
        problem.lower,
        problem.upper,
    )
    return _run_piqp(solver)


def _run_piqp(solver: piqp.SparseSolver | piqp.DenseSolver) -> np.ndarray:
    import piqp

    # The tight tolerance resolves the tie-break; the loose ones still resolve the cost.
    for tolerance in (1e-12, 1e-9, 1e-7):
        settings = solver.settings
        settings.eps_abs = settings.eps_duality_gap_abs = tolerance
        settings.eps_rel = settings.eps_duality_gap_rel = tolerance / 10
        status = solver.solve()
        if status == piqp.PIQP_SOLVED:
            return np.array(solver.result.x)
    raise SolverError(f"piqp ended with {status.name}")


def _quadprog(problem: Matrices, form: Form | None) -> np.ndarray:
    """quadprog is dense and needs strict convexity.

    Variables with no curvature get a little, centred on the last answer, so that repeating the solve
    removes its effect (the proximal-point method).
    """
    import quadprog

    size = len(problem.lower)
    origin, basis = (np.zeros(size), np.eye(size)) if form == "full" else _eliminated(problem)
    if not basis.shape[1]:
        return origin
    sides, floor = _inequalities(problem)
    # Unevenly loosened bounds keep the active-set method off degenerate corners.
    sides, floor = sides @ basis, floor - sides @ origin - 1e-10 * (1 + np.arange(len(floor)) % 7)
    equal = (problem.row_lower == problem.row_upper) & (form == "full")
    if equal.any():
        sides, floor = np.vstack([problem.rows[equal].toarray(), sides]), np.append(problem.row_lower[equal], floor)

    ridge = np.where(problem.quadratic > 0, 0.0, _RIDGE * np.maximum(np.abs(problem.linear), 1.0))
    curvature = 2 * (problem.quadratic + ridge)
    hessian, x = basis.T @ (curvature[:, None] * basis), origin
    for _ in range(_RIDGE_PASSES):
        gradient = basis.T @ (problem.linear + curvature * origin - 2 * ridge * x)
        try:
            last, x = x, origin + basis @ quadprog.solve_qp(hessian, -gradient, sides.T, floor, equal.sum())[0]
        except ValueError as error:
            raise SolverError(f"quadprog: {error}") from None
        if np.abs(x - last).max() < 1e-6 or not ridge.any():
            break
    return x


QP_SOLVERS: dict[str, Callable[[Matrices, Form | None], np.ndarray]] = {"piqp": _piqp, "quadprog": _quadprog}
