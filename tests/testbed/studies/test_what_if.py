"""Variants of the network, and load that is cut off."""

import dataclasses

import numpy as np
import pandapower as pp
import pytest

import testbed
from testbed.report import one_line
from testbed.report.verdict import closing_summary, verdict
from tests.networks import Referee, loss_kw, network
from tests.scenarios import scenario

OUT = [{"buses": [2, 3], "in_service": False}]  # cuts off 3,255 kW, by the published table of loads
SITE = {"bus": 22, "load_kw": 10, "tariff": {"buy_per_kwh": 0.1}}


@pytest.fixture(scope="module")
def blackout():
    return testbed.run(scenario(line=OUT, load_scale=[1, 0.5, 0.1]))


def test_load_that_is_cut_off_leads_the_verdict_and_is_drawn(blackout):
    found = verdict(blackout)
    assert blackout.summary["unsupplied_kwh"] == pytest.approx(1.6 * 3255)
    assert found.headline.startswith("3,255 kW of nominal load is cut off, at 27 buses: 5,208 kWh")
    assert not found.within_limits
    assert "within" not in closing_summary(blackout)
    crosses = next(line for line in one_line(blackout).axes[0].lines if line.get_label() == "cut off")
    assert len(np.unique(crosses.get_xydata(), axis=0)) == 27


def test_the_energy_cut_off_follows_each_loads_profile():
    net = network("ieee33")
    pp.create_motor(net, 20, 0.09, 0.9, efficiency_percent=90, loading_percent=50)  # draws 50 kW
    pp.create_asymmetric_load(net, 20, 0.01, 0.02, scaling=2.0)
    pp.create_load(net, 21, -0.5)
    pp.create_load(net, 21, 0.5, in_service=False)
    pp.create_sgen(net, 22, 1.0)
    time = {"start": "2024-01-01", "steps": 2, "step_minutes": 30, "lookahead_hours": 0.5}
    profile = [{"index": 22, "p_kw": [200, -40, 999]}]  # in place of 90 kW, of the lateral's 360
    line = [{"buses": [2, 19], "in_service": False}]
    summary = testbed.run(scenario(time=time, source=net, line=line, profile=profile, load_scale=0.5)).summary
    assert summary["unsupplied_load_kw"] == pytest.approx(360 + 50 + 60)
    assert summary["unsupplied_kwh"] == pytest.approx(0.5 * 0.5 * (2 * (270 + 50 + 60) + 200))


def test_a_spare_bus_is_no_blackout():
    net = network("ieee33")
    pp.create_bus(net, 12.66)
    result = testbed.run(scenario(source=net, load_scale=0.3))
    assert verdict(result).within_limits
    assert result.summary["unsupplied_kwh"] == 0


def test_a_blackout_saved_by_an_earlier_release_is_still_one(blackout, tmp_path):
    summary = {key: value for key, value in blackout.summary.items() if key not in ("unsupplied_kwh", "loss_cost")}
    old = dataclasses.replace(blackout, summary=summary)
    assert verdict(old).headline.startswith("3,255 kW of nominal load is cut off, at 27 buses. ")
    findings = testbed.compare({"old": old, "whole": testbed.run(scenario(load_scale=0.3))})
    assert findings.table.unsupplied_kwh.tolist() == pytest.approx([np.nan, 0], nan_ok=True)
    assert '"whole" loses least' in findings.answer[0]


def test_a_blackout_is_never_the_best_of_a_study():
    study = scenario(SITE, load_scale=0.3, loss_price_per_kwh=0.1)
    lines = [OUT, [], [{"parallel": 2}]]
    compared = testbed.compare(study, {name: {"feeder.line": line} for name, line in zip("abc", lines, strict=True)})
    assert compared.table.overall_cost.idxmin() == "a"
    assert compared.tables["changes"]["rank"].fillna(0).tolist() == [0, 2, 1]
    of_a = compared.answer[compared.lead_lines]
    assert of_a.startswith("a: 3,255 kW") and "within limits" not in of_a

    swept = testbed.sweep(study, cases=[{"feeder.line": line} for line in lines], jobs=1)
    assert swept.table.unsupplied_kwh.tolist() == pytest.approx([0.9 * 3255, 0, 0])
    for words in ("cut off in 1 of", "at every step in 2 of", "case 3 costs least"):
        assert words in " ".join(swept.answer)

    hosted = testbed.hosting(scenario(line=OUT), buses=[22], profile=1.0)
    assert hosted.answer[0].startswith("3,255 kW of nominal load is cut off")


def test_losses_are_priced_step_by_step_without_the_unsolved():
    study = {"currency": "EUR", **scenario(load_scale=[1, 10, 1], loss_price_per_kwh=[0.1, 5, 0.3])}
    result = testbed.run(study)
    assert result.summary["loss_cost"] == pytest.approx(0.4 * 202.677, rel=1e-5)  # Baran and Wu's losses
    assert "81.07 EUR" in closing_summary(result)


def test_an_option_wins_only_if_it_saves_more_than_it_costs():
    net = network("ieee33")
    before_kw = loss_kw(Referee(net)(0.4))
    net.line["parallel"] = 2
    saved = 0.1 * (before_kw - loss_kw(Referee(net)(0.4)))  # an hour
    variants = {"today": {}} | {
        name: {"feeder.line": [{"parallel": 2}], "feeder.cost_per_year": share * saved * 8760}
        for name, share in (("dear", 1.5), ("cheap", 0.5))
    }
    findings = testbed.compare(scenario(load_scale=0.4, loss_price_per_kwh=0.1), variants)
    changes = findings.tables["changes"]
    assert changes.overall_cost_change.tolist() == pytest.approx([0, 1.5 * saved, -1.5 * saved])
    assert changes["rank"].tolist() == [2, 3, 1]
    assert '"cheap" costs least overall' in findings.answer[0]
    assert "decide on a whole year" in findings.answer[1]


def test_variants_that_price_different_things_are_not_ranked():
    findings = testbed.compare(scenario(load_scale=0.4), {"a": {}, "b": {"feeder.loss_price_per_kwh": 0.1}})
    assert findings.tables["changes"]["rank"].isna().all()
    assert "not like for like" in findings.answer[0]
