"""NEM12, Green Button, and the formats that are named but not read."""

import gzip
import io
import re
import zipfile

import pandas as pd
import pytest
from pytest import approx

from testbed.errors import InputError

DAY = "2024-01-15"


def channel(suffix, unit="KWH", minutes=30, nmi="4102000001", meter="M1"):
    return f"200,{nmi},E1B1,1,{suffix},N1,{meter},{unit},{minutes},"


def day(date, value, count=48, flag="A", updated="20240120000000"):
    return f"300,{date},{','.join([str(value)] * count)},{flag},,,{updated},"


def nem12(*records):
    return "\n".join(["100,NEM12,202401170000,A,B", *records, "900"])


def test_nem12_channels_meters_and_steps(read, follow):
    text = nem12(
        *(channel("E1"), day(20240115, 0.5), channel("E1", "WH", 5), day(20240116, 250, 288)),
        *(channel("B1"), day(20240115, 2), channel("B1", nmi="4102000002"), day(20240115, 3)),
    )
    assert read(text, (DAY, 2, 1440), column="E1") == approx([1, 3])
    assert follow(text, column="B1") == [4, 4, 4]
    assert read(text, column="b1", where={"NMI": 4102000002}) == [6, 6, 6]
    with pytest.raises(InputError, match="set column: choose from E1, B1"):
        read(text)


def test_nem12_is_in_market_time_all_year(read):
    text = nem12(channel("E1"), day(20240114, 1), day(20240115, 2))
    assert read(text, (DAY, 2, 60, "Australia/Sydney")) == [2, 4]


def test_nem12_corrections_and_qualities(read, noted):
    again = day(20240115, 2, updated="20240121000000")
    assert read(nem12(channel("E1"), again, day(20240115, 1))) == [4, 4, 4]
    text = nem12(channel("E1"), day(20240115, 1, flag="V"), "400,1,2,S14,,", "400,3,46,A,,", "400,47,48,N,,")
    assert "2 of the 48 readings" in noted(text)[1]
    with pytest.raises(InputError, match=r"no value for 2024-01-15 23:00.*line 3"):
        read(text, (DAY, 24))
    with pytest.raises(InputError, match='unit "none"'):
        read(nem12(channel("V1", unit=""), day(20240115, 230)))
    with pytest.raises(InputError, match=r"line 3 .*48 values"):
        read(nem12(channel("E1"), day(20240115, 1, count=47)))


def test_nem12_may_pad_its_interval_length(read):
    assert sum(read(nem12(channel("E1", minutes="05"), day(20240115, 0.1, 288)), (DAY, 24))) == approx(28.8)


@pytest.mark.parametrize("rise", [0.04, 1e-5])
def test_nem12_is_never_a_running_total(noted, rise):
    days = [day(20240101 + n, f"{12 + rise * n:.5f}") for n in range(31)]
    values, notes = noted(nem12(channel("E1"), *days), (DAY, 2))
    assert values == approx([24 + 28 * rise] * 2)
    assert "total" not in notes


def part_of_a_day(values):
    return f"300,20240115,{','.join(map(str, values))},A,,,20240120000000,"


@pytest.mark.parametrize(
    ("new", "right"),
    [
        ([channel("E1", meter="NEW"), part_of_a_day([0] * 24 + [1] * 24)], [1, 2]),
        ([channel("E1", "WH", 5, meter="NEW"), part_of_a_day([0] * 144 + [250] * 144)], [1, 3]),
        ([channel("E1", meter="NEW"), day(20240115, 1, flag="V"), "400,1,24,N,,"], [1, 2]),
        ([channel("E1", meter="NEW"), day(20240115, 2)], [4, 4]),  # the day again, with the meter's number mended
    ],
)
def test_nem12_on_the_day_that_a_meter_is_replaced(noted, new, right):
    old = channel("E1", meter="OLD"), part_of_a_day([0.5] * 24 + [0] * 24)
    values, notes = noted(nem12(*old, *new), (DAY, 2, 720))
    assert values == approx(right)
    assert "has the meters OLD and NEW" in notes


def test_the_other_meters_zero_does_not_fill_a_gap(read):
    old = channel("E1", meter="OLD"), part_of_a_day([0.5, ""] + [0.5] * 22 + [0] * 24)
    with pytest.raises(InputError, match="no value for 2024-01-15 00:30"):
        read(nem12(*old, channel("E1", meter="NEW"), part_of_a_day([0] * 24 + [1] * 24)))


def test_nem12_whose_whole_numbers_were_saved_with_a_point(read):
    assert read(re.sub(r"\b([0-9]+)\b", r"\1.0", nem12(channel("E1"), day(20240115, 2)))) == [4, 4, 4]


def entry(content, **links):
    pairs = [(rel, href) for rel, hrefs in links.items() for href in hrefs.split()]
    written = "".join(f'<link rel="{rel}" href="{href}"/>' for rel, href in pairs)
    return f"<entry>{written}<content>{content}</content></entry>"


def espi(name, *inner, **fields):
    cells = "".join(f"<espi:{key}>{value}</espi:{key}>" for key, value in fields.items())
    return f"<espi:{name}>{''.join(inner)}{cells}</espi:{name}>"


def green_button(start, *meters):
    """Each meter is its ReadingType's fields and its hourly values. The clock is New York's."""
    rules = {"dstStartRule": "360E2000", "dstEndRule": "B40E2000"}
    entries = [entry(espi("LocalTimeParameters", tzOffset=-18000, dstOffset=3600, **rules))]
    first_s = int(pd.Timestamp(start, tz="America/New_York").timestamp())
    for n, (kind, values) in enumerate(meters):
        periods = (espi("timePeriod", duration=3600, start=first_s + 3600 * h) for h in range(len(values)))
        readings = (espi("IntervalReading", period, cost=9, value=v) for period, v in zip(periods, values, strict=True))
        entries.append(entry(espi("IntervalBlock", *readings), self=f"/M/{n}/Block/1"))
        entries.append(entry(espi("MeterReading"), related=f"/M/{n}/Block /Type/{n}"))
        entries.insert(0, entry(espi("ReadingType", **kind), self=f"/Type/{n}"))
    names = 'xmlns="http://www.w3.org/2005/Atom" xmlns:espi="http://naesb.org/espi"'
    return f'<?xml version="1.0" encoding="UTF-8"?><feed {names}>{"".join(entries)}</feed>'


IMPORT = {"uom": 72, "flowDirection": 1, "powerOfTenMultiplier": 0}


@pytest.mark.parametrize("start", [DAY, "2024-03-10 03:00", "2024-07-15", "2024-11-02 21:00", "2024-11-03 02:00"])
@pytest.mark.parametrize("zone", [None, "America/New_York"])
def test_green_button_is_on_the_customers_clock(read, start, zone):
    assert read(green_button(start, (IMPORT, [1500, 500, 2000])), (start, 3, 60, zone)) == approx([1.5, 0.5, 2])


def test_green_button_directions_and_multipliers(read):
    export = {"uom": 72, "flowDirection": 19, "powerOfTenMultiplier": -3}
    text = green_button(DAY, (IMPORT, [1000] * 3), (export, [2_000_000] * 3), ({"uom": 169}, [7] * 3))
    assert [read(text, column=name)[0] for name in ("delivered", "received")] == approx([1, 2])
    with pytest.raises(InputError, match='unit "therm"'):
        read(text, column="delivered therm")
    with pytest.raises(InputError, match="damaged Green Button"):
        read(text[:-20])


def test_green_button_readings_keep_their_own_length(read):
    head, _, tail = green_button(DAY, (IMPORT, [1000, 1000, 4000])).rpartition(">3600<")
    assert read(f"{head}>7200<{tail}", (DAY, 4)) == approx([1, 1, 2, 2])


def register(code, direction=1):
    return IMPORT | {"accumulationBehaviour": code, "flowDirection": direction}


@pytest.mark.parametrize(
    ("kind", "wh", "right"),
    [
        (register(1, direction=4), [5_000_000, 5_001_000, 4_996_000, 4_992_000], [1, -5, -4]),
        (register(1, direction=4), [3000, 5000, 1000, -2000], [2, -4, -3]),
        (register(9), [0, 1000, 3000, 4000], [1, 2, 1]),
        (register(4), [500_000, 500_100, 500_200, 500_300], [500.1, 500.2, 500.3]),
    ],
)
def test_green_button_says_whether_it_holds_a_register(read, kind, wh, right):
    assert read(green_button(DAY, (kind, wh)), (f"{DAY} 01:00", 3)) == approx(right)


def test_a_green_button_register_that_is_read_at_instants(read):
    text = green_button(DAY, (register(1), [0, 1000, 3000, 4000])).replace("duration>3600<", "duration>0<")
    assert read(text) == approx([1, 2, 1])


def test_green_button_intervals_that_are_marked_as_a_register(read):
    text = green_button(DAY, (register(1), [900, 500, 700, 300] * 3))
    with pytest.raises(InputError, match="often falls; set running_total = false"):
        read(text)
    assert read(text, running_total=False) == approx([0.9, 0.5, 0.7])


def test_green_button_with_a_register_beside_its_intervals(follow):
    assert follow(green_button(DAY, (register(1), [7000, 8000, 9000]), (register(4), [1000] * 3))) == approx([1] * 3)


def zipped(name):
    with zipfile.ZipFile(data := io.BytesIO(), "w") as archive:
        archive.writestr(name, "1")
    return data.getvalue()


@pytest.mark.parametrize(
    ("content", "name"),
    [
        ('{"hourly": {"time": ["2024-01-15T00:00"], "kw": [1]}}', "JSON"),
        ('[\n{"time": "2024-01-15 00:00", "kw": 1}]', "JSON"),
        ('<?xml version="1.0"?><Publication_MarketDocument><Point>1</Point>', "XML other than"),
        ("<!DOCTYPE html><html><table><tr><td>1", "a web page"),
        ("100,NEM13,202401170000,A,B\n250,1,2", "NEM13"),
        ("UNA:+.? 'UNB+UNOC:3+1", "an EDIFACT"),
        (b"%PDF-1.7\n1 0 obj", "a PDF"),
        (b"\x89HDF\r\n\x1a\n\0", "an HDF5"),
        (gzip.compress(b"time,kW", mtime=0), "a gzip"),
        (zipped("meter.csv"), "a zip"),
        (zipped("content.xml"), "an OpenDocument"),
    ],
    ids=lambda value: value if isinstance(value, str) and len(value) < 16 else "",
)
def test_a_format_that_is_not_read_is_named(read, content, name):
    with pytest.raises(InputError, match=f"is {name}.* a format that is not read"):
        read(content)
