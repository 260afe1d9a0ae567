"""What a controller expects of load, PV and wind. Perfect foresight is the absence of a forecast."""

from microgrids.forecasts.forecast import CausalForecast, Forecast, SeriesForecast
from microgrids.forecasts.narx import NarxForecast
from microgrids.forecasts.noisy import NoisyForecast
from microgrids.forecasts.persistence import Persistence

__all__ = ["CausalForecast", "Forecast", "NarxForecast", "NoisyForecast", "Persistence", "SeriesForecast"]
