import math

import numpy as np
import pytest

import testbed
from testbed.building.study import prepare
from tests.networks import Referee, network
from tests.scenarios import eight_sites, scenario

BATTERY = {"energy_kwh": 100, "power_kw": 30, "charge_power_kw": 18}
CAR = {"energy_kwh": 60, "power_kw": 11, "v2g_kw": 7, "arrival": "00:00", "departure": "02:00", "soc_arrival": 0.5}


def installed_kw(study):
    return np.array([(site.installed_import_kw, site.installed_export_kw) for site in prepare(study).connections])


def test_installed_capacity_is_the_sum_of_the_equipment():
    sites, expected_kw = zip(
        ({}, (0, 0)),
        ({"load_kw": [5, 9, 2], "pv_kw": [0, 40, 10], "wind_kw": [3, 0, 0]}, (9, 43)),
        ({"load_kw": [5, -4, 2]}, (5, 4)),
        ({"battery": BATTERY, "ev": [CAR], "generator": {"power_kw": 100, "cost_per_kwh": 0.3}}, (29, 137)),
        ({"battery": BATTERY, "converter": {"linear": 0.05, "standby_kw": 1}}, (20, 30)),
        ({"external": {"port": 5000}}, (math.inf, math.inf)),
        strict=True,
    )
    assert installed_kw(testbed.load_scenario(scenario(*sites))) == pytest.approx(np.array(expected_kw))


def test_sites_that_are_paid_to_import_and_then_to_export_reach_what_is_installed_and_no_more():
    paid = {"load_kw": [6, 0, 0], "tariff": {"buy_per_kwh": [-1, 1, 0]}}
    stores = {"battery": {**BATTERY, "charge_efficiency": 0.9}, "converter": {"linear": 0.05, "standby_kw": 1}}
    drives = {"ev": [{**CAR, "efficiency": 0.9, "soc_departure": 0.5}], "pv_kw": 4}
    study = testbed.load_scenario(scenario(paid | stores, paid | drives, dms={"policy": "none"}))
    import_kw, export_kw = installed_kw(study).T
    grid_kw = testbed.run(study).microgrids.groupby("microgrid").grid_kw
    assert grid_kw.max().to_numpy() == pytest.approx(import_kw, abs=1e-4)
    assert (-grid_kw.min()).between(0.9 * export_kw, export_kw + 1e-4).all()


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
