"""Every file here holds 1.5, 2000 and -3 kW for the first three hours of 15 January 2024, unless stated."""

import datetime as dt
import io
import zipfile

import openpyxl
import pandas as pd
import pytest
from pytest import approx

from testbed import load_scenario
from testbed.errors import InputError
from testbed.fields import SeriesTable
from testbed.profiles import files, sheets

RIGHT = [1.5, 2000, -3]


def table(stamp="2024-01-15 {h:02}:00", values=RIGHT, header="time,load", mark=","):
    rows = [stamp.format(h=h, end=h + 1, twelve=h or 12) + f"{mark}{value}" for h, value in enumerate(values)]
    return "\n".join([header, *rows]) + "\n"


def workbook(**named_rows):
    book, data = openpyxl.Workbook(), io.BytesIO()
    for name, rows in named_rows.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(data)
    return data.getvalue()


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"])
@pytest.mark.parametrize("newline", ["\r\n", "\r"])
def test_encodings_of_profiles_and_scenarios(read, tmp_path, encoding, newline):
    assert read(table(header="time,Zähler").replace("\n", newline).encode(encoding), column="zähler") == RIGHT
    text = '# Süd\nname = "A"\n[time]\nstart = 2024-01-15T00:00:00\ndays = 1\nstep_minutes = 60\n'
    (tmp_path / "s.toml").write_bytes(f'{text}[feeder]\nsource = "ieee33"'.replace("\n", newline).encode(encoding))
    assert load_scenario(tmp_path / "s.toml").name == "A"


@pytest.mark.parametrize(
    "text",
    [
        table(values=["1,5", "2.000,0", "-3"], header="time;load", mark=";"),
        table(values=["1,5", "2 000", "−3"], header="sep=;\ntime;load", mark=";"),
        table(values=["1.5", '"2,000.0"', "-3"]),
        table(header="time\t LOAD ", mark="\t"),
        table(header="Report\nCreated,2024-02-01\nAccount,123\n\ntime,load") + "\nTotal,1998.5\nEnd of report",
        table().replace("\n", "\n,\n\n"),
        table(header="# time,load"),
        table(header=",load"),
        table(header="time,load\n,Average kW"),
        table("{h:02}:00 15/01/2024"),
        table("15.01.2024;{h:02}.00", header="Datum;Uhrzeit;load", mark=";"),
        table(header="time,load\n,-"),
        table(values=["１．５", "２０００", "－３"]),
        table(values=[1500, 2e6, -3000], header="time,load\n,W"),
        table(values=[0.0015, 2, -0.003], header="time,Load [MW]"),
        table(values=["1500,Wh", "2,MWh", "-3,kWh"], header="time,load,Units"),
        table(values=[1500, 2e6, -3000]) + "\nload: power at the meter (W)",
        table("15.01.2024 {h}:00 - 15.01.2024 {end}:00"),
        table("2024-01-15 {h:02}:00-{end:02}:00"),
        table("1/15/24 {twelve}:00:00 AM"),
        table("15-Jan-2024 {h}:00"),
        table('"Monday, January 15, 2024 {twelve} am"'),
        table("20240115:{h:02}10"),
        table("20240115{h:02}00"),
        table("2024-01-15T{h:02}:00:00.000-05:00"),
        table("15/01/2024,{h:02}:00", header="Date,Time,load"),
        table("2024-01-15,{end}", header="Date,Hour Ending,load"),
        table("2024-01-15 {end}:00", header="interval_end,load"),
        table("2024,1,15,{h},0", header="Year,Month,Day,Hour,Minute,load"),
        table("1,15,{h}", header="Size (kW):,4,,\nMonth,Day,Hour,load") + "Totals, , ,99\n",
        table("01/15 {h:02}:00:00"),
        "time,load\n1705276800,1.5\n1705280400,2000\n1705284000,-3",
        "load,time\n-3,2024-01-15 02:00\n2000,2024-01-15 01:00\n1.5,2024-01-15 00:00",
        "date,time,load\n2024-01-15,00:00,1.5\n,01:00,2000\n,02:00,-3",
        "time,load\n00:00,1.5\n01:00,2000\n02:00,-3",
        "load\n1,5\n2000\n-3\n",
    ],
)
def test_layouts(read, text):
    assert read(text, column="load") == approx(RIGHT)


@pytest.mark.parametrize(
    ("heading", "quantity", "factor"),
    [
        ("Price [EUR/MWh]", "per_kwh", 1e-3),
        ("price_eur_mwh", "per_kwh", 1e-3),
        ("Preis (ct/kWh)", "per_kwh", 0.01),
        ("Rate (p/kWh)", "per_kwh", 0.01),
        ("buy_per_kwh", "per_kwh", 1),
        ("Import/Export (kWh)", "kw", 1),
        ("LoadMW", "kw", 1e3),
        ("Q (Mvar)", "kvar", 1e3),
        ("Load (MW)", "ratio", 1),
    ],
)
def test_units_in_headings(read, heading, quantity, factor):
    assert read(table(header=f"time,{heading}"), quantity=quantity) == approx([factor * value for value in RIGHT])


@pytest.mark.parametrize(
    ("text", "message", "keys"),
    [
        (table(values=["1,500", "2000", "-3"], header="time;load", mark=";"), "line 2.*decimal", {"decimal": ","}),
        (
            table(values=[1.5, 2000]) + "2024-01-15 01:00,7\n2024-01-15 02:00,-3",
            "01:00.*3 and 4",
            {"duplicates": "first"},
        ),
        (table("2024-01-15 {h}:00,a", header="time,id,load") + "2024-01-15 0:00,b,1", "where", {"where": {"id": "a"}}),
        (table(header="time,load (kVA)"), "kVA.*unit", {"unit": "kW"}),
        ("load\n1.5\n2000\n-3\n4", "step_minutes", {"step_minutes": 60}),
        (table("2019-01-15 {h}:00"), "covers only.*typical_year", {"typical_year": True}),
    ],
)
def test_a_refusal_names_the_key_that_settles_it(read, text, message, keys):
    with pytest.raises(InputError, match=message):
        read(text, column="load")
    assert read(text, column="load", **keys) == approx(RIGHT)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (table(values=["1,5", "2,0", "3,0"]), "line 2 has more cells"),
        (table(values=[1, "2 kW", 3]), "line 3.*not a usable number"),
        (table().replace("01-15 01", "01-35 01"), "line 3.*not a valid time"),
        (table().replace("01-15 00", "01-35 00"), "line 2.*not a valid time"),
        (table(header="time,lead"), 'did you mean "lead"'),
        ("load\n1\n\n3", "line 3"),
        ("", "no table"),
    ],
)
def test_faults(read, text, message):
    with pytest.raises(InputError, match=message):
        read(text, column="load")


def test_workbooks_and_parquet(read):
    rows = [["Date", "Time", "load"], *([dt.date(2024, 1, 15), dt.time(h), v] for h, v in enumerate([1.234, "2,5", 3]))]
    assert read(workbook(about=[["Made by us"]], data=rows), column="load") == [1.234, 2.5, 3]
    with pytest.raises(InputError, match="set sheet"):
        read(workbook(a=rows, b=rows), column="load")
    assert read(workbook(a=rows[:2], b=rows), sheet="B") == [1.234, 2.5, 3]
    frame = pd.DataFrame({"load": RIGHT}, pd.date_range("2024-01-15 01:00", periods=3, freq="h", tz="Europe/Berlin"))
    assert read(frame.to_parquet(), ("2024-01-15", 3, 60, "UTC"), column="load") == RIGHT


def test_size_limits(read, monkeypatch):
    monkeypatch.setattr(sheets, "MOST_MB", 1)
    monkeypatch.setattr(sheets, "MOST_UNPACKED_MB", 1)
    packed = io.BytesIO()
    with zipfile.ZipFile(packed, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/sharedStrings.xml", " " * 2_000_000)
    for content in (packed.getvalue(), "1\n" * 600_000):
        with pytest.raises(InputError, match="limit"):
            read(content)


def test_a_file_is_opened_once_and_described(tmp_path, reader, monkeypatch):
    opened = []
    monkeypatch.setattr(files, "open_sheets", lambda *args: opened.append(args) or sheets.open_sheets(*args))
    (tmp_path / "a.csv").write_text(table(values=["1,2"] * 3, header="time,a (MW),b"))
    study, a, b = reader(), *(SeriesTable(file=str(tmp_path / "a.csv"), column=name) for name in "ab")
    assert (study.read(a, "kw")[0], study.read(b, "kw")[0], len(opened)) == (1000, 2, 1)
    assert "MW (from the header)\n3 values at 60 min, 2024-01-15 00:00 to 2024-01-15 03:00" in study.describe(a, "kw")
    assert "taken as kW" in study.describe(b, "kw")
    assert len(study.notes) == 1


def test_a_name_that_suggests_energy_needs_its_unit(read):
    text = "time,consumption\n2024-01-01 00:00,1\n2024-01-01 00:30,2\n"
    with pytest.raises(InputError, match='set unit = "kWh" or unit = "kW"'):
        read(text, ("2024-01-01", 2, 30))
    assert read(text, ("2024-01-01", 2, 30), unit="kWh") == [2, 4]


def test_a_loggers_placeholder_is_a_gap(read):
    text = "time,kW\n2024-01-01 00:00,1\n2024-01-01 01:00,-9999\n2024-01-01 02:00,3\n"
    with pytest.raises(InputError, match="fill"):
        read(text, ("2024-01-01", 3, 60))
    assert read(text, ("2024-01-01", 3, 60), fill="linear") == [1, 2, 3]
