"""Choose with HiGHS which variables run: of exclusive pairs, and of those with a minimum.

HiGHS takes no quadratic cost beside integers, so each square is bounded from below by tangents, and
more are added where its answers land (outer approximation). The QP with the choices fixed is exact.
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress

import numpy as np
import scipy.sparse as sp

from microgrids.planning.program import Matrices, SolverError

_RUNS = 1e-7
_GAP = 1e-6
_ROUNDS = 12
_MOST_OVERLAPS = 12  # with more steps that would run both ways, a search takes seconds a plan
_NODES = 500  # a bound on work rather than on time, so that results repeat
_TIE_BREAK = 1e-5  # smaller squares are left to the QP

_Convex = Callable[[Matrices], np.ndarray]


def solve_mixed(
    problem: Matrices, solve_convex: _Convex, guess: Callable[[], np.ndarray] | None = None
) -> tuple[np.ndarray, bool]:
    """The best point found, and whether it is proven optimal. Integers are used only if they are needed.

    `guess` gives a good point by other means. Its directions are taken where there are too many to search.
    """
    x = relaxed = solve_convex(problem)
    bound, narrowed = problem.objective(x), problem
    for _ in range(_ROUNDS):  # often an overlap is only a tie, and dropping the smaller side costs nothing
        both = problem.exclusive[(x[problem.exclusive] > _RUNS).all(axis=1)]
        if ((x > _RUNS) & (x < problem.least_on - _RUNS)).any():
            break
        if not len(both):
            return x, True
        narrowed = narrowed.switched(both[np.arange(len(both)), x[both].argmin(axis=1)], both[:0, 0])
        try:
            x = solve_convex(narrowed)
        except SolverError:  # the side dropped was needed, so search
            break
        if problem.objective(x) > bound + _GAP / 10:
            break

    guessed = None
    if guess is not None:
        leaning = (guess() + _RUNS * relaxed)[problem.exclusive]
        off = problem.exclusive[np.arange(len(leaning)), leaning.argmin(axis=1)]
        with suppress(SolverError):  # its directions may leave no way back into the battery's bounds: then search
            guessed = solve_convex(problem.switched(off, off[:0]))
    if guessed is not None and (relaxed[problem.exclusive] > _RUNS).all(axis=1).sum() > _MOST_OVERLAPS:
        return guessed, problem.objective(guessed) - bound <= _GAP
    # The gap is absolute: a large penalty that cannot be avoided must not blunt it.
    x, proven = _search(problem, solve_convex, _GAP / max(1.0, abs(bound)))
    if not proven and guessed is not None and problem.objective(guessed) < problem.objective(x):
        return guessed, False
    return x, proven


def _search(problem: Matrices, solve_convex: _Convex, relative_gap: float) -> tuple[np.ndarray, bool]:
    switched = np.union1d(problem.exclusive, np.flatnonzero((problem.least_on > 0) & (problem.upper > 0)))
    curved = np.flatnonzero((problem.quadratic > _TIE_BREAK) & (problem.upper > problem.lower))
    tangents = list(np.linspace(problem.lower[curved], problem.upper[curved], 5))
    quadratic = np.zeros_like(problem.quadratic)
    quadratic[curved] = problem.quadratic[curved]
    best, least = problem.lower, np.inf
    for _ in range(_ROUNDS):
        rough, on, bound, finished = _solve_milp(problem, switched, curved, np.array(tangents), relative_gap)
        x = solve_convex(problem.switched(switched[~on], switched[on]))
        cost = problem.linear @ x + quadratic @ x**2
        if cost < least:
            best, least = x, cost
        if least - bound <= 10 * _GAP or (finished and not len(curved)):
            return best, True
        if not finished:
            break
        tangents += [rough[curved], x[curved]]
    return best, False


def _solve_milp(
    problem: Matrices, switched: np.ndarray, curved: np.ndarray, tangents: np.ndarray, relative_gap: float
) -> tuple[np.ndarray, np.ndarray, float, bool]:
    """The columns are x, a switch for each of `switched`, and a height for each square."""
    from scipy.optimize import Bounds, LinearConstraint, milp

    size, switches, squares = len(problem.linear), len(switched), len(curved)
    column = sp.eye_array(size + switches + squares, format="csr")
    switch, height = column[size : size + switches], column[size + switches :]
    first, second = np.searchsorted(switched, problem.exclusive).T
    may_both_rest = (problem.least_on[problem.exclusive] > 0).any(axis=1)
    constraints = [
        LinearConstraint(problem.rows @ column[:size], problem.row_lower, problem.row_upper),
        LinearConstraint(column[switched] - switch * problem.upper[switched, None], ub=0.0),
        LinearConstraint(column[switched] - switch * problem.least_on[switched, None], lb=0.0),
        LinearConstraint(switch[first] + switch[second], 1.0 - may_both_rest, 1.0),
        *(LinearConstraint(column[curved] * (2 * at[:, None]) - height, ub=at**2) for at in tangents),
    ]
    result = milp(
        np.concatenate([problem.linear, np.zeros(switches), problem.quadratic[curved]]),
        constraints=constraints,
        integrality=np.repeat([0, 1, 0], [size, switches, squares]),
        bounds=Bounds(
            np.append(problem.lower, np.zeros(switches + squares)),
            np.concatenate([problem.upper, np.ones(switches), np.full(squares, np.inf)]),
        ),
        options={"mip_rel_gap": relative_gap, "node_limit": _NODES},
    )
    if result.x is None:
        raise SolverError(f"HiGHS: {result.message}")
    bound = result.fun if result.mip_dual_bound is None else result.mip_dual_bound
    return result.x[:size], result.x[size : size + switches] > 0.5, bound, result.success
