import math

import pytest

import testbed
from testbed.building.study import prepare
from tests.networks import Referee, network
from tests.scenarios import eight_sites, scenario

BATTERY = {"energy_kwh": 100, "power_kw": 30, "charge_power_kw": 18}
CAR = {"energy_kwh": 60, "power_kw": 11, "v2g_kw": 7, "arrival": "00:00", "departure": "02:00", "soc_arrival": 0.5}


@pytest.mark.parametrize(
    ("site", "installed_kw"),
    [
        ({}, (0, 0)),
        ({"load_kw": [5, 9, 2], "pv_kw": [0, 40, 10], "wind_kw": [3, 0, 0]}, (9, 43)),
        ({"load_kw": [5, -4, 2]}, (5, 4)),
        ({"battery": BATTERY, "ev": [CAR], "generator": {"power_kw": 100, "cost_per_kwh": 0.3}}, (29, 137)),
        ({"battery": BATTERY, "converter": {"linear": 0.05, "standby_kw": 1}}, (20, 30)),
        ({"external": {"port": 5000}}, (math.inf, math.inf)),
    ],
)
def test_installed_capacity_is_the_sum_of_the_equipment(site, installed_kw):
    (connection,) = prepare(testbed.load_scenario(scenario(site))).connections
    assert (connection.installed_import_kw, connection.installed_export_kw) == pytest.approx(installed_kw)


def test_sharing_by_impact_on_the_reference_week():
    result = testbed.run(eight_sites(), {"dms.share": "impact"})
    assert result.summary["violation_steps"] == 0
    assert result.summary["total_cost"] == pytest.approx(-15446, abs=5)  # from an independent prototype
    referee = Referee(network("ieee33"), [site["bus"] for site in result.summary["microgrids"].values()])
    own_kw = result.feeder.import_kw - result.feeder.loss_kw - result.microgrids.groupby("time").grid_kw.sum()
    for time in result.feeder.index[::67]:
        limits, load_scale = result.microgrids.loc[time], own_kw[time] / 3715
        assert 0 <= referee.extremes(load_scale, limits.p_max_kw)[0] - 0.95 < 5e-5
        assert 0 <= 1.05 - referee.extremes(load_scale, limits.p_min_kw)[1] < 5e-5
