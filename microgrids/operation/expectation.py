"""What a site's controller is shown of the steps ahead, where that is not the truth."""

from __future__ import annotations

from functools import cached_property

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import ArrayLike

from microgrids.forecasts import NoisyForecast, Persistence, SeriesForecast
from microgrids.forecasts.noisy import noisy
from microgrids.forecasts.persistence import persisted
from microgrids.microgrid import Microgrid
from microgrids.series import stretch

QUANTITIES = ("load", "pv", "wind")
PERFECT = np.empty((0, 2, 0))  # in place of a batch of forecasts

_BATCH_VALUES = 10_000


class Expectation:
    """Forecasts depend on the truth alone, so those of many steps can be made at once, as a batch."""

    def __init__(self, site: Microgrid, horizon_steps: int) -> None:
        self._site, self._horizon_steps, self._steps = site, horizon_steps, len(site.load_kw)
        self._first, self._batch = 0, PERFECT

    @property
    def is_batched(self) -> bool:
        """Whether all the forecasts are of the kinds that `batch` can make."""
        return all(type(one) in (Persistence, SeriesForecast, NoisyForecast) for one in self._site.forecasts.values())

    def expected_kw(self, name: str, steps: slice) -> np.ndarray:
        """The forecast of "load", "pv" or "wind"; the truth, if the site has none."""
        if name not in self._site.forecasts:
            return stretch(self._truth(name), steps).astype(float, copy=False)
        truth = self._whole_truths[name]
        expected = np.array(self._site.forecasts[name].predict(truth, steps.start, steps.stop - steps.start), float)
        if self._site._traits.real_time:
            expected[0] = truth[steps.start]
        return expected if name == "load" else np.maximum(expected, 0.0)

    def batch(self, start: int, stop: int) -> np.ndarray:
        """The load and the generation expected at some steps from `start`, made with a view to running until `stop`.

        The array is (steps, 2, horizon). Values past the study's end mean nothing.
        """
        if not self._site.forecasts:
            return PERFECT
        if not 0 <= start - self._first < len(self._batch):
            count = min(max(stop - start, self._horizon_steps), _BATCH_VALUES // self._horizon_steps + 1)
            issued = range(start, min(start + count, self._steps))
            load_kw, pv_kw, wind_kw = (self._issued_kw(name, issued) for name in QUANTITIES)
            self._first, self._batch = start, np.empty((len(issued), 2, self._horizon_steps))
            self._batch[:, 0], self._batch[:, 1] = load_kw, pv_kw + wind_kw
        return self._batch[start - self._first :]

    def _issued_kw(self, name: str, issued: range) -> np.ndarray:
        forecast, truth, steps = self._site.forecasts.get(name), self._truth(name), self._horizon_steps
        reach = slice(issued.start, min(issued.stop + steps - 1, self._steps))
        if forecast is None:
            return _windows(stretch(truth, reach), len(issued), steps)
        if isinstance(forecast, Persistence):
            first = max(issued.start - round(forecast.steps_per_day), 0)
            measured = stretch(truth, slice(first, issued.stop - 1))
            past = measured if first else np.append(forecast.history, measured)
            expected = persisted(past, len(past) - np.arange(len(issued))[::-1], steps, forecast.steps_per_day)
        elif isinstance(forecast, NoisyForecast):
            expected = noisy(forecast, np.broadcast_to(truth, self._steps), np.array(issued), steps)
        else:  # the user's own series, which is the same whenever it is asked for
            expected = _windows(
                forecast.predict(np.empty(0), reach.start, reach.stop - reach.start), len(issued), steps
            )
        return expected if name == "load" else np.maximum(expected, 0.0)

    def _truth(self, name: str) -> ArrayLike:
        return getattr(self._site, f"{name}_kw")

    @cached_property
    def _whole_truths(self) -> dict[str, np.ndarray]:
        return {name: np.broadcast_to(self._truth(name), self._steps) for name in self._site.forecasts}


def _windows(values: np.ndarray, count: int, steps: int) -> np.ndarray:
    return sliding_window_view(np.append(values, np.zeros(count + steps - 1 - len(values))), steps)
