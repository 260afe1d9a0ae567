"""Runs of steps on a plant's own tables, with no Python in the step."""

from __future__ import annotations

import numpy as np

from microgrids._jit import inlined, jit
from microgrids.assets.converter import dc_kw
from microgrids.operation.fleet import Devices, offer_cars, run_step, visits_ahead
from microgrids.operation.plant import GRID, ISLANDED, STORED, Plant, carry_out
from microgrids.planning.compact import SET_BATTERY, SET_CARS, SET_CURTAILED, Billing, Compact
from microgrids.planning.horizon import LOAD, P_MAX, P_MIN, PV
from microgrids.planning.priorities import Others
from microgrids.solvers import chain
from microgrids.solvers.car_chain import solve_with_cars
from microgrids.solvers.peak import cap_import

# P_min and P_max, which replace the limits of each step once that step has come. NaN leaves them as they are.
InForce = tuple[float, float]
AS_SET: InForce = np.nan, np.nan


@jit
def recede(
    plant: Plant,
    start: int,
    stop: int,
    others: Others,
    expected: np.ndarray,
    billing: Billing | None,
    work: chain.Workspace,
    view: np.ndarray,
    set_points: np.ndarray,
    in_force_kw: InForce = AS_SET,
) -> int:
    """Plan each step by the chain, and carry it out. Stops at one that needs another solver, and returns where.

    `expected` is a batch of forecasts from `start`, and `billing` has the periods from there. `view` is room
    for a horizon's table, and `set_points` for one row.
    """
    peak_kw = 0.0 if billing is None else billing.peak_kw
    for t in range(start, stop):
        _put_in_force(plant, t, in_force_kw)
        ahead, held_kwh = plant.truth[t : t + len(view)], plant.record[t, STORED]
        if expected.size or billing is not None:
            _copy_as_expected(ahead, expected, t - start, view)
            ahead = view[: len(ahead)]
        if billing is not None:
            if billing.period[0] != billing.period[t - start + len(ahead) - 1]:
                return t
            if not cap_import(ahead, plant.store, held_kwh, plant.hours, billing.demand_per_kw, peak_kw):
                return t
        if chain.solve_chain(ahead, plant.store, held_kwh, plant.hours, others, work, set_points) != chain.SOLVED:
            return t
        carry_out(plant, t, set_points[0, SET_BATTERY], set_points[0, SET_CURTAILED], None)
        peak_kw = max(peak_kw, plant.record[t + 1, GRID])
    return stop


@jit
def recede_with_cars(
    plant: Plant,
    start: int,
    stop: int,
    others: Others,
    expected: np.ndarray,
    devices: Devices,
    first: int,
    work: chain.Workspace,
    view: np.ndarray,
    set_points: np.ndarray,
    in_force_kw: InForce = AS_SET,
) -> int:
    """As `recede`, for a site that `car_chain` takes. The plant's step 0 is the study's `first`."""
    no_billing = Billing(0.0, np.empty(0, np.int64), 0.0)
    for t in range(start, stop):
        step = first + t
        _put_in_force(plant, t, in_force_kw)
        ahead, held_kwh = plant.truth[t : t + len(view)], plant.record[t, STORED]
        if expected.size:
            _copy_as_expected(ahead, expected, t - start, view)
            ahead = view[: len(ahead)]
        visits = visits_ahead(devices.visits, step, len(ahead))
        site = Compact(
            ahead, plant.store, held_kwh, plant.hours, others, devices.genset, devices.cars, visits, no_billing
        )
        if solve_with_cars(site, work, set_points) != chain.SOLVED:
            return t
        run_step(plant, t, devices, float(step), step + 1.0, set_points[0])
    return stop


@jit
def request(
    plant: Plant,
    t: int,
    others: Others,
    expected: np.ndarray,
    limits_kw: np.ndarray,
    work: chain.Workspace,
    view: np.ndarray,
    grid_kw: np.ndarray,
) -> bool:
    """Write the cheapest exchange from step t inside `limits_kw` (2, steps). Returns whether the chain solved it."""
    steps = limits_kw.shape[1]
    _copy_as_expected(plant.truth[t : t + steps], expected, 0, view)
    for k in range(steps):
        view[k, P_MIN], view[k, P_MAX] = limits_kw[0, k], limits_kw[1, k]
    held_kwh, set_points = plant.record[t, STORED], np.empty((steps, SET_CARS))
    if chain.solve_chain(view[:steps], plant.store, held_kwh, plant.hours, others, work, set_points) != chain.SOLVED:
        return False
    for k in range(steps):
        grid_kw[k] = view[k, LOAD] - view[k, PV] + (set_points[k, SET_BATTERY] + set_points[k, SET_CURTAILED])
    return True


@inlined
def _put_in_force(plant: Plant, t: int, in_force_kw: InForce) -> None:
    if not np.isnan(in_force_kw[0]) and plant.shortfall[t] != ISLANDED:
        plant.truth[t, P_MIN], plant.truth[t, P_MAX] = in_force_kw


@inlined
def _copy_as_expected(truth: np.ndarray, expected: np.ndarray, issue: int, view: np.ndarray) -> None:
    for k in range(len(truth)):
        for column in range(truth.shape[1]):
            view[k, column] = truth[k, column]
        if expected.size:
            view[k, LOAD], view[k, PV] = expected[issue, 0, k], expected[issue, 1, k]


@jit
def self_consume(plant: Plant, start: int, stop: int, devices: Devices, first: int, set_points: np.ndarray) -> None:
    """Run as `SelfConsumption` does. The plant's step 0 is the study's `first`; `set_points` leave the cars eager."""
    for t in range(start, stop):
        begin = float(first + t)
        demand_kw = plant.truth[t, LOAD] + offer_cars(devices, begin, begin + 1, plant.hours, set_points)
        set_points[SET_BATTERY] = plant.truth[t, PV] - dc_kw(plant.converter, demand_kw)
        run_step(plant, t, devices, begin, begin + 1, set_points)
