"""The exact solution by Lagrange multipliers (Nge et al., section 4.1), extended to a battery with bounds."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from microgrids._jit import jit
from microgrids.assets.battery import stored_kwh
from microgrids.assets.converter import Converter, dc_kw
from microgrids.controllers.shadow_price import require_losses
from microgrids.planning.daily_cycle import (
    END_WEIGHT,
    Cycle,
    DailyController,
    change_range_kwh,
    link_floor_kw,
    plan_of,
    step_cost,
)
from microgrids.planning.horizon import BUY, LOAD, P_MAX, P_MIN, PV, SELL, Horizon, Plan


@jit
def optimal_cells_kw(pv_kw: float, ratio: float, converter: Converter, loss_per_kw: float) -> float:
    """The best power into the cells when the price is `ratio` times the shadow price: eq. 17.

    The paper prints the "1 +" of the root inside the fraction; it belongs outside.
    """
    alpha, beta, chi = converter
    fraction = (4 * beta * (pv_kw - chi) + (alpha + 1) ** 2 - ratio**2) / (ratio**2 + beta / loss_per_kw)
    return (math.sqrt(max(1 + fraction, 0.0)) - 1) / (2 * loss_per_kw)


@dataclass(frozen=True)
class Lagrange(DailyController):
    """Plans each day once, from the whole forecast.

    It is exact while no price is negative, selling pays no more than buying costs, and there is no wear or
    quadratic cost. Otherwise its plan can be carried out but may not be the best.
    """

    def plan(self, horizon: Horizon) -> Plan:
        require_losses(horizon)
        cycle = self.cycle(horizon)
        changes_kwh, shadow = _solve(cycle, 0, len(cycle.table), cycle.held_kwh, cycle.target_kwh)
        return plan_of(cycle, changes_kwh, shadow_price_per_kwh=shadow)


def _solve(cycle: Cycle, start: int, stop: int, from_kwh: float, to_kwh: float) -> tuple[np.ndarray, np.ndarray]:
    """Each step's change of energy and shadow price. The optimum touches a bound where one price breaks it most."""
    changes_kwh, shadow = _at_one_price(cycle, start, stop, to_kwh - from_kwh)
    path_kwh, steps = from_kwh + np.cumsum(changes_kwh)[:-1], np.arange(1, stop - start)
    down_kwh, up_kwh = change_range_kwh(cycle)
    lowest_kwh = np.minimum(cycle.store.min_kwh, from_kwh + steps * up_kwh)
    highest_kwh = np.maximum(cycle.store.max_kwh, from_kwh + steps * down_kwh)
    bounded_kwh = np.clip(path_kwh, lowest_kwh, highest_kwh)
    beyond_kwh = np.abs(path_kwh - bounded_kwh)
    if beyond_kwh.max(initial=0.0) <= 1e-9 * cycle.store.max_kwh:
        return changes_kwh, np.full(stop - start, shadow)
    worst = int(beyond_kwh.argmax())
    early = _solve(cycle, start, start + worst + 1, from_kwh, bounded_kwh[worst])
    late = _solve(cycle, start + worst + 1, stop, from_kwh + early[0].sum(), to_kwh)
    return np.append(early[0], late[0]), np.append(early[1], late[1])


@jit
def _at_one_price(cycle: Cycle, start: int, stop: int, wanted_kwh: float) -> tuple[np.ndarray, float]:
    """Bisect on the shadow price until the steps store `wanted_kwh` between them (eq. 14)."""
    high = END_WEIGHT * cycle.dearest_per_kwh
    low = -high
    less, more = _responses_kwh(cycle, start, stop, low), _responses_kwh(cycle, start, stop, high)
    for _ in range(40):
        middle = (low + high) / 2
        changes_kwh = _responses_kwh(cycle, start, stop, middle)
        if changes_kwh.sum() < wanted_kwh:
            low, less = middle, changes_kwh
        else:
            high, more = middle, changes_kwh
    # At a price of zero the response jumps, and a blend of its two sides meets the target.
    jump_kwh = more.sum() - less.sum()
    share = min(max((wanted_kwh - less.sum()) / jump_kwh, 0.0), 1.0) if jump_kwh > 0 else 0.0
    return less + share * (more - less), (low + high) / 2


@jit
def _responses_kwh(cycle: Cycle, start: int, stop: int, shadow: float) -> np.ndarray:
    """Each step's best change of energy: at a rating, at a kink of its cost, or by eq. 17 between the kinks."""
    store, converter, hours = cycle.store, cycle.converter, cycle.hours
    rectifier = Converter(-converter.linear, converter.quadratic_per_kw, converter.standby_kw)
    best_kwh = np.zeros(stop - start)
    for t in range(start, stop):
        row = cycle.table[t]
        candidates_kw = [0.0, -store.power_kw, store.charge_power_kw, row[PV] - link_floor_kw(converter)]
        for grid_kw in (0.0, row[LOAD], row[P_MIN], row[P_MAX]):
            link_kw = dc_kw(converter, row[LOAD] - grid_kw)
            candidates_kw.extend([row[PV] - link_kw, -link_kw])
        for price in (row[BUY], row[SELL]):
            for worth in (shadow * store.charge_efficiency, shadow / store.discharge_efficiency):
                for side in (converter, rectifier):
                    if worth > 0:
                        cells_kw = optimal_cells_kw(row[PV], price / worth, side, store.loss_per_kw)
                        candidates_kw.append(cells_kw + store.loss_per_kw * cells_kw**2)
        least = math.inf
        for candidate_kw in candidates_kw:
            battery_kw = min(max(candidate_kw, -store.power_kw), store.charge_power_kw)
            change_kwh = stored_kwh(store, battery_kw, hours)
            cost = step_cost(cycle, t, battery_kw)[0] - shadow * change_kwh
            if cost < least:
                least, best_kwh[t - start] = cost, change_kwh
    return best_kwh
