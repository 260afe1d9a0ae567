"""The built-in controllers' work on a plant's own tables, with no `Horizon` and no `Plan` built."""

from __future__ import annotations

import numpy as np

from microgrids.controllers.baselines import Idle, SelfConsumption
from microgrids.controllers.control import QPController
from microgrids.microgrid import Microgrid
from microgrids.operation import receding
from microgrids.operation.expectation import PERFECT, Expectation
from microgrids.operation.fleet import Fleet, run_step
from microgrids.operation.ledger import LIMITS, Ledger
from microgrids.operation.plant import STORED, carry_out
from microgrids.operation.receding import AS_SET, InForce
from microgrids.operation.split_steps import SplitSteps
from microgrids.planning.compact import SET_BATTERY, SET_CARS, SET_CURTAILED, Compact, drawn_kw
from microgrids.planning.horizon import LOAD, PV, TABLE_COLUMNS
from microgrids.planning.priorities import Others
from microgrids.solvers import car_chain
from microgrids.solvers.compiled import CompiledSolvers, can_take


class Autopilot:
    """Gives the same results as asking the controller, and leaves to it each step that it cannot take.

    Attributes
    ----------
    reacts, plans
        Whether the controller is a baseline, or the default one on a site that the compiled solvers take.
    """

    def __init__(
        self, site: Microgrid, steps: int, ledger: Ledger, fleet: Fleet, expectation: Expectation, splits: SplitSteps
    ) -> None:
        """`steps` are those of a horizon."""
        self._site, self._steps = site, steps
        self._ledger, self._fleet, self._expectation, self._splits = ledger, fleet, expectation, splits
        is_default = site.controller == QPController(horizon_hours=site._traits.horizon_hours)
        self.plans = is_default and expectation.is_batched and can_take(site.battery, site.generator)
        self.reacts = type(site.controller) in (Idle, SelfConsumption)
        self._others = Others.of(site.generator, site.vehicles, site.tariff, site.step_hours)
        self._solvers = CompiledSolvers(steps)
        self._view = np.empty((steps, len(TABLE_COLUMNS)))
        self._first_move = np.zeros((1, SET_CARS + len(site.vehicles)))
        self._has_devices = bool(site.vehicles or site.generator.power_kw)
        cars_suit = car_chain.takes(fleet.devices.cars, fleet.devices.genset, site.tariff.demand_per_kw)
        # `car_chain` plans one car at a time. The visits of several cars usually overlap, so it is not tried for them.
        self._recedes = (cars_suit and len(site.vehicles) == 1) or not self._has_devices

    def run(self, step: int, stop: int, in_force_kw: InForce = AS_SET) -> int:
        """Run as many as it can of the steps from `step` to `stop`, and return where it stopped."""
        ledger, devices = self._ledger, self._fleet.devices
        if self._splits.steps:
            stop = self._splits.first(step, stop)
        ledger.hold(stop + self._steps)
        plant, first = ledger.plant, ledger.first
        if self.reacts:  # an idle site's plant has a battery of no power
            self._put_in_force(step, stop, in_force_kw)
            eager = np.append(np.zeros(SET_CARS), np.full(len(devices.cars), np.nan))
            receding.self_consume(plant, step - first, stop - first, devices, first, eager)
            return stop
        while step < stop:
            if self._recedes and (reached := self._recede(step, stop, in_force_kw)) > step:
                step = reached
                continue
            self._put_in_force(step, step + 1, in_force_kw)
            set_points = self._solvers.solve(self._compact(step, stop, self._steps), 1)
            if set_points is None:
                break
            if self._has_devices:
                run_step(plant, step - first, devices, float(step), step + 1.0, set_points[0])
            else:
                carry_out(plant, step - first, set_points[0, SET_BATTERY], set_points[0, SET_CURTAILED], None)
            step += 1
        return step

    def request(self, step: int, limits_kw: np.ndarray, grid_kw: np.ndarray) -> bool:
        """Write the cheapest exchange from `step` inside `limits_kw` (2, steps), if a compiled solver finds it."""
        site, ledger, steps = self._site, self._ledger, limits_kw.shape[1]
        ledger.hold(step + steps)
        if not (self._has_devices or site.tariff.demand_per_kw or site.islanded_parts):
            expected, work = self._expectation.batch(step, step + 1), self._solvers.workspace
            row = step - ledger.first
            if receding.request(ledger.plant, row, self._others, expected, limits_kw, work, self._view, grid_kw):
                return True
        horizon = self._compact(step, step + 1, steps, limits_kw)
        if (set_points := self._solvers.solve(horizon, steps)) is not None:
            grid_kw[:steps] = horizon.table[:, LOAD] - horizon.table[:, PV] + drawn_kw(set_points)
        return set_points is not None

    def _put_in_force(self, step: int, stop: int, in_force_kw: InForce) -> None:
        if in_force_kw is not AS_SET:
            self._ledger.set_limits(step, *(np.full(stop - step, limit_kw) for limit_kw in in_force_kw))

    def _recede(self, step: int, stop: int, in_force_kw: InForce) -> int:
        """Run steps that a convex chain can take by itself, and return where it stopped."""
        site, ledger, steps, expected = self._site, self._ledger, self._steps, PERFECT
        if site.forecasts:
            expected = self._expectation.batch(step, stop)
            stop = min(stop, step + len(expected))
        if site.islanded_parts:  # a horizon that holds one of these needs narrowing
            stop = min(stop, self._splits.first_islanded(step, stop + steps) + 1 - steps)
            if stop <= step:
                return step
        first = ledger.first
        room = self._solvers.workspace, self._view, self._first_move
        run = ledger.plant, step - first, stop - first, self._others, expected
        if self._has_devices:
            return first + receding.recede_with_cars(*run, self._fleet.devices, first, *room, in_force_kw)
        billing = ledger.billing(step, stop + steps) if site.tariff.demand_per_kw else None
        return first + receding.recede(*run, billing, *room, in_force_kw)

    def _compact(self, step: int, stop: int, steps: int, limits_kw: np.ndarray | None = None) -> Compact:
        """The horizon of `steps` from `step`. Forecasts are made as far ahead as `stop`."""
        ledger, devices = self._ledger, self._fleet.devices
        table = ledger.truth(step, step + steps).copy()
        if self._site.forecasts:
            table[:, LOAD], table[:, PV] = self._expectation.batch(step, stop)[0, :, : len(table)]
        if limits_kw is not None:
            table[:, LIMITS] = limits_kw.T
        plant = ledger.plant
        self._splits.narrow(table, step, plant, devices)
        return Compact(
            table=table,
            store=plant.store,
            start_kwh=ledger.state_before(step)[STORED],
            hours=plant.hours,
            others=self._others,
            genset=devices.genset,
            cars=devices.cars,
            visits=self._fleet.visits_ahead(step, len(table)),
            billing=ledger.billing(step, step + steps),
        )
