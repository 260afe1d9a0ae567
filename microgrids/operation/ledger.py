"""The plant's tables: the truth and the limits ahead of a site, and the record of what it did."""

from __future__ import annotations

import numpy as np

from microgrids.assets.converter import Converter
from microgrids.assets.tariff import Tariff
from microgrids.microgrid import Microgrid
from microgrids.operation.expectation import tariff_over
from microgrids.operation.plant import BATTERY, GRID, RECORD_COLUMNS, STORED, Plant
from microgrids.planning.horizon import LOAD, P_MAX, P_MIN, PV, TABLE_COLUMNS, Horizon, Past
from microgrids.series import stretch

LIMITS = slice(P_MIN, P_MAX + 1)

_LEAST_GROWTH = 256  # steps


class Ledger:
    """Holds a window of the study's steps, from `first`, and extends it on demand. Steps are the study's own."""

    def __init__(self, site: Microgrid) -> None:
        self._site = site
        self.steps = len(site.load_kw)
        self.islanded = np.broadcast_to(site.islanded, self.steps)
        self.first = self._end = 0
        self.plant = _empty_plant(site)
        self._ignored_kw: np.ndarray | None = None

    def truth(self, start: int, stop: int) -> np.ndarray:
        """The rows of the true series and the limits."""
        self.hold(stop)
        return self.plant.truth[start - self.first : stop - self.first]

    def record(self, start: int, stop: int) -> np.ndarray:
        return self.plant.record[1:][start - self.first : stop - self.first]

    def state_before(self, step: int) -> np.ndarray:
        """The row of the record that `step` starts from."""
        return self.plant.record[step - self.first]

    def limits_kw(self, start: int, stop: int) -> np.ndarray:
        """The limits that the site is measured against: (steps, [P_min, P_max])."""
        return self.truth(start, stop)[:, LIMITS] if self._ignored_kw is None else self._ignored_kw[start:stop]

    def set_limits(self, start: int, p_min_kw: np.ndarray, p_max_kw: np.ndarray) -> None:
        stop = start + len(p_min_kw)
        truth = self.truth(start, stop)
        truth[:, P_MIN], truth[:, P_MAX] = p_min_kw, p_max_kw
        if self._site.islanded is not False:
            truth[self.islanded[start:stop], LIMITS] = 0.0

    def ignore_limits(self, start: int, p_min_kw: np.ndarray, p_max_kw: np.ndarray) -> None:
        if self._ignored_kw is None:
            self._ignored_kw = np.where(self.islanded[:, None], 0.0, [-np.inf, np.inf])
            self._ignored_kw[self.first : self._end] = self.plant.truth[:, LIMITS]
        steps = slice(start, start + len(p_min_kw))
        self._ignored_kw[steps] = np.where(self.islanded[steps, None], 0.0, np.column_stack([p_min_kw, p_max_kw]))

    def past(self, step: int) -> Past:
        """What was measured before `step`, read-only."""
        truth, record = self.truth(self.first, step), self.record(self.first, step)
        past = Past(truth[:, LOAD], truth[:, PV], record[:, BATTERY], record[:, GRID])
        for series in past:
            series.flags.writeable = False
        return past

    def tariff(self, steps: slice) -> Tariff:
        return tariff_over(self._site, steps, lambda: self.plant.record[1:, GRID])

    def forget_before(self, step: int) -> None:
        plant, done = self.plant, step - self.first
        self.plant = plant._replace(truth=plant.truth[done:], sheds=plant.sheds[done:], record=plant.record[done:])
        self.first = step

    def hold(self, stop: int) -> None:
        """Extend the tables to cover the steps before `stop`."""
        if stop <= self._end or self._end == self.steps:
            return
        site, plant = self._site, self.plant
        growth = max(_LEAST_GROWTH, len(plant.truth) // 2)
        new = slice(self._end, min(max(stop, self._end + growth), self.steps))
        self._end = new.stop

        load_kw, pv_kw, wind_kw = (stretch(series, new) for series in (site.load_kw, site.pv_kw, site.wind_kw))
        p_max_kw = np.where(self.islanded[new], 0.0, np.inf)
        rows = Horizon(plant.hours, load_kw, pv_kw, 0.0 - p_max_kw, p_max_kw, self.tariff(new), wind_kw=wind_kw).table
        self.plant = plant._replace(
            truth=np.concatenate([plant.truth, rows]),
            sheds=np.concatenate([plant.sheds, self.islanded[new] | (site.on_shortfall == "shed")]),
            record=np.concatenate([plant.record, np.zeros((len(rows), len(RECORD_COLUMNS)))]),
        )


def _empty_plant(site: Microgrid) -> Plant:
    """A plant with no steps yet, in its initial state."""
    store = site.battery.store
    if not site._traits.uses_battery:
        store = store._replace(power_kw=0.0, charge_power_kw=0.0)
    initial = np.zeros((1, len(RECORD_COLUMNS)))
    initial[0, STORED] = site.battery.energy_kwh * site.battery.soc_initial
    return Plant(
        store=store,
        converter=Converter._make(map(float, site.converter)),
        hours=float(site.step_hours),
        truth=np.empty((0, len(TABLE_COLUMNS))),
        sheds=np.empty(0, bool),
        record=initial,
    )
