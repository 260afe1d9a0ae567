"""The dual simplex method for ``max worth · x`` with ``use @ x <= room`` and ``0 <= x <= 1``, where `use` is dense.

It starts with every x at 1, and fills one broken cut at a time. Few of many cuts bind, so the tableau has rows only for
the x that lie between their bounds. Variables are numbered through the x, and then through the cuts' slacks.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from dms._jit import jit
from dms.sharing.prices import NO_CUT, add_scaled, dot, worst_cut

_FEASIBLE = 1e-9  # each cut's largest use is about 1
_LEAST_PIVOT = 1e-9
_PROVEN = 1e-7  # the breach of a cut, and the gap to the dual's bound as a share of all worth, that an answer may have
_PIVOTS_A_VARIABLE = 10  # under one is usual
_NONE = -1


class _Tableau(NamedTuple):
    """Each column is a variable that rests at a bound. The rest follow from those.

    Attributes
    ----------
    rows, basic
        How each x that is not at a bound moves with each column, and which x that is. Only the first rows are in use.
    gain
        How the objective moves with each column.
    variable, way
        Each column's variable, and the direction in which that can leave its bound.
    """

    rows: np.ndarray
    basic: np.ndarray
    gain: np.ndarray
    variable: np.ndarray
    way: np.ndarray


@jit
def maximise(use: np.ndarray, room: np.ndarray, worth: np.ndarray, x: np.ndarray) -> bool:
    """Write the best `x`. Returns whether it is proven optimal, which rounding or cycling can prevent."""
    cuts, size = use.shape
    most_rows, in_use = min(cuts, size) + 1, 0
    rows, basic = np.empty((most_rows, size)), np.empty(most_rows, np.int64)
    tableau = _Tableau(rows, basic, worth.copy(), np.arange(size), np.full(size, -1.0))
    slack, is_full, pivot_row = np.zeros(cuts), np.zeros(cuts, np.bool_), np.empty(size)
    x[:] = 1.0

    for _ in range(_PIVOTS_A_VARIABLE * (cuts + size)):
        cut, row, needed = _furthest_out(use, room, slack, basic[:in_use], x)
        if needed == 0:  # by the slacks as they were last worked out
            for k in range(cuts):
                slack[k] = 0.0 if is_full[k] else room[k] - dot(use[k], x)
            cut, row, needed = _furthest_out(use, room, slack, basic[:in_use], x)
        if needed == 0:
            break
        if row == _NONE:
            _write_slack_row(tableau, in_use, use[cut], pivot_row)
        else:
            pivot_row[:] = 0.0
            add_scaled(pivot_row, 1.0, rows[row])
        column = _move(tableau, in_use, pivot_row, needed, x)
        if column == _NONE:
            return False

        entering = tableau.variable[column]
        leaving = size + cut if row == _NONE else basic[row]
        _exchange(tableau, in_use, pivot_row, column)
        tableau.variable[column], tableau.way[column] = leaving, np.sign(needed)
        if row == _NONE:
            is_full[cut], slack[cut] = True, 0.0
        else:
            x[leaving] = 0.0 if needed > 0 else 1.0
            in_use -= 1
            _set_row(tableau, row, basic[in_use], rows[in_use])
        if entering < size:
            _set_row(tableau, in_use, entering, pivot_row)
            in_use += 1
        else:
            is_full[entering - size] = False
    return _is_proven(tableau, use, room, worth, x)


@jit
def _furthest_out(
    use: np.ndarray, room: np.ndarray, slack: np.ndarray, basic: np.ndarray, x: np.ndarray
) -> tuple[int, int, float]:
    """The cut or else the tableau's row that is furthest beyond its bound, and the change that takes it there."""
    cut, row = worst_cut(use, room, x, slack, _FEASIBLE), _NONE
    needed = 0.0 if cut == NO_CUT else -slack[cut]
    for k in range(len(basic)):
        change = min(max(x[basic[k]], 0.0), 1.0) - x[basic[k]]
        if abs(change) > max(abs(needed), _FEASIBLE):
            row, needed = k, change
    return cut, row, needed


@jit
def _write_slack_row(tableau: _Tableau, in_use: int, use: np.ndarray, row: np.ndarray) -> None:
    for column, variable in enumerate(tableau.variable):
        row[column] = -use[variable] if variable < len(use) else 0.0
    for k in range(in_use):
        add_scaled(row, -use[tableau.basic[k]], tableau.rows[k])


@jit
def _move(tableau: _Tableau, in_use: int, pivot_row: np.ndarray, needed: float, x: np.ndarray) -> int:
    """Make the `needed` change with the columns that cost least. Returns the last, which stops between its bounds."""
    size, left = len(x), abs(needed)
    helping, cost, count = np.empty(size, np.int64), np.empty(size), 0
    for column in range(size):
        help_ = pivot_row[column] * tableau.way[column] * np.sign(needed)
        if help_ > _LEAST_PIVOT:
            helping[count], cost[count] = column, abs(tableau.gain[column]) / help_
            count += 1

    while count:
        cheapest = 0
        for k in range(count):
            if cost[k] < cost[cheapest]:
                cheapest = k
        column, count = helping[cheapest], count - 1
        helping[cheapest], cost[cheapest] = helping[count], cost[count]

        variable, effect = tableau.variable[column], abs(pivot_row[column])
        is_last = variable >= size or left <= effect + _FEASIBLE or count == 0
        change = tableau.way[column] * (left / effect if is_last else 1.0)
        for k in range(in_use):
            x[tableau.basic[k]] += change * tableau.rows[k, column]
        if variable < size:
            x[variable] += change
        if is_last:
            return column
        left -= effect
        tableau.way[column] *= -1
    return _NONE


@jit
def _exchange(tableau: _Tableau, in_use: int, pivot_row: np.ndarray, column: int) -> None:
    """Give `column` to the variable of `pivot_row`, which becomes the row of the variable that had it."""
    per_pivot = 1 / pivot_row[column]
    for j in range(len(pivot_row)):
        pivot_row[j] *= -per_pivot
    pivot_row[column] = per_pivot
    for k in range(in_use + 1):
        row = tableau.rows[k] if k < in_use else tableau.gain
        factor, row[column] = row[column], 0.0
        add_scaled(row, factor, pivot_row)


@jit
def _set_row(tableau: _Tableau, row: int, variable: int, values: np.ndarray) -> None:
    tableau.basic[row] = variable
    for j in range(len(values)):
        tableau.rows[row, j] = values[j]


@jit
def _is_proven(tableau: _Tableau, use: np.ndarray, room: np.ndarray, worth: np.ndarray, x: np.ndarray) -> bool:
    """Check feasibility and the duality gap against the original problem, which has none of the tableau's rounding."""
    bound, profit, all_worth = 0.0, worth.copy(), 0.0
    for column, variable in enumerate(tableau.variable):
        if variable >= len(x):
            price = max(-tableau.gain[column], 0.0)
            bound += price * room[variable - len(x)]
            add_scaled(profit, -price, use[variable - len(x)])
    for j in range(len(x)):
        x[j] = min(max(x[j], 0.0), 1.0)
        bound += max(profit[j], 0.0)
        all_worth += worth[j]
    is_proven = bound - dot(worth, x) <= _PROVEN * all_worth
    for k in range(len(use)):
        is_proven &= dot(use[k], x) <= room[k] + _PROVEN
    return is_proven
