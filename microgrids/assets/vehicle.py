"""Electric vehicles: a charger, and the visits that a car makes to it."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np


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
        if self.taper_soc >= 1:
            return 1.0
        return -math.expm1(-hours * self.efficiency * self.power_kw / (self.energy_kwh * (1 - self.taper_soc)))

    def range_kw(self, stored_kwh: float, presence: float, hours: float) -> tuple[float, float]:
        """The least and the most mean power over a step, of which the car is there for `presence`."""
        room_kwh = max(self.energy_kwh - stored_kwh, 0.0) * self.taper_share(presence * hours)
        spare_kwh = max(stored_kwh - self.soc_min * self.energy_kwh, 0.0)
        return (
            -min(presence * self.v2g_kw, spare_kwh * self.efficiency / hours),
            min(presence * self.power_kw, room_kwh / (self.efficiency * hours)),
        )

    def eager_kw(self, visit: Visit, stored_kwh: float, step: int, hours: float) -> float:
        """Plug in and charge: as fast as it goes, until the car has what it wants."""
        needed_kw = max(visit.wanted_kwh - stored_kwh, 0.0) / (self.efficiency * hours)
        return min(self.range_kw(stored_kwh, float(visit.presence(step)), hours)[1], needed_kw)

    def change_kwh(self, ev_kw: float, hours: float) -> float:
        return ev_kw * hours * (self.efficiency if ev_kw > 0 else 1 / self.efficiency)
