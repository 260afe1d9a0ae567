"""From any schedule to one that the power flow and the plant both accept: a sequence of quadratic programmes.

Each has the sites' own programmes, and the feeder's limits as tangents at the last schedule.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from dms.tangent import tightest
from microgrids.planning.program import Matrices
from testbed.central.choices import can_search, rounded_choices, searched_choices
from testbed.central.limits import TOLERANCE_PU, Linearised
from testbed.central.problem import Problem, Schedule, site_terms
from testbed.central.solver import InfeasibleError, minimise

MOST_ITERATIONS = 30
_NEAR_PU = 2e-3  # a limit further off than this is left out until it comes nearer
_STILL_NEAR_PU = 5e-2  # and is dropped again when it is this far off
_NEW_LIMITS = 20  # a step, in one iteration: along a cable, most are alike
_FLAT = 1e-7
_CYCLING = 1e-4  # relative to the dearest price: rather spill power than burn it in a battery
_DAMPING, _FREE_ITERATIONS = 1e-4, 5  # after these iterations, the damping grows in each
_DAMPING_GROWTH, _MOST_GROWTHS = 3.0, 12
_SAME_IMPORT_PU = 1e-4
_FORGETFUL_ITERATIONS = 12  # after these every tangent is kept, so that taps cannot make the search go round
_SETTLED = 1e-6
_SEARCH_AT = 3  # by this iteration the tangents are good enough to choose by


class Refined(NamedTuple):
    """`settings` are those of the devices at each step, and `within` is whether every limit is met."""

    schedule: Schedule
    settings: np.ndarray
    iterations: int
    settled: bool
    rounded: bool
    within: bool


class _Cuts(NamedTuple):
    """``offset + slopes · grid[step]`` stands for the quantity at (step, column)."""

    step: np.ndarray
    column: np.ndarray
    offset: np.ndarray
    slopes: np.ndarray

    def at(self, grid_pu: np.ndarray) -> np.ndarray:
        return self.offset + (self.slopes * grid_pu[self.step]).sum(axis=1)

    def where(self, flags: np.ndarray) -> _Cuts:
        return _Cuts(*(part[flags] for part in self))


def holds(problem: Problem, ceilings: np.ndarray, schedule: Schedule) -> bool:
    """Whether the plant can run a schedule, and the power flow under it is as planned and within limits."""
    there = Linearised(problem, problem.grid_kw(schedule.x), schedule.x)
    return bool(
        not any(map(len, rounded_choices(problem.sites, schedule.x)))
        and abs(there.flow.vm_pu - schedule.vm_pu).max() < 2 * TOLERANCE_PU
        and abs(there.flow.import_kw - schedule.import_kw).max() < _SAME_IMPORT_PU * problem.base_kw
        and not (there.values > ceilings + TOLERANCE_PU)[:, :-1].any()  # export is as planned, above
    )


def refine(problem: Problem, ceilings: np.ndarray, grid_kw: np.ndarray) -> Refined:
    """Start from the exchange `grid_kw`. A limit that cannot be met is exceeded by as little as possible.

    Where taps keep the search from settling, the answer is the best schedule on the way that met every limit.
    """
    linear = problem.sites.linear.copy()
    linear[problem.sites.exclusive] += _CYCLING * _unit(problem)
    sites = cautious = replace(problem.sites, linear=linear)
    here = Linearised(problem, grid_kw)
    watched = np.zeros(ceilings.shape, dtype=bool)
    cuts = _cuts(here, watched)
    resistance = None if problem.table.objective == "sites" else here.loss_curvature()
    best: tuple[float, Refined] | None = None
    merit, rounded = np.inf, False
    search = problem.table.objective != "losses" and can_search(sites)  # HiGHS would miss the losses' curvature
    for iteration in range(1, MOST_ITERATIONS + 1):
        watched |= tightest(np.where(watched, np.inf, ceilings - here.values), _NEAR_PU, _NEW_LIMITS)
        kept = cuts if iteration > _FORGETFUL_ITERATIONS else _still_true(cuts, here)
        fresh = _cuts(here, watched & (here.values > ceilings - _STILL_NEAR_PU))
        cuts = _Cuts(*map(np.concatenate, zip(kept, fresh, strict=True)))
        damping = _DAMPING * _DAMPING_GROWTH ** np.clip(iteration - _FREE_ITERATIONS, 0, _MOST_GROWTHS)
        try:
            x = _step(problem, sites, ceilings, here, cuts, damping, resistance)
        except InfeasibleError:  # a unit that was rounded up to its minimum output cannot run, so it stays off
            sites = cautious
            x = _step(problem, sites, ceilings, here, cuts, damping, resistance)

        off, on = rounded_choices(sites, x)
        can_run = not (len(off) or len(on))
        if not can_run and not search:
            cautious = cautious.switched(np.append(off, on), on[:0])
            sites, rounded = sites.switched(off, on), True
        elif not can_run and iteration >= _SEARCH_AT:
            rows, room, _ = _rows(ceilings, here, cuts)
            linear = _feeder_slopes(problem, here) @ problem.exchange
            room = room + rows @ here.grid_pu.ravel()
            chosen = searched_choices(sites, linear, rows @ problem.exchange, room, problem.breach_weight)
            sites, search, rounded = sites.switched(*chosen), False, True

        here = Linearised(problem, problem.grid_kw(x), x)
        schedule = Schedule(x, here.flow.vm_pu, *np.nan_to_num([here.flow.import_kw, here.flow.loss_kw]))
        before, merit = merit, problem.merit(schedule)
        excess = here.values - ceilings
        is_whole = here.is_as_asked and can_run
        is_within = here.is_as_asked and here.flow.converged.all() and not (excess > 2 * TOLERANCE_PU).any()
        found = Refined(schedule, here.settings, iteration, False, rounded, bool(is_within))
        if is_within and can_run and (best is None or merit < best[0]):
            best = merit, found
        is_foreseen = not (excess > _planned_excess(cuts, here, ceilings) + TOLERANCE_PU).any()
        same_merit = _SETTLED * (abs(merit) + problem.money)
        if is_whole and is_foreseen and abs(merit - before) < same_merit:
            found = found._replace(settled=True)
            break
    if best is None or (found.within and can_run and merit < best[0] + same_merit):
        return found
    return best[1]._replace(iterations=iteration, settled=found.settled)


def _unit(problem: Problem) -> float:
    """About one unit of a site's variables, in units of the exchange."""
    return float(problem.exchange.data.max(initial=0.0))


def _cuts(here: Linearised, watched: np.ndarray) -> _Cuts:
    step, column = np.nonzero(watched & np.isfinite(here.values))
    slopes = here.slopes(step, column)
    offset = here.values[step, column] - (slopes * here.grid_pu[step]).sum(axis=1)
    return _Cuts(step, column, offset, slopes).where(abs(slopes).max(axis=1) > _FLAT)


def _still_true(cuts: _Cuts, here: Linearised) -> _Cuts:
    """An earlier tangent that lies below its quantity stops the search from swinging back; one above would bias it."""
    return cuts.where(cuts.at(here.grid_pu) < here.values[cuts.step, cuts.column] - TOLERANCE_PU)


def _planned_excess(cuts: _Cuts, here: Linearised, ceilings: np.ndarray) -> np.ndarray:
    """How far each limit is exceeded according to the cuts."""
    excess = np.zeros(ceilings.shape)
    np.maximum.at(excess, (cuts.step, cuts.column), cuts.at(here.grid_pu) - ceilings[cuts.step, cuts.column])
    return excess


def _rows(ceilings: np.ndarray, here: Linearised, cuts: _Cuts) -> tuple[sp.csr_array, np.ndarray, np.ndarray]:
    """The cuts as ``rows × move <= room``, and a number for the limit that each stands for."""
    count = here.grid_pu.shape[1]
    steepest = abs(cuts.slopes).max(axis=1)  # dividing by it states each breach as an exchange
    room = ceilings[cuts.step, cuts.column] - cuts.at(here.grid_pu)
    places = np.repeat(np.arange(len(room)), count), (count * cuts.step[:, None] + np.arange(count)).ravel()
    rows = sp.csr_array(((cuts.slopes / steepest[:, None]).ravel(), places), shape=(len(room), here.grid_pu.size))
    _, limit = np.unique(cuts.step * ceilings.shape[1] + cuts.column, return_inverse=True)
    return rows, room / steepest, limit


def _feeder_slopes(problem: Problem, here: Linearised) -> np.ndarray:
    """How the cost of the source's power and of losses changes with the exchange."""
    if problem.table.objective == "sites":
        return np.zeros(here.grid_pu.size)
    import_slopes, loss_slopes = here.import_and_loss_slopes
    return np.ravel(problem.loss_weight * loss_slopes + problem.import_weight[:, None] * import_slopes)


def _step(
    problem: Problem,
    sites: Matrices,
    ceilings: np.ndarray,
    here: Linearised,
    cuts: _Cuts,
    damping: float,
    resistance: np.ndarray | None,
) -> np.ndarray:
    x, cost, constraints = site_terms(sites)
    move = cp.Variable(here.grid_pu.size)
    constraints.append(problem.exchange @ x == here.grid_pu.ravel() + move)
    curvature = damping * sp.eye_array(move.size)
    if resistance is not None:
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
