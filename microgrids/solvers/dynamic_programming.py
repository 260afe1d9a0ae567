"""Dynamic programming over the stored energy: the benchmark of Nge et al., section 3."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from microgrids._jit import jit
from microgrids.assets.battery import power_kw
from microgrids.assets.converter import Converter
from microgrids.planning.daily_cycle import END_WEIGHT, Cycle, DailyController, change_range_kwh, plan_of, step_cost
from microgrids.planning.horizon import Horizon, Plan


@dataclass(frozen=True)
class DynamicProgramming(DailyController):
    """Plans each day once, from the whole forecast, with the reachable energy cut into `levels` parts."""

    levels: int = 1000

    def __post_init__(self) -> None:
        if self.levels < 2:
            raise ValueError("levels must be 2 or more")

    def plan(self, horizon: Horizon) -> Plan:
        cycle = self.cycle(horizon)
        return plan_of(cycle, np.diff(_best_path_kwh(cycle, self.levels), prepend=cycle.held_kwh))


def near_optimum(horizon: Horizon, price_per_kwh: float, levels: int = 400) -> Plan:
    """The best plan on a grid of stored energy for the dispatch problem, convex or not, of a site with one battery."""
    store = horizon.battery.store._replace(loss_per_kw=0.0)
    hours, held_kwh = float(horizon.step_hours), horizon.stored_kwh
    cycle = Cycle(horizon.table, store, Converter(), hours, held_kwh, store.final_kwh, price_per_kwh)
    return plan_of(cycle, np.diff(_best_path_kwh(cycle, levels), prepend=held_kwh))


@jit
def _best_path_kwh(cycle: Cycle, levels: int) -> np.ndarray:
    """The stored energy after each step, by the forward recursion of eq. 11. A NaN target leaves the end free."""
    store, hours, held_kwh, steps = cycle.store, cycle.hours, cycle.held_kwh, len(cycle.table)
    down_kwh, up_kwh = change_range_kwh(cycle)
    low_kwh = max(min(store.min_kwh, held_kwh), held_kwh + steps * down_kwh)
    high_kwh = min(max(store.max_kwh, held_kwh), held_kwh + steps * up_kwh)
    if high_kwh - low_kwh <= 1e-12 * high_kwh:
        return np.full(steps, held_kwh)
    # The grid passes through the target, and is fine enough for one step to reach a neighbour.
    target_kwh, pull = (held_kwh, 0.0) if math.isnan(cycle.target_kwh) else (cycle.target_kwh, END_WEIGHT)
    gap_kwh = min((high_kwh - low_kwh) / levels, up_kwh or -down_kwh)
    anchor_kwh = min(max(target_kwh, low_kwh), high_kwh)
    below, above = int((anchor_kwh - low_kwh) / gap_kwh + 1e-6), int((high_kwh - anchor_kwh) / gap_kwh + 1e-6)
    grid_kwh = anchor_kwh + gap_kwh * np.arange(-below, above + 1)
    size, slack_kwh = len(grid_kwh), 1e-6 * gap_kwh
    floor, ceiling = (grid_kwh < store.min_kwh - slack_kwh).sum(), (grid_kwh <= store.max_kwh + slack_kwh).sum()

    total = np.full(size, math.inf)
    for j in range(size):
        if down_kwh - slack_kwh <= grid_kwh[j] - held_kwh <= up_kwh + slack_kwh:
            total[j] = step_cost(cycle, 0, power_kw(store, grid_kwh[j] - held_kwh, hours))[0]
    moves = np.zeros((steps, size), np.int32)
    for t in range(1, steps):
        before, total = total, np.full(size, math.inf)
        for move in range(-min(int(-down_kwh / gap_kwh + 1e-6), size), min(int(up_kwh / gap_kwh + 1e-6), size) + 1):
            cost = step_cost(cycle, t, power_kw(store, move * gap_kwh, hours))[0]
            # A battery outside its bounds may only move towards them.
            for j in range(floor if move < 0 else move, ceiling if move > 0 else size + move):
                if before[j - move] + cost < total[j]:
                    total[j], moves[t, j] = before[j - move] + cost, move

    level = int(np.argmin(total + pull * cycle.dearest_per_kwh * np.abs(grid_kwh - target_kwh)))
    path_kwh = np.empty(steps)
    for t in range(steps - 1, -1, -1):
        path_kwh[t] = grid_kwh[level]
        level -= moves[t, level]
    return path_kwh
