"""An optimisation problem written as variables, costs and constraints, apart from any solver."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

# Coefficients and the variables that they multiply. Both have one entry for each row of a constraint,
# or one row of entries, which are summed.
Term = tuple[ArrayLike, np.ndarray]


class SolverError(RuntimeError):
    """A solver ended without a usable answer."""


@dataclass(frozen=True)
class Matrices:
    """Minimise ``linear · x + quadratic · x²`` with ``row_lower <= rows x <= row_upper``, ``lower <= x <= upper``.

    Two parts are not convex. Of each pair of variables in `exclusive`, at most one may be above zero;
    and a variable is either zero or at least its `least_on`.
    """

    linear: np.ndarray
    quadratic: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    least_on: np.ndarray
    rows: sp.csr_array
    row_lower: np.ndarray
    row_upper: np.ndarray
    exclusive: np.ndarray  # (pairs, 2)

    def objective(self, x: np.ndarray) -> float:
        return float(self.linear @ x + self.quadratic @ x**2)

    def residual(self, x: np.ndarray) -> float:
        """The most by which `x` breaks a bound or a row."""
        value = self.rows @ x
        gaps = self.lower - x, x - self.upper, self.row_lower - value, value - self.row_upper
        return float(np.concatenate(gaps).max(initial=0.0))

    def restricted(self, free: np.ndarray) -> Matrices:
        """The convex problem in the `free` variables, with the others at their lower bounds."""
        rows = self.rows[:, free]
        used = np.diff(rows.indptr) > 0
        fixed = self.rows @ np.where(free, 0.0, self.lower)
        return Matrices(
            self.linear[free],
            self.quadratic[free],
            self.lower[free],
            self.upper[free],
            self.least_on[free],
            rows[used],
            (self.row_lower - fixed)[used],
            (self.row_upper - fixed)[used],
            self.exclusive[:0],
        )

    def switched(self, off: np.ndarray, on: np.ndarray) -> Matrices:
        """The problem with these variables held at zero, and those running."""
        lower, upper = self.lower.copy(), self.upper.copy()
        upper[off], lower[on] = 0.0, self.least_on[on]
        return replace(self, lower=lower, upper=upper)


class Program:
    """Collects variables, costs and constraints. A variable is an array of column numbers.

    Variables are written in kW or kWh. `matrices` divides them by `size`, and the objective by
    ``size × price``, so that solvers see numbers near one. A variable that follows from others is
    added after them, which lets a search over the free ones work out the rest.
    """

    def __init__(self, size: float, price: float) -> None:
        self.size, self.price = size, price
        self._bounds: list[np.ndarray] = []
        self._costs: list[tuple[np.ndarray, ArrayLike, ArrayLike]] = []
        self._entries: list[list[np.ndarray]] = []
        self._row_bounds: list[np.ndarray] = []
        self._exclusive = [np.empty((0, 2), dtype=int)]
        self._columns = self._rows = 0

    def variable(self, count: int, lower: ArrayLike, upper: ArrayLike, least_on: ArrayLike = 0.0) -> np.ndarray:
        self._bounds.append(bounds := np.empty((3, count)))
        bounds[0], bounds[1], bounds[2] = lower, upper, least_on
        self._columns += count
        return np.arange(self._columns - count, self._columns)

    def cost(self, variable: np.ndarray, linear: ArrayLike = 0.0, quadratic: ArrayLike = 0.0) -> None:
        self._costs.append((variable, linear, quadratic))

    def between(self, lower: ArrayLike, terms: list[Term], upper: ArrayLike) -> None:
        count = len(terms[0][1])
        row = self._rows + np.arange(count)
        for coefficient, variable in terms:
            rows = row if variable.ndim == 1 else row[:, None]
            self._entries.append([a.ravel() for a in np.broadcast_arrays(coefficient, rows, variable)])
        self._row_bounds.append(bounds := np.empty((2, count)))
        bounds[0], bounds[1] = lower, upper
        self._rows += count

    def equal(self, terms: list[Term], value: ArrayLike) -> None:
        self.between(value, terms, value)

    def overshoot(self, terms: list[Term], bound: ArrayLike, weight: ArrayLike, most: ArrayLike = np.inf) -> np.ndarray:
        """A soft ``terms <= bound``: the variable by which each row exceeds it, at a cost of `weight`."""
        excess = self.variable(len(terms[0][1]), 0.0, most)
        self.between(-np.inf, [*terms, (-1, excess)], bound)
        self.cost(excess, weight)
        return excess

    def ceiling(self, terms: list[Term], offset: ArrayLike, weight: float, least: float = -np.inf) -> np.ndarray:
        """One variable at or above every row of ``terms + offset``, at a cost of `weight`."""
        top = self.variable(1, least, np.inf)
        self.between(-np.inf, [*terms, (-1, top.repeat(len(terms[0][1])))], np.negative(offset))
        self.cost(top, weight)
        return top

    def exclusive(self, first: np.ndarray, second: np.ndarray) -> None:
        """At each index, at most one of two variables that start from zero may be above it."""
        self._exclusive.append(np.column_stack([first, second]))

    def matrices(self) -> Matrices:
        linear, quadratic = np.zeros(self._columns), np.zeros(self._columns)
        for variable, per_unit, per_square in self._costs:
            linear[variable] += per_unit
            quadratic[variable] += per_square
        values, rows, columns = (np.concatenate(part) for part in zip(*self._entries, strict=True))
        matrix = sp.csr_array((values.astype(float), (rows, columns)), shape=(self._rows, self._columns))
        matrix.eliminate_zeros()
        row_lower, row_upper = np.hstack(self._row_bounds) / self.size
        lower, upper, least_on = np.hstack(self._bounds) / self.size
        upper[(least_on > 0) & (upper < least_on)] = 0.0
        pairs = np.vstack(self._exclusive)
        pairs = pairs[(upper[pairs] > 0).all(axis=1)]
        scaled = linear / self.price, quadratic * self.size / self.price
        return Matrices(*scaled, lower, upper, least_on, matrix, row_lower, row_upper, pairs)


def negated(terms: list[Term]) -> list[Term]:
    return [(np.negative(coefficient), variable) for coefficient, variable in terms]
