"""Tomorrow will be like today."""

from __future__ import annotations

import numpy as np

from microgrids.forecasts.forecast import CausalForecast


class Persistence(CausalForecast):
    """The latest measurement at the same time of day, a day being 24 hours.

    A time of day that has not been measured yet, on a first day with no `history`, gets the latest measurement
    of all. Before any measurement the forecast is zero.
    """

    def extend(self, past: np.ndarray, steps: int) -> np.ndarray:
        return persisted(past, np.array([len(past)]), steps, self.steps_per_day)[0]


def persisted(past: np.ndarray, known: np.ndarray, steps: int, steps_per_day: float) -> np.ndarray:
    """A forecast of `steps` for each number of values of `past` that are `known`: (forecasts, steps)."""
    source = known[:, None] + same_time_offsets(steps, steps_per_day)
    if known.min() >= round(steps_per_day):
        return past[source]
    return np.append(past, 0.0)[np.where(source >= 0, source, known[:, None] - 1)]


def same_time_offsets(steps: int, steps_per_day: float) -> np.ndarray:
    """For each coming step, the nearest step at its time of day in the last 24 hours; -1 is the last measured."""
    return np.arange(steps) % round(steps_per_day) - round(steps_per_day)
