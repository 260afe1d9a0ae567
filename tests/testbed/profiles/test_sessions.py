"""Logs whose rows each have a start and an end. The referee adds them up minute by minute."""

import numpy as np
import pandas as pd
import pytest
from pytest import approx

from testbed.errors import InputError

DAY = "2024-06-13"
LOG = """session,kwhTotal,created,ended
0,7,2024-06-12 17:10,2024-06-12 18:10
1,14,2024-06-13 08:00,2024-06-13 10:00
2,7,2024-06-13 08:20,2024-06-13 09:20
3,7,2024-06-13 13:05,2024-06-13 14:05
4,21,2024-06-13 17:00,2024-06-13 20:00
5,7,2024-06-14 09:00,2024-06-14 10:00"""
LAYOUTS = {
    "created,ended": "{a:%Y-%m-%d %H:%M},{b:%Y-%m-%d %H:%M}",
    "disconnectTime,connectionTime": "{b:%Y-%m-%dT%H:%M%z},{a:%Y-%m-%dT%H:%M%z}",
    "Plug in,Plug out": "{a:%d.%m.%Y %H:%M},{b:%d.%m.%Y %H:%M}",
    "Start Date,Start Time,End Date,End Time": "{a:%m/%d/%Y},{a:%I:%M %p},{b:%m/%d/%Y},{b:%I:%M %p}",
    "Date,Start,Duration": "{a:%Y-%m-%d},{a:%H:%M},{clock}",
    "Start,Duration (min)": "{a:%Y-%m-%d %H:%M},{minutes}",
    "Start,Charging time (hh:mm:ss)": "{a:%Y-%m-%d %H:%M},{clock}",
}


@pytest.mark.parametrize("keys", [{}, {"unit": "kWh"}, {"time_column": "created"}, {"fill": "hold"}])
def test_sessions_add_up_and_leave_nothing_between(noted, keys):
    kw, notes = noted(LOG, (DAY, 48, 30), column="kwhTotal", **keys)
    assert (sum(kw) / 2, max(kw), kw[22]) == approx((49, 14, 0))
    assert "read as sessions" in notes


@pytest.mark.parametrize("header", LAYOUTS)
@pytest.mark.parametrize("count", [5, 200])
def test_any_log_over_a_clock_change(read, header, count):
    rng = np.random.default_rng(count)
    first, minutes = pd.Timestamp("2024-03-29", tz="Europe/Berlin"), 4 * 1440
    rows, right_kw = [], np.zeros(2 * minutes)
    for start, length in zip(rng.integers(0, minutes, count), rng.integers(5, 2000, count), strict=True):
        a, b = (first + pd.Timedelta(minutes=at) for at in (start, start + length))
        times = LAYOUTS[header].format(a=a, b=b, minutes=length, clock=f"{length // 60}:{length % 60:02}:00")
        rows.append(f"{times},{(kwh := rng.integers(1, 60))}")
        right_kw[start : start + length] += kwh * 60 / length
    time = "2024-03-29", minutes // 15, 15, "Europe/Berlin"
    kw = read("\n".join([f"{header},Energy (kWh)", *rows]), time, column="Energy", fill="zero")
    assert kw == approx(right_kw[:minutes].reshape(-1, 15).mean(axis=1))


def test_an_end_without_a_date_may_be_after_midnight(read):
    log = f"date,start,end,kWh\n{DAY},08:00,09:00,4\n{DAY},22:00,02:00,8"
    assert read(log, (f"{DAY} 20:00", 4, 120)) == [0, 2, 2, 0]


def test_a_busy_log_whose_times_are_rounded_to_the_hour(read):
    rows = [f"{DAY} {hour}:00,{DAY} {hour + hours}:00,{7 * hours}" for hour in range(20) for hours in (1, 3)]
    assert read("\n".join(["start,end,kWh", *rows]), (DAY, 4)) == approx([14, 21, 28, 28])


def test_the_same_session_every_day(read):
    rows = [f"2024-06-{day} 18:00,2024-06-{day} 21:00,21" for day in range(10, 20)]
    assert read("\n".join(["start,end,kWh", *rows]), (f"{DAY} 15:00", 3, 180)) == [0, 7, 0]


def test_a_log_covers_its_own_days(read, follow):
    assert sum(read(LOG, ("2024-06-12", 72), column="kwhTotal")) == approx(63)
    assert sum(follow(LOG, ("2024-06-11", 96), column="kwhTotal")) == approx(63)


@pytest.mark.parametrize("end", ["", "2024-06-13 07:00", "running"])
def test_a_session_without_an_end_matters_only_inside_the_study(read, end):
    log = LOG.replace("2024-06-13 14:05", end)
    assert sum(read(log, ("2024-06-12", 24), column="kwhTotal")) == approx(7)
    with pytest.raises(InputError, match="line 5 is a session with no end"):
        read(log, (DAY, 24), column="kwhTotal")


def test_a_session_without_a_value(follow):
    assert sum(follow(LOG.replace("3,7,", "3,,"), (DAY, 24), column="kwhTotal")) == approx(42)


def test_a_duration_needs_its_unit(read):
    log = f"start,duration,kWh\n{DAY} 08:00,30,4\n{DAY} 08:10,60,6\n{DAY} 11:00,120,8"
    with pytest.raises(InputError, match=r"add \(s\), \(min\) or \(h\) to its heading"):
        read(log, (DAY, 24), column="kWh")
    assert read(log.replace("duration", "duration (min)"), (f"{DAY} 08:00", 4), column="kWh") == approx([9, 1, 0, 4])


def test_a_meters_missing_rows_are_gaps_and_not_idle_time(read):
    rows = [f"{DAY} {hour:02}:00,{DAY} {hour:02}:59,1" for hour in (0, 2, 5, 6, 9)]
    with pytest.raises(InputError, match=f"no value for {DAY} 01:00"):
        read("\n".join(["start,end,kWh", *rows]), (DAY, 10))
