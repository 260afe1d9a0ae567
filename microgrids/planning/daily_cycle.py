"""The problem that Nge et al.'s three methods share: one day, its end energy, and the cost of a step."""

from __future__ import annotations

import math
from bisect import bisect_right
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np

from microgrids._jit import jit
from microgrids.assets.battery import Store, power_kw, stored_kwh
from microgrids.assets.converter import Converter, ac_kw, dc_kw
from microgrids.planning.horizon import BUY, LOAD, P_MAX, P_MIN, PV, QUADRATIC, SELL, Horizon, Plan

# Multiples of the dearest kWh: a limit comes before the end energy, and that before money.
LIMIT_WEIGHT, END_WEIGHT = 1e5, 1e3


class Cycle(NamedTuple):
    """What is left of a day. `table` is laid out as a horizon's."""

    table: np.ndarray
    store: Store
    converter: Converter
    hours: float
    held_kwh: float
    target_kwh: float
    dearest_per_kwh: float


@dataclass(frozen=True)
class DailyController:
    """`day_starts` are the steps at which days begin, from 0 and rising; by default every 24 hours."""

    day_starts: tuple[int, ...] = ()
    horizon_hours: ClassVar[float] = 26.0  # the longest day, when clocks go back

    def day(self, horizon: Horizon) -> tuple[int, int]:
        """The present day's first step, and how many of its steps are left."""
        if not self.day_starts:
            steps = max(round(24 / horizon.step_hours), 1)
            return horizon.step // steps * steps, min(steps - horizon.step % steps, len(horizon))
        later = bisect_right(self.day_starts, horizon.step)
        left = self.day_starts[later] - horizon.step if later < len(self.day_starts) else len(horizon)
        return self.day_starts[later - 1], min(left, len(horizon))

    def cycle(self, horizon: Horizon) -> Cycle:
        """The rest of the day, to end at `soc_final` or else where the day began."""
        first, left = self.day(horizon)
        store, hours, table = horizon.battery.store, float(horizon.step_hours), horizon.table[:left]
        target_kwh = store.final_kwh
        if math.isnan(target_kwh):
            target_kwh = horizon.stored_kwh - sum(
                stored_kwh(store, kw, hours) for kw in horizon.past.battery_kw[first:]
            )
        target_kwh = min(max(target_kwh, store.min_kwh), store.max_kwh)
        size_kw = np.abs(table[:, [LOAD, PV]]).sum(axis=1).max() + store.power_kw
        quadratic = table[:, QUADRATIC].max() + store.quadratic_per_kw2h
        dearest = np.abs(table[:, [BUY, SELL]]).max() + store.wear_per_kwh + 2 * quadratic * size_kw
        converter = Converter._make(map(float, horizon.converter))
        return Cycle(table, store, converter, hours, horizon.stored_kwh, target_kwh, float(dearest) or 1.0)


def plan_of(cycle: Cycle, changes_kwh: np.ndarray, **columns: np.ndarray) -> Plan:
    """The set points that make these changes of stored energy, one for each step of the cycle."""
    battery_kw = np.array([power_kw(cycle.store, change, cycle.hours) for change in changes_kwh])
    curtailed_kw = [step_cost(cycle, t, kw)[1] for t, kw in enumerate(battery_kw)]
    missed = abs(cycle.held_kwh + changes_kwh.sum() - cycle.target_kwh) > 1e-6 * cycle.store.max_kwh
    return Plan(battery_kw, curtailed_kw, "the day's end energy is out of reach" if missed else "", columns=columns)


@jit
def step_cost(cycle: Cycle, t: int, battery_kw: float) -> tuple[float, float]:
    """Step t's cost at this battery power, with a penalty beyond the limits, and the curtailment that gives it."""
    row, store, converter = cycle.table[t], cycle.store, cycle.converter
    spare_kw, least, best_kw = row[PV] - battery_kw, math.inf, 0.0
    floor_kw = link_floor_kw(converter)
    turning_kw = -row[SELL] / (2 * row[QUADRATIC]) if row[QUADRATIC] > 0 else 0.0
    importing_kw = -row[BUY] / (2 * row[QUADRATIC]) if row[QUADRATIC] > 0 else 0.0
    # The cost is least at an end, a kink or a turning point. The first of equals curtails least.
    for aim_kw in (-math.inf, row[P_MIN], turning_kw, 0.0, importing_kw, row[P_MAX], math.inf):
        curtailed_kw = min(max(spare_kw - dc_kw(converter, row[LOAD] - aim_kw), 0.0), row[PV])
        if aim_kw == math.inf:
            curtailed_kw = row[PV]
        if curtailed_kw == best_kw and least < math.inf:
            continue
        grid_kw = row[LOAD] - ac_kw(converter, spare_kw - curtailed_kw)
        cost = (row[BUY] if grid_kw > 0 else row[SELL]) * grid_kw + row[QUADRATIC] * grid_kw**2
        beyond_kw = max(grid_kw - row[P_MAX], row[P_MIN] - grid_kw, 0.0) + max(floor_kw - spare_kw + curtailed_kw, 0.0)
        cost += LIMIT_WEIGHT * cycle.dearest_per_kwh * beyond_kw
        if cost < least:
            least, best_kw = cost, curtailed_kw
    running = store.wear_per_kwh * abs(battery_kw) + store.quadratic_per_kw2h * battery_kw**2
    return cycle.hours * (least + running), best_kw


@jit
def link_floor_kw(converter: Converter) -> float:
    """The most that the converter can bring to the DC link from the grid, as a negative power."""
    return dc_kw(converter, -1 / converter.quadratic_per_kw) if converter.quadratic_per_kw > 0 else -math.inf


@jit
def change_range_kwh(cycle: Cycle) -> tuple[float, float]:
    """The most that one step can take from the store (negative), and add to it."""
    store = cycle.store
    return stored_kwh(store, -store.power_kw, cycle.hours), stored_kwh(store, store.charge_power_kw, cycle.hours)
