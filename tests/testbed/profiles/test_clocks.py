"""Expected times come from pandas' own time zone arithmetic."""

import numpy as np
import pandas as pd
import pytest
from pytest import approx

from testbed.errors import InputError
from testbed.fields import SeriesTable

CHANGES = [("2024-03-30", "Europe/Berlin"), ("2024-10-26", "Europe/Berlin"), ("2024-11-02", "America/New_York")]


def text_of(stamps, values=None, header="time,load"):
    values = range(len(stamps)) if values is None else values
    return "\n".join([header, *(f"{stamp},{value}" for stamp, value in zip(stamps, values, strict=True))])


@pytest.mark.parametrize(("day", "zone"), CHANGES)
@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize("style", ["start", "end", "wall end", "offset", "utc"])
def test_clock_changes(read, day, zone, order, style):
    times, step = pd.date_range(day, periods=150, freq="30min", tz=zone), pd.Timedelta("30min")
    stamps, keys = {
        "start": (times.tz_localize(None), {}),
        "end": ((times + step).tz_localize(None), {"stamps": "end"}),
        "wall end": (times.tz_localize(None) + step, {"stamps": "end"}),
        "offset": (times, {}),
        "utc": (times.tz_convert(None), {"timezone": "UTC"}),
    }[style]
    assert read(text_of(stamps[::order], range(150)[::order]), (day, 150, 30, zone), **keys) == list(range(150))


@pytest.mark.parametrize(("day", "zone"), CHANGES)
@pytest.mark.parametrize("minutes", [60, 30])
def test_numbered_periods_count_through_a_clock_change(read, day, zone, minutes):
    times = pd.date_range(day, periods=70 * 60 // minutes, freq=f"{minutes}min", tz=zone)
    stamps = [f"{t:%Y-%m-%d},{(t - t.normalize()) // pd.Timedelta(times.freq) + 1}" for t in times]
    text = text_of(stamps, header=f"date,{'hour' if minutes == 60 else 'Settlement Period'},load")
    assert read(text, (day, len(times), minutes, zone)) == list(range(len(times)))


def test_us_meter_export(read):
    times = pd.date_range("2024-11-03", periods=100, freq="15min", tz="America/Los_Angeles")
    rows = [
        f"Electric usage,{t:%m/%d/%Y},{t:%H:%M},{t + pd.Timedelta('14min'):%H:%M},{n / 100},kWh,$0.10,"
        for n, t in enumerate(pd.date_range(times[0], periods=110, freq="15min"))
    ]
    head = 'Name,A\nAddress,"1 Main St, Town"\nAccount,123\n\nTYPE,DATE,START TIME,END TIME,USAGE,UNITS,COST,NOTES\n'
    got = read(head + "\n".join(rows), ("2024-11-03", 100, 15, "America/Los_Angeles"), column="USAGE")
    assert got == approx(np.arange(100) * 0.04)


@pytest.mark.parametrize(("day", "steps", "kwh"), [("2025-10-05", 92, 23), ("2026-04-05", 100, 25)])
def test_sydney(read, day, steps, kwh):
    times = pd.date_range(day, periods=steps, freq="15min", tz="Australia/Sydney").tz_localize(None)
    assert sum(read(text_of(times, [0.25] * steps), (day, steps, 15, "Australia/Sydney"), unit="kWh")) / 4 == kwh


def test_the_skipped_hour_may_be_empty_but_not_full(read):
    times, study = pd.date_range("2024-03-31 01:00", periods=3, freq="h"), ("2024-03-31 01:00", 2, 60, "Europe/Berlin")
    assert read(text_of(times, [1, "", 3]), study) == [1, 3]
    with pytest.raises(InputError, match=r"line 3.*does not exist.*timezone"):
        read(text_of(times), study)
    assert read(text_of(times), study, timezone="UTC+01:00") == [0, 1]


def test_date_order(read):
    times = pd.date_range("2024-03-04", periods=48, freq="h")
    for form in ("%d/%m/%Y %H:%M", "%m/%d/%Y %I:%M %p"):
        assert read(text_of(times.strftime(form)), ("2024-03-04", 48)) == list(range(48))
    with pytest.raises(InputError, match="date_order"):
        read(text_of(times[:24].strftime(form)), ("2024-03-04",))
    assert read(text_of(times[:24].strftime(form)), ("2024-03-04",), date_order="mdy") == [0, 1, 2]


def test_stamps_at_the_end(read):
    assert read(text_of([f"2024-01-15 {h:02}:00" for h in range(1, 25)])) == [0, 1, 2]
    with pytest.raises(InputError, match='stamps = "end"'):
        read(text_of(pd.date_range("2024-01-14 01:00", periods=48, freq="h")))


@pytest.mark.parametrize("name", ["{h:02}:00", "{end}", "H{end}", "{end}:00", "{h:02}:00-{end:02}:00"])
def test_one_row_a_day(read, name):
    header = "Date," + ",".join(name.format(h=h, end=h + 1) for h in range(24)) + ",Total"
    days = [",".join(map(str, [*range(24 * d, 24 * d + 24), 999])) for d in (1, 0)]
    assert read(text_of(["2024-01-16", "2024-01-15"], days, header), ("2024-01-15", 48)) == list(range(48))


def test_a_step_that_changes_where_rows_state_their_intervals(read):
    edges = pd.Timestamp("2024-01-15") + pd.to_timedelta([0, 60, 120, 135, 150, 165, 180], "min")
    spans = [f"{edges[i]},{edges[i + 1]}" for i in range(6)]
    assert read(text_of(spans, [1] * 6, "from,to,kWh")) == [1, 1, 4]


@pytest.mark.parametrize(
    ("fill", "right"), [("linear", [2, 4, 6, 8, 8]), ("hold", [2, 2, 6, 8, 8]), ("zero", [2, 0, 6, 8, 0])]
)
def test_gaps(read, fill, right):
    text = text_of([f"2024-01-15 0{h}:00" for h in (0, 2, 3)], [2, 6, 8])
    with pytest.raises(InputError, match="2024-01-15 01:00, between lines 2 and 3; set fill"):
        read(text)
    assert read(text, ("2024-01-15", 5), fill=fill) == right


@pytest.mark.parametrize(("file_minutes", "minutes"), [(5, 60), (60, 15), (10, 15), (45, 20), (1440, 60)])
def test_resampling_conserves_energy(read, file_minutes, minutes):
    kwh = np.random.default_rng(1).random(2880 // file_minutes)
    text = text_of(pd.date_range("2024-01-15", periods=len(kwh), freq=f"{file_minutes}min"), kwh)
    by_minute_kw = np.repeat(kwh * 60 / file_minutes, file_minutes)
    assert read(text, ("2024-01-15", 2880 // minutes, minutes), unit="kWh") == approx(
        by_minute_kw.reshape(-1, minutes).mean(1)
    )


def test_a_typical_year_crosses_new_year_and_a_leap_day(read, reader):
    days = np.arange(8760) // 24
    table = pd.DataFrame(days, pd.date_range("2019", periods=8760, freq="h"))
    for start, right in ("2023-12-31", [364, 0, 1]), ("2024-02-28", [58, 58, 59]), ("2023-02-28", [58, 59, 60]):
        assert read("\n".join(map(str, days)), (start, 3, 1440), typical_year=True) == right
        assert reader(start, 3, 1440).on_calendar(table)[:, 0].tolist() == right


def test_files_in_two_zones_need_the_study_to_have_one(tmp_path, reader):
    (tmp_path / "a.csv").write_text(text_of(pd.date_range("2024-01-15", periods=3, freq="h")))
    study = reader()
    study.read(SeriesTable(file=str(tmp_path / "a.csv"), timezone="UTC"))
    with pytest.raises(InputError, match="another time zone"):
        study.read(SeriesTable(file=str(tmp_path / "a.csv"), timezone="Asia/Tokyo"))


def test_pv_from_weather(read):
    pvlib = pytest.importorskip("pvlib")
    hours = pd.date_range("2024-06-15", periods=24, freq="h", tz="Etc/GMT+7")
    sky = pvlib.location.Location(40, -105).get_clearsky(hours + pd.Timedelta("30min"), model="simplified_solis")
    text = sky.set_axis(hours.tz_localize(None)).assign(temperature=0).to_csv()
    array = {"peak_kw": 10, "tilt_deg": 0, "azimuth_deg": 180, "latitude": 40, "longitude": -105, "losses": 0}
    kw = read(text, ("2024-06-15", 24), weather=array, timezone="UTC-7")
    # A flat array near 25 °C gives its peak power times GHI / 1000, less the inverter's 4 %.
    assert sum(kw) == approx(10 * sky["ghi"].sum() / 1000 * 0.96, rel=0.03)
    east = read(text, ("2024-06-15", 24), weather=array | {"tilt_deg": 60, "azimuth_deg": 90}, timezone="UTC-7")
    assert np.argmax(east) < 10
    with pytest.raises(InputError, match="sun is down"):
        read(text, ("2024-06-15", 24), weather=array, timezone="UTC")


def test_an_epw_file_gives_the_same_pv_as_its_columns(read):
    pytest.importorskip("pvlib")
    ghi = [max(0, 600 - 120 * abs(hour - 11.5)) for hour in range(24)]
    rows = [f"1999,6,15,{h + 1},60,?,15{',0' * 6},{g},0,{g}{',0' * 5},2" for h, g in enumerate(ghi)]
    epw = "\n".join(["LOCATION,A,,,,1,40,-105,-7.0,1600", *["COMMENTS"] * 6, "DATA PERIODS,1,1", *rows])
    hours = pd.date_range("2024-06-15", periods=24, freq="h", tz="Etc/GMT+7")
    plain = text_of(hours, [f"{g},0,{g},15,2" for g in ghi], "time,GHI,DNI,DHI,temperature,wind speed")
    array = {"peak_kw": 10, "tilt_deg": 20, "azimuth_deg": 180, "latitude": 40, "longitude": -105}
    assert read(epw, ("2024-06-15", 24), weather=array) == approx(read(plain, ("2024-06-15", 24), weather=array))
