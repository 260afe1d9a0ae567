import numpy as np
import pytest

import testbed
from dms import RequestedPolicy
from tests.networks import Referee, network
from tests.scenarios import eight_sites, scenario

BUSES = [10, 14, 18, 22, 25, 28, 30, 33]
GREEDY = {"pv_kw": 5000, "tariff": {"buy_per_kwh": 0.1}}


def test_requested_limits_come_within_one_percent_of_the_central_optimum():
    summary = testbed.run(eight_sites(), {"dms.share": "requested"}).summary
    assert summary["violation_steps"] == 0
    assert -15979 < summary["total_cost"] < 0.99 * -15979


def test_the_guarantee_holds_after_every_round():
    issued = []

    class Recorded(RequestedPolicy):
        def limits(self, outlook):
            issued.append((outlook, super().limits(outlook)))
            return issued[-1][1]

    testbed.run(eight_sites("2016-06-09T09:00", 0.25), {"dms.policy": Recorded(rounds=3)})
    assert [outlook.round for outlook, _ in issued[:4]] == [0, 1, 2, 0]
    referee = Referee(network("ieee33"), BUSES)
    for outlook, limits in issued[:9]:
        assert np.ptp(limits.p_min_kw[0, :3]) > 10  # not the equal shares
        for step in (0, -1):
            load_scale = outlook.demand.load_scale[step]
            assert referee.extremes(load_scale, limits.p_max_kw[step])[0] >= 0.95
            assert 1.0499 < referee.extremes(load_scale, limits.p_min_kw[step])[1] <= 1.05


def test_headroom_goes_to_the_site_that_asks_for_it():
    study = scenario(GREEDY, {"bus": 17}, load_scale=0.4, dms={"share": "requested"})
    alone = testbed.run(scenario(GREEDY, load_scale=0.4)).microgrids.p_min_kw.iloc[0]
    first, second = (testbed.run(study).microgrids.iloc[n] for n in (0, 1))
    assert (first.p_min_kw, second.p_min_kw) == pytest.approx((alone, 0), abs=0.5)
    assert first.p_max_kw == pytest.approx(second.p_max_kw)


@pytest.mark.parametrize("share", ["equal", "requested"])
def test_a_band_covers_forecast_error_and_without_it_the_error_is_blamed(share):
    wrong = {"dms.load_error": 0.1, "dms.share": share}
    exposed = testbed.run(eight_sites("2016-06-09", 2), wrong).summary
    assert exposed["violation_causes"] == {"forecast": exposed["violation_steps"]}
    assert exposed["violation_steps"] > 0
    assert testbed.run(eight_sites("2016-06-09", 2), {**wrong, "dms.load_band": 0.1}).summary["violation_steps"] == 0


@pytest.mark.parametrize("forecast", [0.36, 0.4 / 0.9])
def test_the_band_is_tight_at_its_ends(forecast):
    site = GREEDY if forecast > 0.4 else {"load_kw": 5000, "on_shortfall": "shed"}
    summary = testbed.run(scenario(site, load_scale=0.4, dms={"load_forecast": forecast, "load_band": 0.1})).summary
    assert 0 <= min(1.05 - summary["v_max_pu"], summary["v_min_pu"] - 0.95) < 1e-4


def test_firm_capacity_is_served_first_or_said_to_be_too_much():
    study = scenario({"firm_import_kw": 150}, {"bus": 17}, load_scale=[0.2, 0.4, 0.5])
    result = testbed.run(study)
    firm, other = (result.microgrids.p_max_kw.to_numpy()[n::2] for n in (0, 1))
    assert firm[:2] - other[:2] == pytest.approx([150, 150])
    assert (firm[2] < 150, other[2]) == (True, 0)
    assert result.summary["microgrids"]["MG1"]["firm_short_steps"] == 1
    assert 'cannot carry the firm or fallback capacity of "MG1" in 1 of' in result.summary["notes"][0]


def test_static_limits_are_the_largest_that_are_safe_all_study_long():
    load_scale = np.random.default_rng(0).uniform(0.1, 0.5, 30)
    study = scenario({}, {"bus": 33}, {"bus": 1}, steps=30, load_scale=load_scale)
    static, dynamic = (testbed.run(study, {"dms.policy": policy}).microgrids for policy in ("static", "joint"))
    for name in ("MG1", "MG2"):
        fixed, moving = static[static.microgrid == name], dynamic[dynamic.microgrid == name]
        assert fixed.p_max_kw.to_numpy() == pytest.approx(moving.p_max_kw.min(), rel=1e-4)
        assert fixed.p_min_kw.to_numpy() == pytest.approx(moving.p_min_kw.max(), rel=1e-4)


def test_a_site_that_ignores_its_limits_is_blamed():
    result = testbed.run(scenario({"pv_kw": [0, 1500, 100], "ignores_limits": True}, load_scale=0.4))
    assert result.feeder.violation_cause.tolist() == [None, "breach", None]
    site = result.summary["microgrids"]["MG1"]
    assert (site["curtailed_kwh"], site["limit_exceeded_kwh"]) == (
        0,
        pytest.approx(1500 + result.microgrids.p_min_kw.iloc[1]),
    )


@pytest.mark.parametrize("dms", [{}, {"share": "requested"}, {"policy": "static"}])
def test_a_lost_link_falls_back_without_warning_and_stays_safe(dms):
    lost = {**GREEDY, "link_lost": [{"hours": [1, 3]}], "fallback_export_kw": 50}
    result = testbed.run(scenario(lost, {**GREEDY, "bus": 17}, steps=4, load_scale=0.4, dms=dms))
    steps = result.microgrids[result.microgrids.microgrid == "MG1"]
    assert (steps.p_min_binding == "fallback").tolist() == [False, True, True, False]
    assert result.summary["microgrids"]["MG1"]["fallback_steps"] == 2
    assert (steps.grid_kw == -50).tolist() == [False, True, True, False]
    assert result.summary["violation_steps"] == 0


def test_a_site_cannot_prepare_for_a_loss_of_link():
    site = {
        "load_kw": 5,
        "battery": {"energy_kwh": 5, "power_kw": 5, "soc_initial": 0},
        "tariff": {"buy_per_kwh": [2, 1]},
    }
    result = testbed.run(scenario({**site, "link_lost": [{"hours": [1, 2]}]}, steps=2, load_scale=0.4))
    assert result.microgrids.limit_exceeded_kw.tolist() == [0, 5]


def test_jains_index_by_arithmetic():
    sites = ({"pv_kw": 100, "export_max_kw": kw, "bus": 2} for kw in (100, 50))
    summary = testbed.run(scenario(*sites, {}, load_scale=0.4)).summary
    assert [site["curtailed_share"] for site in summary["microgrids"].values()] == [0, 0.5, None]
    assert summary["jain_index"] == pytest.approx(1.5**2 / (2 * 1.25))


def test_limits_export_as_csip_aus_controls():
    result = testbed.run(scenario({}, {"bus": 1, "export_max_kw": 1.5}, load_scale=[0.4, 0.4, 0.2]))
    limits, first = result.limits, result.microgrids.iloc[0]
    assert limits.duration.tolist() == [7200, 3600, 10800]
    assert limits.start.dt.hour.tolist() == [0, 2, 0]
    assert limits.iloc[0, 2:].tolist() == [int(1000 * first.p_max_kw), int(-1000 * first.p_min_kw)]
    assert (limits.opModImpLimW.isna().tolist(), limits.opModExpLimW["MG2"]) == ([False, False, True], 1500)
