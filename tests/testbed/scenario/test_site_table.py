import pandas as pd
import pytest

from testbed import InputError, load_scenario
from tests.scenarios import scenario

DEFAULTS = {"pv_kw": {"profile": "pv_a", "scale": 5}, "battery": {"energy_kwh": 10, "power_kw": 5}}


def sites_of(table, overrides=None):
    return load_scenario(
        {**scenario({"pv_kw": {"daily": [1]}}), "sites": {"table": table, "defaults": DEFAULTS}}, overrides
    ).microgrid


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        (
            "name,bus,pv_kw.scale,battery.power_kw,replaces_load,# why\n007,18.0,7.5,,TRUE,new\n\nMüller,25,,2,,\n",
            "utf-8-sig",
        ),
        (
            "Name; Bus; PV_kW.scale; battery.power_kw; replaces load;\r\n007;18;7,5;;true;\r\nMüller;25;;2;;\r\n",
            "cp1252",
        ),
        (
            "name\tbus\tpv_kw.scale\tbattery.power_kw\treplaces_load\n007\t18\t7.5\t\ttrue\nMüller\t25\t\t2\t\n",
            "utf-16",
        ),
    ],
)
@pytest.mark.filterwarnings("ignore:sites.csv was read as")
def test_rows_override_the_defaults(tmp_path, text, encoding):
    (tmp_path / "sites.csv").write_bytes(text.encode(encoding))
    own, first, second = sites_of(tmp_path / "sites.csv", {"microgrid.Müller.bus": 24})
    assert (own.pv_kw.daily, own.pv_kw.scale, own.battery.power_kw) == ([1], 1, 5)
    assert (first.name, first.pv_kw.profile, first.pv_kw.scale, first.replaces_load) == ("007", "pv_a", 7.5, True)
    assert (second.bus, second.pv_kw.scale, second.battery.energy_kwh, second.battery.power_kw) == (24, 5, 10, 2)


def test_a_data_frame_is_a_table():
    table = pd.DataFrame({"name": ["a", "b"], "bus": [2, 3], "battery.power_kw": [None, 1.0]})
    assert [site.battery.power_kw for site in sites_of(table, {"sites.defaults.battery.power_kw": 4})] == [4, 4, 1]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("name,bus,load_kw\na,2,1,5\n", "row 2: it has more values than the header"),
        ("name;bus;load_kw\na;2;1.500\n", "thousands separator"),
        ("name,bus\n", "has no rows"),
        ("site,bus\na,2\n", "with name and bus"),
        ("name,bus,lod_kw\na,2,1\n", 'microgrid "a": lod_kw: is not a known key; did you mean "load_kw"'),
    ],
)
def test_faults_in_the_table(tmp_path, text, message):
    (tmp_path / "sites.csv").write_text(text)
    with pytest.raises(InputError, match=message):
        sites_of(tmp_path / "sites.csv")
