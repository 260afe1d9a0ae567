"""A demand charge on a site with one battery, as a cap on its import.

A kW more of cap lets each step import a kW more, and what that can save is bounded by the spread of the
prices. If the demand charge is dearer than that, the best cap is the lowest that the battery can hold.
"""

from __future__ import annotations

import math

import numpy as np

from microgrids._jit import inlined, jit, part
from microgrids.assets.battery import Store
from microgrids.planning.horizon import BUY, LOAD, P_MAX, PV, QUADRATIC, SELL

_HALVINGS = 42  # leave the cap right to twelve digits
_ROUNDING = 1e-13  # of the battery's capacity and power


@jit
def cap_import(
    table: np.ndarray, store: Store, start_kwh: float, hours: float, demand_per_kw: float, peak_kw: float
) -> bool:
    """Lower the table's import limits to the best cap, for one billing period that has reached `peak_kw`.

    Returns false, and leaves the table, where it cannot be shown that the lowest cap is the best.
    """
    if not store.min_kwh <= start_kwh <= store.max_kwh:
        return False
    cap_kw = peak_kw
    if not _can_hold(table, store, start_kwh, hours, peak_kw):
        too_low_kw = peak_kw
        for t in range(len(table)):
            cap_kw = max(cap_kw, table[t, LOAD] - table[t, PV] + store.charge_power_kw)
        if not _can_hold(table, store, start_kwh, hours, cap_kw):
            return False
        for _ in range(_HALVINGS):
            middle_kw = (too_low_kw + cap_kw) / 2
            if _can_hold(table, store, start_kwh, hours, middle_kw):
                cap_kw = middle_kw
            else:
                too_low_kw = middle_kw
    if _most_saved_per_kw(table, store, hours, cap_kw) > demand_per_kw:
        return False
    for t in range(len(table)):
        table[t, P_MAX] = min(table[t, P_MAX], cap_kw)
    return True


@part
def _can_hold(table: np.ndarray, store: Store, start_kwh: float, hours: float, cap_kw: float) -> bool:
    """Whether a battery that is kept as full as can be holds the cap and the import limits, and ends full enough."""
    held_kwh, in_kwh, out_kwh = start_kwh, hours * store.charge_efficiency, hours / store.discharge_efficiency
    least_kwh = store.min_kwh - _ROUNDING * store.max_kwh
    for t in range(len(table)):
        spare_kw = min(min(cap_kw, table[t, P_MAX]) - table[t, LOAD] + table[t, PV], store.charge_power_kw)
        held_kwh = min(held_kwh + spare_kw * (in_kwh if spare_kw > 0 else out_kwh), store.max_kwh)
        if spare_kw < -store.power_kw * (1 + _ROUNDING) or held_kwh < least_kwh:
            return False
    return math.isnan(store.final_kwh) or held_kwh >= store.final_kwh - _ROUNDING * store.max_kwh


@inlined
def _most_saved_per_kw(table: np.ndarray, store: Store, hours: float, cap_kw: float) -> float:
    """At best, every step buys a kW more, and all of that replaces the dearest energy of the horizon."""
    dearest = 0.0
    for t in range(len(table)):
        dearest = max(dearest, max(table[t, BUY], table[t, SELL]) + 2 * table[t, QUADRATIC] * cap_kw)
    running = store.wear_per_kwh + 2 * store.quadratic_per_kw2h * max(store.power_kw, store.charge_power_kw)
    worth = (dearest + running) / (store.charge_efficiency * store.discharge_efficiency) + running
    saved = 0.0
    for t in range(len(table)):
        saved += hours * (worth - table[t, BUY])
    return saved
