"""The operating rules of Jung and Yoon (eqs. 16-28). Each is soft: the next-best plan misses them by the least energy.

A rule's `window` has one value for each step of the study: the share of that step which the rule covers.
`error` widens a rule by that share of the forecast net demand, so that it holds over the error band.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from microgrids.planning.formulation import Formulation, Part
from microgrids.planning.horizon import Past
from microgrids.planning.program import Term, negated


class Rule(Part, Protocol):
    @property
    def name(self) -> str: ...

    def missed_kwh(self, run: Past, hours: float) -> np.ndarray:
        """By how much the site really missed the rule, at each step of a run."""
        ...


@dataclass(frozen=True, eq=False)
class GridRule:
    """Keep the exchange in a range: under a peak, or at zero for net-zero operation."""

    name: str
    window: np.ndarray
    lowest_kw: float = -np.inf
    highest_kw: float = np.inf
    error: float = 0.0

    def add_to(self, formulation: Formulation) -> None:
        steps, share = _covered(self.window, formulation)
        for error in sorted({0.0, self.error}):  # if the whole band cannot be held, the forecast itself comes first
            band_kw = error * np.abs(formulation.horizon.net_kw[steps])
            low_kw, high_kw = self.lowest_kw + band_kw, self.highest_kw - band_kw
            _keep(formulation, [(1, formulation.grid[steps])], low_kw, high_kw, share)

    def missed_kwh(self, run: Past, hours: float) -> np.ndarray:
        return hours * self.window[: len(run.grid_kw)] * _outside(run.grid_kw, self.lowest_kw, self.highest_kw)


@dataclass(frozen=True, eq=False)
class BatteryRule:
    """Run the battery at a set power; positive is charging."""

    name: str
    window: np.ndarray
    battery_kw: float

    def add_to(self, formulation: Formulation) -> None:
        steps, share = _covered(self.window, formulation)
        wanted_kw = np.full(len(steps), self.battery_kw)
        _keep(formulation, formulation.battery(steps), wanted_kw, wanted_kw, share)

    def missed_kwh(self, run: Past, hours: float) -> np.ndarray:
        return hours * self.window[: len(run.grid_kw)] * np.abs(run.battery_kw - self.battery_kw)


@dataclass(frozen=True, eq=False)
class DemandResponse:
    """In each stretch of the window, import `energy_kwh` less than the site would with its assets at rest."""

    name: str
    window: np.ndarray
    energy_kwh: float
    error: float = 0.0

    def add_to(self, formulation: Formulation) -> None:
        horizon, hours = formulation.horizon, formulation.hours
        now, end = horizon.step, horizon.step + len(horizon)
        for start, stop in self._stretches():
            if stop <= now or start >= end:
                continue
            share = self.window[max(start, now) : min(stop, end)]
            steps = np.arange(len(share)) + max(start - now, 0)
            owed_kwh = self.energy_kwh - self._saved_kwh(horizon.past, start, now, hours)
            owed_kwh *= share.sum() / self.window[max(start, now) : stop].sum()  # the part within the horizon
            baseline_kw = horizon.net_kw[steps] - self.error * np.abs(horizon.net_kw[steps])
            terms: list[Term] = [(hours * share[None], formulation.grid[steps][None])]
            formulation.program.overshoot(terms, hours * share @ baseline_kw - owed_kwh, formulation.rule_per_kwh)

    def missed_kwh(self, run: Past, hours: float) -> np.ndarray:
        missed = np.zeros(len(run.grid_kw))
        for start, stop in self._stretches():
            if stop <= len(missed):
                missed[stop - 1] = max(self.energy_kwh - self._saved_kwh(run, start, stop, hours), 0.0)
        return missed

    def _stretches(self) -> list[list[int]]:
        return np.flatnonzero(np.diff(np.r_[False, self.window > 0, False])).reshape(-1, 2).tolist()

    def _saved_kwh(self, run: Past, start: int, stop: int, hours: float) -> float:
        steps = slice(start, min(stop, len(run.grid_kw)))
        return hours * float(self.window[steps] @ (run.load_kw[steps] - run.renewable_kw[steps] - run.grid_kw[steps]))


def _covered(window: np.ndarray, formulation: Formulation) -> tuple[np.ndarray, np.ndarray]:
    ahead = window[formulation.horizon.step :][: len(formulation.horizon)]
    return np.flatnonzero(ahead), ahead[ahead > 0]


def _keep(formulation: Formulation, terms: list[Term], low: np.ndarray, high: np.ndarray, share: np.ndarray) -> None:
    for side, bound in ((terms, high), (negated(terms), -low)):
        if np.isfinite(bound).all():
            formulation.program.overshoot(side, bound, share * formulation.hours * formulation.rule_per_kwh)


def _outside(values: np.ndarray, low: float, high: float) -> np.ndarray:
    return np.abs(values - np.clip(values, low, high))
