"""The site table, the sweep's cases and the feeder's tables read a spreadsheet alike."""

import openpyxl
import pytest

from feeders import FeederError, read_network
from testbed import InputError, load_scenario
from testbed.studies.sweep.cases import list_cases
from tests.scenarios import scenario


def cases(path):
    return list_cases([], {}, path, {}, 1, 0).settings


def of_sites(folder, text):
    (folder / "sites.csv").write_text(text.format(a="Name", b="Bus", c="Load kW", d="pv_kw"))
    loaded = load_scenario({**scenario(), "sites": {"table": folder / "sites.csv"}})
    return [site.load_kw for site in loaded.microgrid]


def of_cases(folder, text):
    keys = {"a": "Name", "b": "microgrid.A.bus", "c": "Microgrid.A.Load kW", "d": "microgrid.A.pv_kw"}
    (folder / "cases.csv").write_text(text.format(**keys))
    return [case["microgrid.A.load_kw"] for case in cases(folder / "cases.csv")]


def of_buses(folder, text):
    (folder / "buses.csv").write_text(text.format(a="Name", b="Bus", c="P kW", d="source_pu", e="vn_kv"))
    (folder / "lines.csv").write_text("from,to,r_ohm,x_ohm\n2,3,1,1")
    return list(1000 * read_network(folder).net.load.p_mw)


def with_voltages(text):
    """The table of buses needs one more column, before the first."""
    mark = next(mark for mark in ";\t|," if mark in text)
    rows = text.split("\n")
    first = {"{": "{e}" + mark, "x": "11" + mark, "1": "11" + mark}
    return "\n".join(first.get(row[:1], "") + row for row in rows)


READERS = [of_sites, of_cases, lambda folder, text: of_buses(folder, with_voltages(text))]


@pytest.mark.parametrize("read", READERS, ids=["sites", "cases", "buses"])
@pytest.mark.parametrize(
    ("text", "right_kw"),
    [
        ("{a};{b};{c};{d}\nx;2;800,5;1\nxx;3;1.500;\n;;;\n", [800.5, 1500]),
        ("sep=;\nA title\n\n{a};{b};{c};{d}\nx;2,0;800;1\n# a remark\nxx;3;1 500,25;\n", [800, 1500.25]),
        ('{a},{b},{c},{d},\nx,2,0.8,1,\n{a},{b},{c},{d},\nxx,3,"1,500",,\n', [0.8, 1500]),
        ("{a}|{b}|{c}|{d}\nx|2|0.8|1\nxx|3|1.500|", [0.8, 1.5]),
        ("{a};{b};{c};{d}\nx;2;800;1\nxx;3;1.500;\n", None),
        ("{a}\t{b}\t{c}\t{d}\n1.2\t2\t800\t1\nxx\t3\t1.500\t\n", None),  # a name proves nothing
    ],
)
def test_one_spreadsheet_is_read_one_way(tmp_path, read, text, right_kw):
    if right_kw:
        assert read(tmp_path, text) == pytest.approx(right_kw)
    else:
        with pytest.raises((InputError, FeederError), match=r"row 3: .*'1\.500' may hold a thousands separator"):
            read(tmp_path, text)


@pytest.mark.parametrize(("mended", "right_kwh"), [("1500", 1500), ("1.5000", 1.5)])
def test_the_remedies_for_a_doubtful_number_lead_to_it(tmp_path, mended, right_kwh):
    key = "microgrid.Farm.battery.energy_kwh"
    (tmp_path / "cases.csv").write_text(f"name;{key}\nsmall;800\nlarge;{mended}\n;\n")
    assert cases(tmp_path / "cases.csv") == [{"name": "small", key: 800}, {"name": "large", key: right_kwh}]


def test_a_workbook_keeps_its_numbers_and_the_users_spelling(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["About this study"])
    sheet = book.create_sheet("Cases")
    sheet.append(["NAME", "microgrid.Battery.Replaces load", "microgrid.Battery.control.options.Bus", "# why"])
    sheet.append([7, True, 1.125, "new"])
    book.save(tmp_path / "cases.xlsx")
    assert cases(tmp_path / "cases.xlsx") == [
        {"name": "7", "microgrid.Battery.replaces_load": True, "microgrid.Battery.control.options.Bus": 1.125}
    ]


def test_a_short_row_is_not_passed_over(tmp_path):
    with pytest.warns(UserWarning, match="row 2 has fewer cells"):
        assert of_sites(tmp_path, "{a},{b},{c},{d}\nx,2,5") == [5]


def test_a_row_of_totals_is_no_site_but_a_site_may_be_called_total(tmp_path):
    text = "{a},{b},{c},Remarks\nx,2,5,new\ny,3,6,\nTotal,"
    with pytest.warns(UserWarning, match="row 4 holds the totals"):
        assert of_sites(tmp_path, text + "5,11,") == [5, 6]
    assert of_sites(tmp_path, text + "9,7,") == [5, 6, 7]


def test_a_heading_in_capitals_finds_its_site(tmp_path):
    (tmp_path / "cases.csv").write_text("MICROGRID.FARM.BUS\n6")
    assert list_cases(["Farm"], {}, tmp_path / "cases.csv", {}, 1, 0).settings == [{"microgrid.Farm.bus": 6}]
