"""The NARX network of Gil-González et al. (2019), section 4.1."""

from __future__ import annotations

import warnings
from dataclasses import dataclass
from importlib.util import find_spec

import numpy as np
from numpy.typing import ArrayLike

from microgrids.forecasts.forecast import CausalForecast
from microgrids.forecasts.persistence import Persistence, same_time_offsets

LEAST_DAYS = 3
TRAINING_DAYS = 56
USUAL_DAYS = 7
REFIT_DAYS = 7
MOST_SAMPLES = 3000
ITERATIONS = 100
WEIGHT_DECAY = 1.0


@dataclass(frozen=True)
class _Network:
    """One hidden layer, on values that are standardised by `mean` and `spread`."""

    trained_on: np.ndarray
    mean: float
    spread: float
    weights: list[np.ndarray]
    biases: list[np.ndarray]

    def closed_loop(self, latest: np.ndarray, exogenous: np.ndarray, low: np.ndarray, high: np.ndarray) -> np.ndarray:
        """Feed each output back as an input. Written out, as scikit-learn's checks would take most of the time."""
        delays = len(latest)
        series = np.concatenate([latest, np.empty(len(exogenous))])
        feedback, output = self.weights[0][:delays] / self.spread, self.weights[1][:, 0] * self.spread
        driven = exogenous @ self.weights[0][delays:] + self.biases[0] - self.mean * feedback.sum(axis=0)
        offset = self.mean + self.spread * self.biases[1][0]
        for lead, drive in enumerate(driven):
            value = np.tanh(series[lead : lead + delays] @ feedback + drive) @ output + offset
            series[lead + delays] = min(max(value, low[lead]), high[lead])
        return series[delays:]


class NarxForecast(CausalForecast):
    """y(t) = f(y(t−1), ..., y(t−delays), x(t)), with f a network of `neurons` tanh units (the paper's eq. 27).

    The paper has 6 delays and 18 neurons for sun, and 4 and 12 for wind. Its x is time and weather; a site has no
    weather record, so x is the time of day and the past week's mean at that time.

    The network is trained on the last 56 days: daily until there are 14, then weekly. With fewer than 3 days of
    measurements the forecast is `Persistence`. Forecasts stay within the range measured, and are zero at a time of
    day that has been zero all week.
    """

    def __init__(
        self, step_hours: float, history: ArrayLike = (), seed: int = 0, delays: int = 6, neurons: int = 18
    ) -> None:
        super().__init__(step_hours, history)
        if find_spec("sklearn") is None:
            raise ImportError('a NARX forecast needs scikit-learn; run pip install -e ".[narx]" in the clone')
        if delays < 1 or neurons < 1 or seed < 0:
            raise ValueError("delays and neurons should be at least 1, and seed at least 0")
        self.seed, self.delays, self.neurons = seed, delays, neurons
        self._day = round(self.steps_per_day)
        self._untrained = Persistence(step_hours)
        self._network: _Network | None = None

    def extend(self, past: np.ndarray, steps: int) -> np.ndarray:
        end = self._last_refit(len(past))
        if end < max(LEAST_DAYS * self._day, self._day + 2 * self.delays):
            return self._untrained.extend(past, steps)
        start = max(0, end - TRAINING_DAYS * self._day)
        if not np.ptp(past[start:end]):
            return self._untrained.extend(past, steps)
        network = self._trained(past[start:end], start)

        usual = self._usual(past, len(past) + same_time_offsets(steps, self.steps_per_day))
        exogenous = self._exogenous(len(past) + np.arange(steps), (usual - network.mean) / network.spread)
        low, high = (np.where(usual == 0, 0.0, bound) for bound in (past[start:].min(), past[start:].max()))
        return network.closed_loop(past[-self.delays :], exogenous, low, high)

    def _last_refit(self, known: int) -> int:
        """How many values were known at the last training. The schedule counts from the study's start."""
        before = min(len(self.history), known)
        daily = known - (known - before) % self._day
        weekly = known - (known - before) % (REFIT_DAYS * self._day)
        return weekly if weekly >= 2 * REFIT_DAYS * self._day else daily

    def _usual(self, past: np.ndarray, latest: np.ndarray) -> np.ndarray:
        """The mean of the values at `latest` and at the same time on the days before, as far as they go."""
        source = latest[:, None] - self._day * np.arange(USUAL_DAYS)
        return past[np.maximum(source, 0)].mean(axis=1, where=source >= 0)

    def _exogenous(self, steps: np.ndarray, usual: np.ndarray) -> np.ndarray:
        angle = 2 * np.pi * (steps % self.steps_per_day) / self.steps_per_day
        return np.column_stack([np.sin(angle), np.cos(angle), usual])

    def _trained(self, values: np.ndarray, first_step: int) -> _Network:
        # The phase of the day is part of what was learnt.
        key = np.append(values, first_step)
        if self._network is not None and np.array_equal(self._network.trained_on, key):
            return self._network
        from sklearn.exceptions import ConvergenceWarning
        from sklearn.neural_network import MLPRegressor

        mean, spread = float(values.mean()), float(values.std())
        scaled = (values - mean) / spread
        targets = np.arange(max(self._day, self.delays), len(values))
        if len(targets) > MOST_SAMPLES:
            targets = np.random.default_rng(self.seed).choice(targets, MOST_SAMPLES, replace=False)
        delayed = scaled[targets[:, None] + np.arange(-self.delays, 0)]
        exogenous = self._exogenous(first_step + targets, self._usual(scaled, targets - self._day))
        model = MLPRegressor(
            hidden_layer_sizes=(self.neurons,),
            activation="tanh",
            solver="lbfgs",
            alpha=WEIGHT_DECAY,
            max_iter=ITERATIONS,
            random_state=self.seed % 2**32,
        )
        with warnings.catch_warnings():
            # Training is meant to stop at ITERATIONS, short of the minimum.
            warnings.simplefilter("ignore", ConvergenceWarning)
            model.fit(np.hstack([delayed, exogenous]), scaled[targets])
        self._network = _Network(key, mean, spread, model.coefs_, model.intercepts_)
        return self._network
