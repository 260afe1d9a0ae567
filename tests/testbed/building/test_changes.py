"""What the scenario changes in the network, and what the network itself brings to the study."""

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from pandapower import control, timeseries

import testbed
from tests.networks import network
from tests.scenarios import scenario

CABLE = "NA2XS2Y 1x240 RM/25 12/20 kV"


def notes_of(result):
    return " ".join(result.summary["notes"])


def test_remedies_are_the_edits_that_one_would_make_in_pandapower():
    net = network("cigre_mv")
    lines = [{"index": 0, "std_type": CABLE}, {"index": 1, "parallel": 2, "r_ohm_per_km": 0.2, "x_ohm_per_km": 0.3}]
    net.trafo[["tap_side", "tap_neutral", "tap_step_percent"]] = "hv", 0, 1.5
    result = testbed.run(scenario(steps=1, source=net, line=lines, trafo=[{"index": 0, "tap_pos": -2, "sn_kva": 40e3}]))
    pp.change_std_type(net, 0, CABLE)
    net.line.loc[1, ["parallel", "r_ohm_per_km", "x_ohm_per_km"]] = 2, 0.2, 0.3
    net.trafo.loc[0, ["vn_hv_kv", "sn_mva"]] = 110 * 0.97, 40.0
    pp.runpp(net, numba=False)
    np.testing.assert_allclose(result.voltages.iloc[0], net.res_bus.vm_pu, atol=1e-7)
    np.testing.assert_allclose(result.branches.loading_max_pct[:2], net.res_line.loading_percent[:2], rtol=1e-6)


def test_a_standard_type_on_a_feeder_without_lengths_says_so():
    result = testbed.run(scenario(steps=1, line=[{"index": 1, "std_type": CABLE}]))
    assert result.network_at(0).line.loc[1, ["r_ohm_per_km", "max_i_ka"]].tolist() == [0.122, 0.421]
    assert "counts as 1 km" in notes_of(result)


def test_a_switch_limits_a_new_conductor_but_not_a_stated_rating():
    net = network("ieee33")
    pp.create_switch(net, 1, 1, "l", in_ka=0.1)
    doubled, rated = (
        testbed.run(scenario(steps=1, source=net, line=[{"index": 1, **change}]))
        for change in ({"parallel": 2}, {"rating_a": 400})
    )
    assert doubled.summary["loading_max_pct"] == pytest.approx(210, abs=1)
    assert "line 1: the loading is that of its switch" in notes_of(doubled)
    assert rated.summary["loading_max_pct"] == pytest.approx(100 * 210.364 / 400, rel=1e-5)


@pytest.mark.parametrize("engine", ["fast", "pandapower"])
def test_an_impedance_can_be_rated(engine):
    net = network("every_element")
    result = testbed.run(
        scenario(steps=1, source=net, engine=engine, impedance=[{"buses": [3, 4], "rating_kva": 1000}])
    )
    pp.runpp(net, numba=False)
    expected_pct = 100 * net.res_impedance.i_from_ka[0] * np.sqrt(3) * 20
    assert result.branches.loading_max_pct["impedance 0 (3-4)"] == pytest.approx(expected_pct)


@pytest.mark.parametrize(
    ("source", "change", "message"),
    [
        ("ieee33", {"line": [{"std_type": "NA2XS2Y 1x240"}]}, 'did you mean "NA2XS2Y 1x240 RM/25'),
        ("ieee33", {"line": [{"index": 3, "r_ohm_per_km": 0, "x_ohm_per_km": 0}]}, "line 3 would have no impedance"),
        ("ieee33", {"trafo": [{"tap_pos": 1}]}, "the feeder has no trafo"),
        ("dc21", {"line": [{"std_type": CABLE}]}, "DC feeder has no reactance"),
        ("cigre_mv", {"trafo": [{"tap_pos": 1}]}, "trafo 0 has no tap changer"),
        ("cigre_mv", {"line": [{"buses": [0, 1], "parallel": 2}]}, r"\[\[feeder.trafo\]\]"),
        ("tap_controlled", {"trafo": [{"tap_pos": 10}]}, "run from -9 to 9"),
    ],
)
def test_a_change_that_cannot_be_made_is_refused(source, change, message):
    with pytest.raises(testbed.InputError, match=message):
        testbed.run(scenario(source=network(source), **change))


def test_a_matpower_transformer_limits_export_and_can_be_replaced(tmp_path):
    (tmp_path / "grid.m").write_text("""function mpc = grid
mpc.baseMVA = 1;
mpc.bus = [1 3 0 0 0 0 1 1 0 11 1 1.1 0.9; 2 1 0.05 0 0 0 1 1 0 0.4 1 1.1 0.9];
mpc.gen = [1 0 0 10 -10 1 1 1 10 -10];
mpc.branch = [1 2 0.025 0.1 0 0.4 0 0 1 0 1 -360 360];
""")
    site = {"bus": 2, "pv_kw": 3000, "tariff": {"buy_per_kwh": 0.1}}
    for trafo, rating_kva in (([], 400), ([{"buses": [1, 2], "sn_kva": 630}], 630)):
        result = testbed.run(scenario(site, steps=1, source=str(tmp_path / "grid.m"), trafo=trafo))
        # The rated current at the site's voltage, and the 50 kW of load beside it.
        assert -result.microgrids.grid_kw.iloc[0] == pytest.approx(rating_kva * 1.0092 + 50, rel=2e-3)


def test_simbench_taps_are_applied():
    pytest.importorskip("simbench")
    time = {"start": "2016-06-21T12:00", "steps": 1, "step_minutes": 60}
    result = testbed.run(scenario(time=time, source="simbench:1-MV-urban--0-sw"))
    assert result.summary["v_max_pu"] == pytest.approx(1.0378, abs=5e-5)  # by runpp, with tap_changer_type "Ratio"


def test_a_network_from_code_is_checked():
    net = network("ieee33")
    net.load.loc[5, "p_mw"] = np.nan
    with pytest.raises(testbed.InputError, match="load 5: p_mw is nan"):
        testbed.run(scenario(source=net))


def test_the_networks_own_limits_and_idle_elements_are_noted():
    net = network("ieee33")
    net.bus[["min_vm_pu", "max_vm_pu"]] = 0.95, 1.1
    net.line["max_loading_percent"] = 60.0
    pp.create_sgen(net, 18, 0.5, scaling=0.0)
    scaled, given = (
        testbed.run(scenario(steps=1, source=net, profile=[{"element": "sgen", **form}]))
        for form in ({"scale": 0.5}, {"p_kw": 250})
    )
    for words in ("(max_vm_pu 1.1, max_loading_percent 60)", 'feeder.limits = "file"', "changes nothing", "500 kW"):
        assert words in notes_of(scaled)
    assert "scaling" not in notes_of(given)
    assert given.summary["import_kwh"] < scaled.summary["import_kwh"] - 250


def with_own_profile(index=None):
    """Two loads at the source, so that the import is their sum."""
    net = network("ieee33")
    net.load["in_service"] = False
    first, second = pp.create_load(net, 1, 0.0, index=100), pp.create_load(net, 1, 0.2, index=101)
    rows = timeseries.DFData(pd.DataFrame({"a": [0.05, 0.25, 0.45], "b": [0.0, 1.0, 0.5]}, index))
    control.ConstControl(net, "load", "p_mw", [first], ["a"], rows, scale_factor=2.0)
    control.ConstControl(net, "load", "scaling", second, "b", rows)
    return net


def test_a_constcontrol_is_followed_even_after_a_time_series(tmp_path):
    net = with_own_profile()
    timeseries.OutputWriter(net)
    for controller in net.controller.object:  # as run_timeseries leaves them
        controller.time_step(net, 2)
        controller.control_step(net)
    pp.to_json(net, str(tmp_path / "net.json"))
    result = testbed.run(scenario(source=str(tmp_path / "net.json")))
    assert result.feeder.import_kw.tolist() == pytest.approx([100, 700, 1000])
    assert "a row a step" in notes_of(result)


def test_a_constcontrol_with_times_is_followed_by_them():
    net = with_own_profile(pd.date_range("2023-12-31 23:00", periods=3, freq="h"))
    control.ConstControl(net, "ext_grid", "vm_pu", 0, "a", net.controller.object[0].data_source)
    result = testbed.run(scenario(steps=2, source=net))
    assert result.feeder.import_kw.tolist() == pytest.approx([700, 1000])
    assert "ext_grid.vm_pu is not followed" in notes_of(result)


def test_a_constcontrol_that_is_too_short_is_refused_and_the_remedy_works():
    with pytest.raises(testbed.InputError, match=r"load 100 has 3 rows.*\[\[feeder.profile\]\]"):
        testbed.run(scenario(steps=4, source=with_own_profile()))
    profile = [{"index": [100, 101], "p_kw": [1, 2, 3, 4]}]
    result = testbed.run(scenario(steps=4, source=with_own_profile(), profile=profile))
    assert result.feeder.import_kw.tolist() == pytest.approx([1, 2, 3, 4])
