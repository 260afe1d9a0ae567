"""The output of a fixed PV array, through pvlib."""

from __future__ import annotations

from types import ModuleType

import numpy as np
import pandas as pd

from testbed.errors import InputError
from testbed.fields import WeatherTable

DEFAULTS = {"temp_air": 20.0, "wind_speed": 1.0}

_PER_KELVIN, _INVERTER_EFFICIENCY = -0.0037, 0.96  # PVWatts' standard module and inverter


def sun_at(times: pd.DatetimeIndex, array: WeatherTable, rough: bool = False) -> pd.DataFrame:
    """A `rough` position is good to a hundredth of a degree, and ten times as quick."""
    method = "ephemeris" if rough else "nrel_numpy"
    return _pvlib().solarposition.get_solarposition(times, array.latitude, array.longitude, method=method)


def pv_kw(array: WeatherTable, weather: pd.DataFrame, sun: pd.DataFrame) -> np.ndarray:
    """AC power at the instants of `weather`.

    Hay-Davies transposition, Faiman cell temperature, and the PVWatts module and inverter, rated at the array's
    peak. Without both DNI and DHI, the Erbs model splits GHI.
    """
    pvlib = _pvlib()
    times, ghi = weather.index, weather["ghi"].clip(lower=0)
    sky = weather if {"dni", "dhi"} <= set(weather) else pvlib.irradiance.erbs(ghi, sun["zenith"], times)
    plane = pvlib.irradiance.get_total_irradiance(
        array.tilt_deg,
        array.azimuth_deg,
        sun["apparent_zenith"],
        sun["azimuth"],
        sky["dni"].clip(lower=0),
        ghi,
        sky["dhi"].clip(lower=0),
        dni_extra=pvlib.irradiance.get_extra_radiation(times),
        model="haydavies",
    )["poa_global"]
    cell_c = pvlib.temperature.faiman(plane, *(weather.get(key, value) for key, value in DEFAULTS.items()))
    dc_kw = pvlib.pvsystem.pvwatts_dc(plane, cell_c, array.peak_kw, _PER_KELVIN) * (1 - array.losses)
    return np.asarray(pvlib.inverter.pvwatts(dc_kw, array.peak_kw / _INVERTER_EFFICIENCY))


def pv_within_kw(array: WeatherTable, weather: pd.DataFrame, step: pd.Timedelta, parts: int) -> np.ndarray:
    """(intervals, parts): the power through each interval of `weather`, whose index holds their middles.

    The sky keeps its clearness through an interval, so light on the ground follows the sun's height.
    """
    shifts = step * ((np.arange(parts) + 0.5) / parts - 0.5)
    times = weather.index.repeat(parts) + pd.to_timedelta(np.tile(shifts, len(weather)))
    sun = sun_at(times, array, rough=True)
    height = np.sin(np.radians(sun["apparent_elevation"].to_numpy())).clip(0).reshape(-1, parts)
    fine = pd.DataFrame(weather.to_numpy().repeat(parts, axis=0), times, weather.columns)
    for key, shape in (("ghi", height), ("dhi", height), ("dni", 1.0 * (height > 0))):
        if key in fine:
            fine[key] *= with_mean_of_one(shape).ravel()
    return pv_kw(array, fine, sun).reshape(-1, parts)


def with_mean_of_one(rows: np.ndarray) -> np.ndarray:
    means = rows.mean(axis=1, keepdims=True)
    return np.divide(rows, means, out=np.ones_like(rows), where=means > 0)


def _pvlib() -> ModuleType:
    try:
        import pvlib
    except ImportError:
        raise InputError('PV from weather needs pvlib; run pip install -e ".[weather]" in the clone') from None
    return pvlib
