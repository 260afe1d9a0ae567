"""Electric vehicles: a charger, and the visits that a car makes to it."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from operator import attrgetter
from typing import Any

import numpy as np

from microgrids._jit import inlined

# Cars and visits as the compiled kernels take them: records with the fields of `Vehicle` and of `Visit`.
_CAR_FIELDS = ("energy_kwh", "power_kw", "taper_soc", "v2g_kw", "soc_min", "efficiency", "tracking_weight")
_VISIT_FIELDS = ("arrival", "departure", "stored_kwh", "wanted_kwh")
CAR = np.dtype([(field, float) for field in (*_CAR_FIELDS, "urgency")])
VISIT = np.dtype([("car", np.int64), *((field, float) for field in _VISIT_FIELDS)])
_car_fields, _visit_fields = attrgetter(*_CAR_FIELDS), attrgetter(*_VISIT_FIELDS)
Record = Any  # one of those, or the object that it stands for


@dataclass(frozen=True)
class Visit:
    """Times are in steps from the start of the study, or of a horizon, and need not be whole."""

    arrival: float
    departure: float
    stored_kwh: float  # on arrival
    wanted_kwh: float  # at departure

    def steps(self, count: int) -> range:
        """The steps, of `count`, in which the car is there at all."""
        return range(max(math.floor(self.arrival), 0), min(math.ceil(self.departure), count))

    def presence(self, step: np.ndarray | int) -> np.ndarray:
        """The share of each step for which the car is plugged in."""
        return np.clip(np.minimum(self.departure, step + 1) - np.maximum(self.arrival, step), 0.0, 1.0)


@dataclass(frozen=True)
class Vehicle:
    """A car and its charger. Its visits are in order, and no two touch the same step.

    Attributes
    ----------
    taper_soc
        Above this state of charge, the power falls in a straight line to zero at full.
    priority
        When not all cars can be served, the higher goes first.
    v2g_kw, soc_min
        How fast, and down to what, the car may discharge.
    efficiency
        Each way.
    tracking_weight
        c_EV of Yoon et al., eq. 38: the cost for each step of (P* - P)², where P* charges as fast as
        the car allows. With 0, charging waits for the cheapest time.
    """

    name: str
    energy_kwh: float
    power_kw: float
    visits: tuple[Visit, ...]
    taper_soc: float = 1.0
    priority: float = 1.0
    v2g_kw: float = 0.0
    soc_min: float = 0.2
    efficiency: float = 1.0
    tracking_weight: float = 0.0

    def taper_share(self, hours: float) -> float:
        """The share of its empty capacity that the taper lets the car fill in `hours`."""
        return taper_share(self, hours)

    def range_kw(self, stored_kwh: float, presence: float, hours: float) -> tuple[float, float]:
        """The least and the most mean power over a step, of which the car is there for `presence`."""
        return range_kw(self, stored_kwh, presence, hours)

    def eager_kw(self, visit: Visit, stored_kwh: float, step: int, hours: float) -> float:
        """Plug in and charge: as fast as it goes, until the car has what it wants."""
        return eager_kw(self, visit, stored_kwh, presence_in(visit, step, step + 1), hours)

    def change_kwh(self, ev_kw: float, hours: float) -> float:
        return change_kwh(self, ev_kw, hours)


def visits_are_apart(vehicle: Vehicle, count: int) -> bool:
    """Whether no two of a car's visits touch the same one of `count` steps."""
    spans = sorted((steps.start, steps.stop) for visit in vehicle.visits if (steps := visit.steps(count)))
    return all(left <= back for (_, left), (back, _) in pairwise(spans))


def urgencies(vehicles: Sequence[Vehicle]) -> list[float]:
    """Only the order of the priorities counts: it is spread evenly, from above 0 up to 1."""
    priorities = sorted({vehicle.priority for vehicle in vehicles})
    return [(1 + priorities.index(vehicle.priority)) / len(priorities) for vehicle in vehicles]


def car_records(vehicles: Sequence[Vehicle]) -> np.ndarray:
    ranked = zip(vehicles, urgencies(vehicles), strict=True)
    return np.array([(*_car_fields(car), urgency) for car, urgency in ranked], CAR)


def visit_records(vehicles: Sequence[Vehicle]) -> np.ndarray:
    """By car, and then by time."""
    rows = [(car, *_visit_fields(visit)) for car, vehicle in enumerate(vehicles) for visit in vehicle.visits]
    return np.array(sorted(rows), VISIT)


@inlined
def presence_in(visit: Record, begin: float, end: float) -> float:
    """The share of the time from `begin` to `end` for which the car is plugged in."""
    return max(min(visit.departure, end) - max(visit.arrival, begin), 0.0) / (end - begin)


@inlined
def taper_share(car: Record, hours: float) -> float:
    if car.taper_soc >= 1:
        return 1.0
    return -math.expm1(-hours * car.efficiency * car.power_kw / (car.energy_kwh * (1 - car.taper_soc)))


@inlined
def range_kw(car: Record, stored_kwh: float, presence: float, hours: float) -> tuple[float, float]:
    room_kwh = max(car.energy_kwh - stored_kwh, 0.0) * taper_share(car, presence * hours)
    spare_kwh = max(stored_kwh - car.soc_min * car.energy_kwh, 0.0)
    return (
        -min(presence * car.v2g_kw, spare_kwh * car.efficiency / hours),
        min(presence * car.power_kw, room_kwh / (car.efficiency * hours)),
    )


@inlined
def eager_kw(car: Record, visit: Record, stored_kwh: float, presence: float, hours: float) -> float:
    needed_kw = max(visit.wanted_kwh - stored_kwh, 0.0) / (car.efficiency * hours)
    return min(range_kw(car, stored_kwh, presence, hours)[1], needed_kw)


@inlined
def change_kwh(car: Record, ev_kw: float, hours: float) -> float:
    return ev_kw * hours * (car.efficiency if ev_kw > 0 else 1 / car.efficiency)
