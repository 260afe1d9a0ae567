"""Small files in the layouts of real exports. Every right value is plain arithmetic on the file."""

from pathlib import Path

import pandas as pd
import pytest
from pytest import approx

from testbed.errors import InputError
from testbed.fields import SeriesTable

DAY = "2024-01-15"


def export(name):
    return (Path(__file__).parent / "exports" / f"{name}.csv").read_text(encoding="utf-8")


def rows(header, times, values):
    return "\n".join([header, *(f"{time},{value}" for time, value in zip(times, values, strict=True))])


def today(header, clocks, values):
    return rows(header, [f"{DAY} {clock}" for clock in clocks.split()], values)


@pytest.mark.parametrize(
    ("name", "time", "keys", "right"),
    [
        ("total-with-gap", (DAY, 24), {}, [1] * 24),
        ("total-with-gap", ("2024-01-16", 23), {}, [1] * 23),
        ("total-no-unit", (DAY, 3), {}, [1, 2, 1]),
        ("hour-ranges", ("2018-10-22", 3), {"quantity": "per_kwh"}, [0.01, 0.02, 0.06]),
        ("utc-in-legend", ("2001-06-15 11:00", 3, 60, "Europe/Rome"), {}, [0.1, 0.2, 0.3]),
        ("utc-in-legend", ("2001-06-15 09:00", 3, 60, "UTC"), {"time_column": "local_time"}, [0.1, 0.2, 0.3]),
        ("unit-in-preamble", (DAY, 4, 30), {"stamps": "end"}, [0.3, 0.5, 0.4, 0.2]),
        ("joules", (DAY, 4), {"stamps": "end"}, [1, 2, 1, 2]),
        ("four-registers", ("2023-10-23 06:45", 2, 15), {"where": {"Register": "offtake*"}}, [1, 2]),
        ("four-registers", ("2023-10-23 06:45", 2, 15), {"where": {"Register": ["Offtake Day", "O*t"]}}, [1, 2]),
        ("dst-suffix", ("2020-11-01", 4, 60, "America/Chicago"), {"date_order": "mdy"}, [1e4, 11e3, 12e3, 13e3]),
        ("skipped-hour", ("2023-06-15 11:00", 3, 60, "America/New_York"), {}, [1, 3, 2]),
        ("three-header-rows", (f"{DAY} 12:00", 3, 5), {"column": "GridMs.TotW"}, [1.2, 2.4, 1.2]),
        ("three-header-rows", (f"{DAY} 12:00", 2, 5), {"column": "Metering.TotWhOut"}, [1.2, 2.4]),
        ("uneven-stamps", ("2017-11-22", 5, 5), {}, [100, 120, 120, 120, 120]),
        ("uneven-stamps", ("2017-11-22 05:00", 2, 5, "UTC"), {}, [100, 120]),
        ("nem12", (DAY, 3, 1440), {}, [1, 1, 1]),
        ("nem12", (DAY, 24), {"column": "E1"}, [1] * 24),
    ],
)
def test_exports(read, name, time, keys, right):
    assert read(export(name), time, **keys) == approx(right)


def test_the_remedy_for_registers_keeps_one_direction(read, follow):
    time = "2023-10-23 06:45", 2, 15
    assert sum(follow(export("four-registers"), time)) / 4 == approx(0.75)
    assert sum(follow(export("four-registers"), time, duplicates="sum")) / 4 == approx(0.75)


@pytest.mark.parametrize(
    ("text", "right"),
    [
        (today("time,site name,kW", "0:00 0:00 1:00 1:00", ["a,1", "b,7", "a,2", "b,8"]), [1, 2]),
        (today("time,kW", "0:00 1:00 1:00", [1, 2, 2]), [1, 2]),
        (today("time,entity_id,kW", "0:00 0:07 1:00 1:21 2:00", ["a,1", "b,7", "a,2", "b,8", "a,3"]), [1, 2]),
        (today("time,kW", "0:00 1:00 2:00", [1, "", 3]), [1, 2]),
        (today("time,kW", "1:00 2:00 3:00", [1, 2, 3]), [1, 2]),
    ],
)
def test_a_remedy_leads_to_the_right_values(follow, text, right):
    assert follow(text, (DAY, 2)) == approx(right)


def test_hours_that_cannot_be_read_are_not_offered_a_merge(read):
    text = rows("date,slot,kW", [DAY] * 3 + ["2024-01-16"] * 3, ["1st,1", "2nd,2", "3rd,3"] * 2)
    with pytest.raises(InputError, match='times of day cannot be read; if column "slot"') as caught:
        read(text)
    assert "duplicates" not in str(caught.value)


@pytest.mark.parametrize(
    ("heading", "kw"),
    [
        *[("Load (k W)", 1), ("Load [kilo watt]", 1), ("Load (M W)", 1e3), ("P (kWel)", 1), ("Load (MWh/h)", 1e3)],
        *[("Use (MJ)", 2 / 3.6), ("use_gj", 2e3 / 3.6), ("Use (kJ/h)", 1 / 3600), ("Use (kWh/day)", 1 / 24)],
        *[("Use (kWh/30min)", 2), ("Roof (W) (5 kW array)", 1e-3), ("L1 kWh", 2), ("Load (TWh)", 2e9)],
        *[("Load (North)", 1), ("Load (house 1)", 1), ("Load (avg)", 1), ("Building J", 1)],
    ],
)
def test_a_unit_in_a_heading(read, heading, kw):
    assert read(today(f"time,{heading}", "0:00 0:30", [1, 1]), (DAY, 1)) == approx([kw])


@pytest.mark.parametrize(
    "text",
    [
        "Unit: Wh\ntime,value",
        "Unità;Wh\n\ntime,value".replace(";", ","),
        "Meter,UOM\nA1,Wh\n\ntime,value",
        "Load profile Wh\ntime,value",
        "Quantity,Active energy (Wh),\n\ntime,value",
        "# value in Wh, peak in kW\ntime,value",
        "A 5 MW farm, 12 W Main St\nSize,4,kW\nReadings: Wh\ntime,value",
        "time,value\nTS,Wh\n,Tot",
    ],
)
def test_a_unit_counts_wherever_it_is_stated(read, text):
    assert read(today(text, "0:00 0:30", [500, 300]), (DAY, 1)) == approx([0.8])


def test_a_units_column_needs_no_heading(read):
    assert read(today("time,value,x", "0:00 0:30", ["500,Wh", "300,Wh"]), (DAY, 1)) == approx([0.8])


@pytest.mark.parametrize(
    "header",
    [
        *[f"time,Load {unit}" for unit in ("(hp)", "[kcal]", "(MMBtu)", "(mW)", "(1000 kWh)", "(kWh/a)", "(EUR)")],
        *[
            "time,Load (kWh x 1000)",
            "time,Load (Horsepower)",
            "time,Load (furlongs)",
            "time,Load [XYZ]",
            "time,load_btu",
            "Unit: ergs\ntime,Load",
            "time,Load\n,[erg]",
        ],
    ],
)
def test_a_unit_that_is_not_known_is_never_kw(read, header):
    text = today(header, "0:00 1:00", [1, 2])
    with pytest.raises(InputError, match=r"gives the unit .* set unit"):
        read(text, (DAY, 2))
    assert read(text, (DAY, 2), unit="kW", scale=3) == [3, 6]


def test_a_scale_that_converts_again_is_noted(noted):
    assert "converts it again" in noted(today("time,P (W)", "0:00 1:00", [1, 2]), (DAY, 2), scale=0.001)[1]


@pytest.mark.parametrize(
    ("title", "hours_east"),
    [
        ("Time zone: Etc/GMT+5", -5),
        ("Time zone,US/Eastern", -4),
        ("Time zone: Pacific Standard Time", -8),
        ("Timezone: America/Port-au-Prince", -4),
        ("UTC offset: +02:00", 2),
        ("All times are in Central Prevailing Time", -5),
        ("Dates (month/day/year): 07/15/2024 through 07/16/2024 in UTC", 0),
        ("Le time est local", 9),
        ("Export time 2024-08-01 12:00:00 UTC", 9),
        ("latitude,longitude,elevation,utc_offset_seconds,timezone\n1,2,3,3600,Europe/Berlin\n", 1),
    ],
)
def test_a_zone_counts_wherever_it_is_stated(read, title, hours_east):
    text = rows(f"{title}\ntime,kW", pd.date_range("2024-07-15", periods=24, freq="h"), range(24))
    assert read(text, ("2024-07-15 21:00", 1, 60, "Asia/Tokyo")) == [12 + hours_east]


@pytest.mark.parametrize(
    ("title", "right"), [("Timestamps mark the end of each interval", 2), ("Time: period ending 31 Jan", 1)]
)
def test_a_title_may_say_that_stamps_mark_ends(read, title, right):
    assert read(today(f"{title}\ntime,kW", "0:00 1:00 2:00", [1, 2, 3]), (DAY, 1)) == [right]


def test_a_zone_that_is_not_known_is_noted(noted):
    assert '"Mars" is not known' in noted(today("Time zone: Mars\ntime,kW", "0:00 1:00", [1, 2]), (DAY, 2))[1]


@pytest.mark.parametrize(
    ("clocks", "cells", "zone"),
    [
        ("00:00 01:00 01:00 02:00", ["EDT,1", "EDT,2", "EST,3", "EST,4"], "UTC"),
        ("00:00 01:00 01:00* 02:00", [",1", ",2", ",3", ",4"], "America/New_York"),
        ("00:00 1A:00 1B:00 02:00", [",1", ",2", ",3", ",4"], "America/New_York"),
    ],
)
def test_the_repeated_hour_as_exports_mark_it(read, clocks, cells, zone):
    text = rows("time,Time Zone,kW", [f"2024-11-03 {clock}" for clock in clocks.split()], cells)
    assert read(text, ("2024-11-03 00:00-04:00", 4, 60, zone)) == [1, 2, 3, 4]


@pytest.mark.parametrize("bad", ["2024-01-15 07:61,1", "2024-01-45 07:00,1", "2024-01-15 07:00,1..2"])
def test_a_bad_row_matters_only_inside_the_study(read, bad):
    lines = rows("time,kW", pd.date_range(DAY, periods=12, freq="h"), range(12)).split("\n")
    text = "\n".join([*lines[:8], bad, *lines[9:]])
    assert read(text) == [0, 1, 2]
    with pytest.raises(InputError, match="line 9"):
        read(text, (DAY, 12), fill="zero")


@pytest.mark.parametrize(
    ("header", "clocks", "values", "right"),
    [
        ("time,kW", "0:00 0:10 0:45 1:00 1:57 2:00", [6, 12, 0, 20, 0, 9], [8, 19]),
        ("time,kW", "0:00 0:24 1:12 2:42 3:07", [5, 10, 0, 1, 1], [8, 2]),
        ("time,kWh", "0:00 0:10 0:45 1:00 1:57 2:00", [6, 12, 0, 20, 1, 9], [18, 21]),
        ("end time,kWh", "0:00 0:10 0:45 1:00 1:57 2:00", [6, 12, 0, 20, 1, 9], [32, 10]),
        ("time,kW", "0:00:02 0:30:01 1:00:00 1:29:57 2:00:03", [4, 4, 2, 2, 9], [4, 2]),
        ("time,kWh", "0:00 0:20 0:40 1:00 1:10 1:20 1:30 1:40 1:50", [1] * 9, [3, 6]),
        ("end time,kWh", "0:15 0:30 0:45 1:00 1:10 1:20 1:30 1:40 1:50 2:00", [1] * 10, [4, 6]),
    ],
)
def test_uneven_stamps_hold_until_the_next(noted, header, clocks, values, right):
    got, notes = noted(today(header, clocks, values), (DAY, 2))
    assert got == approx(right)
    assert "each value holds" in notes


def test_a_missing_row_among_wandering_stamps_is_still_a_gap(read):
    with pytest.raises(InputError, match="between lines 4 and 5"):
        read(today("time,kW", "0:00:00 0:30:02 1:00:01 2:00:04 2:30:00 3:00:03", [1] * 6))


def test_monthly_energy(read):
    text = rows("month,kWh", ["2024-01-01", "2024-02-01", "2024-03-01", "2024-04-01"], [744, 1392, 744, 2160])
    assert read(text, ("2024-01-01", 121, 1440)) == approx([1] * 31 + [2] * 29 + [1] * 31 + [3] * 30)


def test_loads_keep_their_weekdays_and_the_sun_its_hour(reader):
    def built_in(name, *time):
        return reader(*time).read(SeriesTable(profile=name))

    for year in (2016, 2021, 2025, 2028):
        days = pd.date_range(str(year), periods=364)
        by_weekday = pd.Series(built_in("shops", str(days[0]), 364, 1440)).groupby(days.dayofweek).mean()
        assert by_weekday.idxmin() == 6
    standard = built_in("pv_a", "2016-06-21 06:00", 4, 30)
    assert built_in("pv_a", "2025-06-21 07:00", 4, 30, "Europe/Berlin") == approx(standard)


def test_a_networks_profiles_are_in_standard_time_and_its_loads_keep_their_weekdays(reader):
    """SimBench's rows are evenly spaced, and their stamps follow the German clock."""
    even = pd.date_range("2016", periods=8784, freq="h")
    stamped = even.tz_localize("Etc/GMT-1").tz_convert("Europe/Berlin")
    table = pd.DataFrame({"sgen PV p": stamped.hour + 100 * stamped.day, "load G0 p": stamped.dayofweek}, even)
    assert reader("2016-06-21 07:00", 1, 60, "Europe/Berlin").on_calendar(table).tolist() == [[2107, 1]]
    assert reader("2025-06-21 07:00", 1, 60, "Europe/Berlin").on_calendar(table).tolist() == [[2107, 5]]
