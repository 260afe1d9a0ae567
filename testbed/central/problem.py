"""One horizon's central problem: every site's own programme, and what the feeder asks of them together."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from dms.constraints import Watchlist
from feeders import Demand
from microgrids import Horizon, Plan, Tariff
from microgrids.planning.formulation import Formulation
from microgrids.planning.horizon import BUY
from microgrids.planning.program import Matrices
from testbed.building.study import Study

# Relative to the dearest price. Where spare power is free, it makes curtailing better than heating the lines.
_LOSS_TIE_BREAK = {"sites": 1e-4, "source": 1e-3}


@dataclass(frozen=True)
class Schedule:
    """The sites' variables, and what the model that chose them expects of the feeder at each step."""

    x: np.ndarray
    vm_pu: np.ndarray
    import_kw: np.ndarray
    loss_kw: np.ndarray


class Problem:
    """Power is in units of `base_kw`, and money in units of `money`, so that solvers see numbers near one.

    Attributes
    ----------
    start
        The settings of the feeder's devices before the first step. `has_steps` flags its taps and capacitors.
    sites
        The sites' programmes side by side.
    exchange
        Takes their variables to the exchange, flattened from (steps, sites).
    import_weight, loss_weight
        The objective's price on the source's power at each step, and on losses.
    breach_weight
        Its price on the exchange that takes the feeder past a limit: above every aim and rule of a site.
    """

    def __init__(
        self, study: Study, horizons: Sequence[Horizon], price_per_kwh: np.ndarray, start: np.ndarray | None = None
    ) -> None:
        self.feeder, self.table, self.hours = study.feeder, study.scenario.central, study.clock.step_hours
        self.watchlist = Watchlist.of(study.outlook_in_force())
        self.start = start
        self.has_steps = np.array([bool(device.names) for device in study.feeder.circuit.devices], bool)
        self.steps, self.base_kw = len(horizons[0]), base_kw(study)
        span = slice(horizons[0].step, horizons[0].step + self.steps)
        self.demand, self.price_per_kwh = study.demand[span], price_per_kwh[span]
        self._has_inverters = any(table.inverter for table in study.scenario.microgrid)

        objective = self.table.objective
        price = float(np.abs(self.price_per_kwh).max()) or 1.0
        self._horizons = [_as_costed(horizon, objective) for horizon in horizons]
        self._formulations = []
        for site, horizon in zip(study.sites, self._horizons, strict=True):
            # A site ranks its rules against its prices, so it is shown one, which is then taken off again.
            shown = horizon if objective == "sites" else replace(horizon, tariff=Tariff(price))
            formulation = Formulation(shown, getattr(site.controller, "parts", ()), free_curtailment=True)
            if objective != "sites":
                formulation.program.cost(formulation.grid, -self.hours * price)
            self._formulations.append(formulation)
        priced = [f.rank.price_per_kwh for f in self._formulations if f.table[:, BUY:].any()]
        price = max(priced, default=1.0)
        self.money = price * self.hours * self.base_kw
        self.import_weight = self.price_per_kwh / price
        self.loss_weight = 1 / price if objective == "losses" else _LOSS_TIE_BREAK[objective]
        self.breach_weight = max(f.rank.excess_per_kwh / f.rank.price_per_kwh for f in self._formulations) / 2

        blocks = [self._block(f, bool(priced)) for f in self._formulations]
        self._first = np.cumsum([0, *(len(block.linear) for block in blocks)])
        self.sites = _side_by_side(blocks, self._first)
        columns = np.column_stack([f.grid for f in self._formulations]) + self._first[:-1]
        connected = np.column_stack([s.connected_share[span] > 0 for s in study.sites])
        scale = connected * [f.program.size / self.base_kw for f in self._formulations]
        entries = scale.ravel(), (np.arange(columns.size), columns.ravel())
        self.exchange = sp.csr_array(entries, shape=(columns.size, self._first[-1]))

    def _block(self, formulation: Formulation, others_priced: bool) -> Matrices:
        program = formulation.program
        block, scale = program.matrices(), program.size * program.price / self.money
        if others_priced and formulation.rank.flat_per_kw2h * program.size > program.price / self.hours / 2:
            # With no prices a site aims at a flat exchange, which must not outweigh the others' money.
            block.quadratic[formulation.grid] *= 1e-6
            block.linear[np.abs(block.linear) < 3] *= 1e-6  # its dislike of waste, but not its rules
        return replace(block, linear=scale * block.linear, quadratic=scale * block.quadratic)

    def grid_kw(self, x: np.ndarray) -> np.ndarray:
        """The exchange: (steps, sites)."""
        return (self.exchange @ x).reshape(self.steps, -1) * self.base_kw

    def demand_at(self, grid_kw: np.ndarray, x: np.ndarray | None) -> Demand:
        """An inverter has the PV that the schedule `x` leaves it; with no schedule, none."""
        demand = self.demand.with_p_kw(grid_kw)
        if x is None or not self._has_inverters:
            return demand
        left_kw = [
            h.pv_kw - np.asarray(plan.curtailed_kw) for h, plan in zip(self._horizons, self.plans(x), strict=True)
        ]
        return demand.generating(np.column_stack(left_kw).clip(min=0.0))

    def plans(self, x: np.ndarray) -> list[Plan]:
        return [f.plan(part) for f, part in zip(self._formulations, np.split(x, self._first[1:-1]), strict=True)]

    def cost(self, schedule: Schedule) -> float:
        """The objective as planned, in money or in kWh of losses."""
        if self.table.objective == "losses":
            return self.hours * float(schedule.loss_kw.sum())
        sites = sum(h.cost(plan).sum() for h, plan in zip(self._horizons, self.plans(schedule.x), strict=True))
        return float(sites + self.hours * self.price_per_kwh @ schedule.import_kw)

    def merit(self, schedule: Schedule) -> float:
        """What is minimised, in the unit of `cost`: it has the sites' aims and the tie-breaks too."""
        feeder_kw = self.import_weight @ schedule.import_kw + self.loss_weight * schedule.loss_kw.sum()
        return self.money * float(self.sites.objective(schedule.x) + feeder_kw / self.base_kw)


def base_kw(study: Study) -> float:
    """A base power on which the feeder's flows are near 1 pu."""
    sites_kw = sum(
        np.max(np.abs(site.load_kw) + site.pv_kw + site.wind_kw) + site.battery.power_kw + site.generator.power_kw
        for site in study.sites
    )
    own_kw = study.feeder.load_kw() * np.abs(study.demand.load_scale).max()
    return float(max(sites_kw, own_kw)) / 4 or 1.0


def site_terms(sites: Matrices) -> tuple[cp.Variable, cp.Expression, list[cp.Constraint]]:
    """The convex part of the sites' programmes: variables, cost and constraints."""
    x = cp.Variable(len(sites.linear))
    rows = sp.vstack([sites.rows, sp.eye_array(x.size)], format="csr")
    lower, upper = np.append(sites.row_lower, sites.lower), np.append(sites.row_upper, sites.upper)
    equal = lower == upper
    below, above = np.isfinite(upper) & ~equal, np.isfinite(lower) & ~equal
    constraints = [rows[equal] @ x == upper[equal], rows[below] @ x <= upper[below], rows[above] @ x >= lower[above]]
    return x, sites.linear @ x + cp.quad_form(x, sp.diags_array(sites.quadratic).tocsc(), assume_PSD=True), constraints


def _as_costed(horizon: Horizon, objective: str) -> Horizon:
    """The horizon with only the costs that the objective counts."""
    if objective == "sites":
        return horizon
    if objective == "source":
        return replace(horizon, tariff=Tariff())
    battery = replace(horizon.battery, wear_per_kwh=0.0, quadratic_per_kw2h=0.0)
    generator = replace(horizon.generator, cost_per_kwh=0.0, quadratic_per_kw2h=0.0)
    return replace(horizon, tariff=Tariff(), battery=battery, generator=generator)


def _side_by_side(blocks: list[Matrices], first: np.ndarray) -> Matrices:
    vectors = ("linear", "quadratic", "lower", "upper", "least_on", "row_lower", "row_upper")
    return Matrices(
        rows=sp.csr_array(sp.block_diag([block.rows for block in blocks])),
        exclusive=np.vstack([block.exclusive + start for block, start in zip(blocks, first, strict=False)]),
        **{name: np.concatenate([getattr(block, name) for block in blocks]) for name in vectors},
    )
