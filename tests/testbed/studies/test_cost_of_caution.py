"""What verdicts and studies say about caution and standing bounds. Each remedy that they name is followed."""

import re

import pandapower as pp
import pytest

import testbed
from testbed.report.verdict import closing_summary
from testbed.scenario.overrides import parse_setting
from tests.networks import Referee, empty_network, network
from tests.scenarios import scenario

TARIFF = {"buy_per_kwh": 0.3, "sell_per_kwh": 0.05}
PARKS = [
    {"bus": 18, "load_kw": 0, "pv_kw": [0, 500, 1400], "tariff": TARIFF},
    {"bus": 12, "load_kw": 0, "pv_kw": [1400, 1400, 300], "tariff": TARIFF},
]


def curtailed_kwh(result):
    return result.microgrids.curtailed_kw.sum()


def keys_named(text):
    line = next(line for line in text.splitlines() if "would win back most" in line)
    return dict(parse_setting(f"{key}={value}") for key, value in re.findall(r'(dms\.\w+) = "(\w+)"', line))


@pytest.mark.parametrize(
    ("dms", "feeder"),
    [
        ({}, {}),
        ({"policy": "static"}, {}),
        ({"policy": "forecast"}, {}),
        ({"policy": "active", "share": "equal"}, {}),
        ({"existing_violations": "hold"}, {"line": [{"index": 21, "rating_a": 1}]}),
    ],
)
def test_the_key_that_a_verdict_names_wins_back_most_of_what_was_not_needed(dms, feeder):
    study = scenario(*PARKS, dms=dms, load_scale=0.3, **feeder)
    result = testbed.run(study)
    text, needed_kwh = closing_summary(result), result.summary["needed_curtailed_kwh"]
    assert f"the feeder needed {needed_kwh:,.0f} kWh of it" in text
    better = testbed.run(study, keys_named(text))
    assert better.summary["new_violation_steps"] == 0
    assert curtailed_kwh(better) - needed_kwh < 0.5 * (curtailed_kwh(result) - needed_kwh)


def test_a_verdict_says_when_curtailment_is_not_the_feeders_and_when_some_was_lacking():
    capped = testbed.run(scenario(PARKS[0] | {"export_max_kw": 400}, load_scale=0.3))
    assert "None of the 1,100 kWh curtailed is down to the DMS's limits" in closing_summary(capped)
    assert "export_max_kw" in closing_summary(capped)
    unlimited = testbed.run(scenario(*PARKS, dms={"policy": "none"}, load_scale=0.3))
    least = testbed.run(scenario(*PARKS, dms={"policy": "active", "share": "max_total"}, load_scale=0.3))
    assert f"The feeder needed {curtailed_kwh(least):,.0f} kWh curtailed" in closing_summary(unlimited)
    assert "No other policy would win much back" in closing_summary(least)


def test_compare_finds_the_largest_flat_cap_and_draws_it_beside_the_policies():
    found = testbed.compare(scenario(*PARKS, load_scale=0.3))
    table, referee = found.table, Referee(network("ieee33"), [18, 12])

    def highest_pu(cap_kw):
        exports_kw = zip(*(park["pv_kw"] for park in PARKS), strict=True)
        return max(referee.extremes(0.3, [-min(kw, cap_kw) for kw in both])[1] for both in exports_kw)

    cap_kw = table.export_cap_kw["flat export cap"]
    assert highest_pu(cap_kw) <= 1.05 < highest_pu(1.1 * cap_kw)
    safe = ["active", "forecast", "joint", "flat export cap"]
    assert not table.new_violation_steps[safe].any()
    assert table.curtailed_kwh["active"] == pytest.approx(table.curtailed_kwh[safe].min())
    assert table.curtailed_kwh["active"] < table.curtailed_kwh[["joint", "flat export cap"]].min()
    title, figure = next(iter(found.draw().items()))
    labels = " = ".join(text.get_text() for text in figure.axes[0].texts).split(" = ")
    assert title == "Curtailment against violations" and sorted(labels) == sorted(table.index[1:])


def test_compare_says_why_a_flat_cap_leaves_violations():
    site = {"bus": 18, "pv_kw": [3000, 0, 0], "load_kw": [0, 0, 1000]}
    assert "which does not limit import: out of limits" in testbed.compare(scenario(site, load_scale=0.3)).answer[-1]


def overloaded_spur():
    """A 1,000 kVA transformer feeds a depot's bus, and a distant spur that is overloaded already."""
    net = empty_network()
    source, busbar, far = pp.create_bus(net, 20), pp.create_bus(net, 10), pp.create_bus(net, 10)
    pp.create_ext_grid(net, source)
    pp.create_transformer_from_parameters(net, source, busbar, 1, 20, 10, 0.5, 2, 0, 0)
    pp.create_line_from_parameters(net, busbar, far, 1, 0.1, 0.1, 0, 0.005)
    pp.create_load(net, far, 0.1)
    return net


def test_an_applicant_does_not_answer_for_a_standing_overload():
    study = scenario({"bus": 1, "load_kw": 500}, steps=1, source=overloaded_spur())
    found = testbed.connect(study, "MG1", jobs=1)
    firm = found.tables["firm_capacity"].loc["import"]
    assert firm.constraint.startswith("trafo") and firm.firm_kw == pytest.approx(893, abs=5)
    assert "on a firm connection" in found.answer[0] and found.table.new_violation_steps.sum() == 0
    assert list(found.tables["standing_bounds"].index) == ["line 0 (1-2)"]
    assert all("tolerate" in command for command in found.table.command)
    held = testbed.connect(study, "MG1", {"dms.existing_violations": "hold"}, jobs=1)
    assert held.tables["firm_capacity"].firm_kw["import"] < 1


def test_connect_keeps_the_scenarios_own_flexible_policy():
    study = scenario(*PARKS, dms={"policy": "active"}, load_scale=0.3)
    found = testbed.connect(study, "MG1", step_limit_pct=20, jobs=1)
    own_kwh = testbed.run(study).summary["microgrids"]["MG1"]["curtailed_kwh"]
    assert found.table.curtailed_kwh["flexible"] == pytest.approx(own_kwh)
    assert found.table.cut_pct.max() >= 80


def test_hosting_names_the_key_where_a_standing_bound_leaves_no_capacity():
    held, tolerant = (
        testbed.hosting(scenario(steps=1, dms=dms, source=overloaded_spur()), "load", buses=[1])
        for dms in ({}, {"existing_violations": "tolerate"})
    )
    assert held.table.firm_kw[1] == 0 and any('dms.existing_violations = "tolerate"' in line for line in held.answer)
    assert tolerant.table.firm_kw[1] == pytest.approx(894, abs=5)
