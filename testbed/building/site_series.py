"""The sites' series side by side, as they are and as the DMS forecasts them."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from dms import Connection, SiteForecast
from feeders import Demand, Feeder
from feeders.demand import LOAD_TABLES, ElementScaling
from microgrids import Microgrid, Vehicle
from microgrids.forecasts import Forecast
from microgrids.series import stretch
from testbed.building.feeder.placing import Place
from testbed.building.installed import battery_draw_kw


@dataclass(frozen=True)
class SiteSeries:
    """Nothing is worked out until it is asked for.

    Attributes
    ----------
    forecasts
        For each site, the DMS's forecast of each quantity. Without one, it is shown the truth.
    actual, expected
        The feeder's own demand, which the loads that sites have replaced would follow.
    may_drop : (sites,) bool
        Whether each site may lose its link.
    """

    sites: Sequence[Microgrid]
    places: Sequence[Place]
    connections: Sequence[Connection]
    forecasts: Sequence[Mapping[str, Forecast]]
    bare: Feeder
    actual: Demand
    expected: Demand
    may_drop: np.ndarray

    @property
    def is_foreseen(self) -> bool:
        """Whether the forecast is perfect, and so the same whenever it is made."""
        return not any(self.forecasts)

    def loads_kw(self, steps: slice) -> tuple[np.ndarray, np.ndarray]:
        """Each site's true load, and the part of it that the customer has today: (steps, sites)."""
        load_kw = np.column_stack([stretch(site.load_kw, steps) for site in self.sites])
        return load_kw, self._today_kw(self.actual[steps], load_kw)

    def generation_kw(self, steps: slice) -> np.ndarray:
        return np.column_stack([stretch(site.pv_kw, steps) + stretch(site.wind_kw, steps) for site in self.sites])

    def forecast(self, steps: slice) -> SiteForecast:
        """The DMS's forecast of `steps`, made just before the first of them."""
        load_kw, pv_kw, wind_kw = (self._expected_kw(quantity, steps) for quantity in ("load", "pv", "wind"))
        is_night = ~(pv_kw > 0).any(axis=1, keepdims=True)
        installed_kw = np.array([connection.installed_export_kw for connection in self.connections])
        cars_kw = self._cars_kw(steps)
        return SiteForecast(
            load_kw=load_kw,
            generation_kw=np.maximum(pv_kw, 0.0) + np.maximum(wind_kw, 0.0),
            today_kw=self._today_kw(self.expected[steps], load_kw),
            charging_kw=self._battery_kw + cars_kw,
            cars_kw=cars_kw,
            installed_export_kw=np.maximum(installed_kw - is_night * self._pv_peak_kw, 0.0),
            dependable=self._is_dependable,
        )

    def _expected_kw(self, quantity: str, steps: slice) -> np.ndarray:
        columns = []
        for site, forecasts in zip(self.sites, self.forecasts, strict=True):
            series = getattr(site, f"{quantity}_kw")
            if forecast := forecasts.get(quantity):
                truth = np.broadcast_to(series, len(site.load_kw))
                columns.append(forecast.predict(truth, steps.start, steps.stop - steps.start))
            else:
                columns.append(stretch(series, steps))
        return np.column_stack(columns).astype(float, copy=False)

    def _today_kw(self, demand: Demand, load_kw: np.ndarray) -> np.ndarray:
        scaling, by_weight_kw = self._replaced_loads
        return np.minimum(scaling.weights(demand) @ by_weight_kw.T, load_kw).clip(min=0.0)

    def _cars_kw(self, steps: slice) -> np.ndarray:
        charging_kw = np.zeros((steps.stop - steps.start, len(self.sites)))
        edges = np.arange(steps.start, steps.stop + 1)
        for number, power_kw, times, plugged_in in self._cars:
            charging_kw[:, number] += power_kw * np.diff(np.interp(edges, times, plugged_in))
        return charging_kw

    @cached_property
    def _replaced_loads(self) -> tuple[ElementScaling, sp.csr_array]:
        """The power of the loads that each site has taken the place of: (sites, the scaling's weights)."""
        net, scaling = self.bare.net, self.bare.scaling
        by_weight_kw = sp.csr_array((len(self.places), scaling.size))
        for table in LOAD_TABLES:
            owner = {place.load[1]: n for n, place in enumerate(self.places) if place.load and place.load[0] == table}
            at_bus = {place.cleared_bus: n for n, place in reversed(list(enumerate(self.places)))}
            site = np.array([owner.get(index, at_bus.get(bus, -1)) for index, bus in net[table].bus.items()], int)
            taken = np.flatnonzero(site >= 0)
            whose = sp.csr_array((np.ones(len(taken)), (site[taken], taken)), (len(self.places), len(site)))
            by_weight_kw += 1000 * whose @ scaling.total_mva(net, table).real
        return scaling, by_weight_kw

    @cached_property
    def _battery_kw(self) -> np.ndarray:
        """Infinite for a site whose equipment is in another program."""
        is_known = np.isfinite([connection.installed_import_kw for connection in self.connections])
        return np.where(is_known, list(map(battery_draw_kw, self.sites)), np.inf)

    @cached_property
    def _cars(self) -> list[tuple[int, float, np.ndarray, np.ndarray]]:
        cars = [(number, car) for number, site in enumerate(self.sites) for car in site.vehicles if car.visits]
        return [(number, car.power_kw, *_time_plugged_in(car)) for number, car in cars]

    @cached_property
    def _pv_peak_kw(self) -> np.ndarray:
        return np.array([np.asarray(site.pv_kw).max() for site in self.sites])

    @cached_property
    def _is_dependable(self) -> np.ndarray:
        return ~self.may_drop & [site.connected_share.min() == 1 for site in self.sites]


def _time_plugged_in(car: Vehicle) -> tuple[np.ndarray, np.ndarray]:
    """Its arrivals and departures, and how long it has been plugged in by each. Both are in steps."""
    times = np.ravel([(visit.arrival, visit.departure) for visit in car.visits])
    is_stay = np.arange(len(times) - 1) % 2 == 0
    return times, np.append(0.0, np.cumsum(np.diff(times) * is_stay))
