"""An optimisation problem written as named variables and constraints, apart from any solver."""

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
    """Minimise ``linear · x + quadratic · x²`` with ``row_lower <= rows x <= row_upper`` and ``lower <= x <= upper``.

    Of each pair of variables in `exclusive`, at most one may be above zero. That is the only part
    which is not convex.
    """

    linear: np.ndarray
    quadratic: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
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
        columns = (values[free] for values in (self.linear, self.quadratic, self.lower, self.upper))
        bounds = (self.row_lower - fixed)[used], (self.row_upper - fixed)[used]
        return Matrices(*columns, rows[used], *bounds, self.exclusive[:0])  # type: ignore[call-arg]

    def with_zero(self, variables: np.ndarray) -> Matrices:
        upper = self.upper.copy()
        upper[variables] = 0.0
        return replace(self, upper=upper)


class Program:
    """Collects variables, costs and constraints. A variable is an array of column numbers.

    Variables are written in kW or kWh. `matrices` divides them by `size`, and the objective by
    ``size × price``, so that solvers see numbers near one.
    """

    def __init__(self, size: float, price: float) -> None:
        self.size, self._price = size, price
        self._lower: list[np.ndarray] = []
        self._upper: list[np.ndarray] = []
        self._costs: list[tuple[np.ndarray, ArrayLike, ArrayLike]] = []
        self._entries: list[list[np.ndarray]] = []
        self._row_bounds: list[np.ndarray] = []
        self._exclusive = [np.empty((0, 2), dtype=int)]
        self._columns = self._rows = 0

    def variable(self, count: int, lower: ArrayLike, upper: ArrayLike) -> np.ndarray:
        self._lower.append(np.broadcast_to(lower, count))
        self._upper.append(np.broadcast_to(upper, count))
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
        self._row_bounds.append(np.array([np.broadcast_to(lower, count), np.broadcast_to(upper, count)], float))
        self._rows += count

    def equal(self, terms: list[Term], value: ArrayLike) -> None:
        self.between(value, terms, value)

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
        lower, upper = (np.concatenate(bounds) / self.size for bounds in (self._lower, self._upper))
        pairs = np.vstack(self._exclusive)
        scaled = linear / self._price, quadratic * self.size / self._price
        return Matrices(*scaled, lower, upper, matrix, row_lower, row_upper, pairs[(upper[pairs] > 0).all(axis=1)])
