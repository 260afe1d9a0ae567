"""A horizon as the compiled solvers take it, and the set points that they give back."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from microgrids.assets.battery import Store
from microgrids.assets.generator import Genset
from microgrids.assets.vehicle import car_records, visit_records
from microgrids.planning.horizon import Horizon, Plan
from microgrids.planning.priorities import Others

# The columns of a table of set points, one row a step. Each car has one, from SET_CARS on.
SET_BATTERY, SET_CURTAILED, SET_GENERATOR, SET_CARS = range(4)


class Billing(NamedTuple):
    """A demand charge: each step's billing period, and the peak that the first has reached."""

    demand_per_kw: float
    period: np.ndarray
    peak_kw: float


NO_BILLING = Billing(0.0, np.empty(0, np.int64), 0.0)
_NO_CARS = car_records(()), visit_records(())


class Compact(NamedTuple):
    """`table` is a horizon's, and `cars` and `visits` are the records of `assets.vehicle`."""

    table: np.ndarray
    store: Store
    start_kwh: float
    hours: float
    others: Others
    genset: Genset
    cars: np.ndarray
    visits: np.ndarray
    billing: Billing

    @classmethod
    def of(cls, horizon: Horizon) -> Compact:
        tariff, vehicles, generator, hours = horizon.tariff, horizon.vehicles, horizon.generator, horizon.step_hours
        billing = NO_BILLING
        if tariff.demand_per_kw:
            period = np.full(len(horizon), tariff.period, np.int64)
            billing = Billing(float(tariff.demand_per_kw), period, float(tariff.peak_so_far_kw))
        cars, visits = (car_records(vehicles), visit_records(vehicles)) if vehicles else _NO_CARS
        others = Others.of(generator, vehicles, tariff, hours)
        battery = horizon.battery.store, horizon.stored_kwh
        return cls(horizon.table, *battery, float(hours), others, generator._genset, cars, visits, billing)


def plan_from(set_points: np.ndarray) -> Plan:
    battery_kw, curtailed_kw = set_points[:, SET_BATTERY], set_points[:, SET_CURTAILED]
    ev_kw = set_points[:, SET_CARS:] if set_points.shape[1] > SET_CARS else None
    return Plan(battery_kw, curtailed_kw, generator_kw=set_points[:, SET_GENERATOR], ev_kw=ev_kw)


def drawn_kw(set_points: np.ndarray) -> np.ndarray:
    """What each row of set points adds to the site's net demand. A car with none counts as resting."""
    return np.nansum(set_points, axis=-1) - 2 * set_points[..., SET_GENERATOR]
