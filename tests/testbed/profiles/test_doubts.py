"""Files that can be read in a way that the user did not mean."""

import pytest

from testbed.errors import InputError
from testbed.fields import SeriesTable


def hourly(header, *cells):
    return "\n".join([f"time,{header}", *(f"2024-01-15 {hour:02}:00,{cell}" for hour, cell in enumerate(cells))])


@pytest.mark.parametrize(("name", "cell"), [("COST", "0.30"), ("Amount", "$0.30")])
def test_a_bill_is_not_read_in_the_unit_of_the_readings(read, name, cell):
    text = hourly(f"USAGE,UNITS,{name}", *[f"2,kWh,{cell}"] * 3)
    assert read(text, column="USAGE") == [2, 2, 2]
    with pytest.raises(InputError, match="seems to hold money"):
        read(text, column=name)


@pytest.mark.parametrize(
    ("text", "keys", "note"),
    [
        (hourly("use,UNITS", *["2,kWh"] * 3), {"unit": "MWh"}, 'overrides "kWh" in column "UNITS"'),
        (hourly("use,UNITS", *["2,kWh"] * 3), {"unit": "kWh"}, None),
        (hourly("way,kWh", "Delivered,1", "Received,2", "Delivered,3"), {}, "both directions"),
        (hourly("way,kWh", *["Delivered,1"] * 3), {}, None),
        (hourly("kWh", 10, 999999, 12), {}, "line 3: 999,999 dwarfs"),
        (hourly("kWh", 0, 900, 0), {}, None),
    ],
)
def test_doubts_become_notes(tmp_path, reader, text, keys, note):
    (path := tmp_path / "meter.csv").write_text(text)
    (used := reader()).read(SeriesTable(file=str(path), **keys), "kw")
    assert [note in found for found in used.notes] == [True] * bool(note)


def test_a_title_and_header_may_come_again_for_each_day(read):
    lines = ["Energy Usage Information", '"For location: X"']
    for day in (15, 16):
        lines += ["", f"Data for period starting: 2024-01-{day} 00:00:00  for 24 hours"]
        lines += ["Energy consumption time period,Usage(Real energy in kilowatt-hours),Reading quality"]
        lines += [f'"2024-01-{day} {h:02}:00:00 to 2024-01-{day} {h:02}:59:59","{day}.{h:02}",""' for h in range(24)]
    assert read("\n".join(lines), ("2024-01-15 22:00",)) == [15.22, 15.23, 16.0]


def test_a_short_typical_year_says_what_it_covers(read):
    with pytest.raises(InputError, match=r"is a typical year, .*01-15 00:00 to .*01-15 03:00"):
        read(hourly("kW", 1, 2, 3), ("2024-06-01",), typical_year=True)
