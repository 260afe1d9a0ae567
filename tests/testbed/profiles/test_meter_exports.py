"""One file with many meters. The right answers are the numbers that each file was written from."""

import numpy as np
import pandas as pd
import pytest

from testbed.errors import InputError
from testbed.fields import MetersTable, SeriesTable, TimeTable
from testbed.profiles import SeriesReader, coverage
from testbed.profiles.clock import Clock
from testbed.profiles.meters import opening
from testbed.profiles.meters.names import key_of, read_map
from testbed.profiles.meters.reading import read_meters
from tests.measurements import by_row

TIMES = pd.date_range("2024-03-13", periods=96, freq="30min", name="time")
NAMES = ["0417", "house_a", "M3"]
KW, EXPORT_KW, KVAR = (
    pd.DataFrame(np.random.default_rng(seed).lognormal(0, 0.8, (96, 3)).round(2), TIMES, NAMES) for seed in range(3)
)
LONG = by_row(KW / 2, "kWh")


@pytest.fixture(params=["small", "large"])
def read(request, tmp_path, monkeypatch):
    """By both ways of opening a file."""
    if request.param == "large":
        monkeypatch.setattr(opening, "LARGE_BYTES", 0)
        monkeypatch.setattr(opening, "_TOP_LINES", 30)

    def read(content, time=None, **keys):
        path = tmp_path / "meters.csv"
        if callable(content):
            content(path)
        else:
            path.write_text(content if isinstance(content, str) else content.to_csv(index=False), encoding="utf-8")
        clock = Clock.of(TimeTable(**{"start": "2024-03-13", "days": 2, "step_minutes": 30} | (time or {})))
        return read_meters(MetersTable(file=path, **keys), clock, set(map(key_of, NAMES)), ("kw", "kvar"))

    return read


def table_of(readings, quantity="kw"):
    return np.column_stack([readings.values[quantity][key_of(name)] for name in NAMES])


def as_workbook(path):
    with path.open("wb") as file:
        LONG.to_excel(file, index=False, engine="openpyxl")


def by_day():
    days = LONG.assign(date=LONG.time.dt.date, clock=LONG.time.dt.strftime("%H:%M"))
    return days.pivot(index=["meter", "date"], columns="clock", values="kWh").reset_index()


LAYOUTS = {
    "by meter": LONG,
    "by time, latest first": LONG.sort_values("time", ascending=False),
    "watts, other headings": by_row(1000 * KW, "Power (W)").rename(columns={"meter": "Asset"}),
    "unit apart": LONG.rename(columns={"kWh": "K Wh"}),
    "a column of units": LONG.rename(columns={"kWh": "value"}).assign(unit="kWh", quality="A"),
    "semicolons under a title": "Export\n\n"
    + LONG.to_csv(index=False, sep=";", decimal=",", date_format="%d.%m.%Y %H:%M"),
    "date and time apart": LONG.assign(time=LONG.time.dt.strftime("%H:%M"), date=LONG.time.dt.strftime("%d/%m/%Y")),
    "other labels": LONG.assign(feeder="B1", level="230 V"),
    "zeros dropped": LONG.replace({"0417": "417"}),
    "a column a meter": (KW / 2).add_suffix(" (kWh)").reset_index(),
    "a column a meter, no unit": KW.reset_index(),
    "a row a day": by_day().assign(unit="kWh"),
    "parquet": LONG.to_parquet,
    "excel": as_workbook,
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_every_layout_gives_the_same_power(read, layout):
    readings = read(LAYOUTS[layout])
    assert table_of(readings) == pytest.approx(KW.to_numpy())
    assert any("states no unit" in note for note in readings.notes) == layout.endswith("no unit")


def nem12():
    lines = ["100,NEM12,202403150000,MDP,RETAILER"]
    for name in NAMES:
        for suffix, unit, table in (
            ("E1", "kWh", KW / 4),
            ("E2", "kWh", KW / 4),
            ("B1", "kWh", EXPORT_KW / 2),
            ("Q1", "kvarh", KVAR / 2),
        ):
            lines.append(f"200,{name},E1E2B1Q1,1,{suffix},N1,S1,{unit},30,")
            for day, values in table[name].groupby(TIMES.strftime("%Y%m%d")):
                lines.append(f"300,{day},{','.join(map(str, values))},A,,,20240315000000,")
    return "\n".join([*lines, "900"])


def labelled(*labels):
    tables = (by_row(table / 2, "value") for table in (KW, EXPORT_KW, KVAR))
    parts = zip(tables, labels, ("kWh", "kWh", "kvarh"), strict=True)
    return pd.concat([table.assign(register=label, unit=unit) for table, label, unit in parts])


CHANNELS = {
    "columns": LONG.assign(**{"Export (kWh)": by_row(EXPORT_KW / 2, "x").x, "kvarh": by_row(KVAR / 2, "x").x}),
    "negative export": LONG.assign(export_kwh=by_row(-EXPORT_KW / 2, "x").x, kvar=by_row(KVAR, "x").x),
    "words": labelled("Delivered", "Received", "Delivered"),
    "suffixes": labelled("E1", "B1", "Q1"),
    "wide": KW.add_suffix("_kW").join([EXPORT_KW.add_suffix(" export (kW)"), KVAR.add_suffix(" (kvar)")]).reset_index(),
    "suffixes under one heading": labelled("E1", "B1", "Q1").drop(columns="unit").rename(columns={"value": "kWh"}),
    "nem12": nem12(),
}


@pytest.mark.parametrize("layout", CHANNELS)
def test_export_is_subtracted_and_kvar_is_kept_apart(read, layout):
    readings = read(CHANNELS[layout])
    assert table_of(readings) == pytest.approx((KW - EXPORT_KW).to_numpy())
    assert table_of(readings, "kvar") == pytest.approx(KVAR.to_numpy())


def test_an_idle_register_among_running_totals_draws_nothing(read):
    kw = KW.assign(M3=0.0)
    totals = 12_000 + pd.concat([kw[:1] * 0, kw / 2]).cumsum()
    readings = read(by_row(totals.set_axis(pd.date_range(TIMES[0], periods=97, freq="30min")), "kWh"))
    assert table_of(readings) == pytest.approx(kw.to_numpy())
    assert any("running total" in note for note in readings.notes)


def test_a_meter_of_another_nature_is_named(read):
    wide = KW / 2
    assert list(read(by_row(wide.assign(M3=wide.M3.cumsum()), "kWh"), running_total=False).faults) == []
    with pytest.raises(InputError, match="some of its meters look like running totals"):
        read(by_row(wide.assign(M3=wide.M3.cumsum()), "kWh"))
    totals = (900 + wide.cumsum()).assign(M3=wide.M3)
    assert "often falls" in read(by_row(totals, "kWh")).faults["m3"]
    bare = read(wide.rename(columns={"0417": "0417 (kWh)", "M3": "M3 (kWh)"}).reset_index())
    assert 'meter "house_a": states no unit' in " ".join(bare.notes)


def test_meters_may_differ_in_their_step_and_cross_a_clock_change(read):
    times = pd.date_range("2024-10-26", "2024-10-28", freq="15min", tz="Europe/Berlin", inclusive="left")
    kw = pd.Series(np.random.default_rng(0).random(len(times)), times)
    meters = dict(zip(NAMES, (kw, kw.resample("30min").mean(), kw.resample("1h").mean()), strict=True))
    rows = [
        pd.DataFrame({"meter": name, "time": own.index.tz_localize(None), "kW": own.values})
        for name, own in meters.items()
    ]
    readings = read(pd.concat(rows), {"start": "2024-10-26", "step_minutes": 60, "timezone": "Europe/Berlin"})
    assert table_of(readings) == pytest.approx(np.tile(meters["M3"].to_numpy()[:, None], 3))
    with pytest.raises(InputError, match=r"like most: .* comes twice.*set timezone"):
        read(pd.concat(rows), {"start": "2024-10-26"})


def test_a_bad_cell_is_a_gap_and_a_bad_meter_is_set_aside(read):
    table = LONG.astype(str).assign(time=LONG.time.dt.strftime("%Y-%m-%d %H:%M"))
    table.loc[[40, 41, 42], "kWh"], table.loc[50, "time"] = ["-9999", "1.2.3", ""], "2024-03-45 01:00"
    readings = read(pd.concat([table.drop(60), table[-1:]]))
    assert np.flatnonzero(np.isnan(readings.values["kw"]["417"])).tolist() == [40, 41, 42, 50, 60]
    assert readings.values["kw"]["house_a"] == pytest.approx(KW.house_a.to_numpy())
    assert list(readings.faults) == ["m3"]
    assert "comes twice, on lines 288 and 289" in readings.faults["m3"]
    assert [word for word in ("1.2.3", "2024-03-45") if word not in " ".join(readings.notes)] == []
    filled = read(table.drop(60), fill="zero")
    assert {key: steps.sum() for key, steps in filled.filled_steps.items()} == {"417": 5}
    assert filled.values["kw"]["417"][60] == 0


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (LONG.assign(kW=1.5), "several columns .* set column"),
        (LONG.rename(columns={"kWh": "consumption"}), 'set unit = "kWh"'),
        (LONG.assign(meter="x" + LONG.meter), "none of its meters .* give map"),
        (LONG.drop(columns="time"), "has no dates"),
        (pd.concat([LONG.assign(kind="one"), LONG.assign(kind="two")]), "comes twice.*where"),
    ],
)
def test_a_doubt_is_refused_with_its_remedy(read, table, message):
    with pytest.raises(InputError, match=f"meters.csv: .*{message}"):
        read(table)


def test_keys_settle_a_doubt(read):
    table = pd.concat([LONG.assign(kind="one"), LONG.assign(kind="two", kWh=9.5)]).assign(kW=1.5)
    assert table_of(read(table, column="kWh", where={"kind": "one"})) == pytest.approx(KW.to_numpy())


@pytest.mark.parametrize("lost", [[], [5], [5, 6, 7, 50], [5, 7, 9, 11]])
def test_the_short_cut_for_even_intervals_changes_nothing(read, tmp_path, monkeypatch, lost):
    clock = Clock.of(TimeTable(start="2024-03-13T01:00", days=1, step_minutes=30))

    def both():
        meters = table_of(read(LONG.drop(lost)))
        series = SeriesTable(file=tmp_path / "meters.csv", column="kWh", where={"meter": "0417"}, fill="hold")
        return np.append(meters, SeriesReader(clock).read(series, "kw"))

    short = both()
    monkeypatch.setattr(coverage, "_step_of_each_row", lambda *_: None)
    np.testing.assert_array_equal(short, both())


def test_a_map_is_found_under_its_title(tmp_path):
    path = tmp_path / "map.csv"
    path.write_text("Feeder 7\n\nStreet;Load name;Meter ID\nElm;house1;0417\nOak;;M3\n")
    assert read_map(path)[0] == [("0417", "house1"), ("M3", "")]
    path.write_text("meter,load\n4.10200E+09,house1\n")
    with pytest.raises(InputError, match=r"map\.csv row 2.*format the column as text"):
        read_map(path)
