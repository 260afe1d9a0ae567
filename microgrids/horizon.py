"""What a controller is shown, and what it answers."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from microgrids.battery import NO_BATTERY, Battery
from microgrids.tariff import Tariff

# The columns of the table that the compiled kernels take, one row a step.
LOAD, PV, P_MIN, P_MAX, BUY, SELL, QUADRATIC = range(7)


@dataclass(frozen=True)
class Horizon:
    """A site's view ahead, from the step that is about to start. Series have one value a step.

    Attributes
    ----------
    load_kw, pv_kw
        As forecast. PV is what is available, before curtailment.
    p_min_kw, p_max_kw
        The limits on the exchange; ±inf is no limit.
    soc
        The state of charge now; by default the battery's initial one.
    step
        The study's step at which the horizon starts.
    """

    step_hours: float
    load_kw: np.ndarray
    pv_kw: np.ndarray | float = 0.0
    p_min_kw: np.ndarray | float = -np.inf
    p_max_kw: np.ndarray | float = np.inf
    tariff: Tariff = field(default_factory=Tariff)
    battery: Battery = NO_BATTERY
    soc: float | None = None
    step: int = 0

    def __len__(self) -> int:
        return len(self.load_kw)

    @property
    def stored_kwh(self) -> float:
        return float(self.battery.energy_kwh * (self.battery.soc_initial if self.soc is None else self.soc))

    @cached_property
    def table(self) -> np.ndarray:
        """The series side by side: (steps, 7)."""
        table = np.empty((len(self), 7))
        table[:, LOAD], table[:, PV] = self.load_kw, self.pv_kw
        table[:, P_MIN], table[:, P_MAX] = self.p_min_kw, self.p_max_kw
        table[:, BUY:] = self.tariff.terms(len(self))[:3].T
        return table

    def grid_kw(self, plan: Plan) -> np.ndarray:
        """The exchange under a plan for the whole horizon."""
        return self.table[:, LOAD] - self.table[:, PV] + np.add(plan.battery_kw, plan.curtailed_kw)

    def cost(self, plan: Plan) -> np.ndarray:
        """Each step's cost under a plan for the whole horizon: the tariff's and the battery's."""
        running = self.battery.cost(np.asarray(plan.battery_kw), self.step_hours)
        return self.tariff.cost(self.grid_kw(plan), self.step_hours) + running


@dataclass(frozen=True)
class Plan:
    """Set points from the horizon's first step on: numbers for one step, or arrays for several.

    `note` says what the user should know of how the plan came about. Notes are counted in the summary.
    """

    battery_kw: ArrayLike
    curtailed_kw: ArrayLike = 0.0
    note: str = ""

    def first_step(self) -> Plan:
        return Plan(np.ravel(self.battery_kw)[:1], np.ravel(self.curtailed_kw)[:1], self.note)
