"""The truth with a seeded error that grows with lead time."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

# Yoon et al. (2020), Table 3, which is linear between these leads. Lead 0 is added.
LEAD_HOURS = (0.0, 1.0, 6.0, 24.0)
R_SQUARED = (1.0, 0.97, 0.92, 0.83)

# Errors are drawn this far apart, in the time forecast and in the time of issue, and blended in between.
TARGET_KNOT_HOURS = 3.0
ISSUE_KNOT_HOURS = 6.0


@dataclass(frozen=True)
class NoisyForecast:
    """A stand-in for a forecast service of known accuracy.

    The forecast is y (1 + s z), with z standard normal and s² = (1 − R²(lead)) var(y) / mean(y²) over the whole
    series. So the expected R² at each lead is that of Yoon et al., Table 3, and what is zero, such as PV at night,
    stays zero. A constant series has no variance to explain, and gets no error.

    Attributes
    ----------
    accuracy
        R² at a lead of 24 hours and beyond. The table's 1 − R² is scaled to it at every lead.
    """

    step_hours: float
    seed: int = 0
    accuracy: float = R_SQUARED[-1]

    def __post_init__(self) -> None:
        if self.step_hours <= 0 or self.seed < 0 or not 0 <= self.accuracy <= 1:
            raise ValueError("step_hours should be above 0, seed at least 0, and accuracy between 0 and 1")

    def predict(self, truth: np.ndarray, step: int, steps: int) -> np.ndarray:
        coming = truth[step : step + steps]
        if not coming.any():
            return np.zeros(len(coming))
        lead_hours = np.arange(1, len(coming) + 1) * self.step_hours
        unexplained = (1 - np.interp(lead_hours, LEAD_HOURS, R_SQUARED)) * (1 - self.accuracy) / (1 - R_SQUARED[-1])
        spread = np.sqrt(unexplained * truth.var() / np.mean(np.square(truth)))
        return coming * (1 + spread * self._noise(step * self.step_hours, lead_hours))

    def _noise(self, issue_hours: float, lead_hours: np.ndarray) -> np.ndarray:
        """Standard normal, and smooth in both the time of issue and the time forecast."""
        issue_knot, issue_part = divmod(issue_hours / ISSUE_KNOT_HOURS, 1)
        draws = []
        for knot in (int(issue_knot), int(issue_knot) + 1):
            # Counted from the first issue that uses this knot, so that all of them agree on each target.
            since_hours = issue_hours + lead_hours - (knot - 1) * ISSUE_KNOT_HOURS
            whole, part = np.divmod(since_hours / TARGET_KNOT_HOURS, 1)
            target = whole.astype(int)
            normal = np.random.default_rng([self.seed, knot]).standard_normal(target[-1] + 2)
            draws.append(_blend(normal[target], normal[target + 1], part))
        return _blend(draws[0], draws[1], issue_part)


def _blend(first: np.ndarray, second: np.ndarray, part: float | np.ndarray) -> np.ndarray:
    """Unlike a straight line, this keeps the variance of two independent draws."""
    return np.cos(part * np.pi / 2) * first + np.sin(part * np.pi / 2) * second
