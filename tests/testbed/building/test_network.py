import numpy as np
import pandapower as pp
import pytest

import testbed
from testbed.cli import main
from tests.networks import Referee, network
from tests.scenarios import scenario


def assert_voltages(result, step, solved):
    np.testing.assert_allclose(result.voltages.iloc[step], solved.res_bus.vm_pu[result.voltages.columns], atol=1e-7)


@pytest.mark.parametrize("engine", ["fast", "pandapower"])
def test_elements_follow_their_profiles_by_group_and_one_by_one(engine):
    net = network("shuffled_cigre")
    profiles = [
        {"element": "sgen", "type": "PV", "scale": [0, 0.5]},
        {"name": "Load R*", "scale": [1, 0.2]},
        {"index": 17, "p_kw": [0, 300]},
        {"element": "sgen", "name": "WKA 7", "p_kw": 700, "q_kvar": -100},
    ]
    result = testbed.run(scenario(steps=2, source=net, profile=profiles, load_scale=0.9, engine=engine))
    net.sgen.loc[net.sgen.type == "PV", "p_mw"] *= 0.5
    net.load.loc[net.load.name.str.startswith("Load R"), "scaling"] = 0.2
    net.load.loc[17, "scaling"] = 0.3 / net.load.p_mw[17]
    net.sgen.loc[net.sgen.name == "WKA 7", ["p_mw", "q_mvar"]] = 0.7, -0.1
    assert_voltages(result, 1, Referee(net)(0.9))


def test_a_voltage_controlled_generator_follows_its_profile():
    net = network("with_generator")
    result = testbed.run(scenario(steps=2, source=net, profile=[{"element": "gen", "p_kw": [0, 800]}]))
    net.gen["p_mw"] = 0.8
    assert_voltages(result, 1, Referee(net)())
    assert result.summary["notes"] == []  # none on falling back to pandapower


def test_joint_limits_hold_with_a_tap_controller():
    result = testbed.run(scenario({"bus": 3, "pv_kw": 9e4}, steps=1, source=network("tap_controlled"), load_scale=0.3))
    assert result.summary["violation_steps"] == 0
    # The current is largest where the tap rests at the bottom of its band, and the limit must hold there too.
    bottom_pu, held_pu = 1.0, result.voltages[1].iloc[0]
    assert result.summary["loading_max_pct"] == pytest.approx(99.9 * bottom_pu / held_pu, abs=0.02)


def test_switching_to_the_best_known_configuration():
    """Opening lines 7, 9, 14, 32 and 37 is the well-known least-loss layout of this feeder: 139.55 kW."""
    lines = [
        {"in_service": True},
        {"index": [7, 9, 14, 32], "in_service": False},
        {"buses": [29, 25], "in_service": False},
    ]
    assert testbed.run(scenario(steps=1, line=lines)).summary["loss_kwh"] == pytest.approx(139.55, abs=0.01)


def test_putting_a_line_in_service_closes_its_switches():
    net = network("cigre_mv")
    by_line = testbed.run(scenario(steps=1, source=net, line=[{"name": "Line 14-8", "in_service": True}]))
    by_switch = testbed.run(scenario(steps=1, source=net, switch=[{"name": "S1", "closed": True}]))
    net.switch.loc[net.switch.name == "S1", "closed"] = True
    for result in (by_line, by_switch):
        assert_voltages(result, 0, Referee(net)())


@pytest.mark.parametrize(
    ("source", "change", "branch", "expected_pct"),
    [
        ("ieee33", {"line": [{"index": 1, "rating_a": 400}]}, "line 1 (1-2)", 100 * 210.364 / 400),
        ("ieee33", {"line": [{"index": 1, "rating_kva": 5000}]}, "line 1 (1-2)", 100 * 4612.8 / 5000),
        ("dc21", {"line": [{"index": 1, "rating_a": 20}]}, "line 1 (1-2)", 100 * 250.332 / 13.2 / 20),
        ("cigre_mv", {"trafo": [{"index": 0, "rating_kva": 50e3}]}, "trafo 0 (0-1)", 101.411 / 2),
    ],
)
def test_ratings_from_the_scenario(source, change, branch, expected_pct):
    result = testbed.run(scenario(steps=1, source=network(source), **change))
    assert result.branches.loading_max_pct[branch] == pytest.approx(expected_pct, rel=1e-4)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"line": [{"index": [1, 99], "rating_a": 1}]}, r"feeder.line \(item 1\): no line has index 99; .* 1 to 37"),
        ({"line": [{"buses": [1, 9], "rating_a": 1}]}, "no line of the feeder fits; check buses"),
        ({"line": {"index": 1}}, r"write \[\[feeder.line\]\]"),
        ({"profile": [{"name": "Shop", "scale": 1}]}, "none has one"),
        ({"profile": [{"index": 2}]}, "give either scale"),
    ],
)
def test_a_change_that_fits_nothing_is_an_error(change, message):
    with pytest.raises(testbed.InputError, match=message):
        testbed.run(scenario(**change))


def test_standby_consumption_in_a_pv_series_counts_as_load():
    result = testbed.run(scenario({"pv_kw": [-0.1, 10, 5]}))
    assert result.microgrids.grid_kw.tolist() == [0.1, -10, -5]
    assert "standby" in result.summary["notes"][0]


def test_too_large_a_study_is_refused_at_once():
    with pytest.raises(testbed.InputError, match="split the study"):
        testbed.run(scenario(*[{}] * 300, steps=400_000))


def test_init_writes_a_scenario_that_check_explains(tmp_path, capsys):
    path = str(tmp_path / "mine.toml")
    assert [main(["init", path]), main(["init", path])] == [0, 2]
    assert main(["check", path, "--set", "microgrid.Farm.load_kw={daily=[1, 3]}"]) == 0
    printed = capsys.readouterr().out
    assert "33 buses, 32 branches (0 rated), 3,715 kW" in printed
    assert "lowest voltage 0.91309 pu at bus 18" in printed
    assert "total 336.000 kWh, peak 3 kW at 6 Jun 2016 12:00" in printed


@pytest.mark.parametrize(("others_mw", "noted"), [(0.0, True), (0.01, False)])
def test_uneven_phases_that_are_solved_balanced_get_a_note(others_mw, noted):
    net = network("shuffled_cigre")
    pp.create_asymmetric_load(net, net.load.bus.iloc[0], p_a_mw=0.01, p_b_mw=others_mw, p_c_mw=others_mw)
    notes = testbed.run(scenario(steps=1, source=net)).summary["notes"]
    assert any("the feeder is solved balanced" in note for note in notes) == noted
