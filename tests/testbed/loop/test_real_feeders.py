"""Whole studies on unbalanced and regulated feeders."""

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

import testbed
from testbed.cli import main
from testbed.report.verdict import closing_summary
from tests.circuits import REGULATED, OpenDss, circuit, written
from tests.feeders.engines.test_controls import two_buses
from tests.networks import Referee, network
from tests.scenarios import scenario

STREET = (
    REGULATED.format("")
    + """
New Loadshape.day npts=4 interval=1 mult=[0.4 1 0.7 0.2] qmult=[0.1 0.9 1 0.3]
New Loadshape.watts npts=3 interval=1 mult=[5 9 2] useactual=yes
New Loadshape.sun npts=4 interval=1 mult=[0.1 0.6 1.2 0.9]
New Transformer.t buses=[b c] conns=[delta wye] kvs=[12.47 0.4] kvas=[250 250] xhl=4 %loadloss=1
New Line.street bus1=c bus2=34 r1=0.1 x1=0.03 r0=0.4 x0=0.1 length=1
New Load.House bus1=34.2 phases=1 kv=0.23 kw=6 pf=0.95 yearly=day vminpu=0.8
New Load.Shop bus1=34.3 phases=1 kv=0.23 pf=0.9 daily=watts vminpu=0.8
New PVSystem.roof bus1=34.1 phases=1 kv=0.23 kva=6 pmpp=6 pf=0.98 daily=sun
"""
)
INVERTER = {"kva": 40, "mode": "volt_var", "volt_watt": [[1.03, 1], [1.07, 0.2]]}


def street(*sites, dms=None, steps=4, **feeder):
    study = scenario(steps=steps, dms=dms, source=str(written(circuit(STREET))), **{"v_min_pu": 0.92} | feeder)
    return study | {"microgrid": [{"name": f"MG{n}", **site} for n, site in enumerate(sites, 1)]}


@pytest.fixture(scope="module")
def result():
    sites = {"bus": "34", "phases": [1], "pv_kw": [0, 20, 45, 30], "inverter": INVERTER}, {"at_load": "HOUSE"}
    return testbed.run(street(*sites, shapes="yearly", dms={"policy": "none"}, source_pu=[1.02, 1.0, 1.03, 1.02]))


def test_the_circuits_own_shapes_give_opendss_yearly_mode():
    found = testbed.run(street(shapes="yearly", steps=7))
    referee = OpenDss(circuit(STREET)).solve()("set mode=yearly stepsize=1h number=1 controlmode=static")
    for _, row in found.phase_voltages.iterrows():
        np.testing.assert_allclose(row, referee.solve().vm_pu(row.index), atol=1e-6)
    assert any("own load shapes are not followed" in note for note in testbed.run(street()).summary["notes"])


def test_a_site_takes_a_loads_place_phases_and_profile(result):
    house = result.read_microgrids("MG2")
    assert list(house.grid_kw) == pytest.approx([2.4, 6, 4.2, 1.2])
    assert list(house.grid_kvar) == pytest.approx(6 * np.tan(np.arccos(0.95)) * np.array([0.1, 0.9, 1, 0.3]))
    alone, replaced = (testbed.run(street(*sites, dms={"policy": "none"})) for sites in ([], [{"at_load": "house"}]))
    pd.testing.assert_frame_equal(alone.phase_voltages, replaced.phase_voltages, atol=1e-7)


def test_volt_watt_is_curtailment_and_the_energy_balances(result):
    site, v = result.read_microgrids("MG1"), result.phase_voltages["34.1"].to_numpy()
    np.testing.assert_allclose(site.grid_kw, site.curtailed_kw - site.pv_kw, atol=1e-9)
    np.testing.assert_allclose(
        -site.grid_kw, np.minimum(site.pv_kw, 40 * np.interp(v, [1.03, 1.07], [1, 0.2])), atol=1e-3
    )
    np.testing.assert_allclose(
        site.grid_kvar, 40 * np.interp(v, [0.92, 0.98, 1.02, 1.08], [-0.44, 0, 0, 0.44]), atol=1e-3
    )
    assert result.summary["microgrids"]["MG1"]["curtailed_kwh"] == pytest.approx(site.curtailed_kw.sum()) != 0


def test_a_saved_step_exports_as_a_script_that_solves_to_the_same_voltages(result, tmp_path):
    saved = testbed.load_result(result.save(tmp_path / "result"))
    for name in ("phase_voltages", "devices"):
        pd.testing.assert_frame_equal(saved.tables[name], result.tables[name], atol=1e-8, check_freq=False)
    assert main(["export", str(tmp_path / "result"), "--network", "2", str(tmp_path / "step.dss")]) == 0
    referee, row = OpenDss((tmp_path / "step.dss").read_text()).solve(), saved.phase_voltages.iloc[2]
    np.testing.assert_allclose(row, referee.vm_pu(row.index), atol=1e-6)
    with pytest.raises(testbed.InputError, match=r"export to a \.dss file"):
        saved.network_at(2)

    a, v = np.exp(2j * np.pi / 3), np.array([referee.phasors()[f"34.{phase}"] for phase in (1, 2, 3)])
    unbalance_pct = 100 * abs(v @ [1, a**2, a]) / abs(v @ [1, a, a**2])
    assert saved.feeder.unbalance_max_pct.iloc[2] == pytest.approx(unbalance_pct, rel=1e-4)
    moves = saved.devices.pivot(columns="device", values="position").diff().abs().sum().sum() / 0.00625
    assert saved.summary["device_operations"] == round(moves) > 0


def test_stepping_gives_the_same_voltages_and_exchange(result):
    simulation = testbed.Simulation(result.scenario)
    for step in range(4):
        seen = simulation.step()
        np.testing.assert_allclose(seen.vm_pu, result.voltages.iloc[step], atol=1e-9)
        assert seen.grid_kw["MG1"] == pytest.approx(result.read_microgrids("MG1").grid_kw.iloc[step])
    pd.testing.assert_frame_equal(simulation.result().devices, result.devices)


@pytest.mark.parametrize(
    "dms",
    [
        {"share": "proportional"},
        {"share": "impact"},
        {"share": "requested"},
        {"policy": "static"},
        {"policy": "independent"},
    ],
    ids=str,
)
def test_every_policy_and_share_runs_on_an_unbalanced_feeder(dms):
    sites = [{"bus": "34", "phases": [p], "pv_kw": 90, "import_max_kw": 20, "export_max_kw": 90} for p in (1, 3)]
    found = testbed.run(street(*sites, dms=dms, load_scale=[0.5, 0.6, 0.7, 0.4]))
    assert 0 < found.summary["microgrids"]["MG1"]["export_kwh"] < 4 * 60
    assert found.summary["violation_steps"] == 0 or dms == {"policy": "independent"}


def test_each_voltage_level_has_its_own_band():
    site, band = {"bus": "34", "phases": [1], "pv_kw": 90, "import_max_kw": 0}, [{"vn_kv": 0.4, "v_max_pu": 1.10}]
    found = testbed.run(street(site, band=band, controls="frozen"))
    assert found.summary["violation_steps"] == 0 and found.summary["v_max_pu"] == pytest.approx(1.10, abs=1e-4)
    narrow = testbed.run(street(band=[*band, {"name": "SRC", "v_max_pu": 1.0}]))
    assert "High voltage in 4 steps: worst 1.0" in closing_summary(narrow) and 'at bus "src"' in closing_summary(narrow)


def test_standing_violations_hold_the_limits_unless_they_are_exempt():
    study = scenario({"bus": 22, "load_kw": 900, "on_shortfall": "shed"}, steps=1)
    held, exempt = testbed.run(study), testbed.run(study, {"dms.existing_violations": "exempt"})
    assert held.microgrids.p_max_kw.iloc[0] == 0
    assert "the feeder's own state sets the limits" in closing_summary(held)
    before = Referee(network("ieee33"), [22])().res_bus.vm_pu.copy()
    after = Referee(network("ieee33"), [22])(1.0, exempt.microgrids.p_max_kw.iloc[0]).res_bus.vm_pu
    assert exempt.summary["exempt_bounds"] == [f"bus {bus} v_min" for bus in before.index[before < 0.95]]
    assert after[before >= 0.95].min() == pytest.approx(0.95, abs=1e-4)
    assert exempt.summary["violation_causes"] == {"feeder": 1}


def test_regulate_holds_a_transformers_low_side_on_both_kinds_of_feeder():
    net = network("tap_controlled")
    net.controller = net.controller.iloc[:0]
    found = testbed.run(scenario(source=net, load_scale=[0.2, 1, 2], trafo=[{"regulate": {"v_pu": 1.03}}]))
    assert found.voltages[1].between(1.02, 1.04).all() and set(found.devices.device) == {"trafo 0"}
    assert Referee(found.network_at(2))().res_bus.vm_pu[1] == pytest.approx(found.voltages[1].iloc[2], abs=1e-7)
    found = testbed.run(street(trafo=[{"name": "T", "regulate": {"v_pu": 1.04, "band_pu": 0.01}}]))
    assert found.phase_voltages["c.1"].between(1.035, 1.045).all()


def test_the_feeders_own_generators_take_an_inverter():
    net = two_buses()
    pp.create_sgen(net, 1, 2.0, sn_mva=3.0)
    profile = [{"element": "sgen", "inverter": {"mode": "volt_var", "curve": "ieee1547-b"}}]
    for engine in ("fast", "pandapower"):
        found = testbed.run(scenario(steps=1, source=net, profile=profile, engine=engine))
        assert found.summary["v_max_pu"] == pytest.approx(1.04833, abs=1e-5)


def test_a_files_own_limits_can_be_the_studys():
    net = two_buses()
    net.bus["max_vm_pu"], net.line["max_i_ka"], net.line["max_loading_percent"] = [1.02, 1.03], 0.1, 50.0
    found = testbed.run(scenario({"bus": 1, "pv_kw": 2000}, steps=1, source=net, limits="file"))
    assert found.summary["v_max_pu"] == pytest.approx(1.03, abs=1e-4)
    assert found.microgrids.p_max_kw.iloc[0] == pytest.approx(3**0.5 * 11 * 50, rel=0.03)


def test_load_on_a_dead_phase_is_cut_off():
    script = circuit("New Line.b bus1=a bus2=b linecode=mv\nNew Load.b bus1=b kv=12.47 kw=300") + "Open Line.b 1 3"
    assert testbed.run(scenario(source=str(written(script)))).summary["unsupplied_kwh"] == pytest.approx(300)


def test_what_goes_to_runpp_says_so_before_the_run():
    net = two_buses()
    pp.create_svc(net, 1, 1, -10, 1.0, 145)
    with pytest.warns(
        UserWarning, match="FACTS devices, so pandapower solves every power flow. Expect the run to take"
    ):
        testbed.run(scenario(steps=1, source=net))


@pytest.mark.parametrize(
    ("site", "changes", "message"),
    [
        ({"bus": "34.1"}, {}, r'"34.1" is bus = "34", phases = \[1\]'),
        ({"bus": "34", "phases": [4]}, {}, 'bus "34" has no live phase 4'),
        ({"at_load": "hose"}, {}, 'no load "hose" in service; did you mean "house"'),
        ({"at_load": "house", "bus": "34"}, {}, "at_load takes the place of bus"),
        ({"bus": "34", "inverter": {"kva": 5, "curve": [[1, 0], [1.1, 0.4]]}}, {}, "should not rise"),
        ({"bus": "34"}, {"feeder.model": "balanced"}, "balanced equivalent is off by"),
        ({"bus": "34"}, {"feeder.engine": "pandapower"}, "pandapower solves balanced feeders"),
        ({"bus": "34"}, {"dms.policy": "central", "central.model": "cone"}, "relaxation needs a balanced feeder"),
        ({"bus": "34"}, {"feeder.band": [{"vn_kv": 33, "v_min_pu": 0.9}]}, "the feeder has 12.47, 0.4"),
        ({"bus": "34"}, {"feeder.source_pu": 11}, "give it in per unit"),
    ],
)
def test_bad_input_gets_a_remedy(site, changes, message):
    with pytest.raises(testbed.InputError, match=message):
        testbed.run(street(site), changes)
