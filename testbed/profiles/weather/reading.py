"""PV power on a study's steps. It is worked out on the file's own intervals, so its energy is the same at any step."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np
import pandas as pd

from testbed.errors import InputError
from testbed.fields import SeriesTable, WeatherTable
from testbed.profiles import resampling
from testbed.profiles.clock import Clock
from testbed.profiles.files import ProfileFile, Reading
from testbed.profiles.weather import columns
from testbed.profiles.weather.pv import DEFAULTS, pv_kw, pv_within_kw, sun_at, with_mean_of_one

_FINE_S = 300  # the sun is followed through an interval at this step
_LONGEST_S = 3600  # over a longer interval, the sun at its middle does not stand for it
_FINE_ENOUGH_S = 900
_DARK_BELOW_DEG, _MOST_IN_THE_DARK = -8, 0.05
# Over this many days clouds even out, and sunshine that is centred this far from noon has a wrong clock.
_DAYS_TO_JUDGE, _OFF_NOON_MINUTES = 28, 35


def read_pv(file: ProfileFile, series: SeriesTable, clock: Clock) -> Reading:
    array = series.weather
    assert array is not None
    table, _ = file.table(series)
    names = columns.find(table)
    series = series.model_copy(update={"running_total": False})
    first = file.read(series.model_copy(update={"column": names["ghi"]}), "ratio", clock)

    # A value that was seen at an instant stands for the interval around that instant.
    sampled_s = columns.sampled_at_s(table, names["ghi"])
    sampled_s = first.sampled_s if sampled_s is None else sampled_s
    late = pd.Timedelta(seconds=0 if sampled_s is None else round(sampled_s - first.step_s / 2))
    own = _own_intervals(first, clock, late)
    readings = {
        key: file.read(series.model_copy(update={"column": name}), "ratio", own, slack_steps=bool(late))
        for key, name in names.items()
    }
    values = {key: columns.converted(table, key, names[key], r.values, first.step_s) for key, r in readings.items()}
    weather = pd.DataFrame(values, _in_utc(own.edges[:-1] + own.step / 2 + late, first))

    edges_s, steps_s = (_seconds(edges, clock) for edges in (own.edges + late, clock.edges))
    power_kw, notes = _power_kw(array, weather, own.step, splits=not np.isin(steps_s, edges_s).all())
    parts_s = np.linspace(edges_s[0], edges_s[-1], len(power_kw) + 1)
    laid_kw = resampling.means(parts_s, power_kw, steps_s[:-1], steps_s[1:]).clip(0)

    notes += [note for reading in readings.values() for note in reading.notes]
    notes += [f"has no {key} column; took {value:g}" for key, value in DEFAULTS.items() if key not in names]
    description = f"{array.peak_kw:g} kW of PV from {', '.join(names.values())}\n"
    description += first.description.partition("\n")[2]
    if sampled_s is not None:
        description += f", seen {sampled_s / 60:.3g} min into each"
    return replace(first, values=laid_kw, description=description, notes=notes)


def _own_intervals(reading: Reading, clock: Clock, late: pd.Timedelta) -> Clock:
    """The file's intervals that cover the study, once they are moved by `late`. Very short ones are merged."""
    step, start = pd.Timedelta(seconds=reading.step_s), clock.edges[0]
    finest = clock.step / math.ceil(clock.step.total_seconds() / _FINE_ENOUGH_S)
    if step < finest:
        step, start = finest, start - late
    else:
        start -= pd.Timedelta(seconds=reading.phase_s)
        start += step * ((clock.edges[0] - late - start) // step)
    count = math.ceil((clock.edges[-1] - late - start) / step)
    return Clock(pd.date_range(start, periods=count + 1, freq=step, unit="ns"), count, step)


def _seconds(times: pd.DatetimeIndex, clock: Clock) -> np.ndarray:
    return (times - clock.edges[0]).total_seconds().to_numpy()


def _in_utc(times: pd.DatetimeIndex, reading: Reading) -> pd.DatetimeIndex:
    if times.tz is not None:
        return times.tz_convert("UTC")
    if reading.study_offset_s is None:
        raise InputError('the sun\'s position needs the file\'s time zone; set timezone, such as "UTC" or "UTC-07:00"')
    return (times - pd.Timedelta(seconds=reading.study_offset_s)).tz_localize("UTC")


def _power_kw(
    array: WeatherTable, weather: pd.DataFrame, step: pd.Timedelta, splits: bool
) -> tuple[np.ndarray, list[str]]:
    """The power in each interval, or in equal parts of each if a step of the study `splits` one; and any doubts."""
    parts = math.ceil(step.total_seconds() / _FINE_S)
    if step.total_seconds() > _LONGEST_S:
        return pv_within_kw(array, weather, step, parts).ravel(), []
    sun = sun_at(weather.index, array)
    notes = _check_clock(weather["ghi"].clip(lower=0), sun, array)
    mean_kw = pv_kw(array, weather, sun)
    if not splits or parts == 1:
        return mean_kw, notes
    shaped_kw = mean_kw[:, None] * with_mean_of_one(pv_within_kw(array, weather, step, parts))
    return shaped_kw.clip(max=array.peak_kw).ravel(), notes


def _check_clock(ghi: pd.Series, sun: pd.DataFrame, array: WeatherTable) -> list[str]:
    """The sun itself shows whether the file's clock was understood."""
    remedy, total = "check timezone, stamps and longitude", max(ghi.sum(), 1)
    if (dark_share := ghi[sun["apparent_elevation"] < _DARK_BELOW_DEG].sum() / total) > _MOST_IN_THE_DARK:
        raise InputError(f"has {dark_share:.0%} of its sunshine when the sun is down; {remedy}")
    solar_minutes = 60 * ghi.index.hour + ghi.index.minute + 4 * array.longitude + sun["equation_of_time"]
    after_noon = (ghi * (solar_minutes % 1440 - 720)).sum() / total
    if (ghi.index[-1] - ghi.index[0]).days < _DAYS_TO_JUDGE or abs(after_noon) < _OFF_NOON_MINUTES:
        return []
    side = "after" if after_noon > 0 else "before"
    return [f"its sunshine is centred {abs(after_noon):.0f} min {side} the sun's noon; {remedy}"]
