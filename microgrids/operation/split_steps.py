"""Steps in which a site is islanded, or has lost its link, for only part of the time.

The plant runs such a step part by part, each under its own limits, and records the means. A controller
still plans whole steps, and is shown limits on the mean exchange.
"""

from __future__ import annotations

from bisect import bisect_left
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from microgrids.assets.battery import power_kw, stored_kwh
from microgrids.assets.vehicle import presence_in
from microgrids.microgrid import Microgrid, PartsOfSteps
from microgrids.operation.fleet import EV_KW, EV_STORED, Devices, run_step
from microgrids.operation.plant import BATTERY, CURTAILED, GENERATOR, GRID, ISLANDED, SHED, STORED, Plant
from microgrids.planning.compact import SET_BATTERY, drawn_kw
from microgrids.planning.horizon import LOAD, P_MAX, P_MIN, PV

_CORRECTIONS = 3
_ROUNDING_KW = 1e-9


class Outcome(NamedTuple):
    """What the plant's record does not show of a split step. Each is a mean over the step, and a table's column."""

    p_min_kw: float
    p_max_kw: float
    limit_exceeded_kw: float
    unserved_kw: float


class _Part(NamedTuple):
    begin: float  # from 0 to 1
    end: float
    islanded: bool
    kept_kw: tuple[float, float]  # the limits that the plant holds
    measured_kw: tuple[float, float]  # and those that the site is measured against


class _Run(NamedTuple):
    rows: np.ndarray  # of the plant's record, one for each part
    means: np.ndarray  # the step's own row
    visits: np.ndarray  # as the step leaves them


class SplitSteps:
    """`steps` are those that are split, and `outcomes` are of those that have been run."""

    def __init__(self, site: Microgrid) -> None:
        self._site = site
        self._islanded_steps = self.steps = sorted(site.islanded_parts)
        self._link_lost: PartsOfSteps = {}
        self._fallback_kw = (0.0, 0.0)
        self.outcomes: dict[int, Outcome] = {}

    def fall_back(self, parts: PartsOfSteps, p_min_kw: float, p_max_kw: float) -> None:
        self._link_lost, self._fallback_kw = parts, (p_min_kw, p_max_kw)
        self.steps = sorted({*self._islanded_steps, *parts})

    def first(self, start: int, stop: int) -> int:
        """The first split step from `start`, or `stop` if that is sooner."""
        return _first(self.steps, start, stop)

    def first_islanded(self, start: int, stop: int) -> int:
        """The same, of those that the site knows of in advance."""
        return _first(self._islanded_steps, start, stop)

    def narrow(self, table: np.ndarray, start: int, plant: Plant, devices: Devices) -> None:
        """Make a horizon's table show, for each partly islanded step, the mean exchange that is possible in it."""
        known = self._islanded_steps
        for step in known[bisect_left(known, start) : bisect_left(known, start + len(table))]:
            row, parts = table[step - start], self._site.islanded_parts[step]
            islanded = sum(end - begin for begin, end in parts)
            net_kw, connected = row[LOAD] - row[PV], 1 - islanded
            supply_kw, intake_kw = plant.store.power_kw + devices.genset.power_kw, 0.0
            visits = devices.visits.view(np.recarray)
            for visit in visits[(visits.departure > step) & (visits.arrival < step + 1)]:
                plugged_in = presence_in(visit, step, step + 1)
                plugged_in -= sum((end - begin) * presence_in(visit, step + begin, step + end) for begin, end in parts)
                supply_kw += devices.cars["v2g_kw"][visit.car] * plugged_in / connected
                intake_kw += devices.cars["power_kw"][visit.car] * plugged_in / connected
            # What an island needs must be stored before it begins, so charging later in the step may not count.
            intake_kw += plant.store.charge_power_kw * (1.0 if net_kw <= 0 else parts[0][0] / connected)
            row[P_MIN] = connected * max(row[P_MIN], min(net_kw - supply_kw, 0.0))
            row[P_MAX] = connected * min(row[P_MAX], max(net_kw + intake_kw, 0.0))
            row[LOAD] -= islanded * max(net_kw - supply_kw, 0.0)  # shed whatever the plan

    def run(
        self, step: int, plant: Plant, t: int, devices: Devices, set_points: np.ndarray, ignored_kw: np.ndarray | None
    ) -> None:
        """Carry out the study's `step`, which is the plant's t. `ignored_kw` are limits that are only measured."""
        parts = self._parts(step, plant, t, ignored_kw)
        if step in self._site.islanded_parts and not self._site._traits.real_time:
            run = _run_to_plan(step, parts, plant, t, devices, set_points)
        else:
            run = _run(step, parts, plant, t, devices, set_points, set_points)
        plant.record[t + 1], devices.visits[:] = run.means, run.visits

        shares, grid_kw = _shares(parts), run.rows[:, GRID]
        limits_kw = np.array([part.measured_kw for part in parts])
        exceeded_kw = np.abs(grid_kw - np.clip(grid_kw, *limits_kw.T))
        unserved_kw = run.rows[:, SHED] * [part.islanded for part in parts]
        self.outcomes[step] = Outcome(*shares @ np.column_stack([limits_kw, exceeded_kw, unserved_kw]))

    def _parts(self, step: int, plant: Plant, t: int, ignored_kw: np.ndarray | None) -> list[_Part]:
        islands, losses = self._site.islanded_parts.get(step, ()), self._link_lost.get(step, ())
        own_kw, parts = (plant.truth[t, P_MIN], plant.truth[t, P_MAX]), []
        for begin, end in pairwise(sorted({0.0, 1.0, *(edge for span in (*islands, *losses) for edge in span)})):
            islanded, lost = (any(first <= begin < last for first, last in spans) for spans in (islands, losses))
            if islanded or plant.shortfall[t] == ISLANDED:
                parts.append(_Part(begin, end, True, (0.0, 0.0), (0.0, 0.0)))
                continue
            issued_kw = own_kw if ignored_kw is None else (ignored_kw[0], ignored_kw[1])
            measured_kw = self._fallback_kw if lost else issued_kw
            parts.append(_Part(begin, end, False, measured_kw if ignored_kw is None else own_kw, measured_kw))
        return parts


def _first(steps: list[int], start: int, stop: int) -> int:
    at = bisect_left(steps, start)
    return min(steps[at], stop) if at < len(steps) else stop


def _shares(parts: list[_Part]) -> np.ndarray:
    return np.array([part.end - part.begin for part in parts])


def _run_to_plan(step: int, parts: list[_Part], plant: Plant, t: int, devices: Devices, planned: np.ndarray) -> _Run:
    """A plan is for the step's means, so the connected parts make up for what the island does otherwise."""
    store, hours, shares = plant.store, plant.hours, _shares(parts)
    connected = shares @ [not part.islanded for part in parts]

    def within_rating_kw(battery_kw: float) -> float:
        return min(max(battery_kw, -store.power_kw), store.charge_power_kw)

    def making_up_kw(battery_kw: float, missing_kwh: float) -> float:
        change_kwh = stored_kwh(store, within_rating_kw(battery_kw), connected * hours) + missing_kwh
        return power_kw(store, change_kwh, connected * hours)

    battery_kw, held_kwh = within_rating_kw(planned[SET_BATTERY]), plant.record[t, STORED]
    planned_kwh = stored_kwh(store, battery_kw, hours)
    end_kwh = min(max(held_kwh + planned_kwh, min(store.min_kwh, held_kwh)), max(store.max_kwh, held_kwh))
    grid_kw = plant.truth[t, LOAD] - plant.truth[t, PV] + drawn_kw(planned)
    in_island_kwh = stored_kwh(store, within_rating_kw(battery_kw - grid_kw), (1 - connected) * hours)
    on_grid = planned.copy()
    on_grid[SET_BATTERY] = making_up_kw(0.0, end_kwh - held_kwh - in_island_kwh)

    run = _run(step, parts, plant, t, devices, on_grid, planned)
    for _ in range(_CORRECTIONS):
        done = np.append(run.means[[BATTERY, CURTAILED, GENERATOR]], run.means[EV_KW])
        battery_kw = making_up_kw(on_grid[SET_BATTERY], end_kwh - run.means[STORED])
        on_grid += (planned - done) / connected
        on_grid[SET_BATTERY] = battery_kw
        corrected = _run(step, parts, plant, t, devices, on_grid, planned)
        if corrected.means[SHED] > run.means[SHED] + _ROUNDING_KW:
            break
        run = corrected
    return run


def _run(
    step: int, parts: list[_Part], plant: Plant, t: int, devices: Devices, on_grid: np.ndarray, in_island: np.ndarray
) -> _Run:
    """Try the parts in turn, each with its set points, on copies of the plant's state."""
    truth, record = np.tile(plant.truth[t], (len(parts), 1)), np.tile(plant.record[t], (len(parts) + 1, 1))
    truth[:, [P_MIN, P_MAX]] = [part.kept_kw for part in parts]
    shortfall = np.array([ISLANDED if part.islanded else plant.shortfall[t] for part in parts], plant.shortfall.dtype)
    devices, shares = devices._replace(visits=devices.visits.copy()), _shares(parts)
    for number, part in enumerate(parts):
        copy = plant._replace(hours=plant.hours * shares[number], truth=truth, shortfall=shortfall, record=record)
        run_step(copy, number, devices, step + part.begin, step + part.end, in_island if part.islanded else on_grid)

    rows = record[1:]
    means = shares @ rows
    means[STORED], means[EV_STORED] = rows[-1, STORED], np.nan
    for stored_kwh_then in rows[:, EV_STORED]:  # a car that has left keeps what it left with
        means[EV_STORED] = np.where(np.isnan(stored_kwh_then), means[EV_STORED], stored_kwh_then)
    return _Run(rows, means, devices.visits)
