import pytest

from testbed import load_scenario
from testbed.building.study import prepare
from testbed.cli.checking import describe
from tests.scenarios import scenario

ORDINARY = {
    "load_kw": 1250.5,
    "pv_kw": {"daily": [0, 3000]},
    "battery": {"energy_kwh": 800, "power_kw": 200},
    "tariff": {"buy_per_kwh": [0.0001, 0.3, 12], "sell_per_kwh": 0.02},
}


def study(site, **feeder):
    return prepare(load_scenario(scenario(ORDINARY | site, **feeder)))


@pytest.mark.parametrize(
    ("site", "feeder", "note"),
    [
        ({"load_kw": 60_000}, {}, 'Far larger than the feeder, whose load is 3,715 kW: "MG1" (60,200 kW)'),
        ({"pv_kw": {"daily": [30], "scale": 1000}}, {}, "Far larger"),
        ({"battery": {"energy_kwh": 800_000, "power_kw": 200}}, {}, "out of proportion"),
        ({"tariff": {"buy_per_kwh": 30, "sell_per_kwh": 0.08}}, {}, "375 times another"),
        ({"generator": {"power_kw": 5, "cost_per_kwh": 250}}, {}, "generator.cost_per_kwh"),
        ({"tariff": {"buy_per_kwh": {"periods": [{"value": 0.2}, {"value": 35, "hours": [1, 2]}]}}}, {}, "175 times"),
        ({"pv_kw": {"profile": "pv_a", "scale": 50}}, {}, 'Zero at every step of the study: microgrid "MG1": pv_kw'),
        ({}, {"load_scale": 80}, "load_scale reaches 80"),
    ],
)
def test_a_slip_is_noted(site, feeder, note):
    (found,) = study(site, **feeder).notes
    assert note in found


def test_check_shows_constants_and_sizes_and_doubts_nothing_ordinary():
    text = describe(study({}, load_scale=0.5))
    for line in ("load_scale: constant 0.5", "load_kw: constant 1,250.5 kW", "battery: 800 kWh, 200 kW, 4 h"):
        assert line in text
    assert "note:" not in text


def test_check_tells_once_of_many_sites_that_are_alike():
    place = {"share": 1, "pv_kw": {"daily": [3, 5]}, "battery": {"energy_kwh": 10, "power_kw": 5}}
    text = describe(prepare(load_scenario(scenario() | {"sites": {"place": [place]}})))
    assert text.count("battery: 10 kWh") == text.count("a daily pattern") == 1
    assert text.count("(and 31 more sites like it)") == 2
