"""A battery, seen from its AC terminal."""

from __future__ import annotations

import math
from dataclasses import astuple, dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from microgrids._jit import jit


@dataclass(frozen=True)
class Battery:
    """Charging at P kW for h hours stores ``P h η_c``; discharging takes ``P h / η_d``.

    Running it costs ``wear_per_kwh |P| + quadratic_per_kw2h P² + fixed_per_h`` an hour (Paul et al.,
    eq. 35). `soc_final`, if given, is where every plan should end.
    """

    energy_kwh: float
    power_kw: float
    soc_min: float = 0.0
    soc_max: float = 1.0
    soc_initial: float = 0.5
    soc_final: float | None = None
    charge_efficiency: float = 1.0
    discharge_efficiency: float = 1.0
    wear_per_kwh: float = 0.0
    quadratic_per_kw2h: float = 0.0
    fixed_per_h: float = 0.0

    def __post_init__(self) -> None:
        if not all(math.isfinite(value) and value >= 0 for value in astuple(self) if value is not None):
            raise ValueError("a battery's values must be finite, and zero or more")
        if not self.soc_min <= self.soc_max <= 1 or self.soc_initial > 1:
            raise ValueError("a battery needs soc_min <= soc_max <= 1 and soc_initial <= 1, all as fractions")
        if self.soc_final is not None and not self.soc_min <= self.soc_final <= self.soc_max:
            raise ValueError("soc_final must lie between soc_min and soc_max")
        if not (0 < self.charge_efficiency <= 1 and 0 < self.discharge_efficiency <= 1):
            raise ValueError("a battery's efficiencies must be above 0 and at most 1")

    def cost(self, battery_kw: np.ndarray, hours: float) -> np.ndarray:
        """The cost of running at each of these powers for one step."""
        running = self.wear_per_kwh * np.abs(battery_kw) + self.quadratic_per_kw2h * battery_kw**2
        return hours * (running + self.fixed_per_h)

    @cached_property
    def store(self) -> Store:
        """The battery as the compiled kernels take it."""
        soc_final = math.nan if self.soc_final is None else self.soc_final
        energies = (float(soc * self.energy_kwh) for soc in (self.soc_min, self.soc_max, soc_final))
        power_kw = self.power_kw if self.energy_kwh > 0 else 0.0
        rest = self.charge_efficiency, self.discharge_efficiency, self.wear_per_kwh, self.quadratic_per_kw2h
        return Store._make([*energies, *map(float, (power_kw, *rest))])


class Store(NamedTuple):
    min_kwh: float
    max_kwh: float
    final_kwh: float  # NaN if free
    power_kw: float
    charge_efficiency: float
    discharge_efficiency: float
    wear_per_kwh: float
    quadratic_per_kw2h: float


NO_BATTERY = Battery(0.0, 0.0)


@jit
def stored_kwh(store: Store, battery_kw: float, hours: float) -> float:
    """The change of stored energy that this power makes."""
    if battery_kw > 0:
        return battery_kw * hours * store.charge_efficiency
    return battery_kw * hours / store.discharge_efficiency


@jit
def power_kw(store: Store, change_kwh: float, hours: float) -> float:
    """The power that makes this change of stored energy."""
    if change_kwh > 0:
        return change_kwh / (hours * store.charge_efficiency)
    return change_kwh * store.discharge_efficiency / hours
