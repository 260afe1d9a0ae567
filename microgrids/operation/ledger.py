"""The plant's tables: the truth and the limits ahead of a site, and the record of what it did."""

from __future__ import annotations

import numpy as np

from microgrids.assets.converter import Converter
from microgrids.assets.tariff import Tariff
from microgrids.microgrid import Microgrid
from microgrids.operation.plant import BATTERY, EXCEEDS, GRID, ISLANDED, RECORD_COLUMNS, SHEDS, STORED, Plant
from microgrids.planning.compact import NO_BILLING, Billing
from microgrids.planning.horizon import LOAD, P_MAX, P_MIN, PV, TABLE_COLUMNS, Horizon, Past
from microgrids.series import stretch

LIMITS = slice(P_MIN, P_MAX + 1)

_LEAST_GROWTH = 256  # steps


class Ledger:
    """Holds a window of the study's steps, from `first`, and extends it on demand. Steps are the study's own.

    Attributes
    ----------
    islanded
        The steps that are wholly so. The limits of one that is partly so are those of its connected part.
    """

    def __init__(self, site: Microgrid) -> None:
        self._site = site
        self.steps = len(site.load_kw)
        self.islanded = np.broadcast_to(site.islanded, self.steps)
        self.first = self._end = 0
        self.plant = _empty_plant(site)
        self._ignored_kw: np.ndarray | None = None
        self._period = np.broadcast_to(site.tariff.period, self.steps)
        self._forgotten_peaks_kw = {self._period[0]: float(site.tariff.peak_so_far_kw)}  # by billing period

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

    def ignored_kw(self, step: int) -> np.ndarray | None:
        return None if self._ignored_kw is None else self._ignored_kw[step]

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
        """The prices of `steps`, and the peak that their billing period has reached before them."""
        tariff = self._site.tariff
        sell = tariff.buy_per_kwh if tariff.sell_per_kwh is None else tariff.sell_per_kwh
        terms = tariff.buy_per_kwh, sell, tariff.quadratic_per_kw2h, tariff.fixed_per_h, tariff.period
        buy, sell, quadratic, fixed, periods = (stretch(term, steps) for term in terms)
        if self._site.islanded_parts:  # a step's exchange all flows in its connected part, and so at a higher power
            quadratic = quadratic / np.where(self.islanded[steps], 1.0, self._site.connected_share[steps])
        peak_kw = self._peak_before_kw(steps.start) if tariff.demand_per_kw and len(periods) else 0.0
        return Tariff(buy, sell, quadratic, fixed, tariff.demand_per_kw, periods, peak_kw)

    def billing(self, start: int, stop: int) -> Billing:
        if not (demand_per_kw := self._site.tariff.demand_per_kw):
            return NO_BILLING
        return Billing(float(demand_per_kw), self._period[start:stop].astype(np.int64), self._peak_before_kw(start))

    def demand_cost(self, step: int) -> float:
        """Of the steps before `step`."""
        tariff = self._site.tariff
        if not tariff.demand_per_kw:
            return 0.0
        return float(tariff.demand_per_kw * (sum(self._peaks_kw(step).values()) - tariff.peak_so_far_kw))

    def forget_before(self, step: int) -> None:
        if self._site.tariff.demand_per_kw:
            self._forgotten_peaks_kw = self._peaks_kw(step)
        plant, done = self.plant, step - self.first
        self.plant = plant._replace(
            truth=plant.truth[done:], shortfall=plant.shortfall[done:], record=plant.record[done:]
        )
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
        shortfall = np.where(self.islanded[new], ISLANDED, SHEDS if site.on_shortfall == "shed" else EXCEEDS)
        self.plant = plant._replace(
            truth=np.concatenate([plant.truth, rows]),
            shortfall=np.concatenate([plant.shortfall, shortfall.astype(np.int8)]),
            record=np.concatenate([plant.record, np.zeros((len(rows), plant.record.shape[1]))]),
        )

    def _peak_before_kw(self, step: int) -> float:
        """The highest import so far in the billing period of `step`."""
        period = self._period[step]
        begun = self.first + self._period[self.first : step].searchsorted(period)
        return float(self.record(begun, step)[:, GRID].max(initial=self._forgotten_peaks_kw.get(period, 0.0)))

    def _peaks_kw(self, step: int) -> dict[int, float]:
        """Each billing period's highest import before `step`."""
        peaks_kw, periods = dict(self._forgotten_peaks_kw), self._period[self.first : step]
        grid_kw = self.record(self.first, step)[:, GRID]
        for period in np.unique(periods):
            peaks_kw[period] = float(grid_kw[periods == period].max(initial=peaks_kw.get(period, 0.0)))
        return peaks_kw


def _empty_plant(site: Microgrid) -> Plant:
    """A plant with no steps yet, in its initial state."""
    store = site.battery.store
    if not site._traits.uses_battery:
        store = store._replace(power_kw=0.0, charge_power_kw=0.0)
    initial = np.zeros((1, len(RECORD_COLUMNS) + 2 * len(site.vehicles)))
    initial[0, STORED] = site.battery.energy_kwh * site.battery.soc_initial
    return Plant(
        store=store,
        converter=Converter._make(map(float, site.converter)),
        hours=float(site.step_hours),
        truth=np.empty((0, len(TABLE_COLUMNS))),
        shortfall=np.empty(0, np.int8),
        record=initial,
    )
