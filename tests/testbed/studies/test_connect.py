import shlex

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

import testbed
from testbed.cli import main
from testbed.scenario.overrides import as_arguments, parse_setting
from testbed.studies.connect import at_the_site
from tests.networks import Referee
from tests.scenarios import scenario
from tests.streets import catalogue, street

THIN, THICK = "48-AL1/8-ST1A 20.0", "243-AL1/39-ST1A 20.0"
SITE = "Sun's park"
SUN = np.array([0, 0.5, 1.0, 0.9, 0.4, 0])
REQUEST = f"""
currency = "EUR"
time = {{ start = 2024-06-30T21:00:00, steps = 6, step_minutes = 60 }}

[feeder]
source = "rural.json"
line = [{{ index = 0, rating_a = 500 }}]

[[microgrid]]
name = "{SITE}"
bus = 4
pv_kw = {(4000 * SUN).tolist()}
tariff = {{ buy_per_kwh = 0.1 }}

[[microgrid]]
name = "Neighbour"
bus = 2
pv_kw = {(1000 * SUN).tolist()}
export_max_kw = 1000
"""


def rural():
    """A tapped transformer, a thick line, and then two thin ones."""
    net = pp.create_empty_network()
    pp.create_buses(net, 5, [110, 20, 20, 20, 20], name=["Grid", "Busbar", "Village", "Farm", "End"])
    pp.create_ext_grid(net, 0, 1.02)
    pp.create_transformer(net, 0, 1, "25 MVA 110/20 kV")
    net.trafo["tap_step_percent"] = 0.4
    for start, km, std_type in ((1, 2.0, THICK), (2, 5.8, THIN), (3, 1.2, THIN)):
        pp.create_line(net, start, start + 1, km, std_type)
    pp.create_load(net, 3, 0.3, 0.05)
    return net


def followed(command, more=()):
    """The run that a command asks for."""
    _, verb, file, flag, *settings = shlex.split(command)
    assert (verb, flag) == ("run", "--set")
    return testbed.run(file, dict([*map(parse_setting, settings), *more]))


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    folder = tmp_path_factory.mktemp("a request")
    pp.to_json(rural(), folder / "rural.json")
    (folder / "request.toml").write_text(REQUEST)
    arguments = ["--site", SITE, "--step-limit-pct", "5", "--jobs", "1", "--set", "feeder.load_scale=0.5"]
    assert main(["connect", str(folder / "request.toml"), *arguments, "--out", str(folder / "out")]) == 0
    return folder / "out"


@pytest.fixture(scope="module")
def options(saved):
    return pd.read_csv(saved / "options.csv", index_col="option")


def test_each_options_command_reproduces_its_row(options):
    assert list(options.index) == ["firm", "flexible", "power factor", "volt-var", "tap", "reconductoring", "battery"]
    assert list(options.columns[:2]) == ["curtailed_kwh", "binding"]
    for _, row in options.iterrows():
        result = followed(row.command)
        assert result.summary["microgrids"][SITE]["curtailed_kwh"] == pytest.approx(row.curtailed_kwh, abs=1e-6)
        assert result.summary["loss_kwh"] == pytest.approx(row.loss_kwh)
        assert result.scenario["feeder"]["line"][0]["rating_a"] == 500


def test_a_chosen_conductor_and_remedies_together_reproduce_their_rows(saved):
    """With this much sun, for longer than a battery is sized for, no remedy wins back everything alone."""
    sunnier = {f"microgrid.{SITE}.pv_kw": (12_000 * SUN).tolist(), "time.step_minutes": 360}
    middling, request = "94-AL1/15-ST1A 20.0", saved.parent / "request.toml"
    table = testbed.connect(request, SITE, sunnier, step_limit_pct=30, cut=1, conductor=middling, jobs=1).table
    assert middling in table.command["reconductoring"]
    assert table.cut_pct.idxmax() == "combined"
    for _, row in table.loc[["reconductoring", "combined"]].iterrows():
        assert followed(row.command).sites.curtailed_kwh[SITE] == pytest.approx(row.curtailed_kwh, abs=1e-6)


def test_the_remedies_are_the_least_that_win_back_the_share(options):
    allowed_kwh = 0.2 * options.curtailed_kwh["flexible"]
    assert (options.curtailed_kwh[["power factor", "tap", "reconductoring", "battery"]] <= allowed_kwh).all()
    chosen = {key: value for command in options.command for key, value in map(parse_setting, shlex.split(command)[4:])}
    (tap,), (own, lines) = chosen["feeder.trafo"], chosen["feeder.line"]
    assert lines == {"index": [1], "std_type": THICK}
    for smaller in [
        ("feeder.trafo", [tap | {"tap_pos": tap["tap_pos"] - 1}]),
        ("feeder.line", [own, lines | {"index": [2]}]),
    ]:
        summary = followed(options.command["flexible"], [smaller]).summary
        assert summary["microgrids"][SITE]["curtailed_kwh"] > allowed_kwh


def test_the_terms_agree_with_runpp_and_arithmetic(saved, options):
    referee, firm = Referee(rural(), [4, 2]), pd.read_csv(saved / "firm_capacity.csv", index_col=0).loc["export"]
    assert referee(0.5, [-firm.firm_kw, -1000]).res_bus.vm_pu[4] == pytest.approx(1.05, abs=1e-4)
    assert firm.constraint == options.binding["firm"] == options.binding["flexible"] == "bus 4 v_max"

    curtailed_kw = np.maximum(4000 * SUN - firm.firm_kw, 0)  # the load is constant, so the limits are too
    assert options.curtailed_kwh["flexible"] == pytest.approx(curtailed_kw.sum(), rel=1e-3)
    assert options.lost_income["flexible"] == pytest.approx(0.1 * curtailed_kw.sum(), rel=1e-3)
    assert options.binding_hours["flexible"] == np.count_nonzero(curtailed_kw)
    by_month, by_hour = (pd.read_csv(saved / f"by_{name}.csv", index_col=0) for name in ("month", "hour"))
    assert by_month.lost_income.to_dict() == pytest.approx(
        {"2024-06": 0.1 * curtailed_kw[:3].sum(), "2024-07": 0.1 * curtailed_kw[3:].sum()}, rel=1e-3
    )
    assert by_hour.curtailed_kwh[23] == pytest.approx(curtailed_kw[2], rel=1e-3)

    on, off = (referee(0.5, [-kw, -900]).res_bus.vm_pu[4] for kw in (firm.firm_kw, 0))
    assert options.voltage_step_pct["flexible"] == pytest.approx(100 * (on - off), rel=1e-3)
    assert "high voltage at bus &#34;End&#34; (no. 4)" in (saved / "report.html").read_text(encoding="utf-8")


def shop_street():
    net = pp.create_empty_network()
    pp.create_buses(net, 3, [20, 0.4, 0.4])
    pp.create_ext_grid(net, 0)
    pp.create_transformer(net, 0, 1, "0.25 MVA 20/0.4 kV")
    pp.create_line(net, 1, 2, 0.02, "NAYY 4x150 SE")
    return net


def test_a_load_that_overloads_a_line_and_a_transformer_needs_both_replaced(monkeypatch):
    monkeypatch.setattr(at_the_site, "batteries", lambda request: [])  # to save time
    depot = {"bus": 2, "load_kw": [20, 300, 20]}
    findings = testbed.connect(scenario(depot, source=shop_street()), "MG1", jobs=1)
    options = findings.table
    assert "cannot connect" in findings.answer[0]
    assert options.binding["flexible"] == "line 0 (1-2)"
    assert options.short_kwh["flexible"] == pytest.approx(300 - 3**0.5 * 400 * 0.27, rel=0.03)
    assert options.index[options.acceptable].tolist() == ["lines and transformer"]
    assert "from 250 to 400 kVA" in options.change["lines and transformer"]


def test_a_site_that_fails_only_the_voltage_step_is_given_a_cap():
    site = {"pv_kw": [0, 900, 600]}
    findings = testbed.connect(scenario(site, load_scale=0.5), "MG1", jobs=1)
    options = findings.table
    assert "cannot connect" in findings.answer[0]
    assert options.curtailed_kwh["flexible"] == 0
    assert 2.9 < options.voltage_step_pct["export cap"] <= 3 < options.voltage_step_pct["power factor"]
    assert options.index[options.acceptable].tolist() == ["export cap", "power factor and export cap"]
    both = options.loc["power factor and export cap"]
    assert 2.9 < both.voltage_step_pct <= 3 and both.curtailed_kwh < 0.6 * options.curtailed_kwh["export cap"]


@pytest.mark.parametrize(("start", "sun"), [(0.0, [0, 2000, 2000]), (1.0, [0, 2000, 0])])
def test_a_park_neither_gains_nor_loses_by_what_its_battery_holds_at_the_end(start, sun):
    """With no losses and one selling price, what is lost is what is curtailed."""
    battery = {"energy_kwh": 300, "power_kw": 300, "soc_initial": start}
    tariff = {"buy_per_kwh": 0.3, "sell_per_kwh": 0.07}
    site = {"load_kw": 0, "pv_kw": sun, "battery": battery, "tariff": tariff}
    found = testbed.connect(scenario(site, load_scale=0.5), "MG1", step_limit_pct=20, jobs=1)
    options, (told,) = found.table, [line for line in found.answer if line.startswith("Battery:")]
    assert ("still in the battery at the end" in told) == (start == 0)
    assert options.lost_income.to_numpy() == pytest.approx(0.07 * options.curtailed_kwh.to_numpy(), abs=1e-3)


def test_the_verdict_fits_a_feeder_with_no_room_and_a_site_that_can_only_be_firm():
    above_band = scenario({"load_kw": 0, "pv_kw": 500}, steps=1, load_scale=0, v_max_pu=0.999)
    full = testbed.connect(above_band, "MG1", {"dms.existing_violations": "hold"}, jobs=1)
    assert full.answer[0].startswith('There is no room for "MG1"') and "tolerate" in " ".join(full.answer)
    study = scenario({"load_kw": 0, "pv_kw": 2000}, steps=2, load_scale=[0.05, 0.6])
    found = testbed.connect(study, "MG1", step_limit_pct=7, jobs=1)
    assert found.table.acceptable[["firm", "flexible"]].tolist() == [True, False]
    assert "can connect at bus 18 on a firm connection, with" in found.answer[0]


def test_what_cannot_help_is_named_and_not_offered():
    depot = testbed.connect(scenario({"load_kw": 900}, steps=1, load_scale=0.1, v_min_pu=0.8), "MG1", jobs=1)
    assert "import cap" not in depot.table.index
    assert "Not offered: import cap, since the site cannot keep to it." in depot.answer
    sunny = scenario({"bus": 4, "pv_kw": 4000}, steps=1, source=rural())
    found = testbed.connect(sunny, "MG1", step_limit_pct=20, conductor="NAYY 4x150 SE", jobs=1)
    assert any(line.startswith('Not offered: reconductoring, since "NAYY') for line in found.answer)


def test_a_small_site_is_firm_and_takes_headroom_from_its_neighbour():
    study = scenario({"pv_kw": 50, "export_max_kw": 50}, {"pv_kw": 3000}, load_scale=0.3)
    findings = testbed.connect(study, "MG1", jobs=1)
    assert "on a firm connection" in findings.answer[0]
    assert findings.table.index.tolist() == ["firm", "flexible"]
    assert findings.tables["other_sites"].curtailed_change_kwh["MG2"] == pytest.approx(3 * 50, rel=1e-2)


def test_every_fault_of_a_request_is_named():
    with pytest.raises(testbed.InputError) as raised:
        testbed.connect(scenario({}), "mg1", step_limit_pct=0.03, cut=80, conductor="NAYY 4x150")
    assert [fault.partition(":")[0] for fault in raised.value.faults] == ["site", "step_limit_pct", "cut", "conductor"]
    assert 'did you mean "MG1"' in str(raised.value)


@pytest.mark.parametrize(
    "value",
    [
        "joint",
        "true",
        "inf",
        "12",
        "it's $HOME\\",
        'a "b"',
        1e-7,
        1e22,
        -0.95,
        True,
        [{"a": [1, 2], "b": {"c": "d e"}}],
    ],
)
def test_a_setting_survives_the_shell(value):
    (word,) = shlex.split(as_arguments({"microgrid.A b.key": value}))
    assert parse_setting(word) == ("microgrid.A b.key", value)


def test_a_catalogue_prices_the_remedies(tmp_path):
    park = {"bus": 3, "load_kw": 0, "pv_kw": [0, 90, 0], "tariff": {"buy_per_kwh": 0.1}}
    study = scenario(park, source=street([0.15, 0.05], [1, 1]))
    prices = catalogue(tmp_path) | {"battery_cost_per_kwh": 400}
    found = testbed.connect(study | {"plan": prices}, "MG1", step_limit_pct=20, jobs=1)
    options = found.table
    assert options.change["reconductoring"].startswith("150 m of Medium on line 0")
    assert options.works_cost[["tap", "reconductoring", "second circuit"]].tolist() == [1500, 13_500, 13_500]
    assert options.works_cost["battery"] == 400 * float(options.change["battery"].split()[3])
    assert options.works_cost[["firm", "flexible", "power factor"]].isna().all()
    assert any("The cheapest is tap, at 1,500." in line for line in found.answer)


def test_a_regulator_is_offered_only_at_a_price():
    study = scenario({"load_kw": 0, "pv_kw": 1500}, steps=1, load_scale=0.3)
    unpriced, priced = (
        testbed.connect(study | more, "MG1", step_limit_pct=20, jobs=1).table
        for more in ({}, {"plan": {"regulator_cost": 9000}})
    )
    assert "regulator" not in unpriced.index and unpriced.works_cost.isna().all()
    assert priced.works_cost["regulator"] == 9000 and priced.cut_pct["regulator"] >= 80


def test_a_remedy_leaves_alone_what_is_overloaded_today(monkeypatch):
    """The depot lowers the voltage, which adds a little to a neighbour's overload, but less than the tolerance."""
    monkeypatch.setattr(at_the_site, "batteries", lambda request: [])
    net = pp.create_empty_network()
    pp.create_buses(net, 3, [66, 11, 0.4])
    pp.create_ext_grid(net, 0, vm_pu=1.03)
    pp.create_transformer_from_parameters(net, 0, 1, 1.0, 66, 11, 1.0, 6.0, 0, 0)
    pp.create_transformer_from_parameters(net, 1, 2, 0.05, 11, 0.4, 1.0, 4.0, 0, 0)
    pp.create_load(net, 2, 0.06)
    options = testbed.connect(scenario({"bus": 1, "load_kw": [200, 1150, 200]}, source=net), "MG1", jobs=1).table
    assert options.acceptable["transformer"]
    assert "from 1,000 to 1,250 kVA" in options.change["transformer"]
    assert "from 50" not in options.change["transformer"]
