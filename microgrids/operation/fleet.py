"""The state of a site's vehicles as a study runs."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from microgrids.assets.vehicle import Vehicle, Visit
from microgrids.operation.plant import DEVICE_COLUMNS, DRAWN, HIGHEST, LOWEST

_ROUNDING = 1e-6  # of a car's capacity


class Fleet:
    """Each car's power and stored energy at each step; the energy is NaN while the car is away."""

    def __init__(self, vehicles: Sequence[Vehicle], steps: int, hours: float) -> None:
        self.vehicles, self._hours = tuple(vehicles), hours
        self.ev_kw = np.zeros((steps, len(vehicles)))
        self.stored_kwh = np.full((steps, len(vehicles)), np.nan)
        self._visit = np.full((steps, len(vehicles)), -1)
        for car, vehicle in enumerate(vehicles):
            for number, visit in enumerate(vehicle.visits):
                if (self._visit[visit.steps(steps), car] >= 0).any():
                    raise ValueError(f'two visits of "{vehicle.name}" touch the same step; leave a step between them')
                self._visit[visit.steps(steps), car] = number

    def ahead(self, step: int, steps: int) -> tuple[Vehicle, ...]:
        """The cars with their visits in a horizon, timed from its start. One in progress starts from now."""
        seen = []
        for car, vehicle in enumerate(self.vehicles):
            visits = []
            for number in np.unique(self._visit[step : step + steps, car]):
                if number >= 0:
                    visit = vehicle.visits[number]
                    stored_kwh = self._start_kwh(step, car) if number == self._visit[step, car] else visit.stored_kwh
                    visits.append(Visit(visit.arrival - step, visit.departure - step, stored_kwh, visit.wanted_kwh))
            seen.append(replace(vehicle, visits=tuple(visits)))
        return tuple(seen)

    def offer(self, step: int, planned_kw: np.ndarray) -> np.ndarray:
        """Each car as a device of the plant. A NaN set point means plug in and charge."""
        offers = np.zeros((len(self.vehicles), len(DEVICE_COLUMNS)))
        for car in np.flatnonzero(self._visit[step] >= 0).tolist():
            vehicle, stored_kwh = self.vehicles[car], self._start_kwh(step, car)
            visit = vehicle.visits[self._visit[step, car]]
            eager = np.isnan(planned_kw[car])
            offers[car, DRAWN] = vehicle.eager_kw(visit, stored_kwh, step, self._hours) if eager else planned_kw[car]
            offers[car, [LOWEST, HIGHEST]] = vehicle.range_kw(stored_kwh, float(visit.presence(step)), self._hours)
        return offers

    def charge(self, step: int, ev_kw: np.ndarray) -> None:
        self.ev_kw[step] = ev_kw
        for car in np.flatnonzero(self._visit[step] >= 0).tolist():
            change_kwh = self.vehicles[car].change_kwh(ev_kw[car], self._hours)
            self.stored_kwh[step, car] = self._start_kwh(step, car) + change_kwh

    def shortfalls_kwh(self, car: int, steps: int) -> dict[int, float]:
        """For each of a car's visits that has ended after `steps`: its last step, and the energy that it lacked."""
        vehicle, lacked = self.vehicles[car], {}
        for visit in vehicle.visits:
            if visit.departure <= steps and (there := visit.steps(steps)):
                short_kwh = visit.wanted_kwh - float(self.stored_kwh[there[-1], car])
                lacked[there[-1]] = short_kwh if short_kwh > _ROUNDING * vehicle.energy_kwh else 0.0
        return lacked

    def table(self, steps: int) -> dict[str, np.ndarray]:
        """The cars' total power and shortfall, and each one's power and state of charge."""
        if not self.vehicles:
            return {}
        table = {"ev_kw": self.ev_kw[:steps].sum(axis=1), "ev_short_kwh": np.zeros(steps)}
        for car, vehicle in enumerate(self.vehicles):
            table[f"ev{car + 1}_kw"] = self.ev_kw[:steps, car]
            table[f"ev{car + 1}_soc"] = self.stored_kwh[:steps, car] / vehicle.energy_kwh
            for step, short_kwh in self.shortfalls_kwh(car, steps).items():
                table["ev_short_kwh"][step] += short_kwh
        return table

    def _start_kwh(self, step: int, car: int) -> float:
        number = self._visit[step, car]
        if step > 0 and self._visit[step - 1, car] == number:
            return self.stored_kwh[step - 1, car]
        return self.vehicles[car].visits[number].stored_kwh
