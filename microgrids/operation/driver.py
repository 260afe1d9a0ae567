"""A site's operation, step by step: forecast, plan, and carry out."""

from __future__ import annotations

import math
from collections import Counter
from functools import cached_property

import numpy as np

from microgrids.microgrid import Microgrid, PartsOfSteps
from microgrids.operation.autopilot import Autopilot
from microgrids.operation.compliance import missed_rules
from microgrids.operation.expectation import QUANTITIES, Expectation
from microgrids.operation.fleet import Fleet, run_step
from microgrids.operation.ledger import Ledger
from microgrids.operation.plant import BATTERY, CONVERTER_LOSS, CURTAILED, GENERATOR, GRID, SHED, STORED, carry_out
from microgrids.operation.receding import AS_SET, InForce
from microgrids.operation.split_steps import SplitSteps
from microgrids.planning.compact import SET_BATTERY, SET_CURTAILED
from microgrids.planning.horizon import LOAD, P_MAX, P_MIN, PV, Horizon, Plan
from microgrids.series import stretch

_ROUNDING = 1e-8  # of the site's size


class Operation:
    """Runs a site forward in time: give it limits with `set_limits`, and move it on with `advance`.

    Attributes
    ----------
    step
        The next step to be run.
    horizon_steps
        How far ahead the controller looks, and so how far ahead it wants limits.
    notes, failed_plans
        How many plans carried each note, and how many were fallbacks.
    islanded
        The steps that are so, wholly or in part.
    compiled
        Whether compiled solvers run the site. Such a site needs no past, and holds only a window of steps.
    """

    def __init__(self, site: Microgrid) -> None:
        self.site, self.step = site, 0
        self.notes: Counter[str] = Counter()
        self.failed_plans = 0
        self._set_points, self._planned_at = np.empty((0, 0)), 0
        self._columns: dict[str, np.ndarray] = {}
        self._place: tuple[int, np.ndarray | None] = 0, None

        steps = len(site.load_kw)
        self.horizon_steps = min(max(1, math.ceil(site._traits.horizon_hours / site.step_hours - 1e-9)), steps)
        self._ledger, self.fleet, self._splits = Ledger(site), Fleet(site), SplitSteps(site)
        self._expectation = Expectation(site, self.horizon_steps)
        self.islanded = site.connected_share < 1 if site.islanded_parts else self._ledger.islanded

        self._autopilot = Autopilot(site, self.horizon_steps, self._ledger, self.fleet, self._expectation, self._splits)
        self.compiled = self._autopilot.plans or self._autopilot.reacts
        self._ledger.hold(self.horizon_steps if self.compiled else steps)

    @property
    def metered_kw(self) -> float:
        """The exchange over the last step; zero before the first."""
        return float(self.last_row[GRID])

    @property
    def last_row(self) -> np.ndarray:
        """The plant's record of the last step, which the next starts from. A measurement may be written into it."""
        return self._ledger.state_before(self.step)

    def limits_kw(self) -> np.ndarray:
        """P_min and P_max (2, steps) over the horizon."""
        return self._ledger.limits_kw(self.step, self.step + self.horizon_steps).T.copy()

    def set_limits(self, start: int, p_min_kw: np.ndarray, p_max_kw: np.ndarray) -> None:
        """Replace the limits from step `start` on, as far as the arrays reach."""
        self._ledger.set_limits(start, p_min_kw, p_max_kw)

    def ignore_limits(self, start: int, p_min_kw: np.ndarray, p_max_kw: np.ndarray) -> None:
        """Note limits that the site is measured against, but does not keep to."""
        self._ledger.ignore_limits(start, p_min_kw, p_max_kw)

    def fall_back(self, parts: PartsOfSteps, p_min_kw: float, p_max_kw: float) -> None:
        """Put these limits in force for parts of some steps. The controller is not told, but the plant holds them."""
        self._splits.fall_back(parts, p_min_kw, p_max_kw)

    def request_kw(self, p_min_kw: np.ndarray, p_max_kw: np.ndarray) -> np.ndarray:
        """The exchange that the site would like from now on, inside these limits. Past its horizon it asks for none."""
        steps = min(len(p_min_kw), self.horizon_steps)
        limits_kw, wanted_kw = np.empty((2, steps)), np.zeros(len(p_min_kw))
        limits_kw[0], limits_kw[1] = p_min_kw[:steps], p_max_kw[:steps]
        if self.site.islanded is not False:
            limits_kw[:, self._ledger.islanded[self.step : self.step + steps]] = 0.0
        if not (self._autopilot.plans and self._autopilot.request(self.step, limits_kw, wanted_kw)):
            request = getattr(self.site.controller, "request", lambda horizon: horizon.net_kw)
            wanted_kw[:steps] = request(self._horizon(steps, limits_kw))
        return wanted_kw

    def rows_since(self, step: int) -> np.ndarray:
        """The plant's record of the steps run from `step` on."""
        return self._ledger.record(step, self.step)

    def run_ahead(self, stop: int, in_force_kw: InForce = AS_SET) -> None:
        """Run as many of the steps before `stop` as the compiled solvers can. Several sites may do so in threads.

        `in_force_kw` is P_min and P_max. They replace each step's limits when it is tried, so that earlier steps still
        plan on the limits that were set for it.
        """
        if self.compiled and self.step < stop:
            self.step = self._autopilot.run(self.step, stop, in_force_kw)

    def forget(self) -> None:
        """Let go of the steps run so far, unless the controller may look back. `table` cannot give them again."""
        if self.compiled:
            self._ledger.forget_before(self.step)

    def advance(self, stop: int) -> None:
        """Plan and run every step before `stop`."""
        while self.step < stop:
            self.run_ahead(stop)
            if self.step == stop:
                return
            if self.step >= self._planned_at + len(self._set_points):
                self._adopt(self.site.controller.plan(self.horizon()))
            self._carry_out(self._set_points[self.step - self._planned_at])
            self.step += 1

    def keep_place(self) -> None:
        """Note the state before the next step, so that `rewind` can come back to it."""
        stored_kwh = self.fleet.devices.visits["stored_kwh"].copy() if self.site.vehicles else None
        self._place = self.step, stored_kwh

    def rewind(self) -> None:
        """Undo the steps since `keep_place`. A plan that was made since is kept, and not asked for again."""
        self.step, stored_kwh = self._place
        if stored_kwh is not None:
            self.fleet.devices.visits["stored_kwh"] = stored_kwh

    def curtail(self, start: int, extra_kw: np.ndarray) -> None:
        """Amend steps already run, from `start`: the inverter curtailed this much more. The battery is untouched."""
        stop = start + len(extra_kw)
        if start < self._ledger.first or stop > self.step:
            raise ValueError(f'"{self.site.name}" can amend only steps {self._ledger.first} to {self.step - 1}')
        record = self._ledger.record(start, stop)
        record[:, CURTAILED] += extra_kw
        record[:, GRID] += extra_kw

    def horizon(self, length: int | None = None) -> Horizon:
        """What the controller may know now. Its series are copies, and the past is read-only."""
        return self._horizon(length or self.horizon_steps)

    def table(self, start: int = 0) -> dict[str, np.ndarray]:
        """What happened, one value for each step run from `start`. Assets that the site lacks have no column."""
        if start < self._ledger.first:
            raise ValueError(f'"{self.site.name}" has forgotten the steps before {self._ledger.first}')
        site, done, hours = self.site, slice(start, self.step), self.site.step_hours
        truth, record = self._ledger.truth(start, self.step), self._ledger.record(start, self.step)
        grid_kw, battery_kw, generator_kw = record[:, GRID], record[:, BATTERY], record[:, GENERATOR]
        p_min_kw, p_max_kw = self._ledger.limits_kw(start, self.step).T.copy()
        exceeded_kw = np.maximum(grid_kw - p_max_kw, p_min_kw - grid_kw)
        unserved_kw = record[:, SHED] * self._ledger.islanded[done]
        for step, outcome in self._splits.outcomes.items():
            if (row := step - start) >= 0:
                p_min_kw[row], p_max_kw[row], unserved_kw[row] = outcome.p_min_kw, outcome.p_max_kw, outcome.unserved_kw
                exceeded_kw[row] = max(outcome.limit_exceeded_kw, grid_kw[row] - outcome.p_max_kw)  # if amended since
        running = site.battery.cost(battery_kw, hours) + site.generator.cost(generator_kw, hours)
        optional = {
            "wind_kw": (self._has_wind, stretch(site.wind_kw, done)),
            "generator_kw": (site.generator.power_kw, generator_kw),
            "converter_loss_kw": (any(site.converter), record[:, CONVERTER_LOSS]),
            "unserved_kw": (self.islanded.any(), unserved_kw),
        }
        return {
            "load_kw": truth[:, LOAD],
            "pv_kw": stretch(site.pv_kw, done),
            "curtailed_kw": record[:, CURTAILED],
            "battery_kw": battery_kw,
            "soc": record[:, STORED] / (site.battery.energy_kwh or np.nan),
            "grid_kw": grid_kw,
            "p_min_kw": p_min_kw,
            "p_max_kw": p_max_kw,
            "cost": self._ledger.tariff(done).cost(grid_kw, hours) + running,
            "shed_kw": record[:, SHED],
            "limit_exceeded_kw": np.where(exceeded_kw > self._rounding_kw, exceeded_kw, 0.0),
            **{name: values for name, (present, values) in optional.items() if present},
            **self.fleet.table(record, start),
            **{name: values[done] for name, values in self._columns.items()},
        }

    def missed_rules(self) -> list[tuple[str, np.ndarray]]:
        """Each of the controller's rules, and the energy by which each step so far missed it."""
        return missed_rules(self.site, self._ledger.past(self.step))

    def demand_cost(self) -> float:
        """The part of the cost so far that is demand charges."""
        return self._ledger.demand_cost(self.step)

    def _horizon(self, length: int, limits_kw: np.ndarray | None = None) -> Horizon:
        site, step, ledger = self.site, self.step, self._ledger
        steps = slice(step, min(step + length, ledger.steps))
        load_kw, pv_kw, wind_kw = (self._expectation.expected_kw(name, steps) for name in QUANTITIES)
        table = ledger.truth(step, steps.stop).copy()
        table[:, LOAD], table[:, PV] = load_kw, pv_kw + wind_kw
        if limits_kw is not None:
            table[:, P_MIN], table[:, P_MAX] = limits_kw
        self._splits.narrow(table, step, ledger.plant, self.fleet.devices)
        return Horizon(
            step_hours=site.step_hours,
            load_kw=table[:, LOAD].copy(),
            pv_kw=pv_kw,
            p_min_kw=table[:, P_MIN].copy(),
            p_max_kw=table[:, P_MAX].copy(),
            tariff=ledger.tariff(steps),
            battery=site.battery,
            soc=self.last_row[STORED] / (site.battery.energy_kwh or 1.0),
            step=step,
            wind_kw=wind_kw,
            vehicles=self.fleet.ahead(step, len(table)),
            generator=site.generator,
            converter=ledger.plant.converter,
            past=ledger.past(step),
        )

    def _adopt(self, plan: Plan) -> None:
        where = f'the controller of microgrid "{self.site.name}" at step {self.step}'
        if not isinstance(plan, Plan):
            raise TypeError(f"{where} returned {type(plan).__name__}; return a microgrids.Plan")
        powers_kw = np.column_stack(np.broadcast_arrays(plan.battery_kw, plan.curtailed_kw, plan.generator_kw))
        if not len(powers_kw) or not np.isfinite(powers_kw).all():
            raise ValueError(f"{where} returned an empty or non-finite plan")
        ev_kw = np.broadcast_to(np.nan if plan.ev_kw is None else plan.ev_kw, (len(powers_kw), len(self.site.vehicles)))
        self._set_points, self._planned_at = np.ascontiguousarray(np.hstack([powers_kw, ev_kw]), float), self.step
        for name, values in plan.columns.items():
            if name not in self._columns:
                self._columns[name] = np.full(len(self.islanded), np.nan)
            column = self._columns[name][self.step : self.step + len(powers_kw)]
            column[:] = np.broadcast_to(values, len(powers_kw))[: len(column)]
        self.failed_plans += plan.failed
        if plan.note:
            self.notes[plan.note] += 1

    def _carry_out(self, set_points: np.ndarray) -> None:
        step, plant, devices = self.step, self._ledger.plant, self.fleet.devices
        row = step - self._ledger.first
        if self._splits.first(step, step + 1) == step:
            self._splits.run(step, plant, row, devices, set_points, self._ledger.ignored_kw(step))
        elif self.site.vehicles or self.site.generator.power_kw:
            run_step(plant, row, devices, float(step), step + 1.0, set_points)
        else:
            carry_out(plant, row, set_points[SET_BATTERY], set_points[SET_CURTAILED], None)

    @cached_property
    def _rounding_kw(self) -> float:
        site = self.site
        generation_kw = np.add(site.pv_kw, site.wind_kw)
        return _ROUNDING * max(np.abs(site.load_kw).max(), np.abs(generation_kw).max(), site.battery.power_kw)

    @cached_property
    def _has_wind(self) -> bool:
        return bool(np.any(np.asarray(self.site.wind_kw)))
