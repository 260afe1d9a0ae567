"""One lossy battery's plan for a day, as the horizon recedes step by step."""

from __future__ import annotations

from functools import partial

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks.peer_qps import SOLVERS, BatteryQP, Solve
from benchmarks.rows import Row, best_of
from microgrids import Battery, Horizon, Tariff, dispatch

# Both costs are strictly convex, as quadprog needs, so that there is one best plan to compare.
_BATTERY = Battery(200, 50, 0.1, 0.9, charge_efficiency=0.95, discharge_efficiency=0.95, quadratic_per_kw2h=1e-4)
_QUADRATIC_PER_KW2H = 5e-4
_AGREEMENT_KW = 0.005 * _BATTERY.power_kw


def measure(quick: bool = False) -> list[Row]:
    """One row for each horizon and peer, in seconds a plan."""
    with threadpool_limits(1):  # idle BLAS threads spin, which would count against the peers
        return [row for steps in (48, 288) for row in _compare(steps, 12 if quick else 48, 2 if quick else 5)]


def _compare(steps: int, plans: int, repeats: int) -> list[Row]:
    hours, random = 24 / steps, np.random.default_rng(0)
    clock = (8 + np.arange(steps + plans) * hours) % 24
    load_kw = 60 + 25 * np.cos(2 * np.pi * (clock - 19) / 24) + random.uniform(0, 20, len(clock))
    pv_kw = np.maximum(120 * np.sin(np.pi * (clock - 6) / 12), 0) * random.uniform(0.7, 1, len(clock))
    price = np.select([clock < 7, (clock >= 16) & (clock < 21)], [0.12, 0.35], 0.2)
    windows = [slice(first, first + steps) for first in range(plans)]
    qp = BatteryQP(_BATTERY, steps, hours, _QUADRATIC_PER_KW2H)

    def ours(window: slice, soc: float) -> np.ndarray:
        tariff = Tariff(price[window], quadratic_per_kw2h=_QUADRATIC_PER_KW2H)
        horizon = Horizon(hours, load_kw[window], pv_kw[window], tariff=tariff, battery=_BATTERY, soc=soc)
        return np.asarray(dispatch(horizon).battery_kw)

    def theirs(solve: Solve, window: slice, soc: float) -> np.ndarray:
        x = solve(qp.linear(load_kw[window] - pv_kw[window], price[window]), soc * _BATTERY.energy_kwh)
        return x[:steps] - x[steps : 2 * steps]

    socs, expected_kw = [_BATTERY.soc_initial], []
    for window in windows:
        expected_kw.append(ours(window, socs[-1]))
        first_kw = expected_kw[-1][0]
        cells_kw = min(first_kw * _BATTERY.charge_efficiency, first_kw / _BATTERY.discharge_efficiency)
        socs.append(socs[-1] + cells_kw * hours / _BATTERY.energy_kwh)
    ours_s = best_of(lambda: list(map(ours, windows, socs)), 5 * repeats) / plans

    def timed(name: str) -> tuple[float, str, str]:
        count = 3 if name == "quadprog" and steps > 48 else plans  # it has no warm start, and is slow
        plan = partial(theirs, SOLVERS[name](qp))
        gap_kw = np.abs(np.array(list(map(plan, windows[:count], socs))) - expected_kw[:count]).max()
        if not gap_kw < _AGREEMENT_KW:
            raise AssertionError(f"over {steps} steps, {name}'s plan differs from the testbed's by {gap_kw:.2g} kW")
        times_s = []
        for _ in range(repeats):
            plan(windows[0], socs[0])  # untimed, so that every timed plan starts warm from the one before
            times_s.append(best_of(lambda: list(map(plan, windows[1:count], socs[1:])), 1) / (count - 1))
        return min(times_s), name, f"mean of {count - 1} successive plans, which agree to {gap_kw:.0e} kW"

    return [
        Row(f"a lossy battery, {steps} steps", ours_s, name, peer_s, note)
        for peer_s, name, note in sorted(map(timed, SOLVERS))
    ]
