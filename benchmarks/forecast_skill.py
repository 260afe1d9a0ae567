"""Score NARX against persistence on the weather years that pvlib ships. Needs the extras narx and weather.

After 28 days of history, a 24-hour forecast is issued every 5 hours, so at every time of day in turn. Each is
scored on hours that the network has not been trained on. The mean of the last 7 days is a second yardstick.
"""

from __future__ import annotations

from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pvlib

from microgrids.forecasts import CausalForecast, Forecast, NarxForecast, Persistence

HISTORY_HOURS = 28 * 24


class WeekMean(CausalForecast):
    def extend(self, past: np.ndarray, steps: int) -> np.ndarray:
        return np.resize(past[-7 * 24 :].reshape(7, 24).mean(axis=0), steps)


def weather_years() -> Iterator[tuple[str, np.ndarray, np.ndarray]]:
    """A place, its hourly irradiance in W/m², and its wind speed in m/s."""
    folder = Path(pvlib.__file__).parent / "data"
    for place, name in (("Greensboro", "723170TYA.CSV"), ("Sand Point", "703165TY.csv")):
        year, _ = pvlib.iotools.read_tmy3(folder / name, map_variables=True)
        yield place, year["ghi"].to_numpy(float), year["wind_speed"].to_numpy(float)
    year, _ = pvlib.iotools.read_tmy2(folder / "12839.tm2")
    yield "Miami", year["GHI"].to_numpy(float), year["Wspd"].to_numpy(float) / 10


def rmse_by_lead(forecast: Forecast, truth: np.ndarray) -> np.ndarray:
    errors = [forecast.predict(truth, step, 24) - truth[step : step + 24] for step in range(0, len(truth) - 23, 5)]
    return np.sqrt(np.mean(np.square(errors), axis=0))


def main() -> None:
    print("| series | lead | NARX | persistence | 7-day mean |\n|---|---|---|---|---|")
    for place, irradiance, wind in weather_years():
        for name, series, size in (("sun, W/m²", irradiance, (6, 18)), ("wind, m/s", wind, (4, 12))):
            history, truth = series[:HISTORY_HOURS], series[HISTORY_HOURS:]
            forecasts = NarxForecast(1.0, history, 0, *size), Persistence(1.0, history), WeekMean(1.0, history)
            scores = np.array([rmse_by_lead(forecast, truth) for forecast in forecasts])
            for lead, row in (("1 h", scores[:, 0]), ("1-24 h", np.sqrt(np.mean(scores**2, axis=1)))):
                print(f"| {place} {name} | {lead} | {' | '.join(f'{value:#.3g}'.rstrip('.') for value in row)} |")


if __name__ == "__main__":
    main()
