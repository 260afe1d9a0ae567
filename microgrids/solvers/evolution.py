"""An evolutionary search on the same problem, in place of Jung and Yoon's genetic algorithm.

The genes are the battery's power and the other free variables. Every other variable is worked out
from the problem's own rows, so that rules and costs are not written a second time.
"""

from __future__ import annotations

import numpy as np

from microgrids._jit import jit
from microgrids.planning.formulation import Formulation
from microgrids.planning.program import Matrices

_POPULATION, _GENERATIONS = 200, 600
_INFEASIBLE = 10.0  # times the dearest cost, for each unit by which a hard bound is broken


def evolve(formulation: Formulation, problem: Matrices, seed: int) -> np.ndarray:
    """The best point that SciPy's differential evolution finds."""
    from scipy.optimize import differential_evolution

    rows = problem.rows.copy()
    rows.sort_indices()
    filled = np.flatnonzero(np.diff(rows.indptr) > 0)
    last = rows.indices[rows.indptr[filled + 1] - 1]
    order = np.argsort(last, kind="stable")
    charge, discharge = formulation.charge, formulation.discharge
    free = (problem.upper > problem.lower) & ~np.isin(np.arange(len(problem.lower)), [*last, *charge, *discharge])
    lowest = np.concatenate([problem.lower[charge] - problem.upper[discharge], problem.lower[free]])
    highest = np.concatenate([problem.upper[charge], problem.upper[free]])

    def points(genes: np.ndarray) -> np.ndarray:
        x = np.repeat(problem.lower[None], genes.shape[1], axis=0)
        x[:, free] = genes[len(charge) :].T
        power = _repaired(formulation, genes[: len(charge)] * formulation.program.size) / formulation.program.size
        x[:, discharge] = np.clip(-power.T, 0.0, problem.upper[discharge])
        x[:, charge] = np.clip(power.T + x[:, discharge], problem.lower[charge], problem.upper[charge])
        x[(x > 0) & (x < problem.least_on * (1 - 1e-9))] = 0.0
        _complete(
            x, filled[order], last[order], rows.indptr, rows.indices, rows.data, problem.row_lower, problem.row_upper
        )
        return x

    def cost(genes: np.ndarray) -> np.ndarray:
        x = points(genes)
        value = (rows @ x.T).T
        gaps = problem.lower - x, x - problem.upper, problem.row_lower - value, value - problem.row_upper
        overlaps = x[:, problem.exclusive].min(axis=2)
        broken = np.maximum(np.hstack([*gaps, overlaps]), 0.0).sum(axis=1)
        return x @ problem.linear + x**2 @ problem.quadratic + _INFEASIBLE * np.abs(problem.linear).max() * broken

    rng = np.random.default_rng([seed, formulation.horizon.step])
    start = rng.uniform(lowest, highest, (_POPULATION, len(lowest))) * (rng.random((_POPULATION, len(lowest))) < 0.3)
    found = differential_evolution(
        cost,
        np.column_stack([lowest, highest]),
        init=start,
        maxiter=_GENERATIONS,
        tol=1e-7,
        recombination=0.9,
        strategy="randtobest1bin",
        rng=rng,
        polish=False,
        vectorized=True,
        updating="deferred",
    )
    return points(found.x[:, None])[0]


def _repaired(formulation: Formulation, wanted_kw: np.ndarray) -> np.ndarray:
    """Cut battery powers (steps, population) so that they keep the energy bounds and can reach the final energy."""
    store, hours, steps = formulation.store, formulation.hours, len(wanted_kw)
    into, out_of = hours * store.charge_efficiency, hours / store.discharge_efficiency
    held_kwh, power_kw = np.full(wanted_kw.shape[1], formulation.horizon.stored_kwh), np.empty_like(wanted_kw)
    for t, (low_kwh, high_kwh) in enumerate(formulation.bounds_kwh):
        if not np.isnan(store.final_kwh):
            left = steps - 1 - t
            low_kwh, high_kwh = (
                max(low_kwh, store.final_kwh - left * store.charge_power_kw * into),
                min(high_kwh, store.final_kwh + left * store.power_kw * out_of),
            )
        kw = np.where(np.abs(wanted_kw[t]) < store.power_min_kw, 0.0, wanted_kw[t])
        change_kwh = np.clip(kw * np.where(kw > 0, into, out_of), low_kwh - held_kwh, high_kwh - held_kwh)
        kw = np.clip(change_kwh / np.where(change_kwh > 0, into, out_of), -store.power_kw, store.charge_power_kw)
        power_kw[t] = kw = np.where(np.abs(kw) < store.power_min_kw, 0.0, kw)
        held_kwh += kw * np.where(kw > 0, into, out_of)
    return power_kw


@jit
def _complete(
    x: np.ndarray,
    row_order: np.ndarray,
    last: np.ndarray,
    starts: np.ndarray,
    columns: np.ndarray,
    values: np.ndarray,
    row_lower: np.ndarray,
    row_upper: np.ndarray,
) -> None:
    """Give the last variable of each row the least value that the row allows; an equality fixes it."""
    for point in x:
        for k in range(len(row_order)):
            row, own = row_order[k], starts[row_order[k] + 1] - 1
            rest = 0.0
            for entry in range(starts[row], own):
                rest += values[entry] * point[columns[entry]]
            least = ((row_lower[row] if values[own] > 0 else row_upper[row]) - rest) / values[own]
            point[last[k]] = least if row_lower[row] == row_upper[row] else max(point[last[k]], least)
