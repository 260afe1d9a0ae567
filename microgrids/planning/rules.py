"""The operating rules of Jung and Yoon (eqs. 16-28). Each is soft: the next-best plan misses them by the least energy.

A rule's `window` has one value for each step of the study: the share of that step which the rule covers.
`error` widens a rule by that share of the forecast net demand, so that it holds over the error band.

In a step that it covers only in part, a rule on power holds for that part. For the rest of the step, the site may do
anything from resting to what the rule asks. Together, those bound the step's mean power.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol

import numpy as np

from microgrids.planning.formulation import Formulation, Part
from microgrids.planning.horizon import Past
from microgrids.planning.program import Term, negated

_Power = Callable[[np.ndarray], list[Term]]  # the terms of a power at some steps of the horizon

_LEAST_SHARE = 1e-15  # zero, but for an infinite bound, which it leaves infinite


class Rule(Part, Protocol):
    @property
    def name(self) -> str: ...

    def missed_kwh(self, run: Past, hours: float) -> np.ndarray:
        """By how much the site really missed the rule, at each step of a run."""
        ...


class Reach(NamedTuple):
    """How far the site's assets can lower and raise a power, and so how much they can do in a part of a step."""

    down_kw: float = np.inf
    up_kw: float = np.inf


@dataclass(frozen=True, eq=False)
class _RangeRule:
    """Keep a power in a range.

    Attributes
    ----------
    neighbours
        For some steps that the window covers in part, what other rules on that power ask in the rest: one row
        for each piece, with its share of the step and its lowest and highest power.
    """

    name: str
    window: np.ndarray
    lowest_kw: float = -np.inf
    highest_kw: float = np.inf
    error: float = 0.0
    reach: Reach = field(default_factory=Reach)
    neighbours: Mapping[int, np.ndarray] = field(default_factory=dict)

    def _keep(self, formulation: Formulation, power: _Power, resting_kw: np.ndarray, band_kw: np.ndarray) -> None:
        now = formulation.horizon.step
        steps = np.flatnonzero(self.window[now : now + len(resting_kw)])
        low_kw, high_kw = self.lowest_kw + band_kw[steps], self.highest_kw - band_kw[steps]
        for at in np.flatnonzero(self.window[now + steps] < 1):
            step = steps[at]
            low_kw[at], high_kw[at], _ = self._mean_range_kw(now + step, resting_kw[step], low_kw[at], high_kw[at])
        for side, bound_kw in ((power(steps), high_kw), (negated(power(steps)), -low_kw)):
            if np.isfinite(bound_kw).all():
                formulation.program.overshoot(side, bound_kw, formulation.hours * formulation.rule_per_kwh)

    def _missed_kw(self, power_kw: np.ndarray, resting_kw: np.ndarray) -> np.ndarray:
        share = self.window[: len(power_kw)]
        missed_kw = share * _outside(power_kw, self.lowest_kw, self.highest_kw)  # if the power is even over each step
        for step in np.flatnonzero((share > 0) & (share < 1)).tolist():
            low_kw, high_kw, beyond_kw = self._mean_range_kw(step, resting_kw[step], self.lowest_kw, self.highest_kw)
            missed_kw[step] = min(missed_kw[step], beyond_kw + _outside(power_kw[step], low_kw, high_kw))
        return missed_kw

    def _mean_range_kw(self, step: int, resting_kw: float, low_kw: float, high_kw: float) -> tuple[float, float, float]:
        """The bounds on a partly covered step's mean, and the mean by which the rule is beyond the assets' reach."""
        least_kw, most_kw = resting_kw - self.reach.down_kw, resting_kw + self.reach.up_kw
        share, neighbours = self.window[step], self.neighbours.get(step, np.empty((0, 3)))
        own_kw = np.array([min(low_kw, most_kw), max(high_kw, least_kw)])
        free_kw = np.array([min(own_kw[0], resting_kw), max(own_kw[1], resting_kw)])
        mean_kw = share * own_kw + max(1 - share - neighbours[:, 0].sum(), _LEAST_SHARE) * free_kw
        for part, lowest_kw, highest_kw in neighbours:
            mean_kw += part * np.clip(free_kw, min(lowest_kw, most_kw), max(highest_kw, least_kw))
        return mean_kw[0], mean_kw[1], share * max(low_kw - most_kw, least_kw - high_kw, 0.0)


class GridRule(_RangeRule):
    """Keep the exchange in a range: under a peak, or at zero for net-zero operation."""

    def add_to(self, formulation: Formulation) -> None:
        net_kw = formulation.horizon.net_kw
        for error in sorted({0.0, self.error}):  # if the whole band cannot be held, the forecast itself comes first
            self._keep(formulation, lambda steps: [(1, formulation.grid[steps])], net_kw, error * np.abs(net_kw))

    def missed_kwh(self, run: Past, hours: float) -> np.ndarray:
        return hours * self._missed_kw(run.grid_kw, run.load_kw - run.renewable_kw)


class BatteryRule(_RangeRule):
    """Keep the battery's power in a range, which is most often one value; positive is charging."""

    def add_to(self, formulation: Formulation) -> None:
        none_kw = np.zeros(len(formulation.horizon))
        self._keep(formulation, formulation.battery, none_kw, none_kw)

    def missed_kwh(self, run: Past, hours: float) -> np.ndarray:
        return hours * self._missed_kw(run.battery_kw, np.zeros(len(run.battery_kw)))


@dataclass(frozen=True, eq=False)
class DemandResponse:
    """In each stretch of the window, import `energy_kwh` less than the site would with its assets at rest.

    As in the paper, a step's saving is spread evenly over it, so a window counts its own share of that.
    """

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


def _outside(values: np.ndarray, low: float, high: float) -> np.ndarray:
    return np.abs(values - np.clip(values, low, high))
