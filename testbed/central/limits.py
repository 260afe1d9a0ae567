"""The feeder's limits as one table, and their tangents at a power flow.

The columns are each bus's voltage, the same negated, each rated branch's loading, and the source's
export. All are per unit, and each must stay at or below its ceiling.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from feeders import Jacobian, PowerFlow
from testbed.central.problem import Problem

TOLERANCE_PU = 5e-7  # half of what the results count as a violation
_NUDGE_PU = 1e-3


class Tangent(NamedTuple):
    """The feeder at `grid_pu` (steps, sites). Slopes have a last axis of sites. An unsolved step is NaN."""

    grid_pu: np.ndarray
    values: np.ndarray
    slopes: np.ndarray
    loss_pu: np.ndarray
    loss_slopes: np.ndarray

    def values_at(self, grid_pu: np.ndarray) -> np.ndarray:
        return self.values + np.einsum("tks,ts->tk", self.slopes, grid_pu - self.grid_pu)


def power_flow(problem: Problem, grid_pu: np.ndarray) -> PowerFlow:
    return problem.network.feeder.solve(problem.demand.with_p_kw(grid_pu * problem.network.base_kw), retry=False)


def limited(problem: Problem, flow: PowerFlow) -> np.ndarray:
    """The limited quantities: (steps, columns)."""
    loading = flow.loading_pct[:, problem.network.feeder.branches.rated.to_numpy()] / 100
    return np.column_stack([flow.vm_pu, -flow.vm_pu, loading, -flow.import_kw / problem.network.base_kw])


def tangent(problem: Problem, grid_pu: np.ndarray) -> Tangent:
    """A step with no power flow is taken at a smaller exchange."""
    base_kw, flow = problem.network.base_kw, power_flow(problem, grid_pu)
    for share in (0.7, 0.7, 0.5, 0.5, 0.0):
        if not flow.converged.all():
            grid_pu = np.where(flow.converged[:, None], grid_pu, share * grid_pu)
            flow = power_flow(problem, grid_pu)
    solved = flow.converged
    values = limited(problem, flow)
    slopes, loss_slopes = np.zeros((*values.shape, grid_pu.shape[1])), np.zeros(grid_pu.shape)
    jacobian = Jacobian(problem.network.feeder, flow[solved], problem.demand.buses)
    voltage, loading = jacobian.voltage_pu_per_kw(), jacobian.loading_pct_per_kw() / 100
    slopes[solved, :-1] = base_kw * np.concatenate([voltage, -voltage, loading], axis=1)
    if problem.table.objective != "sites" or not problem.table.source_may_export:
        for site, nudge in enumerate(_NUDGE_PU * np.eye(grid_pu.shape[1])):
            more, less = power_flow(problem, grid_pu + nudge), power_flow(problem, grid_pu - nudge)
            slopes[:, -1, site] = (less.import_kw - more.import_kw) / (2 * _NUDGE_PU * base_kw)
            loss_slopes[:, site] = (more.loss_kw - less.loss_kw) / (2 * _NUDGE_PU * base_kw)
    return Tangent(grid_pu, values, np.nan_to_num(slopes), flow.loss_kw / base_kw, np.nan_to_num(loss_slopes))


def ceilings(problem: Problem) -> np.ndarray:
    """The limits: (steps, columns). One that is beyond the sites' reach moves to where it is with no exchange."""
    feeder, (v_min_pu, v_max_pu) = problem.network.feeder, problem.band
    export = np.inf if problem.table.source_may_export else 0.0
    counts = [len(feeder.buses), len(feeder.buses), feeder.branches.rated.sum(), 1]
    stated = np.repeat([v_max_pu, -v_min_pu, 1.0, export], counts)
    least, most = (problem.grid_kw(x) / problem.network.base_kw for x in (problem.sites.lower, problem.sites.upper))
    idle = tangent(problem, np.zeros(least.shape))
    best = idle.values + np.minimum(idle.slopes * least[:, None], idle.slopes * most[:, None]).sum(axis=-1)
    return np.where(best > stated, np.maximum(stated, idle.values + TOLERANCE_PU), stated)
