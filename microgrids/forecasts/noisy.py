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
        steps = len(truth[step : step + steps])
        return noisy(self, truth, np.array([step]), steps)[0] if steps else np.zeros(0)


def noisy(forecast: NoisyForecast, truth: np.ndarray, issued: np.ndarray, steps: int) -> np.ndarray:
    """A forecast of `steps` as issued at each of some steps: (forecasts, steps). The truth's last value holds on."""
    coming = truth.take(issued[:, None] + np.arange(steps), mode="clip")
    if not coming.any():
        return np.zeros(coming.shape)
    lead_hours = np.arange(1, steps + 1) * forecast.step_hours
    unexplained = (1 - np.interp(lead_hours, LEAD_HOURS, R_SQUARED)) * (1 - forecast.accuracy) / (1 - R_SQUARED[-1])
    spread = np.sqrt(unexplained * truth.var() / np.mean(np.square(truth)))
    return coming * (1 + spread * _noise(forecast.seed, issued[:, None] * forecast.step_hours, lead_hours))


def _noise(seed: int, issue_hours: np.ndarray, lead_hours: np.ndarray) -> np.ndarray:
    """Standard normal, and smooth in both the time of issue (a rising column) and the time forecast."""
    issue_knot, issue_part = np.divmod(issue_hours / ISSUE_KNOT_HOURS, 1)
    knot = issue_knot.astype(int) + np.arange(2)[:, None, None]  # the one before each issue, and the one after
    # Counted from the first issue that uses a knot, so that all of them agree on each target.
    since_knots = (issue_hours + lead_hours - (knot - 1) * ISSUE_KNOT_HOURS) / TARGET_KNOT_HOURS
    target = since_knots.astype(int)
    knots, count = range(knot.min(), knot.max() + 1), target.max() + 2
    normal = np.array([np.random.default_rng([seed, one]).standard_normal(count) for one in knots])
    row = knot - knots.start
    before, after = _blend(normal[row, target], normal[row, target + 1], since_knots - target)
    return _blend(before, after, issue_part)


def _blend(first: np.ndarray, second: np.ndarray, part: float | np.ndarray) -> np.ndarray:
    """Unlike a straight line, this keeps the variance of two independent draws."""
    return np.cos(part * np.pi / 2) * first + np.sin(part * np.pi / 2) * second
