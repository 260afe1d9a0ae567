"""Choose between exclusive variables with HiGHS.

HiGHS takes no quadratic cost beside integers, so each square is bounded from below by tangents, and
more are added where its answers land (outer approximation). The QP with the choices fixed is exact.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp

from microgrids.program import Matrices, SolverError

_BOTH_RUN = 1e-7
_GAP = 1e-6
_ROUNDS = 12
_NODES = 500  # a bound on work rather than on time, so that results repeat
_TIE_BREAK = 1e-5  # smaller squares are left to the QP


def solve_mixed(problem: Matrices, solve_convex: Callable[[Matrices], np.ndarray]) -> tuple[np.ndarray, bool]:
    """The best point found, and whether it is proven optimal. Integers are used only if they are needed."""
    x = solve_convex(problem)
    bound, narrowed = problem.objective(x), problem
    for _ in range(_ROUNDS):  # often the overlap is only a tie, and dropping the smaller side costs nothing
        both = problem.exclusive[(x[problem.exclusive] > _BOTH_RUN).all(axis=1)]
        if not len(both):
            return x, True
        narrowed = narrowed.with_zero(both[np.arange(len(both)), x[both].argmin(axis=1)])
        x = solve_convex(narrowed)
        if problem.objective(x) > bound + _GAP / 10:
            break
    # The gap is absolute: a large penalty that cannot be avoided must not blunt it.
    return _search(problem, solve_convex, _GAP / max(1.0, abs(bound)))


def _search(
    problem: Matrices, solve_convex: Callable[[Matrices], np.ndarray], relative_gap: float
) -> tuple[np.ndarray, bool]:
    curved = np.flatnonzero((problem.quadratic > _TIE_BREAK) & (problem.upper > problem.lower))
    tangents = list(np.linspace(problem.lower[curved], problem.upper[curved], 5))
    quadratic = np.zeros_like(problem.quadratic)
    quadratic[curved] = problem.quadratic[curved]
    best, least = problem.lower, np.inf
    for _ in range(_ROUNDS):
        rough, first_runs, bound, finished = _solve_milp(problem, curved, np.array(tangents), relative_gap)
        x = solve_convex(problem.with_zero(np.where(first_runs, problem.exclusive[:, 1], problem.exclusive[:, 0])))
        cost = problem.linear @ x + quadratic @ x**2
        if cost < least:
            best, least = x, cost
        if least - bound <= 10 * _GAP:
            return best, True
        if not finished or not len(curved):
            break
        tangents += [rough[curved], x[curved]]
    return best, False


def _solve_milp(
    problem: Matrices, curved: np.ndarray, tangents: np.ndarray, relative_gap: float
) -> tuple[np.ndarray, np.ndarray, float, bool]:
    """The columns are x, one switch for each exclusive pair, and one height for each square."""
    from scipy.optimize import Bounds, LinearConstraint, milp

    size, pairs, squares = len(problem.linear), len(problem.exclusive), len(curved)
    column = sp.eye_array(size + pairs + squares, format="csr")
    switch, height = column[size : size + pairs], column[size + pairs :]
    first, second = problem.exclusive.T
    constraints = [
        LinearConstraint(problem.rows @ column[:size], problem.row_lower, problem.row_upper),
        LinearConstraint(column[first] - switch * problem.upper[first, None], ub=0.0),
        LinearConstraint(column[second] + switch * problem.upper[second, None], ub=problem.upper[second]),
        *(LinearConstraint(column[curved] * (2 * at[:, None]) - height, ub=at**2) for at in tangents),
    ]
    result = milp(
        np.concatenate([problem.linear, np.zeros(pairs), problem.quadratic[curved]]),
        constraints=constraints,
        integrality=np.repeat([0, 1, 0], [size, pairs, squares]),
        bounds=Bounds(
            np.append(problem.lower, np.zeros(pairs + squares)),
            np.concatenate([problem.upper, np.ones(pairs), np.full(squares, np.inf)]),
        ),
        options={"mip_rel_gap": relative_gap, "node_limit": _NODES},
    )
    if result.x is None:
        raise SolverError(f"HiGHS: {result.message}")
    bound = result.fun if result.mip_dual_bound is None else result.mip_dual_bound
    return result.x[:size], result.x[size : size + pairs] > 0.5, bound, result.success
