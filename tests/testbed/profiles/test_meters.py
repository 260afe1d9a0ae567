"""What a meter's numbers are: their unit, their nature and their length. Every right value is arithmetic."""

from itertools import pairwise

import pandas as pd
import pytest
from pytest import approx

import testbed
from testbed.errors import InputError
from testbed.report.verdict import closing_summary

DAY = "2024-01-15"
HALF_HOURS = (DAY, 48, 30)
TIMES = pd.date_range(DAY, periods=96, freq="30min")


def half_hourly(header, cells):
    return [f"time,{header}", *(f"{time},{cells}" for time in TIMES)]


def one_row_a_day(header, cells):
    clocks = ",".join(f"{time:%H:%M}" for time in TIMES[:48])
    return [f"date,{header},{clocks}", *(f"2024-01-{day},{cells}{',0.5' * 48}" for day in (15, 16, 17))]


def text(lines):
    return "\n".join(lines)


@pytest.mark.parametrize(
    ("label", "kw"),
    [
        ("Active Import Interval (kWh)", 1),
        ("Active Import Interval (kW)", 0.5),
        ("kWh delivered", 1),
        ("import_kwh", 1),
        ("Verbrauch [Wh]", 0.001),
        ("Roof array 5 kW", 0.5),
    ],
)
def test_a_unit_in_a_column_of_types(read, label, kw):
    assert read(text(half_hourly("meter,type,value", f"A1,{label},0.5")), HALF_HOURS) == approx([kw] * 48)
    assert read(text(one_row_a_day("type", label)), HALF_HOURS) == approx([kw] * 48)


def test_each_type_has_its_own_unit(noted):
    lines = half_hourly("value,type", "0.5,Import (kWh)") + half_hourly("", "0.1,Export (kW)")[1:]
    for way, kw in (("Import*", 1), ("Export*", 0.1)):
        assert noted(text(lines), HALF_HOURS, where={"type": way})[0] == approx([kw] * 48)
    assert 'overrides "kWh"' in noted(text(lines), where={"type": "Import*"}, unit="kW")[1]


@pytest.mark.parametrize("name", ["kwhDelivered", "KWHTOTAL", "totalkwh", "netKwhDelivered"])
def test_a_unit_in_a_name_without_spaces(read, name):
    assert read(text(half_hourly(name, 0.5)), HALF_HOURS) == [1] * 48


def test_where_takes_a_no_break_space_for_a_space(read):
    lines = half_hourly("type,kW", "Active import,2")
    lines[1] = lines[1].replace("Active ", "Active\u00a0")
    assert read(text(lines), HALF_HOURS, where={"type": "Active import"}) == [2] * 48


@pytest.mark.parametrize("lines", [one_row_a_day("CON/GEN", "Consumption"), half_hourly("kind,value", "Usage,0.5")])
def test_rows_that_are_labelled_as_energy_need_a_unit(follow, lines):
    assert sum(follow(text(lines), HALF_HOURS)) / 2 == 24


@pytest.mark.parametrize("lines", [one_row_a_day("site", "north"), half_hourly("value", 0.5)])
def test_no_unit_gives_both_totals(noted, lines):
    for scale, remark in ((1, ""), (10, " before scale")):
        notes = noted(text(lines), (DAY, 24, 60), scale=scale)[1]
        assert f"makes 12 kWh in the study{remark}. If each value is the kWh" in notes
        assert "the right total is 24 kWh" in notes
    assert noted(text(lines), (DAY, 24, 60), unit="kWh") == ([1] * 24, "")
    assert noted(text(lines), (DAY, 24, 60), unit="kW") == ([0.5] * 24, "")


def test_hourly_numbers_and_shapes_are_not_ambiguous(noted):
    assert "total" not in noted(text(half_hourly("value", 0.5)[:1] + half_hourly("", 0.5)[1::2]), HALF_HOURS)[1]
    assert noted(text(half_hourly("value", 1)), HALF_HOURS, scale=60)[1] == ""


def test_the_verdict_gives_both_totals(tmp_path):
    (tmp_path / "meter.csv").write_text(text(half_hourly("value", 0.5)))
    (study := tmp_path / "study.toml").write_text(
        f"time = {{ start = {DAY}, days = 1, step_minutes = 30, lookahead_hours = 6 }}\n"
        'feeder.source = "ieee33"\ndms.policy = "none"\n'
        'microgrid = [{ name = "a", bus = 2, load_kw = { file = "meter.csv" } }]'
    )
    words = closing_summary(testbed.run(study))
    assert "makes 12 kWh" in words
    assert "the right total is 24 kWh" in words


@pytest.mark.parametrize("keys", [{}, {"fill": "hold"}, {"fill": "zero"}, {"stamps": "end"}])
def test_an_empty_row_off_the_step_takes_no_time(read, keys):
    lines = half_hourly("kWh", 0.25)
    lines.insert(27, f"{DAY} 12:32:00,Null")
    assert read(text(lines), (DAY, 1440, 1), **keys) == approx([0.5] * 1440)


def test_an_empty_row_off_the_step_does_not_hide_a_gap(read):
    lines = half_hourly("kWh", 0.25)
    lines[26] = f"{DAY} 12:02:00,Null"
    with pytest.raises(InputError, match=f"no value for {DAY} 12:30"):
        read(text(lines), HALF_HOURS)
    assert read(text(lines), HALF_HOURS, fill="hold") == approx([0.5] * 48)


@pytest.mark.parametrize(
    ("clock", "value", "stamps"),
    [("12:32", 0, "start"), ("12:58", 1, "start"), ("12:58", 0, "end"), ("12:32", 1, "end")],
)
def test_a_value_off_the_step_makes_no_false_peak(read, clock, value, stamps):
    lines = half_hourly("kWh", 0.25)
    lines.insert(27, f"{DAY} {clock}:00,{value}")
    with pytest.raises(InputError, match="line 28 is off the file's step of 30 min"):
        read(text(lines), HALF_HOURS, stamps=stamps)


@pytest.mark.parametrize("rule", ["-,-,-", "-----,-----,-----", "-" * 20, "—,—,—", "====", f"{TIMES[-1]},-,-"])
@pytest.mark.parametrize("places", [[1], [2], [60], range(50, 90, 4)])
def test_a_row_of_dashes_is_no_reading(read, rule, places):
    lines = half_hourly("use,unit", "0.5,kWh")
    for place in places:
        lines.insert(place, rule)
    assert read(text(lines), HALF_HOURS) == [1] * 48


def test_a_day_of_dashes_is_a_gap(read):
    lines = one_row_a_day("unit", "kWh")
    lines[2] = "2024-01-16" + ",-" * 49
    assert read(text(lines), HALF_HOURS) == [1] * 48
    with pytest.raises(InputError, match="no value for 2024-01-16"):
        read(text(lines), (DAY, 48, 60))


def test_dashes_keep_their_place_in_a_table_without_times(read):
    assert read("kW,V\n1,9\n2,9\n3,9\n-,-\n5,9", (DAY, 5), column="kW", fill="zero") == [1, 2, 3, 0, 5]


def test_a_rows_unknown_unit_matters_only_inside_the_study(read):
    lines = half_hourly("use,unit", "0.5,kWh")
    lines[60] = lines[60].replace("kWh", "hp")
    assert read(text(lines), HALF_HOURS) == [1] * 48
    with pytest.raises(InputError, match='line 61 gives the unit "hp"'):
        read(text(lines), (DAY, 48, 60), fill="hold")


def test_a_steady_load_is_not_taken_for_a_register(read, follow):
    times = pd.date_range(DAY, periods=600, freq="30min")
    rows = [f"{time},{12 + 0.04 * (n // 200):.2f}" for n, time in enumerate(times)]
    assert read(text(["time,kWh per half hour", *rows])) == [24] * 3
    with pytest.raises(InputError, match="set running_total = false or true"):
        read(text(["time,kWh", *rows]))
    assert read(text(["time,kWh", *rows]), running_total=False) == [24] * 3
    assert read(text(["time,kWh", *rows]), running_total=True) == [0] * 3


def test_a_label_may_say_that_rows_are_a_register(read):
    rows = [f"{time},Cumulative import (kWh),{n}" for n, time in enumerate(TIMES[:8])]
    assert read(text(["time,type,value", *rows])) == [2, 2, 2]


def test_the_last_interval_keeps_its_own_length(read):
    edges = [f"{DAY} {hour:02}:00" for hour in (0, 2, 4, 6, 12)]
    rows = [f"{start},{end},6" for start, end in pairwise(edges)]
    assert read(text(["from,to,kWh", *rows]), (DAY, 6, 120)) == [3, 3, 3, 1, 1, 1]
