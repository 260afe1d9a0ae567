"""A site, and its operation step by step."""

from __future__ import annotations

import math
from collections import Counter
from dataclasses import dataclass, field
from typing import Literal

import numpy as np

from microgrids import chain, plant
from microgrids._jit import jit
from microgrids.battery import NO_BATTERY, Battery, Store
from microgrids.control import Controller, QPController
from microgrids.horizon import BUY, LOAD, P_MAX, P_MIN, PV, Horizon, Plan
from microgrids.tariff import Tariff

_ROUNDING = 1e-9  # of the site's size


@dataclass(frozen=True)
class Microgrid:
    """A site's true series, one value a step, with its assets and its controller.

    `on_shortfall` says what happens when the import limit cannot be met: "exceed" it, or "shed" load.
    """

    name: str
    step_hours: float
    load_kw: np.ndarray
    pv_kw: np.ndarray | float = 0.0
    battery: Battery = NO_BATTERY
    tariff: Tariff = field(default_factory=Tariff)
    controller: Controller = field(default_factory=QPController)
    on_shortfall: Literal["exceed", "shed"] = "exceed"


class Operation:
    """Runs a site forward in time: give it limits with `set_limits`, and move it on with `advance`.

    Attributes
    ----------
    step
        The next step to be run.
    horizon_steps
        How far ahead the controller looks, and so how far ahead it wants limits.
    notes
        How many plans carried each note.
    """

    COLUMNS = (
        *("load_kw", "pv_kw", "curtailed_kw", "battery_kw", "soc", "grid_kw", "p_min_kw", "p_max_kw", "cost"),
        *("shed_kw", "limit_exceeded_kw"),
    )

    def __init__(self, site: Microgrid) -> None:
        self.site, self.step = site, 0
        self.notes: Counter[str] = Counter()
        whole = Horizon(site.step_hours, site.load_kw, site.pv_kw, tariff=site.tariff, battery=site.battery)
        self._truth, self._held_kwh = whole.table, whole.stored_kwh
        self._fixed_per_h = site.tariff.terms(len(whole))[3]
        hours = getattr(site.controller, "horizon_hours", 24.0)
        self.horizon_steps = min(max(1, math.ceil(hours / site.step_hours - 1e-9)), len(whole))
        self._record = np.zeros((len(whole), 5))
        self._set_points = np.zeros((len(whole), 2))
        self._planned_until = 0
        control = site.controller
        compiled = type(control) is QPController and (control.horizon, control.solver) == ("receding", "auto")
        self._work = chain.workspace(self.horizon_steps) if compiled else None

    @property
    def grid_kw(self) -> np.ndarray:
        """The metered exchange of the steps run so far."""
        return self._record[: self.step, plant.GRID]

    def set_limits(self, start: int, p_min_kw: np.ndarray, p_max_kw: np.ndarray) -> None:
        """Replace the limits from step `start` on, as far as the arrays reach."""
        self._truth[start : start + len(p_min_kw), P_MIN] = p_min_kw
        self._truth[start : start + len(p_max_kw), P_MAX] = p_max_kw

    def advance(self, stop: int) -> None:
        """Plan and run every step before `stop`."""
        site = self.site
        physics = site.battery.store, float(site.step_hours), site.on_shortfall == "shed"
        while self.step < stop:
            if self._work is not None:
                self.step, self._held_kwh = _recede(
                    self._truth,
                    *physics,
                    self._held_kwh,
                    self.step,
                    stop,
                    self.horizon_steps,
                    self._work,
                    self._record,
                )
                if self.step == stop:
                    return
            if self.step >= self._planned_until:
                self._adopt(site.controller.plan(self._horizon()))
            steps = slice(self.step, min(stop, self._planned_until))
            self._held_kwh = _follow(
                self._truth[steps], *physics, self._held_kwh, self._set_points[steps], self._record[steps]
            )
            self.step = steps.stop

    def table(self) -> dict[str, np.ndarray]:
        """What happened, one value for each step run so far."""
        site, truth, record = self.site, self._truth[: self.step], self._record[: self.step]
        grid_kw, battery_kw = record[:, plant.GRID], record[:, plant.BATTERY]
        exceeded_kw = np.maximum(grid_kw - truth[:, P_MAX], truth[:, P_MIN] - grid_kw)
        size_kw = np.abs(truth[:, [LOAD, PV]]).max(initial=site.battery.power_kw)
        tariff = self._tariff(slice(self.step))
        return {
            "load_kw": truth[:, LOAD],
            "pv_kw": truth[:, PV],
            "curtailed_kw": record[:, plant.CURTAILED],
            "battery_kw": battery_kw,
            "soc": record[:, plant.STORED] / (site.battery.energy_kwh or np.nan),
            "grid_kw": grid_kw,
            "p_min_kw": truth[:, P_MIN],
            "p_max_kw": truth[:, P_MAX],
            "cost": tariff.cost(grid_kw, site.step_hours) + site.battery.cost(battery_kw, site.step_hours),
            "shed_kw": record[:, plant.SHED],
            "limit_exceeded_kw": np.where(exceeded_kw > _ROUNDING * size_kw, exceeded_kw, 0.0),
        }

    def _tariff(self, steps: slice) -> Tariff:
        buy, sell, quadratic = self._truth[steps, BUY:].T.copy()
        return Tariff(buy, sell, quadratic, self._fixed_per_h[steps].copy())

    def _horizon(self) -> Horizon:
        site, steps = self.site, slice(self.step, self.step + self.horizon_steps)
        load_kw, pv_kw, p_min_kw, p_max_kw = self._truth[steps, :BUY].T.copy()  # a controller may write on its copy
        soc = self._held_kwh / site.battery.energy_kwh if site.battery.energy_kwh else 0.0
        return Horizon(
            site.step_hours,
            load_kw,
            pv_kw,
            p_min_kw,
            p_max_kw,
            self._tariff(steps),
            site.battery,
            soc,
            self.step,
        )

    def _adopt(self, plan: Plan) -> None:
        where = f'the controller of microgrid "{self.site.name}" at step {self.step}'
        if not isinstance(plan, Plan):
            raise TypeError(f"{where} returned {type(plan).__name__}; return a microgrids.Plan")
        set_points = np.column_stack(np.broadcast_arrays(np.ravel(plan.battery_kw), np.ravel(plan.curtailed_kw)))
        if not len(set_points) or not np.isfinite(set_points).all():
            raise ValueError(f"{where} returned an empty or non-finite plan")
        self._planned_until = min(self.step + len(set_points), len(self._truth))
        self._set_points[self.step : self._planned_until] = set_points[: self._planned_until - self.step]
        if plan.note:
            self.notes[plan.note] += 1


@jit
def _follow(
    truth: np.ndarray,
    store: Store,
    hours: float,
    sheds: bool,
    held_kwh: float,
    plan: np.ndarray,
    record: np.ndarray,
) -> float:
    for t in range(len(truth)):
        held_kwh = plant.carry_out(truth[t], store, held_kwh, hours, sheds, plan[t, 0], plan[t, 1], record[t])
    return held_kwh


@jit
def _recede(
    truth: np.ndarray,
    store: Store,
    hours: float,
    sheds: bool,
    held_kwh: float,
    start: int,
    stop: int,
    horizon_steps: int,
    work: chain.Workspace,
    record: np.ndarray,
) -> tuple[int, float]:
    """The default controller's loop without Python in it. Stops early at a step that the chain cannot solve."""
    battery_kw, curtailed_kw = np.empty(1), np.empty(1)
    for t in range(start, stop):
        ahead = truth[t : t + horizon_steps]
        if chain.solve_chain(ahead, store, held_kwh, hours, work, battery_kw, curtailed_kw) != chain.SOLVED:
            return t, held_kwh
        held_kwh = plant.carry_out(truth[t], store, held_kwh, hours, sheds, battery_kw[0], curtailed_kw[0], record[t])
    return stop, held_kwh
