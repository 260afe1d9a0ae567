"""A site's operation, step by step: forecast, plan, and carry out."""

from __future__ import annotations

import math
from collections import Counter
from dataclasses import replace

import numpy as np

from microgrids import chain, receding
from microgrids.compliance import missed_rules
from microgrids.control import QPController
from microgrids.converter import Converter
from microgrids.fleet import Fleet
from microgrids.horizon import LOAD, P_MAX, P_MIN, PV, Horizon, Past, Plan
from microgrids.microgrid import Microgrid
from microgrids.outlook import expected_kw, tariff_over
from microgrids.plant import BATTERY, CONVERTER_LOSS, CURTAILED, DRAWN, GRID, SHED, STORED, Plant, carry_out
from microgrids.series import stretch
from microgrids.tariff import Tariff

_ROUNDING = 1e-8  # of the site's size
_LEAST_GROWTH = 256  # steps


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
    compiled
        Whether the site runs without Python. Such a site needs no past, and holds only a window of steps.
    """

    def __init__(self, site: Microgrid) -> None:
        self.site, self.step, self.failed_plans = site, 0, 0
        self.notes: Counter[str] = Counter()
        steps, hours, control = len(site.load_kw), float(site.step_hours), site.controller
        self.horizon_steps = min(max(1, math.ceil(getattr(control, "horizon_hours", 24.0) / hours - 1e-9)), steps)
        self.fleet = Fleet(site.vehicles, steps, hours)
        self.islanded = np.broadcast_to(site.islanded, steps)
        self._series = {name: getattr(site, f"{name}_kw") for name in ("load", "pv", "wind")}
        self._series.update({name: np.broadcast_to(self._series[name], steps) for name in site.forecasts})
        self._has_wind = bool(np.any(np.asarray(site.wind_kw)))
        largest_kw = np.abs(site.load_kw).max(), np.abs(np.add(site.pv_kw, site.wind_kw)).max()
        self._rounding_kw = _ROUNDING * max(*largest_kw, site.battery.power_kw)

        assets = Horizon(hours, np.zeros(1), tariff=site.tariff, battery=site.battery)
        store = (
            site.battery.store
            if getattr(control, "uses_battery", True)
            else site.battery.store._replace(power_kw=0.0, charge_power_kw=0.0)
        )
        converter = Converter._make(map(float, site.converter))
        self._plant = Plant(store, converter, hours, np.empty((0, 7)), np.empty(0, bool), np.zeros((1, 6)))
        self._plant.record[0, STORED] = assets.stored_kwh
        self._first = self._end = 0  # the steps that the plant's tables hold

        self._ignored_kw: np.ndarray | None = None
        self._generator_kw = np.zeros(steps)
        self._columns: dict[str, np.ndarray] = {}
        self._set_points, self._planned_at = np.empty((0, 0)), 0
        # Under a shortage the generator starts first, and then the least urgent car gives way.
        self._by_urgency = np.argsort([vehicle.priority for vehicle in site.vehicles], kind="stable")
        self._has_devices = bool(site.vehicles or site.generator.power_kw)
        self.compiled = control == QPController(horizon_hours=getattr(control, "horizon_hours", 0)) and (
            not site.forecasts and chain.can_solve(replace(assets, vehicles=site.vehicles, generator=site.generator))
        )
        self._work = chain.workspace(self.horizon_steps if self.compiled else 1)
        self._hold(self.horizon_steps if self.compiled else steps)

    @property
    def metered_kw(self) -> float:
        """The exchange over the last step; zero before the first."""
        return float(self._plant.record[self.step - self._first, GRID])

    @property
    def last_row(self) -> np.ndarray:
        """The plant's record of the last step, which the next starts from. A measurement may be written into it."""
        return self._plant.record[self.step - self._first]

    def limits_kw(self) -> np.ndarray:
        """P_min and P_max (2, steps) over the horizon."""
        stop = self.step + self.horizon_steps
        self._hold(stop)
        if self._ignored_kw is not None:
            return self._ignored_kw[self.step : stop].T.copy()
        return self._plant.truth[self.step - self._first : stop - self._first, P_MIN : P_MAX + 1].T.copy()

    def set_limits(self, start: int, p_min_kw: np.ndarray, p_max_kw: np.ndarray) -> None:
        """Replace the limits from step `start` on, as far as the arrays reach."""
        stop = start + len(p_min_kw)
        self._hold(stop)
        truth = self._plant.truth[start - self._first : stop - self._first]
        truth[:, P_MIN], truth[:, P_MAX] = p_min_kw, p_max_kw
        if self.site.islanded is not False:
            truth[self.islanded[start:stop], P_MIN : P_MAX + 1] = 0.0

    def ignore_limits(self, start: int, p_min_kw: np.ndarray, p_max_kw: np.ndarray) -> None:
        """Note limits that the site is measured against, but does not keep to."""
        if self._ignored_kw is None:
            self._ignored_kw = np.where(self.islanded[:, None], 0.0, [-np.inf, np.inf])
            self._ignored_kw[self._first : self._end] = self._plant.truth[:, P_MIN : P_MAX + 1]
        steps = slice(start, start + len(p_min_kw))
        self._ignored_kw[steps] = np.where(self.islanded[steps, None], 0.0, np.column_stack([p_min_kw, p_max_kw]))

    def request_kw(self, p_min_kw: np.ndarray, p_max_kw: np.ndarray) -> np.ndarray:
        """The exchange that the site would like from now on, inside these limits. Past its horizon it asks for none."""
        steps = min(len(p_min_kw), self.horizon_steps)
        limits_kw, wanted_kw = np.empty((2, steps)), np.zeros(len(p_min_kw))
        limits_kw[0], limits_kw[1] = p_min_kw[:steps], p_max_kw[:steps]
        if self.site.islanded is not False:
            limits_kw[:, self.islanded[self.step : self.step + steps]] = 0.0
        self._hold(self.step + steps)
        if not (
            self.compiled and receding.request(self._plant, self.step - self._first, limits_kw, self._work, wanted_kw)
        ):
            horizon = replace(self.horizon(steps), p_min_kw=limits_kw[0], p_max_kw=limits_kw[1])
            wanted_kw[:steps] = getattr(self.site.controller, "request", lambda horizon: horizon.net_kw)(horizon)
        return wanted_kw

    def run_ahead(self, stop: int) -> None:
        """Run as many of the steps before `stop` as need no Python. Several sites may do so at once, in threads."""
        if self.compiled:
            self._hold(stop + self.horizon_steps)
            plant, first = self._plant, self._first
            self.step = first + receding.recede(plant, self.step - first, stop - first, self.horizon_steps, self._work)

    def forget(self) -> None:
        """Let go of the steps run so far, unless the controller may look back. `table` cannot give them again."""
        if self.compiled:
            plant, done, self._first = self._plant, self.step - self._first, self.step
            self._plant = plant._replace(truth=plant.truth[done:], sheds=plant.sheds[done:], record=plant.record[done:])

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

    def horizon(self, length: int | None = None) -> Horizon:
        """What the controller may know now. Its series are copies, and the past is read-only."""
        site, step = self.site, self.step
        steps = slice(step, min(step + (length or self.horizon_steps), len(self.islanded)))
        self._hold(steps.stop)
        truth = self._plant.truth[step - self._first : steps.stop - self._first]
        load_kw, pv_kw, wind_kw = (expected_kw(site, name, kw, steps) for name, kw in self._series.items())
        return Horizon(
            step_hours=site.step_hours,
            load_kw=load_kw,
            pv_kw=pv_kw,
            p_min_kw=truth[:, P_MIN].copy(),
            p_max_kw=truth[:, P_MAX].copy(),
            tariff=self._tariff(steps),
            battery=site.battery,
            soc=self._plant.record[step - self._first, STORED] / (site.battery.energy_kwh or 1.0),
            step=step,
            wind_kw=wind_kw,
            vehicles=self.fleet.ahead(step, steps.stop - step),
            generator=site.generator,
            converter=self._plant.converter,
            past=self._past(),
        )

    def table(self, start: int = 0) -> dict[str, np.ndarray]:
        """What happened, one value for each step run from `start`. Assets that the site lacks have no column."""
        if start < self._first:
            raise ValueError(f'"{self.site.name}" has forgotten the steps before {self._first}')
        site, done, hours = self.site, slice(start, self.step), self.site.step_hours
        rows = slice(start - self._first, self.step - self._first)
        truth, record = self._plant.truth[rows], self._plant.record[1:][rows]
        grid_kw, battery_kw, generator_kw = record[:, GRID], record[:, BATTERY], self._generator_kw[done]
        p_min_kw, p_max_kw = (truth[:, P_MIN : P_MAX + 1] if self._ignored_kw is None else self._ignored_kw[done]).T
        exceeded_kw = np.maximum(grid_kw - p_max_kw, p_min_kw - grid_kw)
        running = site.battery.cost(battery_kw, hours) + site.generator.cost(generator_kw, hours)
        optional = {
            "wind_kw": (self._has_wind, stretch(site.wind_kw, done)),
            "generator_kw": (site.generator.power_kw, generator_kw),
            "converter_loss_kw": (any(site.converter), record[:, CONVERTER_LOSS]),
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
            "cost": self._tariff(done).cost(grid_kw, hours) + running,
            "shed_kw": record[:, SHED],
            "limit_exceeded_kw": np.where(exceeded_kw > self._rounding_kw, exceeded_kw, 0.0),
            **{name: values for name, (present, values) in optional.items() if present},
            **{name: values[done] for name, values in self.fleet.table(self.step).items()},
            **{name: values[done] for name, values in self._columns.items()},
        }

    def missed_rules(self) -> list[tuple[str, np.ndarray]]:
        """Each of the controller's rules, and the energy by which each step so far missed it."""
        return missed_rules(self.site, self._past())

    def demand_cost(self) -> float:
        """The part of the cost so far that is demand charges."""
        if not self.site.tariff.demand_per_kw:
            return 0.0
        return float(self._tariff(slice(0, self.step)).demand_cost(self._past().grid_kw).sum())

    def _hold(self, stop: int) -> None:
        """Extend the plant's tables to cover the steps before `stop`."""
        if stop <= self._end or self._end == len(self.islanded):
            return
        site, plant = self.site, self._plant
        stop = min(max(stop, self._end + max(_LEAST_GROWTH, len(plant.truth) // 2)), len(self.islanded))
        new, self._end = slice(self._end, stop), stop
        load_kw, pv_kw, wind_kw = (stretch(series, new) for series in self._series.values())
        p_max_kw = np.where(self.islanded[new], 0.0, np.inf)
        rows = Horizon(plant.hours, load_kw, pv_kw, 0.0 - p_max_kw, p_max_kw, self._tariff(new), wind_kw=wind_kw).table
        self._plant = plant._replace(
            truth=np.concatenate([plant.truth, rows]),
            sheds=np.concatenate([plant.sheds, self.islanded[new] | (site.on_shortfall == "shed")]),
            record=np.concatenate([plant.record, np.zeros((len(rows), 6))]),
        )

    def _past(self) -> Past:
        done = self.step - self._first
        truth, record = self._plant.truth[:done], self._plant.record[1 : done + 1]
        past = Past(truth[:, LOAD], truth[:, PV], record[:, BATTERY], record[:, GRID])
        for series in past:
            series.flags.writeable = False
        return past

    def _tariff(self, steps: slice) -> Tariff:
        return tariff_over(self.site, steps, lambda: self._past().grid_kw)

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
            carry_out(self._plant, self.step - self._first, battery_kw, curtailed_kw, _NO_DEVICES)
            return
        generator, cars = self.site.generator, 1 + np.argsort(self._by_urgency)
        devices = np.zeros((1 + len(cars), 4))
        devices[0] = -generator_kw, -generator.power_kw, 0.0, generator.power_min_kw
        devices[cars, :3] = self.fleet.offer(self.step, set_points[3:])
        carry_out(self._plant, self.step - self._first, battery_kw, curtailed_kw, devices)
        self._generator_kw[self.step] = -devices[0, DRAWN]
        self.fleet.charge(self.step, devices[cars, DRAWN])


_NO_DEVICES = np.empty((0, 4))
