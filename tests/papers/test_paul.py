"""The findings of Paul et al. (2018), on the stand-in PV of the paul-* examples."""

import numpy as np
import pytest

import testbed
from tests.networks import Referee, network

RULE = {"dms.policy": "independent", "dms.buses": "weak_strong"}


def net_cost(result):
    return sum(site["cost"] - site["stored_value"] for site in result.summary["microgrids"].values())


def test_the_proof_of_concept_flattens_the_exchange_with_the_whole_battery():
    day = testbed.run("paul-concept").microgrids
    assert (day.soc.min(), day.soc.max()) == pytest.approx((0.2, 1))
    assert np.ptp(day.grid_kw[:10]) < 0.01
    assert np.ptp(day.grid_kw[-10:]) < 0.01
    grid_mw = day.grid_kw / 1000
    np.testing.assert_allclose(day.cost, 0.5 * (0.1 * grid_mw**2 + 12.6 * grid_mw + 8))  # Table II


def test_a_shorter_horizon_is_cheaper_only_by_ending_emptier():
    controls = [{"kind": "qp", "horizon_hours": samples / 2} for samples in (48, 24, 12, 5)]
    runs = [testbed.run("paul-concept", {"microgrid.MG1.control": control}) for control in controls]
    costs = [run.summary["total_cost"] for run in runs]
    assert max(np.diff(costs)) < 1e-6
    assert costs[0] - costs[-1] > 1
    assert max(np.diff([run.microgrids.soc.iloc[-1] for run in runs])) < 1e-6
    assert np.ptp([net_cost(run) for run in runs]) < 0.1


def test_receding_keeps_a_reserve_and_is_cheaper_only_with_the_papers_surcharge():
    fixed, receding = (
        testbed.run("paul-concept", {"time.days": 3, "microgrid.MG1.control.horizon": horizon}).microgrids
        for horizon in ("fixed", "receding")
    )
    assert fixed.soc.iloc[47] == pytest.approx(0.2)
    assert receding.soc.iloc[47] == pytest.approx(0.6, abs=0.05)  # Fig. 11: "about 0.6"
    assert fixed.cost.sum() < receding.cost.sum() < fixed.cost.resample("D").sum() @ [1, 1.1, 1.1]


def test_case_1_local_dispatch_equals_the_central_optimum():
    local, central = (
        testbed.run("paul-case1", {"dms.policy": policy, "time.lookahead_hours": 0}).summary["total_cost"]
        for policy in ("independent", "central")
    )
    assert local == pytest.approx(central, abs=0.01)


@pytest.mark.parametrize("horizon", ["fixed", "receding"])
@pytest.mark.parametrize("name", ["paul-case2", "paul-case3"])
def test_cases_2_and_3_lower_losses_and_raise_voltages(name, horizon):
    result = testbed.run(name, {"microgrid.*.control.horizon": horizon})
    assert result.summary["bare_loss_kwh"] == pytest.approx(72 * 202.677, rel=1e-5)  # Baran and Wu
    assert result.summary["loss_kwh"] < 0.99 * result.summary["bare_loss_kwh"]
    assert result.summary["violation_steps"] == 0
    buses = result.buses.loc[[2, 22, 25, 18]]
    assert (buses.v_mean_pu > buses.bare_v_mean_pu).all()


def test_the_rule_allows_far_more_than_table_6():
    first = testbed.run("paul-case2", {"time.days": 1}).microgrids.iloc[0]
    assert (first.p_max_binding, first.p_min_binding) == ("bus 18 v_min", "bus 2 v_max")
    # 0.913090 pu at a load of 420 kW, and -0.004177 pu per MW, by central differences on the standard feeder
    assert first.p_max_kw == pytest.approx(420 + 1000 * 0.01309 / 0.004177, rel=0.2)
    assert first.p_min_kw < -100_000


def test_case_4_breaks_the_band_only_when_moved_to_the_weak_bus():
    published = testbed.run("paul-case4").summary
    assert published["microgrids"]["MG1"]["peak_import_kw"] > 713  # Table VI
    assert published["violation_steps"] == 0
    alone = {"microgrid": testbed.load_scenario("paul-weak-end").microgrid[:1]}
    assert testbed.run("paul-weak-end", alone | {"dms.policy": "none"}).summary["v_min_pu"] < 0.9
    assert testbed.run("paul-weak-end", alone).summary["violation_steps"] == 0


def test_battery_cost_changes_the_dispatch_only_as_wear():
    signed = {"microgrid.MG1.battery.quadratic_per_kw2h": 1e-8, "microgrid.MG1.battery.fixed_per_h": 2}
    free_kw, signed_kw, worn_kw = (
        testbed.run("paul-case1", keys).microgrids.battery_kw
        for keys in ({}, signed, signed | {"microgrid.MG1.battery.wear_per_kwh": 0.0032})
    )
    assert (signed_kw - free_kw).abs().mean() < 2.5  # 1% of the battery's power
    assert worn_kw.abs().sum() < 0.5 * free_kw.abs().sum()


@pytest.mark.parametrize("buses", ["weak_strong", "all"])
def test_the_rule_fails_for_two_sites_at_the_weak_end(buses):
    summary = testbed.run("paul-weak-end", RULE | {"dms.buses": buses}).summary
    assert summary["v_min_pu"] < 0.88
    assert summary["violation_causes"] == {"limits": summary["violation_steps"]}


def test_joint_limits_hold_there_and_runpp_agrees():
    result = testbed.run("paul-weak-end")
    assert result.summary["violation_steps"] == 0
    grid_kw = result.microgrids.grid_kw[result.feeder.v_min_pu.idxmin()].to_numpy()
    solved = Referee(network("ieee33"), [18, 17])(1.0, grid_kw - [90, 60])  # less the loads that the sites replace
    assert 0.9 <= solved.res_bus.vm_pu.min() < 0.9001
