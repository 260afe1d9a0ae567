"""What a forecast is, and the wall between a causal one and the future."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import Protocol, final

import numpy as np
from numpy.typing import ArrayLike


class Forecast(Protocol):
    def predict(self, truth: np.ndarray, step: int, steps: int) -> np.ndarray:
        """The values expected for `steps` steps from `step` on, as issued before `step` starts.

        `truth` is the whole true series from the study's start. The result must not depend on earlier calls.
        """


class CausalForecast(ABC):
    """A forecast from measurements alone. `history` holds those before the study's start, the latest last."""

    def __init__(self, step_hours: float, history: ArrayLike = ()) -> None:
        if not 0 < step_hours <= 24:
            raise ValueError(f"step_hours should be above 0 and at most 24, not {step_hours:g}")
        self.steps_per_day = 24 / step_hours
        self.history = finite_series("history", history)

    @final
    def predict(self, truth: np.ndarray, step: int, steps: int) -> np.ndarray:
        # A copy, since a view would still lead to the future through its base.
        return self.extend(np.concatenate([self.history, truth[:step]]), steps)

    @abstractmethod
    def extend(self, past: np.ndarray, steps: int) -> np.ndarray:
        """The `steps` values that follow `past`, which may be empty."""


class SeriesForecast:
    """The user's own forecast: one value for each step from the study's start, whenever it is asked for."""

    def __init__(self, values: ArrayLike) -> None:
        self.values = finite_series("values", values)

    def predict(self, truth: np.ndarray, step: int, steps: int) -> np.ndarray:
        if step + steps > len(self.values):
            raise ValueError(f"the forecast has {len(self.values)} values, but needs {step + steps}; lengthen it")
        return self.values[step : step + steps].copy()


def finite_series(name: str, values: ArrayLike) -> np.ndarray:
    series = np.array(values, dtype=float)
    if series.ndim != 1 or not np.isfinite(series).all():
        raise ValueError(f"{name} should be one finite number for each step")
    return series
