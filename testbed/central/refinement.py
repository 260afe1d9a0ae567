"""From any schedule to one that the power flow and the plant both accept: a sequence of quadratic programmes.

Each has the sites' own programmes, and the feeder's limits as tangents at the last schedule.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from microgrids.planning.program import Matrices
from testbed.central.choices import can_search, rounded_choices, searched_choices
from testbed.central.limits import TOLERANCE_PU, Tangent, limited, power_flow, tangent
from testbed.central.problem import Problem, Schedule, site_terms
from testbed.central.solver import InfeasibleError, minimise

MOST_ITERATIONS = 30
_NEAR_PU = 2e-3  # a limit further off than this is left out until it comes nearer
_CYCLING = 1e-4  # relative to the dearest price: rather spill power than burn it in a battery
_DAMPING, _FREE_ITERATIONS = 1e-4, 5
_SETTLED = 1e-6
_SEARCH_AT = 3  # by this iteration the tangents are good enough to choose by


class Refined(NamedTuple):
    schedule: Schedule
    iterations: int
    settled: bool
    rounded: bool


class _Cuts(NamedTuple):
    """``offset + slopes · grid[step]`` stands for the quantity at (step, column)."""

    step: np.ndarray
    column: np.ndarray
    offset: np.ndarray
    slopes: np.ndarray


def holds(problem: Problem, ceilings: np.ndarray, schedule: Schedule) -> bool:
    """Whether the plant can run a schedule, and the power flow under it is as planned and within limits."""
    flow = power_flow(problem, problem.grid_kw(schedule.x) / problem.network.base_kw)
    return bool(
        not any(map(len, rounded_choices(problem.sites, schedule.x)))
        and abs(flow.vm_pu - schedule.vm_pu).max() < 2 * TOLERANCE_PU
        and abs(flow.import_kw - schedule.import_kw).max() < 1e-4 * problem.network.base_kw
        and not (limited(problem, flow) > ceilings + TOLERANCE_PU)[:, :-1].any()  # export is as planned, above
    )


def refine(problem: Problem, ceilings: np.ndarray, grid_kw: np.ndarray) -> Refined:
    """Start from the exchange `grid_kw`. A limit that cannot be met is passed by as little as can be."""
    base_kw, buses = problem.network.base_kw, len(problem.network.feeder.buses)
    linear = problem.sites.linear.copy()
    linear[problem.sites.exclusive] += _CYCLING * _unit(problem)
    sites = cautious = replace(problem.sites, linear=linear)
    here, watched = tangent(problem, grid_kw / base_kw), np.zeros(ceilings.shape, dtype=bool)
    cuts = _cuts(here, watched)
    merit, rounded, settled, iteration = np.inf, False, False, 0
    search = problem.table.objective != "losses" and can_search(sites)  # HiGHS would miss the losses' curvature
    while not settled and iteration < MOST_ITERATIONS:
        iteration += 1
        watched |= here.values > ceilings - _NEAR_PU
        cuts = _Cuts(*map(np.concatenate, zip(_still_true(cuts, here), _cuts(here, watched), strict=True)))
        damping = _DAMPING * 3.0 ** np.clip(iteration - _FREE_ITERATIONS, 0, 12)
        try:
            x = _step(problem, sites, ceilings, here, cuts, damping)
        except InfeasibleError:  # what was rounded up to its least power cannot run, so it rests
            sites = cautious
            x = _step(problem, sites, ceilings, here, cuts, damping)

        grid_pu = problem.grid_kw(x) / base_kw
        planned, there = here.values_at(grid_pu), tangent(problem, grid_pu)
        powers_kw = np.nan_to_num([-there.values[:, -1], there.loss_pu]) * base_kw
        schedule = Schedule(x, planned[:, :buses], *powers_kw)
        off, on = rounded_choices(sites, x)
        if (len(off) or len(on)) and search:
            if iteration >= _SEARCH_AT:
                rows, room, _ = _rows(ceilings, here, cuts)
                linear = _feeder_slopes(problem, here) @ problem.exchange
                room = room + rows @ here.grid_pu.ravel()
                chosen = searched_choices(sites, linear, rows @ problem.exchange, room, problem.breach_weight)
                sites, search, rounded = sites.switched(*chosen), False, True
        elif len(off) or len(on):
            cautious = cautious.switched(np.append(off, on), on[:0])
            sites, rounded = sites.switched(off, on), True
        error = np.nan_to_num(there.values - planned)
        before, merit = merit, problem.merit(schedule)
        settled = bool(
            not (len(off) or len(on))
            and (there.grid_pu == grid_pu).all()
            and abs(error[:, :buses]).max() < TOLERANCE_PU
            and not ((there.values > ceilings + TOLERANCE_PU) & (~watched | (error > TOLERANCE_PU / 2))).any()
            and abs(merit - before) < _SETTLED * (abs(merit) + problem.money)
        )
        here = there
    return Refined(schedule, iteration, settled, rounded)


def _unit(problem: Problem) -> float:
    """About one unit of a site's variables, in units of the exchange."""
    return float(problem.exchange.data.max(initial=0.0))


def _cuts(here: Tangent, watched: np.ndarray) -> _Cuts:
    step, column = np.nonzero(watched & np.isfinite(here.values) & (abs(here.slopes).max(axis=-1) > 1e-7))
    slopes = here.slopes[step, column]
    return _Cuts(step, column, here.values[step, column] - (slopes * here.grid_pu[step]).sum(axis=1), slopes)


def _still_true(cuts: _Cuts, here: Tangent) -> _Cuts:
    """An earlier tangent that lies below its quantity stops the search from swinging back; one above would bias it."""
    value = cuts.offset + (cuts.slopes * here.grid_pu[cuts.step]).sum(axis=1)
    actual = here.values[cuts.step, cuts.column]
    return _Cuts(*(part[value < actual - TOLERANCE_PU] for part in cuts))


def _rows(ceilings: np.ndarray, here: Tangent, cuts: _Cuts) -> tuple[sp.csr_array, np.ndarray, np.ndarray]:
    """The cuts as ``rows × move <= room``, and a number for the limit that each stands for."""
    count = here.grid_pu.shape[1]
    steepest = abs(cuts.slopes).max(axis=1)  # dividing by it states each breach as an exchange
    room = ceilings[cuts.step, cuts.column] - cuts.offset - (cuts.slopes * here.grid_pu[cuts.step]).sum(axis=1)
    places = np.repeat(np.arange(len(room)), count), (count * cuts.step[:, None] + np.arange(count)).ravel()
    rows = sp.csr_array(((cuts.slopes / steepest[:, None]).ravel(), places), shape=(len(room), here.grid_pu.size))
    return rows, room / steepest, np.unique(cuts.step * ceilings.shape[1] + cuts.column, return_inverse=True)[1]


def _feeder_slopes(problem: Problem, here: Tangent) -> np.ndarray:
    """How the cost of the source's power and of losses changes with the exchange."""
    return np.ravel(problem.loss_weight * here.loss_slopes - problem.import_weight[:, None] * here.slopes[:, -1])


def _step(
    problem: Problem, sites: Matrices, ceilings: np.ndarray, here: Tangent, cuts: _Cuts, damping: float
) -> np.ndarray:
    x, cost, constraints = site_terms(sites)
    network = problem.network
    move = cp.Variable(here.grid_pu.size)
    constraints.append(problem.exchange @ x == here.grid_pu.ravel() + move)
    curvature = damping * sp.eye_array(move.size)
    if problem.table.objective != "sites":
        nodes = network.feeder.nodes_of(problem.demand.buses)
        resistance = network.transfer_impedance(nodes)[nodes].real  # losses grow as gridᵀ R grid
        weights = np.maximum(problem.import_weight + problem.loss_weight, 0.0)
        curvature = curvature + sp.kron(sp.diags_array(weights), (resistance + resistance.T) / 2)
        cost += _feeder_slopes(problem, here) @ move
    cost += cp.quad_form(move, sp.csc_array(curvature), assume_PSD=True)

    if len(cuts.step):
        rows, room, limit = _rows(ceilings, here, cuts)
        breach = cp.Variable(limit.max() + 1, nonneg=True)
        constraints.append(rows @ move - breach[limit] <= room)
        cost += problem.breach_weight * cp.sum(breach)
    minimise(cost, constraints)  # the power flow, not the solver, judges the answer
    return np.clip(np.asarray(x.value), sites.lower, sites.upper)
