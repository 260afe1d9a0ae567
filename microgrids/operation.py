"""A site's operation, step by step: forecast, plan, and carry out."""

from __future__ import annotations

import math
from collections import Counter
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from microgrids import chain
from microgrids._jit import jit
from microgrids.control import QPController
from microgrids.converter import Converter
from microgrids.fleet import Fleet
from microgrids.horizon import LOAD, P_MAX, P_MIN, PV, Horizon, Past, Plan
from microgrids.microgrid import Microgrid
from microgrids.plant import BATTERY, CONVERTER_LOSS, CURTAILED, DRAWN, GRID, SHED, STORED, Plant, carry_out
from microgrids.tariff import Tariff

_ROUNDING, _MISSED = 1e-8, 1e-5  # of the site's size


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
    """

    def __init__(self, site: Microgrid) -> None:
        self.site, self.step, self.failed_plans = site, 0, 0
        self.notes: Counter[str] = Counter()
        steps, hours, control = len(site.load_kw), float(site.step_hours), site.controller
        self.horizon_steps = min(max(1, math.ceil(getattr(control, "horizon_hours", 24.0) / hours - 1e-9)), steps)
        self.fleet = Fleet(site.vehicles, steps, hours)
        self.islanded = np.broadcast_to(site.islanded, steps)
        self._series = {name: np.broadcast_to(getattr(site, f"{name}_kw"), steps) for name in ("load", "pv", "wind")}

        whole = Horizon(hours, site.load_kw, site.pv_kw, tariff=site.tariff, battery=site.battery, wind_kw=site.wind_kw)
        store = (
            site.battery.store
            if getattr(control, "uses_battery", True)
            else site.battery.store._replace(power_kw=0.0, charge_power_kw=0.0)
        )
        sheds = self.islanded | (site.on_shortfall == "shed")
        converter = Converter._make(map(float, site.converter))
        self._plant = Plant(store, converter, hours, whole.table, sheds, np.zeros((steps + 1, 6)))
        self._plant.record[0, STORED] = whole.stored_kwh
        self.set_limits(0, whole.table[:, P_MIN], whole.table[:, P_MAX])

        self._ignored_kw: np.ndarray | None = None
        self._generator_kw = np.zeros(steps)
        self._columns: dict[str, np.ndarray] = {}
        self._set_points, self._planned_at = np.empty((0, 0)), 0
        # Under a shortage the generator starts first, and then the least urgent car gives way.
        self._by_urgency = np.argsort([vehicle.priority for vehicle in site.vehicles], kind="stable")
        self._has_devices = bool(site.vehicles or site.generator.power_kw)
        self._compiled = control == QPController(horizon_hours=getattr(control, "horizon_hours", 0)) and (
            not site.forecasts and chain.can_solve(replace(whole, vehicles=site.vehicles, generator=site.generator))
        )
        self._work = chain.workspace(self.horizon_steps if self._compiled else 1)

    @property
    def grid_kw(self) -> np.ndarray:
        """The metered exchange of the steps run so far."""
        return self._plant.record[1 : self.step + 1, GRID]

    def set_limits(self, start: int, p_min_kw: np.ndarray, p_max_kw: np.ndarray) -> None:
        """Replace the limits from step `start` on, as far as the arrays reach."""
        steps = slice(start, start + len(p_min_kw))
        truth = self._plant.truth[steps]
        truth[:, P_MIN], truth[:, P_MAX] = p_min_kw, p_max_kw
        if self.site.islanded is not False:
            truth[self.islanded[steps], P_MIN : P_MAX + 1] = 0.0

    def ignore_limits(self, start: int, p_min_kw: np.ndarray, p_max_kw: np.ndarray) -> None:
        """Note limits that the site is measured against, but does not keep to."""
        if self._ignored_kw is None:
            self._ignored_kw = self._plant.truth[:, P_MIN : P_MAX + 1].copy()
        steps = slice(start, start + len(p_min_kw))
        self._ignored_kw[steps] = np.where(self.islanded[steps, None], 0.0, np.column_stack([p_min_kw, p_max_kw]))

    def request_kw(self, p_min_kw: np.ndarray, p_max_kw: np.ndarray) -> np.ndarray:
        """The exchange that the site would like from now on, inside these limits. Past its horizon it asks for none."""
        steps = min(len(p_min_kw), self.horizon_steps)
        connected = ~self.islanded[self.step : self.step + steps]
        low_kw, high_kw = (np.where(connected, limit_kw[:steps], 0.0) for limit_kw in (p_min_kw, p_max_kw))
        horizon = replace(self.horizon(steps), p_min_kw=low_kw, p_max_kw=high_kw)
        wanted_kw = getattr(self.site.controller, "request", lambda horizon: horizon.net_kw)(horizon)
        return np.append(wanted_kw, np.zeros(len(p_min_kw) - steps))

    def advance(self, stop: int) -> None:
        """Plan and run every step before `stop`."""
        while self.step < stop:
            if self._compiled:
                self.step = _recede(self._plant, self.step, stop, self.horizon_steps, self._work)
                if self.step == stop:
                    return
            if self.step >= self._planned_at + len(self._set_points):
                self._adopt(self.site.controller.plan(self.horizon()))
            self._carry_out(self._set_points[self.step - self._planned_at])
            self.step += 1

    def horizon(self, length: int | None = None) -> Horizon:
        """What the controller may know now. Its series are copies, and the past is read-only."""
        site, step, truth = self.site, self.step, self._plant.truth
        steps = slice(step, min(step + (length or self.horizon_steps), len(truth)))
        load_kw, pv_kw, wind_kw = (self._expected_kw(name, steps) for name in self._series)
        return Horizon(
            step_hours=site.step_hours,
            load_kw=load_kw,
            pv_kw=pv_kw,
            p_min_kw=truth[steps, P_MIN].copy(),
            p_max_kw=truth[steps, P_MAX].copy(),
            tariff=self._tariff(steps),
            battery=site.battery,
            soc=self._plant.record[step, STORED] / (site.battery.energy_kwh or 1.0),
            step=step,
            wind_kw=wind_kw,
            vehicles=self.fleet.ahead(step, steps.stop - step),
            generator=site.generator,
            converter=self._plant.converter,
            past=self._past(),
        )

    def table(self) -> dict[str, np.ndarray]:
        """What happened, one value for each step run so far. Assets that the site lacks have no column."""
        site, done, hours = self.site, slice(0, self.step), self.site.step_hours
        truth, record = self._plant.truth[done], self._plant.record[1 : self.step + 1]
        grid_kw, battery_kw, generator_kw = record[:, GRID], record[:, BATTERY], self._generator_kw[done]
        p_min_kw, p_max_kw = (truth[:, P_MIN : P_MAX + 1] if self._ignored_kw is None else self._ignored_kw[done]).T
        exceeded_kw = np.maximum(grid_kw - p_max_kw, p_min_kw - grid_kw)
        size_kw = np.abs(truth[:, [LOAD, PV]]).max(initial=site.battery.power_kw)
        running = site.battery.cost(battery_kw, hours) + site.generator.cost(generator_kw, hours)
        optional = {
            "wind_kw": (np.any(site.wind_kw), self._series["wind"][done]),
            "generator_kw": (site.generator.power_kw, generator_kw),
            "converter_loss_kw": (any(site.converter), record[:, CONVERTER_LOSS]),
        }
        return {
            "load_kw": truth[:, LOAD],
            "pv_kw": self._series["pv"][done],
            "curtailed_kw": record[:, CURTAILED],
            "battery_kw": battery_kw,
            "soc": record[:, STORED] / (site.battery.energy_kwh or np.nan),
            "grid_kw": grid_kw,
            "p_min_kw": p_min_kw,
            "p_max_kw": p_max_kw,
            "cost": self._tariff(done).cost(grid_kw, hours) + running,
            "shed_kw": record[:, SHED],
            "limit_exceeded_kw": np.where(exceeded_kw > _ROUNDING * size_kw, exceeded_kw, 0.0),
            **{name: values for name, (present, values) in optional.items() if present},
            **self.fleet.table(self.step),
            **{name: values[done] for name, values in self._columns.items()},
        }

    def missed_rules(self) -> list[tuple[str, np.ndarray]]:
        """Each of the controller's rules, and the energy by which each step so far missed it."""
        past, missed = self._past(), []
        tiny_kwh = _MISSED * self.site.step_hours * np.abs(past).max(initial=0.0)
        for rule in getattr(self.site.controller, "parts", ()):
            if hasattr(rule, "missed_kwh"):
                missed_kwh = rule.missed_kwh(past, self.site.step_hours)
                missed.append((rule.name, np.where(missed_kwh > tiny_kwh, missed_kwh, 0.0)))
        return missed

    def demand_cost(self) -> float:
        """The part of the cost so far that is demand charges."""
        return float(self._tariff(slice(0, self.step)).demand_cost(self.grid_kw).sum())

    def _past(self) -> Past:
        truth, record = self._plant.truth[: self.step], self._plant.record[1 : self.step + 1]
        past = Past(truth[:, LOAD], truth[:, PV], record[:, BATTERY], record[:, GRID])
        for series in past:
            series.flags.writeable = False
        return past

    def _expected_kw(self, name: str, steps: slice) -> np.ndarray:
        truth = self._series[name]
        if name not in self.site.forecasts:
            return truth[steps].astype(float)
        expected = np.array(self.site.forecasts[name].predict(truth, steps.start, steps.stop - steps.start), float)
        if getattr(self.site.controller, "real_time", False):
            expected[0] = truth[steps.start]
        return expected if name == "load" else np.maximum(expected, 0.0)

    def _tariff(self, steps: slice) -> Tariff:
        tariff = self.site.tariff

        def part(term: ArrayLike) -> np.ndarray:
            values = np.asarray(term)
            return values[steps].copy() if values.ndim else np.full(steps.stop - steps.start, values)

        sell = tariff.buy_per_kwh if tariff.sell_per_kwh is None else tariff.sell_per_kwh
        buy, sell, quadratic, fixed = map(
            part, (tariff.buy_per_kwh, sell, tariff.quadratic_per_kw2h, tariff.fixed_per_h)
        )
        peak_kw = 0.0
        if tariff.demand_per_kw:
            period = np.broadcast_to(tariff.period, len(self.islanded))
            first = np.searchsorted(period, period[steps.start])
            peak_kw = self.grid_kw[first : steps.start].max(initial=0.0 if first else tariff.peak_so_far_kw)
        return Tariff(buy, sell, quadratic, fixed, tariff.demand_per_kw, part(tariff.period), peak_kw)

    def _adopt(self, plan: Plan) -> None:
        where = f'the controller of microgrid "{self.site.name}" at step {self.step}'
        if not isinstance(plan, Plan):
            raise TypeError(f"{where} returned {type(plan).__name__}; return a microgrids.Plan")
        powers_kw = np.column_stack(np.broadcast_arrays(plan.battery_kw, plan.curtailed_kw, plan.generator_kw))
        if not len(powers_kw) or not np.isfinite(powers_kw).all():
            raise ValueError(f"{where} returned an empty or non-finite plan")
        ev_kw = np.broadcast_to(np.nan if plan.ev_kw is None else plan.ev_kw, (len(powers_kw), len(self.site.vehicles)))
        self._set_points, self._planned_at = np.hstack([powers_kw, ev_kw]), self.step
        for name, values in plan.columns.items():
            if name not in self._columns:
                self._columns[name] = np.full(len(self.islanded), np.nan)
            column = self._columns[name][self.step : self.step + len(powers_kw)]
            column[:] = np.broadcast_to(values, len(powers_kw))[: len(column)]
        self.failed_plans += plan.failed
        if plan.note:
            self.notes[plan.note] += 1

    def _carry_out(self, set_points: np.ndarray) -> None:
        battery_kw, curtailed_kw, generator_kw = set_points[:3]
        if not self._has_devices:
            carry_out(self._plant, self.step, battery_kw, curtailed_kw, _NO_DEVICES)
            return
        generator, cars = self.site.generator, 1 + np.argsort(self._by_urgency)
        devices = np.zeros((1 + len(cars), 4))
        devices[0] = -generator_kw, -generator.power_kw, 0.0, generator.power_min_kw
        devices[cars, :3] = self.fleet.offer(self.step, set_points[3:])
        carry_out(self._plant, self.step, battery_kw, curtailed_kw, devices)
        self._generator_kw[self.step] = -devices[0, DRAWN]
        self.fleet.charge(self.step, devices[cars, DRAWN])


_NO_DEVICES = np.empty((0, 4))


@jit
def _recede(plant: Plant, start: int, stop: int, horizon_steps: int, work: chain.Workspace) -> int:
    """The default controller's loop without Python in it. Stops early at a step that the chain cannot solve."""
    battery_kw, curtailed_kw, devices = np.empty(1), np.empty(1), np.empty((0, 4))
    for t in range(start, stop):
        ahead, held_kwh = plant.truth[t : t + horizon_steps], plant.record[t, STORED]
        if chain.solve_chain(ahead, plant.store, held_kwh, plant.hours, work, battery_kw, curtailed_kw) != chain.SOLVED:
            return t
        carry_out(plant, t, battery_kw[0], curtailed_kw[0], devices)
    return stop
