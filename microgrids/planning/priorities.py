"""The part of the dispatch problem that every solver shares: its bounds, and the weights that rank its aims.

In order, a plan should
1. exceed the limits by as little energy as it can,
2. end at the battery's final state of charge, if it has one,
3. keep its rules, and then serve its vehicles,
4. cost least,
5. and among equally cheap plans, waste the least energy and have the flattest exchange.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from microgrids._jit import inlined, jit
from microgrids.assets.battery import Store, stored_kwh
from microgrids.assets.generator import Generator
from microgrids.assets.tariff import Tariff
from microgrids.assets.vehicle import Vehicle
from microgrids.planning.horizon import BUY, LOAD, P_MAX, P_MIN, PV, QUADRATIC, SELL

# Relative to the dearest marginal price in the horizon.
_EXCESS, _FINAL, _RULE, _TIE_BREAK = 1e3, 30.0, 100.0, 1e-6
_BELOW_RULES = 0.3  # a site's own rules, such as its peak, come before its cars


class Weights(NamedTuple):
    power_kw: float  # the problem's scale
    price_per_kwh: float
    excess_per_kwh: float  # on energy beyond a limit
    final_per_kwh: float  # on energy away from the final state of charge
    rule_per_kwh: float  # on energy by which a rule is missed
    flat_per_kw2h: float  # the least quadratic term
    waste_per_kwh: float  # on curtailment and conversion loss
    wear_per_kwh: float  # on throughput


class Others(NamedTuple):
    """What a site has beside its battery and its energy prices, as far as that bears on the weights."""

    power_kw: float
    price_per_kwh: float
    has_aims: bool  # rules or cars

    @classmethod
    def of(cls, generator: Generator, vehicles: Sequence[Vehicle], tariff: Tariff, hours: float) -> Others:
        power_kw = generator.power_kw + sum(vehicle.power_kw for vehicle in vehicles)
        fuel_per_kwh = generator.cost_per_kwh + 2 * generator.quadratic_per_kw2h * generator.power_kw
        return cls(float(power_kw), float(abs(fuel_per_kwh) + tariff.demand_per_kw / hours), bool(vehicles))


@jit
def weights(table: np.ndarray, store: Store, others: Others) -> Weights:
    """Scale the aims to this horizon, so that a 1 kW and a 10 MW site are treated alike."""
    size_kw = surplus_kw = quadratic = 0.0
    price = others.price_per_kwh
    for t in range(len(table)):
        size_kw = max(size_kw, abs(table[t, LOAD]), table[t, PV])
        surplus_kw = max(surplus_kw, table[t, PV] - table[t, LOAD])
        price = max(price, abs(table[t, BUY]), abs(table[t, SELL]))
        quadratic = max(quadratic, table[t, QUADRATIC])
    size_kw = size_kw + max(store.power_kw, store.charge_power_kw) + others.power_kw or 1.0
    price += store.wear_per_kwh + 2 * (quadratic + store.quadratic_per_kw2h) * size_kw
    flat = (_TIE_BREAK * price if price > 0 else 1.0) / size_kw  # with no prices, flatness is the aim
    price = price or 1.0
    # Wasting a kWh must cost more than the flatness that it buys, or PV would be spilt to flatten export.
    waste = 2 * flat * surplus_kw * (1 + 1e-3)
    round_trip = store.charge_efficiency * store.discharge_efficiency
    wear = store.wear_per_kwh + 0.01 * waste * (1 - round_trip)  # rather spill PV than burn it by cycling
    excess, final = _EXCESS * price / round_trip**2, _FINAL * price / round_trip
    rule = price * max(_RULE, 4.0 * len(table))  # flattening, a quarter of this, outweighs all steps' cost
    if others.has_aims:  # the limits and the final state of charge stay above them
        raised = 3 * rule / (_FINAL * price)
        excess, final = raised * excess / 5, raised * final
    return Weights(size_kw, price, excess, final, rule, flat, waste, wear)


@inlined
def shortfall_per_kwh(rank: Weights, urgency: float) -> float:
    """The weight on what a car lacks as it leaves. The lowest still outweighs any price."""
    return _BELOW_RULES * rank.rule_per_kwh * (0.2 + 0.8 * urgency)


@inlined
def power_bounds_kw(table: np.ndarray, t: int, store: Store) -> tuple[float, float]:
    """The battery's range at a step: within its rating, and never the cause of exceeding a limit."""
    lowest = min(0.0, table[t, P_MIN] - table[t, LOAD])
    highest = max(0.0, table[t, P_MAX] - table[t, LOAD] + table[t, PV])
    return max(-store.power_kw, lowest), min(store.charge_power_kw, highest)


@jit
def energy_bounds_kwh(table: np.ndarray, store: Store, start_kwh: float, hours: float, bounds: np.ndarray) -> None:
    """Fill `bounds` (steps, 2) for each step's end. From outside them, the battery returns as fast as it can."""
    fullest = emptiest = start_kwh
    for t in range(len(table)):
        if fullest < store.min_kwh or emptiest > store.max_kwh:
            lowest_kw, highest_kw = power_bounds_kw(table, t, store)
            fullest += stored_kwh(store, highest_kw, hours)
            emptiest += stored_kwh(store, lowest_kw, hours)
        bounds[t, 0], bounds[t, 1] = min(store.min_kwh, fullest), max(store.max_kwh, emptiest)
