"""A series that repeats, as OpenDSS's shapes do."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True, eq=False)
class Cycle:
    """Values that each hold for `interval_h`, from `first_h` on. After the last, those from `repeats_from` repeat.

    `is_smooth` says that they are samples of a line through uneven points, taken in the middle of each interval.
    """

    interval_h: float
    values: np.ndarray
    first_h: float = 0.0
    repeats_from: int = 0
    is_smooth: bool = False

    def means(self, starts_h: np.ndarray, hours: float) -> np.ndarray:
        """Over the steps of `hours` that begin at `starts_h`."""
        integral = np.concatenate([[0.0], np.cumsum(self.values)])
        places = (starts_h - self.first_h) / self.interval_h
        laps_before, start = self._wrapped(places)
        laps_after, stop = self._wrapped(places + hours / self.interval_h)
        edges = np.arange(len(integral))
        lap = integral[-1] - integral[self.repeats_from]
        within = np.interp(stop, edges, integral) - np.interp(start, edges, integral)
        return ((laps_after - laps_before) * lap + within) * self.interval_h / hours

    def in_opendss(self, hours: np.ndarray) -> np.ndarray:
        """What OpenDSS takes at these hours: the value whose interval ends nearest to each."""
        places = (hours - self.first_h) / self.interval_h
        if self.is_smooth:
            return np.interp(places, np.arange(len(self.values)) + 0.5, self.values, period=len(self.values))
        index = self._wrapped(np.rint(places) - 1)[1]
        return self.values[index.astype(int)]

    def _wrapped(self, places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """How often the values have repeated by each place, and the place among them."""
        period = len(self.values) - self.repeats_from
        laps = np.maximum((places - self.repeats_from) // period, 0)
        return laps, places - laps * period
