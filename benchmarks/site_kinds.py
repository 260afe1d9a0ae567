"""The eight-site year with each ordinary kind of site, against PIQP's dispatch of the plain one."""

from __future__ import annotations

import time
from functools import partial
from typing import Any

import numpy as np
import piqp
import scipy.sparse as sp

import testbed
from benchmarks.cases import HOURLY_PRICES, on_ieee33
from benchmarks.rows import Row, best_of
from benchmarks.year import piqp_seconds

_YEAR_DAYS, _QUICK_DAYS = 366, 7
_PART_STARTS = "2016-03-31"  # a part of the year has middling sun, and soon a new billing period
_REPEATS = 2
_WARM_UP_DAYS = 3  # enough to compile every solver that a kind needs


def _prices(buy: list[float], sell: list[float]) -> dict[str, Any]:
    return {"tariff.buy_per_kwh": {"daily": buy}, "tariff.sell_per_kwh": {"daily": sell}}


_NEGATIVE = [-0.02 if 10 <= hour < 14 else price for hour, price in enumerate(HOURLY_PRICES)]
_CAR = {"energy_kwh": 60, "power_kw": 11, "arrival": "18:00", "departure": "07:00", "soc_arrival": 0.4}
_V2G_CAR = {**_CAR, "v2g_kw": 11}

# The sites as PIQP is given them, and the blocks of its variables.
_STEPS, _HOURS, _EFFICIENCY, _STORE_KWH, _STORE_KW = 48, 0.5, 0.95, (100, 1000), 400
_CAR_KWH, _CAR_KW, _ARRIVAL_KWH, _FLOOR_KWH, _ARRIVES, _STAYS = 60, 11, 24, 12, 36, 26
_CHARGE, _DISCHARGE, _CURTAILED, _IMPORT, _EXPORT, _STORED, _EV, _EV_STORED = _BLOCKS = range(8)
_SLACK = 1e-3  # between bounds that would otherwise meet, and stall an interior-point method
_V2G_DAYS = 28

# What every site has, and its keys.
KINDS: list[tuple[str, dict[str, Any]]] = [
    ("nothing more", {}),
    ("persistence forecasts", {"forecast": {"load": "persistence", "pv": "persistence"}}),
    ("`self_consumption`", {"control": "self_consumption"}),
    ("a demand charge of 10", {"tariff.demand_per_kw_month": 10}),
    ("a car: 60 kWh, 11 kW, 18:00-07:00, arriving at 40%", {"ev": [_CAR]}),
    ("that car, and no battery", {"ev": [_CAR], "battery": None}),
    ("a price of -0.02 from 10:00 to 14:00", _prices(_NEGATIVE, [0.8 * price for price in _NEGATIVE])),
    ("buying at 0.07 for five night hours, else 0.28; selling at 0.15", _prices([0.07] * 5 + [0.28] * 19, [0.15])),
]


def with_keys(keys: dict[str, Any], days: float) -> dict[str, Any]:
    """The scenario, with these dotted keys at every site. A table that is None is taken away."""
    scenario = on_ieee33(days)
    if days < _YEAR_DAYS:
        scenario["time"]["start"] = _PART_STARTS
    defaults = scenario["sites"]["defaults"]
    for key, value in keys.items():
        if value is None:
            for site in (defaults, *scenario["sites"]["table"]):
                del site[key]
            continue
        table, _, name = key.rpartition(".")
        (defaults[table] if table else defaults)[name] = value
    return scenario


def measure(quick: bool = False, days: float | None = None) -> list[Row]:
    """The processor time of each `run` call, summed over its threads."""
    days = days or (_QUICK_DAYS if quick else _YEAR_DAYS)
    peer_s, _ = piqp_seconds(testbed.run(with_keys({}, days)), time.process_time)
    rows = []
    for kind, keys in KINDS:
        testbed.run(with_keys(keys, _WARM_UP_DAYS))
        ours_s = best_of(partial(testbed.run, with_keys(keys, days)), _REPEATS)
        rows.append(Row(f"{days:g} days, {kind}", ours_s, "PIQP, plain", peer_s))
    return [*rows, _against_piqp_with_a_car(min(days, _V2G_DAYS))]


def _against_piqp_with_a_car(days: float) -> Row:
    """A car that may discharge takes the banded interior-point solver. PIQP is given the same sites."""
    scenario = with_keys({"ev": [_V2G_CAR]}, days)
    peer_s, gaps_kw = 0.0, []
    for _, site in testbed.run(scenario).microgrids.groupby("microgrid"):
        site_s, grid_kw = _piqp_first_moves({name: site[name].to_numpy() for name in site})
        peer_s += site_s
        gaps_kw.extend(np.abs(grid_kw - site.grid_kw.to_numpy()[: len(grid_kw)]))
    gap_kw = np.quantile(gaps_kw, 0.99)
    if not gap_kw < 1:
        raise AssertionError("PIQP's first moves differ from ours")
    ours_s = best_of(partial(testbed.run, scenario), _REPEATS)
    note = f"99% of first moves agree to {gap_kw:.2g} kW"
    return Row(f"{days:g} days, that car with V2G", ours_s, "PIQP, with the car", peer_s, note)


def _piqp_first_moves(site: dict[str, np.ndarray]) -> tuple[float, np.ndarray]:
    """PIQP's time for a site's whole horizons, set up once and then updated, and the exchange that each starts with."""
    one, change = sp.eye(_STEPS), sp.eye(_STEPS) - sp.eye(_STEPS, k=-1)
    balance = [one, -one, one, -one, one, None, one, None]
    battery = [-_HOURS * _EFFICIENCY * one, _HOURS / _EFFICIENCY * one, None, None, None, change, None, None]
    car = [None, None, None, None, None, None, -_HOURS * one, change]
    rows = sp.csc_matrix(sp.bmat([balance, battery, car]))
    curvature, cost, lower, upper = np.zeros((4, len(_BLOCKS), _STEPS))
    curvature[[_IMPORT, _EXPORT]] = 2e-5 * _HOURS
    upper[[_CHARGE, _DISCHARGE]], upper[_EV_STORED] = _STORE_KW, _CAR_KWH + _SLACK
    lower[_STORED], upper[_STORED] = _STORE_KWH

    steps = len(site["soc"])
    prices, into_visit = np.resize(np.repeat(HOURLY_PRICES, 2), steps), (np.arange(steps) - _ARRIVES) % _STEPS
    held_kwh = _STORE_KWH[1] * np.append(0.5, site["soc"])
    ev_kwh = np.append(_ARRIVAL_KWH, np.nan_to_num(_CAR_KWH * site["ev1_soc"], nan=_CAR_KWH))
    solver, total_s, grid_kw = piqp.SparseSolver(), 0.0, np.empty(steps - _STEPS + 1)
    for t in range(len(grid_kw)):
        ahead = slice(t, t + _STEPS)
        stayed = into_visit[ahead] + 1
        is_there = (stayed <= _STAYS) & (np.arange(t, t + _STEPS) >= _ARRIVES)
        cost[_IMPORT], cost[_EXPORT] = _HOURS * prices[ahead], -0.8 * _HOURS * prices[ahead]
        upper[_CURTAILED] = site["pv_kw"][ahead] + _SLACK
        upper[_IMPORT], upper[_EXPORT] = site["p_max_kw"][ahead], -site["p_min_kw"][ahead]
        upper[_EV] = np.where(is_there, _CAR_KW, _SLACK)
        lower[_EV], lower[_EV_STORED] = -upper[_EV], np.where(is_there & (stayed == _STAYS), _CAR_KWH, _FLOOR_KWH)
        if is_there[-1]:  # a visit that outlasts the horizon gets its share
            lower[_EV_STORED, -1] = _ARRIVAL_KWH + (_CAR_KWH - _ARRIVAL_KWH) * stayed[-1] / _STAYS
        stored, driven = np.zeros(_STEPS), np.where(stayed == 1, _ARRIVAL_KWH - _CAR_KWH, 0.0)  # it left full
        stored[0] = held_kwh[t]
        driven[0] += ev_kwh[t] if is_there[0] and stayed[0] > 1 else _CAR_KWH
        known = np.concatenate([site["pv_kw"][ahead] - site["load_kw"][ahead], stored, driven])
        bounds = {"x_l": lower.ravel(), "x_u": upper.ravel()}

        start = time.process_time()
        if t:
            solver.update(c=cost.ravel(), b=known, **bounds)
        else:
            solver.setup(sp.diags(curvature.ravel(), format="csc"), cost.ravel(), rows, known, **bounds)
        status = solver.solve()
        total_s += time.process_time() - start
        if status != piqp.PIQP_SOLVED:
            raise AssertionError(f"PIQP ended with {status.name} at step {t}")
        plan = solver.result.x.reshape(len(_BLOCKS), _STEPS)
        grid_kw[t] = plan[_IMPORT, 0] - plan[_EXPORT, 0]
    return total_s, grid_kw
