"""PV power from a weather file, through pvlib."""

from __future__ import annotations

import math
import re
from dataclasses import replace

import numpy as np
import pandas as pd

from testbed.errors import InputError
from testbed.fields import SeriesTable, WeatherTable
from testbed.profiles.clock import Clock
from testbed.profiles.files import ProfileFile, Reading

_NAMES = {
    "ghi": ("GHI", "G(h)", "global horizontal irradiance", "shortwave radiation", "ALLSKY_SFC_SW_DWN"),
    "dni": ("DNI", "Gb(n)", "direct normal irradiance"),
    "dhi": ("DHI", "Gd(h)", "diffuse horizontal irradiance", "diffuse radiation"),
    "temp_air": (
        "temp_air",
        "temperature",
        "T2m",
        "dry-bulb",
        "air temperature",
        "ambient temperature",
        "temperature_2m",
    ),
    "wind_speed": ("wind speed", "WS10m", "Wspd"),
}
_PLAUSIBLE = {"ghi": (-50, 2000), "dni": (-50, 2000), "dhi": (-50, 2000), "temp_air": (-90, 60), "wind_speed": (0, 120)}
_DEFAULTS = {"temp_air": 20.0, "wind_speed": 1.0}


def read_pv(file: ProfileFile, series: SeriesTable, clock: Clock) -> Reading:
    assert series.weather is not None
    table, _ = file.table(series)
    columns = {key: found[0] for key, names in _NAMES.items() if (found := [n for n in names if table.matches(n)])}
    if "ghi" not in columns:
        raise InputError("has no column of global horizontal irradiance; name it GHI, in W/m2")
    for name in columns.values():
        if other := re.search(r"(?i)[(\[](°?F|km/h|mph|kn|[km]?J/.*|kW.*)[)\]]", table.names[table.find(name)]):
            raise InputError(f'column "{name}" is in {other[1]}; give weather in W/m2, °C and m/s')
    parts = math.ceil(clock.step_hours)  # the sun moves too far in a longer step
    step = clock.step / parts
    fine = Clock(pd.date_range(clock.edges[0], periods=clock.reach * parts + 1, freq=step), clock.steps * parts, step)
    readings = {key: file.read(series.model_copy(update={"column": n}), "ratio", fine) for key, n in columns.items()}
    for key, reading in readings.items():
        low, high = _PLAUSIBLE[key]
        if not low <= reading.values.min() <= reading.values.max() <= high:
            raise InputError(f'column "{columns[key]}" leaves {low} to {high}; give weather in W/m2, °C and m/s')

    first, middles = readings["ghi"], fine.edges[:-1] + step / 2
    if middles.tz is None:
        if first.study_offset_s is None:
            raise InputError(
                'the sun\'s position needs the file\'s time zone; set timezone, such as "UTC" or "UTC-07:00"'
            )
        middles = (middles - pd.Timedelta(seconds=first.study_offset_s)).tz_localize("UTC")
    power_kw, dark_share = pv_kw(series.weather, pd.DataFrame({k: r.values for k, r in readings.items()}, middles))
    if dark_share > 0.05:
        raise InputError(
            f"has {dark_share:.0%} of its sunshine when the sun is down; check timezone, stamps and longitude"
        )
    notes = [note for reading in readings.values() for note in reading.notes]
    notes += [f"has no {key} column; took {value:g}" for key, value in _DEFAULTS.items() if key not in columns]
    description = f"{series.weather.peak_kw:g} kW of PV from {', '.join(columns.values())}\n"
    description += first.description.partition("\n")[2]
    return replace(first, values=power_kw.reshape(-1, parts).mean(axis=1), description=description, notes=notes)


def pv_kw(array: WeatherTable, weather: pd.DataFrame) -> tuple[np.ndarray, float]:
    """AC power, and the share of irradiance that falls at night, which betrays a wrong clock.

    Hay-Davies transposition, Faiman cell temperature, and the PVWatts module (-0.37 %/K) and inverter (96 %,
    rated at the array's peak). Without both DNI and DHI, the Erbs model splits GHI.
    """
    try:
        import pvlib
    except ImportError:
        raise InputError('PV from weather needs pvlib; run pip install ".[weather]" in the clone') from None

    times, ghi = weather.index, weather["ghi"].clip(lower=0)
    sun = pvlib.solarposition.get_solarposition(times, array.latitude, array.longitude)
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
    cell_c = pvlib.temperature.faiman(plane, *(weather.get(key, value) for key, value in _DEFAULTS.items()))
    dc_kw = pvlib.pvsystem.pvwatts_dc(plane, cell_c, array.peak_kw, -0.0037) * (1 - array.losses)
    dark_share = ghi[sun["apparent_elevation"] < -8].sum() / max(ghi.sum(), 1)
    return np.asarray(pvlib.inverter.pvwatts(dc_kw, array.peak_kw / 0.96)), float(dark_share)
