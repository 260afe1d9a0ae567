import numpy as np
import pandas as pd
import pytest
from pandapower.toolbox import nets_equal

import testbed
from dms import JointPolicy, Limits
from microgrids import Plan
from testbed.scenario import example_names
from tests.networks import Referee, network
from tests.scenarios import scenario


def by_site(result, column):
    return result.microgrids.pivot(columns="microgrid", values=column)[list(result.summary["microgrids"])]


@pytest.mark.parametrize("name", example_names())
def test_every_example_runs_without_a_failed_step(name):
    summary = testbed.run(name, {"time.days": 1, "central.model": "cone"}).summary
    assert (summary["failed_steps"], summary["violation_causes"].get("limits", 0)) == (0, 0)
    assert summary["loss_kwh"] > 0


@pytest.mark.parametrize("name", ["ieee33-week", "dc21-week"])
def test_only_joint_limits_keep_the_feeder_in_band(name):
    none, independent, joint = (testbed.run(name, {"dms.policy": p}).summary for p in ("none", "independent", "joint"))
    assert none["violation_steps"] > independent["violation_steps"] > joint["violation_steps"] == 0
    assert none["total_cost"] < joint["total_cost"]


def test_a_run_replays_under_runpp_and_its_limits_are_tight(small):
    result = testbed.run(small)
    referee = Referee(network("ieee33"), [18, 33])
    for step in range(6):
        solved = referee(0.4, by_site(result, "grid_kw").iloc[step])
        np.testing.assert_allclose(result.voltages.iloc[step], solved.res_bus.vm_pu, atol=1e-8)
        assert result.feeder.loss_kw.iloc[step] == pytest.approx(1000 * solved.res_line.pl_mw.sum())
    assert 0.95 <= referee.extremes(0.4, by_site(result, "p_max_kw").iloc[0])[0] < 0.9501
    assert 1.0499 < referee.extremes(0.4, by_site(result, "p_min_kw").iloc[0])[1] <= 1.05
    assert result.summary["microgrids"]["MG1"]["curtailed_kwh"] > 0
    balance_kw = result.feeder.import_kw - result.feeder.loss_kw - by_site(result, "grid_kw").sum(axis=1)
    np.testing.assert_allclose(balance_kw, 0.4 * 3715, atol=1e-4)


def test_both_engines_give_the_same_study(small):
    fast, slow = testbed.run(small), testbed.run(small, {"feeder.engine": "pandapower"})
    pd.testing.assert_frame_equal(fast.voltages, slow.voltages, atol=1e-7, rtol=0)
    assert (fast.summary["pandapower_steps"], slow.summary["pandapower_steps"]) == (0, 6)


def test_batching_changes_nothing(small):
    class StepByStep(JointPolicy):
        feedback = True

    batched, stepped = testbed.run(small), testbed.run(small, {"dms.policy": StepByStep()})
    pd.testing.assert_frame_equal(batched.microgrids, stepped.microgrids)


def test_a_failed_step_is_flagged_and_left_out_of_the_sums():
    result = testbed.run(scenario(load_scale=[1, 10, 1], v_min_pu=0.9))
    assert result.feeder.converged.tolist() == [True, False, True]
    assert result.summary["loss_kwh"] == pytest.approx(2 * 202.677, abs=1e-3)
    assert (result.summary["failed_steps"], result.summary["violation_steps"]) == (1, 0)
    assert result.summary["v_min_pu"] == pytest.approx(0.913090, abs=1e-6)
    assert "gave to pandapower: 1" in result.summary["notes"][0]


def test_each_violation_has_its_cause():
    study = scenario({"load_kw": [0, 900, 0]}, load_scale=[1, 0.4, 0.4])
    result = testbed.run(study)
    assert result.feeder.violation_cause.tolist() == ["feeder", "breach", None]
    exceeded_kwh = 900 - result.microgrids.p_max_kw.iloc[1]
    assert result.summary["microgrids"]["MG1"]["limit_exceeded_kwh"] == pytest.approx(exceeded_kwh)
    assert testbed.run(study, {"dms.policy": "none"}).feeder.violation_cause.tolist() == [
        "feeder",
        "limits",
        None,
    ]
    shedding = testbed.run(study, {"microgrid.MG1.on_shortfall": "shed"}).summary
    assert shedding["violation_causes"] == {"feeder": 1}
    assert shedding["microgrids"]["MG1"]["shed_kwh"] == pytest.approx(exceeded_kwh)


def test_a_site_can_replace_its_bus_load():
    site = {"load_kw": 90, "load_kvar": 40, "replaces_load": True}
    summary = testbed.run(scenario(site, steps=1)).summary
    assert (summary["loss_kwh"], summary["bare_loss_kwh"]) == pytest.approx((202.677, 202.677), abs=1e-3)


def test_joint_limits_allow_for_the_sites_reactive_load():
    result = testbed.run(scenario({"load_kw": 900, "load_kvar": 150, "on_shortfall": "shed"}, load_scale=0.4))
    assert 0.95 <= result.summary["v_min_pu"] < 0.9501


def test_connection_ratings_hold_under_every_policy():
    class Generous:
        def limits(self, outlook):
            return Limits(-np.inf, np.inf)

    for policy in ("none", "independent", "joint", Generous()):
        study = scenario({"pv_kw": 100, "export_max_kw": 30}, load_scale=0.4, dms={"policy": policy})
        assert testbed.run(study).microgrids.grid_kw.tolist() == [-30] * 3


def test_a_policy_sees_the_last_meter_reading_at_each_update():
    class Watcher:
        def __init__(self):
            self.seen = []

        def limits(self, outlook):
            self.seen.append((outlook.step, *outlook.metered_kw))
            return Limits(0.0, 100.0 + outlook.step)

    watcher = Watcher()
    result = testbed.run(
        scenario({"load_kw": [1, 2, 3, 4, 5]}, steps=5, dms={"policy": watcher, "update_minutes": 120})
    )
    assert watcher.seen == [(0, 0), (2, 2), (4, 4)]
    assert result.microgrids.p_max_kw.tolist() == [100, 100, 102, 102, 104]


def test_a_users_own_controller_goes_through_the_plant():
    class AlwaysCharge:
        def plan(self, horizon):
            return Plan(battery_kw=1e6)

    site = {"battery": {"energy_kwh": 10, "power_kw": 3}, "control": AlwaysCharge()}
    result = testbed.run(scenario(site, load_scale=0.4))
    assert result.microgrids.battery_kw.tolist() == [3, 2, 0]
    assert result.scenario["microgrid"][0]["control"] == "<AlwaysCharge in memory>"


def test_lookahead_lets_the_last_plan_see_past_the_end():
    site = {
        "battery": {"energy_kwh": 2, "power_kw": 1},
        "tariff": {"buy_per_kwh": {"daily": [0.1, 0.5] * 12}},
    }
    study = scenario(site, steps=1, load_scale=0.4)
    assert testbed.run(study).microgrids.battery_kw.tolist() == [-1]
    assert testbed.run(study, {"time.lookahead_hours": 1}).microgrids.battery_kw.tolist() == pytest.approx([0])


def test_a_network_in_memory_is_used_by_name_and_left_as_it_was():
    net = network("cigre_mv")
    study = testbed.Scenario(**scenario({"bus": "Bus 11", "load_kw": np.arange(3), "replaces_load": True}, source=net))
    result = testbed.run(study, {"feeder.load_scale": 0.5})
    assert result.summary["microgrids"]["MG1"]["bus"] == 11
    assert result.summary["loading_max_pct"] == pytest.approx(result.branches.loading_max_pct.max())
    assert nets_equal(net, network("cigre_mv"))


def test_unsupplied_buses_are_reported_and_a_site_there_is_an_error():
    net = network("ieee33")
    net.line.loc[18, "in_service"] = False
    summary = testbed.run(scenario(source=net)).summary
    assert (summary["unsupplied_buses"], summary["unsupplied_load_kw"]) == (
        [19, 20, 21, 22],
        pytest.approx(360),
    )
    with pytest.raises(testbed.InputError, match='microgrid "MG1": bus 20 of ieee33 is not supplied'):
        testbed.run(scenario({"bus": 20}, source=net))


@pytest.mark.parametrize(("day", "steps", "kwh"), [("2025-10-05", 92, 23), ("2026-04-05", 100, 25)])
def test_days_are_calendar_days_where_the_clocks_change(day, steps, kwh):
    time = {"start": day, "days": 1, "step_minutes": 15, "timezone": "Australia/Sydney"}
    result = testbed.run(scenario({"load_kw": 1, "pv_kw": {"daily": [0, 0, 0, 1], "scale": 1e-9}}, time=time))
    assert result.summary["steps"] == steps
    assert result.summary["microgrids"]["MG1"]["import_kwh"] == pytest.approx(kwh)
    assert result.microgrids.pv_kw.idxmax().hour == 18
