"""What a result says of losses, customers, phases and curtailment, against pandapower, OpenDSS and arithmetic."""

from pathlib import Path

import numpy as np
import pandapower as pp
import pytest

import testbed
from feeders import Feeder, read_network
from testbed.loop.network_facts import has_lengths
from tests.networks import empty_network, network
from tests.scenarios import scenario

NORTH_AMERICAN = Path(testbed.__file__).parent / "examples" / "north-american.dss"


def village():
    """Two transformers in parallel, a dead one, a ring that is open at a switch, two loads and a generator."""
    net = empty_network()
    pp.create_buses(net, 5, [20, 0.4, 0.4, 0.4, 0.4])
    pp.create_ext_grid(net, 0, 1.03)
    pp.create_transformer(net, 0, 1, "0.25 MVA 20/0.4 kV", parallel=2)
    pp.create_transformer(net, 0, 4, "0.25 MVA 20/0.4 kV")
    pp.create_switches(net, [0, 4], [1, 1], "t", closed=False)
    pp.create_lines(net, [1, 2, 1], [2, 3, 3], 0.3, "NAYY 4x150 SE")
    pp.create_switch(net, 3, 2, "l", closed=False, name="Ring")
    pp.create_loads(net, [3, 3], [0.05, 0.04], const_z_p_percent=50)
    pp.create_sgen(net, 2, 0.02)
    return net


def test_energy_delivered_and_customers_agree_with_pandapower():
    net = village()
    sites = {"bus": 1, "load_kw": 7}, {"bus": 1, "pv_kw": 30, "tariff": {"sell_per_kwh": 0.1}}
    feeder = {"source": net, "v_min_pu": 0.98, "loss_price_per_kwh": [0.1, 0.3]}
    result = testbed.run(scenario(*sites, steps=2, dms={"policy": "none"}, **feeder))
    pp.create_sgen(net, 1, 0.023)
    pp.runpp(net, numba=False)
    assert result.summary["delivered_kwh"] == pytest.approx(2 * (1000 * net.res_load.p_mw.sum() + 7), rel=1e-6)
    assert list(result.feeder.own_generation_kw) == pytest.approx([20, 20])
    assert result.summary["loss_cost"] == pytest.approx(0.2 * result.summary["loss_kwh"])
    assert list(result.buses.customers) == [0, 2, 0, 2, 0]
    assert list(result.buses.out_of_band_steps) == list(2 * (net.res_bus.vm_pu < 0.98)) == [0, 0, 0, 2, 0]
    assert [row["branch"] for row in result.summary["open_branches"]] == ["line 2 (1-3)", "trafo 1 (0-4)"]
    assert result.summary["has_lengths"]
    assert list(result.feeder.v_max_bus) == [0, 0]
    assert list(result.feeder.tightest_high_bus) == [1, 1]


def test_an_idle_transformer_has_only_its_no_load_loss():
    net = village()
    net.trafo["tap_pos"], net.sgen["p_mw"] = -2, 0.0
    branches = testbed.run(scenario(steps=1, source=net, load_scale=0)).branches
    net.load["p_mw"] = 0.0
    pp.runpp(net, numba=False)
    assert list(branches.kind) == ["line"] * 3 + ["transformer"] * 2
    assert list(branches.no_load_loss_kwh) == pytest.approx([0, 0, 0, 1000 * net.res_trafo.pl_mw[0], 0], rel=1e-3)


def test_no_load_losses_and_phases_agree_with_opendss():
    dss = pytest.importorskip("opendssdirect").NewContext()
    result = testbed.run(scenario(steps=1, source=str(NORTH_AMERICAN), controls="frozen"))
    dss.Text.Command(f'redirect "{NORTH_AMERICAN}"')
    dss.Text.Command("solve")
    theirs = {f"transformer.{one.Name()}": one.LossesByType()[4] / 1000 for one in dss.Transformers}
    branches = result.branches.set_index("name")
    assert branches.no_load_loss_kwh[list(theirs)].to_dict() == pytest.approx(theirs, rel=0.01, abs=1e-4)
    assert list(branches.index[branches.kind == "regulator"]) == [f"transformer.reg{n}" for n in (1, 2, 3)]

    lowest_pu = result.buses.set_index("name")[[f"phase{n}_min_pu" for n in (1, 2, 3)]]
    for house, phase in (("house1", 1), ("house3", 2), ("house7", 3)):  # as their transformers hang in the script
        assert list(lowest_pu.loc[house].notna()) == [n == phase for n in (1, 2, 3)]
    dss.Circuit.SetActiveBus("main7")
    assert list(lowest_pu.loc["main7"]) == pytest.approx(dss.Bus.puVmagAngle()[::2], abs=1e-4)


@pytest.mark.parametrize(("units", "known"), [("units=kft", True), ("", False)])
def test_a_length_with_no_unit_is_no_distance(tmp_path, units, known):
    pytest.importorskip("opendssdirect")
    script = f"New Circuit.c basekv=11\nNew Line.a bus1=sourcebus bus2=b length=2 {units}\nNew Load.l bus1=b kv=11\n"
    (tmp_path / "c.dss").write_text(script + "Set voltagebases=[11]\nCalcvoltagebases\n")
    assert has_lengths(Feeder(read_network(tmp_path / "c.dss")).network) == known
    assert not has_lengths(Feeder(network("ieee33")).network)


def test_curtailment_is_split_by_its_cause():
    """A is held by the feeder, then paid not to export, then islanded. B is held by its connection throughout."""
    islanded = [{"start": "2024-01-01T02:00", "end": "2024-01-01T03:00"}]
    a = {"pv_kw": [5000, 100, 40], "tariff": {"sell_per_kwh": [0.1, -0.1, 0.1]}, "islanded": islanded}
    b = {"bus": 2, "pv_kw": 30, "export_max_kw": 20, "tariff": {"sell_per_kwh": 0.1}}
    result = testbed.run(scenario(a, b, load_scale=0.3))
    for_feeder_kwh = 5000 + result.microgrids.p_min_kw.iloc[0]
    causes = {"feeder": for_feeder_kwh, "connection": 30, "inverter": 0, "islanded": 40, "choice": 100}
    assert result.summary["curtailed_kwh_by_cause"] == pytest.approx(causes, abs=1e-3)
    assert list(result.sites.feeder_curtailed_kwh) == pytest.approx([for_feeder_kwh, 0])
    (held,) = result.summary["binding_limits"]
    assert list(held.values()) == ["bus 18 v_max", "export", 1, 1, pytest.approx(for_feeder_kwh), "bus 18 v_max"]


def test_what_an_inverter_clips_is_not_the_sites_choice():
    site = {"pv_kw": 100, "inverter": {"kva": 80, "mode": "unity"}, "tariff": {"sell_per_kwh": 0.1}}
    causes = testbed.run(scenario(site, steps=1, load_scale=0.3)).summary["curtailed_kwh_by_cause"]
    assert causes["inverter"] == pytest.approx(20)
    assert np.sum(list(causes.values())) == pytest.approx(20)
