"""What a controller is shown, and what it answers."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from microgrids.assets.battery import NO_BATTERY, Battery
from microgrids.assets.converter import Converter
from microgrids.assets.generator import NO_GENERATOR, Generator
from microgrids.assets.tariff import Tariff
from microgrids.assets.vehicle import Vehicle

# The columns of the table that the compiled kernels take, one row a step. PV includes wind.
LOAD, PV, P_MIN, P_MAX, BUY, SELL, QUADRATIC = TABLE_COLUMNS = range(7)


class Past(NamedTuple):
    """What was measured at the steps before a horizon. `renewable_kw` is PV and wind, before curtailment."""

    load_kw: np.ndarray = np.empty(0)
    renewable_kw: np.ndarray = np.empty(0)
    battery_kw: np.ndarray = np.empty(0)
    grid_kw: np.ndarray = np.empty(0)


@dataclass(frozen=True)
class Horizon:
    """A site's view ahead, from the step that is about to start. Series have one value a step.

    Attributes
    ----------
    load_kw, pv_kw, wind_kw
        As forecast. PV and wind are what is available, before curtailment.
    p_min_kw, p_max_kw
        The limits on the exchange; ±inf is no limit. Both are zero while the site is islanded.
    soc
        The state of charge now; by default the battery's initial one.
    step
        The study's step at which the horizon starts.
    vehicles
        With the visits that touch the horizon, timed from its start.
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
    wind_kw: np.ndarray | float = 0.0
    vehicles: tuple[Vehicle, ...] = ()
    generator: Generator = NO_GENERATOR
    converter: Converter = field(default_factory=Converter)
    past: Past = field(default_factory=Past)

    def __len__(self) -> int:
        return len(self.load_kw)

    @property
    def stored_kwh(self) -> float:
        return float(self.battery.energy_kwh * (self.battery.soc_initial if self.soc is None else self.soc))

    @cached_property
    def table(self) -> np.ndarray:
        """The series side by side: (steps, 7)."""
        table, tariff = np.empty((len(self), len(TABLE_COLUMNS))), self.tariff
        table[:, LOAD], table[:, PV] = self.load_kw, np.add(self.pv_kw, self.wind_kw)
        table[:, P_MIN], table[:, P_MAX] = self.p_min_kw, self.p_max_kw
        table[:, BUY], table[:, QUADRATIC] = tariff.buy_per_kwh, tariff.quadratic_per_kw2h
        table[:, SELL] = tariff.buy_per_kwh if tariff.sell_per_kwh is None else tariff.sell_per_kwh
        return table

    @property
    def net_kw(self) -> np.ndarray:
        """The exchange with every asset at rest."""
        return self.table[:, LOAD] - self.table[:, PV]

    def grid_kw(self, plan: Plan) -> np.ndarray:
        """The exchange under a plan for the whole horizon, the converter's loss aside."""
        ev_kw = 0.0 if plan.ev_kw is None else np.sum(plan.ev_kw, axis=-1)
        return self.net_kw + np.add(plan.battery_kw, plan.curtailed_kw) + np.subtract(ev_kw, plan.generator_kw)

    def cost(self, plan: Plan) -> np.ndarray:
        """Each step's cost under a plan for the whole horizon: the tariff's, the battery's and the generator's."""
        running = self.battery.cost(np.asarray(plan.battery_kw), self.step_hours)
        running = running + self.generator.cost(np.asarray(plan.generator_kw), self.step_hours)
        return self.tariff.cost(self.grid_kw(plan), self.step_hours) + running


@dataclass(frozen=True)
class Plan:
    """Set points from the horizon's first step on: numbers for one step, or arrays for several.

    Attributes
    ----------
    note
        What the user should know of how the plan came about. Notes are counted in the summary.
    ev_kw : (steps, vehicles)
        Without it, each car charges as fast as it can until it has what it wants.
    failed
        The plan is a fallback, because the controller's own problem had no solution.
    columns
        Further values, by step, for the result's table of microgrids.
    """

    battery_kw: ArrayLike
    curtailed_kw: ArrayLike = 0.0
    note: str = ""
    generator_kw: ArrayLike = 0.0
    ev_kw: ArrayLike | None = None
    failed: bool = False
    columns: Mapping[str, ArrayLike] = field(default_factory=dict)

    def first_step(self) -> Plan:
        def first(values: ArrayLike) -> np.ndarray:
            return np.ravel(values)[:1]

        ev_kw = None if self.ev_kw is None else np.atleast_2d(self.ev_kw)[:1]
        columns = {name: first(values) for name, values in self.columns.items()}
        powers = first(self.battery_kw), first(self.curtailed_kw)
        return Plan(*powers, self.note, first(self.generator_kw), ev_kw, self.failed, columns)
