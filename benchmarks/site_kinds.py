"""The eight-site year with each ordinary kind of site, against PIQP's dispatch of the plain one."""

from __future__ import annotations

import time
from functools import partial
from typing import Any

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

# What every site has, and its keys.
KINDS: list[tuple[str, dict[str, Any]]] = [
    ("nothing more", {}),
    ("persistence forecasts", {"forecast": {"load": "persistence", "pv": "persistence"}}),
    ("`self_consumption`", {"control": "self_consumption"}),
    ("a demand charge of 10", {"tariff.demand_per_kw_month": 10}),
    ("a car: 60 kWh, 11 kW, 18:00-07:00, arriving at 40%", {"ev": [_CAR]}),
    ("a price of -0.02 from 10:00 to 14:00", _prices(_NEGATIVE, [0.8 * price for price in _NEGATIVE])),
    ("buying at 0.07 for five night hours, else 0.28; selling at 0.15", _prices([0.07] * 5 + [0.28] * 19, [0.15])),
]


def with_keys(keys: dict[str, Any], days: float) -> dict[str, Any]:
    """The scenario, with these dotted keys at every site."""
    scenario = on_ieee33(days)
    if days < _YEAR_DAYS:
        scenario["time"]["start"] = _PART_STARTS
    defaults = scenario["sites"]["defaults"]
    for key, value in keys.items():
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
    return rows
