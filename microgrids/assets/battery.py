"""A battery, seen from its terminal."""

from __future__ import annotations

import math
from dataclasses import astuple, dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from microgrids._jit import inlined


@dataclass(frozen=True)
class Battery:
    """Charging at P kW for h hours stores ``P h η_c``; discharging takes ``P h / η_d``.

    Running it costs ``wear_per_kwh |P| + quadratic_per_kw2h P² + fixed_per_h`` an hour (Paul et al.,
    eq. 35).

    Attributes
    ----------
    soc_final
        If given, where every plan should end.
    power_min_kw
        The battery either rests or runs at this power or more.
    ramp_kw_per_h
        If given, the most that its power may change.
    loss_per_kw
        κ of Nge et al., eq. 5: the cells at a power P lose a further κ P².
    charge_power_kw
        If it differs from `power_kw`.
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
    power_min_kw: float = 0.0
    ramp_kw_per_h: float | None = None
    loss_per_kw: float = 0.0
    charge_power_kw: float | None = None

    def __post_init__(self) -> None:
        if not all(math.isfinite(value) and value >= 0 for value in astuple(self) if value is not None):
            raise ValueError("a battery's values must be finite, and zero or more")
        if not self.soc_min <= self.soc_max <= 1 or self.soc_initial > 1:
            raise ValueError("a battery needs soc_min <= soc_max <= 1 and soc_initial <= 1, all as fractions")
        if self.soc_final is not None and not self.soc_min <= self.soc_final <= self.soc_max:
            raise ValueError("soc_final must lie between soc_min and soc_max")
        if not (0 < self.charge_efficiency <= 1 and 0 < self.discharge_efficiency <= 1):
            raise ValueError("a battery's efficiencies must be above 0 and at most 1")
        if self.power_min_kw > self.power_kw:
            raise ValueError("power_min_kw must not be above power_kw")
        if 4 * self.loss_per_kw * self.power_kw > 1:
            raise ValueError("with this loss_per_kw the cells cannot deliver power_kw; is it per W instead of per kW?")

    def cost(self, battery_kw: np.ndarray, hours: float) -> np.ndarray:
        """The cost of running at each of these powers for one step."""
        running = self.wear_per_kwh * np.abs(battery_kw) + self.quadratic_per_kw2h * battery_kw**2
        return hours * (running + self.fixed_per_h)

    @cached_property
    def store(self) -> Store:
        """The battery as the compiled kernels take it."""
        values = {
            **vars(self),
            "min_kwh": self.soc_min * self.energy_kwh,
            "max_kwh": self.soc_max * self.energy_kwh,
            "final_kwh": math.nan if self.soc_final is None else self.soc_final * self.energy_kwh,
            "power_kw": self.power_kw if self.energy_kwh > 0 else 0.0,
            "charge_power_kw": (self.power_kw if self.charge_power_kw is None else self.charge_power_kw)
            * (self.energy_kwh > 0),
            "ramp_kw_per_h": math.inf if self.ramp_kw_per_h is None else self.ramp_kw_per_h,
        }
        return Store._make(float(values[field]) for field in Store._fields)


class Store(NamedTuple):
    min_kwh: float
    max_kwh: float
    final_kwh: float  # NaN if free
    power_kw: float
    charge_efficiency: float
    discharge_efficiency: float
    wear_per_kwh: float
    quadratic_per_kw2h: float
    power_min_kw: float
    ramp_kw_per_h: float
    loss_per_kw: float
    charge_power_kw: float


NO_BATTERY = Battery(0.0, 0.0)


@inlined
def stored_kwh(store: Store, battery_kw: float, hours: float) -> float:
    """The change of stored energy that this power at the terminal makes."""
    cells_kw = battery_kw
    if store.loss_per_kw > 0:
        cells_kw = 2 * battery_kw / (1 + math.sqrt(max(1 + 4 * store.loss_per_kw * battery_kw, 0.0)))
    if cells_kw > 0:
        return cells_kw * hours * store.charge_efficiency
    return cells_kw * hours / store.discharge_efficiency


@inlined
def power_kw(store: Store, change_kwh: float, hours: float) -> float:
    """The power at the terminal that makes this change of stored energy."""
    cells_kw = change_kwh / hours * (1 / store.charge_efficiency if change_kwh > 0 else store.discharge_efficiency)
    if store.loss_per_kw > 0:
        cells_kw = max(cells_kw, -0.5 / store.loss_per_kw)  # beyond this, more current delivers less
    return cells_kw + store.loss_per_kw * cells_kw**2
