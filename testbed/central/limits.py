"""The feeder's limits as one table, and their tangents at a power flow.

The columns are the DMS's constraints, each as its excess over its bound, and then the source's export. All are per
unit, and each must stay at or below its ceiling.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np

from dms.tangent import Tangent
from feeders import PowerFlow
from testbed.central.problem import Problem

TOLERANCE_PU = 5e-7  # half of what the results count as a violation
_NUDGE_PU, _WIDE_NUDGE_PU = 1e-3, 1e-2  # for slopes, and for curvature


class Linearised:
    """The feeder at an exchange. A step with no power flow is taken at a smaller one, or else is NaN.

    Attributes
    ----------
    grid_pu : (steps, sites)
    values : (steps, columns)
    """

    def __init__(self, problem: Problem, grid_kw: np.ndarray, x: np.ndarray | None = None) -> None:
        """`x` is the sites' schedule, which says what their inverters have to work with."""
        self._problem = problem
        self._tangent = Tangent(problem.watchlist, problem.demand_at(grid_kw, x), problem.start)
        self.flow, self.settings = self._tangent.flow, self._tangent.settings
        self.is_as_asked = bool((self._tangent.demand.p_kw == grid_kw).all())
        self.grid_pu = self._tangent.demand.p_kw / problem.base_kw
        self.values = np.column_stack([-self._tangent.slack, -self.flow.import_kw / problem.base_kw])

    def slopes(self, step: np.ndarray, column: np.ndarray) -> np.ndarray:
        """Of each `column` at its `step`: (columns, sites)."""
        slopes = np.empty((len(step), self.grid_pu.shape[1]))
        is_export = column == self.values.shape[1] - 1
        slopes[~is_export] = self._problem.base_kw * self._tangent.per_kw(step[~is_export], column[~is_export])
        if is_export.any():
            slopes[is_export] = -self.import_and_loss_slopes[0, step[is_export]]
        return slopes

    @cached_property
    def import_and_loss_slopes(self) -> np.ndarray:
        """(2, steps, sites), by differences. A side on which a tap moves is left out."""
        every, slopes = np.arange(len(self.grid_pu)), []
        for nudge_pu in _NUDGE_PU * np.eye(self.grid_pu.shape[1]):
            sides = np.array([sign * self._change_pu(every, sign * nudge_pu) for sign in (1, -1)])
            known_sides = np.isfinite(sides).sum(axis=0).clip(min=1)
            slopes.append(np.nansum(sides, axis=0) / known_sides / _NUDGE_PU)
        return np.stack(slopes, axis=-1)

    def loss_curvature(self) -> np.ndarray:
        """R (sites, sites), where losses grow as ``moveᵀ R move``. It changes little from step to step."""
        nudges_pu = _WIDE_NUDGE_PU * np.eye(self.grid_pu.shape[1])
        step = np.full(len(nudges_pu), self.flow.converged.argmax())
        alone_pu = self._change_pu(step, nudges_pu)[1]
        both_pu = np.array([self._change_pu(step, nudges_pu + one)[1] for one in nudges_pu])
        second_differences = np.nan_to_num(both_pu - alone_pu - alone_pu[:, None])
        sizes, axes = np.linalg.eigh(second_differences / (2 * _WIDE_NUDGE_PU**2))
        return axes * sizes.clip(min=0.0) @ axes.T  # the nearest positive semidefinite matrix

    def _change_pu(self, step: np.ndarray, move_pu: np.ndarray) -> np.ndarray:
        """The change in the import and in the losses: (2, steps). NaN where a tap or a capacitor moves."""
        demand, base_kw = self._tangent.demand[step], self._problem.base_kw
        moved = self._problem.feeder.solve(
            demand.with_p_kw(demand.p_kw + base_kw * move_pu), retry=False, start=self.settings[step]
        )
        change_kw = _powers_kw(moved) - _powers_kw(self.flow)[:, step]
        is_still = np.isclose(moved.settings, self.settings[step])[:, self._problem.has_steps].all(axis=(1, 2))
        return np.where(is_still, change_kw / base_kw, np.nan)


def _powers_kw(flow: PowerFlow) -> np.ndarray:
    return np.array([flow.import_kw, flow.loss_kw])


def ceilings(problem: Problem) -> np.ndarray:
    """The limits: (steps, columns). One that is beyond the sites' reach moves to where it is with no exchange."""
    least_pu, most_pu = (problem.grid_kw(x) / problem.base_kw for x in (problem.sites.lower, problem.sites.upper))
    idle = Linearised(problem, np.zeros(least_pu.shape))
    found = np.zeros(idle.values.shape)
    found[:, -1] = np.inf if problem.table.source_may_export else 0.0
    step, column = np.nonzero(idle.values > found)
    slopes, value = idle.slopes(step, column), idle.values[step, column]
    best = value + np.minimum(slopes * least_pu[step], slopes * most_pu[step]).sum(axis=1)
    found[step, column] = np.where(best > 0, value + TOLERANCE_PU, 0.0)
    return found
