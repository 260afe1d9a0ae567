"""A site's generator and cars as a study runs: what they offer the plant, and what they did."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from microgrids._jit import inlined, jit, part
from microgrids.assets.generator import Genset
from microgrids.assets.vehicle import (
    Vehicle,
    Visit,
    car_records,
    change_kwh,
    eager_kw,
    presence_in,
    range_kw,
    visit_records,
    visits_are_apart,
)
from microgrids.microgrid import Microgrid
from microgrids.operation.plant import (
    DEVICE_COLUMNS,
    DRAWN,
    GENERATOR,
    HIGHEST,
    LEAST_ON,
    LOWEST,
    RECORD_COLUMNS,
    Plant,
    carry_out,
)
from microgrids.planning.compact import SET_BATTERY, SET_CARS, SET_CURTAILED, SET_GENERATOR

# In the plant's record, each car's power and then its stored energy, which is NaN while it is away.
_FIRST_CAR = len(RECORD_COLUMNS)
EV_KW, EV_STORED = slice(_FIRST_CAR, None, 2), slice(_FIRST_CAR + 1, None, 2)

_ROUNDING = 1e-6  # of a car's capacity


class Devices(NamedTuple):
    """A visit's `stored_kwh` follows the car as it charges."""

    genset: Genset
    cars: np.ndarray
    visits: np.ndarray
    offers: np.ndarray  # the plant's table: under a shortage the generator starts, then the least urgent car gives way
    row: np.ndarray  # each car's, in that table


class Fleet:
    def __init__(self, site: Microgrid) -> None:
        self.vehicles = tuple(site.vehicles)
        for vehicle in self.vehicles:
            if not visits_are_apart(vehicle, len(site.load_kw)):
                raise ValueError(f'two visits of "{vehicle.name}" touch the same step; leave a step between them')
        cars, visits = car_records(self.vehicles), visit_records(self.vehicles)
        visits = visits[np.ceil(visits["departure"]) > np.maximum(np.floor(visits["arrival"]), 0)]
        row = 1 + np.argsort(np.argsort(cars["urgency"], kind="stable"))
        self.devices = Devices(
            site.generator._genset, cars, visits, np.zeros((1 + len(cars), len(DEVICE_COLUMNS))), row
        )

    def visits_ahead(self, step: int, steps: int) -> np.ndarray:
        """The visits that touch a horizon, timed from its start. One in progress holds what the car holds now."""
        visits = self.devices.visits
        return visits_ahead(visits, step, steps) if len(visits) else visits

    def ahead(self, step: int, steps: int) -> tuple[Vehicle, ...]:
        """The cars, each with those visits."""
        visits = self.visits_ahead(step, steps).tolist()
        return tuple(
            replace(vehicle, visits=tuple(Visit(*visit) for whose, *visit in visits if whose == car))
            for car, vehicle in enumerate(self.vehicles)
        )

    def shortfalls_kwh(self, car: int, steps: int) -> dict[int, float]:
        """For each of a car's visits that has ended after `steps`: its last step, and the energy that it lacked."""
        visits = self.devices.visits
        ended = visits[(visits["car"] == car) & (visits["departure"] <= steps)]
        short_kwh = ended["wanted_kwh"] - ended["stored_kwh"]
        short_kwh[short_kwh <= _ROUNDING * self.vehicles[car].energy_kwh] = 0.0
        return {math.ceil(left) - 1: kwh for left, kwh in zip(ended["departure"], short_kwh.tolist(), strict=True)}

    def table(self, record: np.ndarray, start: int) -> dict[str, np.ndarray]:
        """The cars' total power and shortfall, and each one's power and state of charge, from the plant's record."""
        if not self.vehicles:
            return {}
        ev_kw, stored_kwh = record[:, EV_KW], record[:, EV_STORED]
        table = {"ev_kw": ev_kw.sum(axis=1), "ev_short_kwh": np.zeros(len(record))}
        for car, vehicle in enumerate(self.vehicles):
            table[f"ev{car + 1}_kw"] = ev_kw[:, car]
            table[f"ev{car + 1}_soc"] = stored_kwh[:, car] / vehicle.energy_kwh
            for step, short_kwh in self.shortfalls_kwh(car, start + len(record)).items():
                if step >= start:
                    table["ev_short_kwh"][step - start] += short_kwh
        return table


@jit
def run_step(plant: Plant, t: int, devices: Devices, begin: float, end: float, set_points: np.ndarray) -> None:
    """Carry out a row of set points as the plant's step t, which lasts from `begin` to `end` in the study's steps."""
    offers, row = devices.offers, plant.record[t + 1]
    offers[0, DRAWN], offers[0, LOWEST] = -set_points[SET_GENERATOR], -devices.genset.power_kw
    offers[0, LEAST_ON] = devices.genset.power_min_kw
    offer_cars(devices, begin, end, plant.hours, set_points)

    carry_out(plant, t, set_points[SET_BATTERY], set_points[SET_CURTAILED], offers)

    row[GENERATOR] = 0.0 - offers[0, DRAWN]
    for car in range(len(devices.cars)):
        ev_kw, stored_kwh = offers[devices.row[car], DRAWN], math.nan
        at = _visit_at(devices.visits, car, begin, end)
        if at >= 0:
            stored_kwh = devices.visits[at].stored_kwh + change_kwh(devices.cars[car], ev_kw, plant.hours)
            devices.visits[at].stored_kwh = stored_kwh
        row[_FIRST_CAR + 2 * car], row[_FIRST_CAR + 2 * car + 1] = ev_kw, stored_kwh


@part
def offer_cars(devices: Devices, begin: float, end: float, hours: float, set_points: np.ndarray) -> float:
    """Enter each car in the plant's table, and return what they ask for. A NaN set point means plug in and charge."""
    asked_kw = 0.0
    for car in range(len(devices.cars)):
        offer, wanted_kw = devices.offers[devices.row[car]], set_points[SET_CARS + car]
        offer[DRAWN] = offer[LOWEST] = offer[HIGHEST] = 0.0
        at = _visit_at(devices.visits, car, begin, end)
        if at >= 0:
            vehicle, visit = devices.cars[car], devices.visits[at]
            presence = presence_in(visit, begin, end)
            if math.isnan(wanted_kw):
                wanted_kw = eager_kw(vehicle, visit, visit.stored_kwh, presence, hours)
            offer[LOWEST], offer[HIGHEST] = range_kw(vehicle, visit.stored_kwh, presence, hours)
            offer[DRAWN] = wanted_kw
            asked_kw += wanted_kw
    return asked_kw


@inlined
def _visit_at(visits: np.ndarray, car: int, begin: float, end: float) -> int:
    """The car's visit between these times, or -1."""
    low, high = 0, len(visits)
    while low < high:  # for its first visit that has not ended
        middle = (low + high) // 2
        if visits[middle].car < car or (visits[middle].car == car and visits[middle].departure <= begin):
            low = middle + 1
        else:
            high = middle
    return low if low < len(visits) and visits[low].car == car and visits[low].arrival < end else -1


@jit
def visits_ahead(visits: np.ndarray, step: int, steps: int) -> np.ndarray:
    """Those that touch the `steps` from `step`, timed from there."""
    ahead, count = np.empty_like(visits), 0
    for at in range(len(visits)):
        if visits[at].departure > step and visits[at].arrival < step + steps:
            ahead[count] = visits[at]
            ahead[count].arrival -= step
            ahead[count].departure -= step
            count += 1
    return ahead[:count]
