"""Clear skies from pvlib, written down as each source would, must all give the PV of that sky."""

import numpy as np
import pandas as pd
import pytest
from pytest import approx

from testbed.errors import InputError

pvlib = pytest.importorskip("pvlib")

DAY = "2024-04-16"
EAST = {"peak_kw": 100, "tilt_deg": 30, "azimuth_deg": 90, "latitude": 45, "longitude": 8}
HOURS = pd.date_range(DAY, periods=24, freq="h", tz="UTC")


def sky_at(times):
    return pvlib.location.Location(45, 8).get_clearsky(times, model="simplified_solis")[["ghi", "dni", "dhi"]]


@pytest.fixture(scope="module")
def minutes():
    starts = pd.date_range(DAY, periods=1440, freq="min", tz="UTC")
    return sky_at(starts + pd.Timedelta("30s")).set_axis(starts)


@pytest.fixture
def pv(read):
    def run(text, step=60, **keys):
        return np.array(read(text, (DAY, 1440 // step, step, "UTC"), weather=EAST, **keys))

    return run


def test_open_meteo_stamps_the_end_of_its_hour(pv, minutes):
    means = minutes.resample("h").mean()
    before = means.shift(1, fill_value=0).tz_localize(None).assign(warmth=68, wind=3.6)
    before.columns = [
        *(f"{name} (W/m²)" for name in ("shortwave_radiation", "direct_normal_irradiance", "diffuse_radiation")),
        *("temperature_2m (°F)", "wind_speed_10m (km/h)"),
    ]
    title = "latitude,longitude,elevation,utc_offset_seconds,timezone,timezone_abbreviation\n45,8,0,0,GMT,GMT\n\n"
    assert pv(title + before.to_csv(index_label="time")) == approx(pv(means.to_csv()))


def test_samples_are_placed_at_their_instant(pv, minutes):
    seen = sky_at(HOURS + pd.Timedelta(hours=0.18))
    rows = [f"2019,4,16,{h + 1},0,?,20{',0' * 6},{g},{n},{d}{',0' * 5},1" for h, (g, n, d) in enumerate(seen.values)]
    titles = ["LOCATION,a,-,b,c,d,45,8,1,250", *["COMMENTS 1"] * 5, "COMMENTS 2,Irradiance Time Offset (h):-0.82"]
    epw = "\n".join([*titles, "DATA PERIODS,1,1", *rows])
    table = "Irradiance Time Offset (h): 0.18\n" + seen.set_axis(HOURS).to_csv()
    stamped = seen.set_axis(seen.index.round("min")).to_csv()
    right = pv(minutes.to_csv())
    for text in (epw, table, stamped):
        assert pv(text).sum() == approx(right.sum(), rel=0.01)
        assert pv(text) == approx(right, abs=3.5)


def test_hourly_sunshine_rises_with_the_sun_and_keeps_its_energy(pv, minutes):
    text = minutes[["ghi"]].resample("h").mean().to_csv()
    quarters = pv(text, 15)
    assert (np.diff(quarters[20:36]) > 0).all()
    assert quarters.reshape(24, 4).mean(axis=1) == approx(pv(text))
    assert pv(text, 180).sum() * 3 == approx(pv(text).sum())


def test_irradiation_is_an_energy_and_an_unknown_unit_an_error(pv, minutes):
    means = minutes[["ghi"]].resample("30min").mean()
    assert pv((means * 1800).to_csv(header=["GHI (J/m2)"])) == approx(pv(means.to_csv()))
    with pytest.raises(InputError, match='"lux", which is not known'):
        pv(means.to_csv(header=["GHI (lux)"]))


def test_the_sun_betrays_a_clock_that_is_an_hour_out(noted):
    middles = pd.date_range(f"{DAY} 00:30", periods=24 * 31, freq="h", tz="UTC")
    text = sky_at(middles).set_axis(middles.floor("h").tz_localize(None)).to_csv()
    time = "2024-04-17", 24 * 29, 60, "UTC"
    assert "noon" not in noted(text, time, weather=EAST)[1]
    assert "60 min before the sun's noon" in noted(text, time, weather=EAST, stamps="end")[1]
