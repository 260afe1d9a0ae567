import copy

import numpy as np
import pandapower as pp
import pytest
from pandapower import networks
from pandapower.control import ContinuousTapControl, DiscreteTapControl

from feeders import Demand, Feeder, FeederError, Service
from tests.three_phase_networks import (
    network,
    own_voltages,
    phase_voltages,
    refereed,
    with_controllers,
    with_everything,
)


def solved(net):
    feeder = Feeder(net, model="unbalanced")
    return feeder, feeder.solve()


def assert_agrees(feeder, flow, referee, tolerance_pu=2e-7):
    np.testing.assert_allclose(own_voltages(feeder, flow), phase_voltages(referee, feeder.buses), 0, tolerance_pu)
    rows = [referee[f"res_{branch.table}_3ph"].loc[branch.element] for branch in feeder.branches.itertuples()]
    np.testing.assert_allclose(flow.loading_pct[0], [row.loading_percent for row in rows], atol=1e-3)
    loss_mw = [row.pl_a_mw + row.pl_b_mw + row.pl_c_mw for row in rows]
    np.testing.assert_allclose(flow.branch_loss_kw[0], 1000 * np.array(loss_mw), atol=1e-4)
    import_mw = referee.res_ext_grid_3ph[["p_a_mw", "p_b_mw", "p_c_mw"]].to_numpy().sum()
    assert flow.import_kw[0] == pytest.approx(1000 * import_mw, abs=1e-3)


def test_the_european_feeder_agrees_with_runpp_3ph():
    net = networks.ieee_european_lv_asymmetric("on_peak_566")
    feeder, flow = solved(net)
    net.sn_mva = 0.1  # runpp_3ph stops at 3e-8 of this, whatever tolerance it is given
    assert_agrees(feeder, flow, refereed(net))


GROUPS = [("Dyn", 150, 10), ("YNyn", 180, 3), ("Yd", 30, 1)]


@pytest.mark.parametrize("seed", range(len(GROUPS)))
def test_random_networks_agree_with_runpp_3ph(seed):
    net = network(seed, *GROUPS[seed])
    assert_agrees(*solved(net), refereed(net))


def test_at_any_base_power_a_zigzag_transformer_is_that_of_runpp_3ph_at_1_mva():
    assert_agrees(*solved(network(0, "Yzn", sn_mva=10)), refereed(network(0, "Yzn", sn_mva=1)))


@pytest.mark.parametrize(("group", "control"), [("Dyn", "stepped"), ("Dd", "continuous")])
def test_under_balanced_load_every_element_and_control_is_as_in_runpp(group, control):
    net = with_everything(network(1, group))
    net.asymmetric_load["in_service"] = net.asymmetric_sgen["in_service"] = False
    pp.create_gen(net, 5, 0.1, vm_pu=1.02)
    if control == "stepped":
        with_controllers(net)
    else:
        ContinuousTapControl(net, 0, 1.01, tol=1e-7)
    feeder, flow = solved(net)
    pp.runpp(net, numba=False, run_control=True, tolerance_mva=1e-10)
    np.testing.assert_allclose(flow.judged_pu[0], net.res_bus.vm_pu[feeder.judged], atol=1e-6)
    assert flow.import_kw[0] == pytest.approx(1000 * net.res_ext_grid.p_mw.sum(), abs=2e-2)
    assert feeder.positions(flow)["trafo 0"][0] == pytest.approx(net.trafo.tap_pos[0], abs=1e-3)
    assert feeder.unsupplied_buses == [23]
    assert feeder.judged.index.is_unique
    assert feeder.circuit.named_nodes["20.2"] == feeder.circuit.named_nodes["12.2"]


def test_a_moved_tap_is_the_transformer_at_that_tap():
    net = network(3, "YNyn", 0)
    controlled = copy.deepcopy(net)
    DiscreteTapControl(controlled, 0, 0.99, 1.01)
    feeder, flow = solved(controlled)
    position = feeder.positions(flow)["trafo 0"][0]
    assert position != net.trafo.tap_pos[0]
    net.trafo["tap_pos"] = position
    assert_agrees(feeder, flow, refereed(net))


def test_each_load_follows_its_own_law_and_import_balances():
    net = network(2)
    net.ext_grid["x0x_max"] = 3.0  # with which the import of runpp_3ph does not balance
    net.load[["const_z_p_percent", "const_i_p_percent"]] = 30.0, 50.0
    pp.create_load(net, 15, 0.009, const_z_p_percent=100)
    pp.create_asymmetric_load(net, 3, 0.4)
    feeder, flow = solved(net)
    voltages = dict(zip(feeder.buses, own_voltages(feeder, flow), strict=True))
    at_delta = voltages[net.load.bus[0]]
    between_pu = np.abs(at_delta - np.roll(at_delta, 1)) / np.sqrt(3)
    more_kw = 16 * np.mean(0.3 * between_pu**2 + 0.5 * between_pu - 0.8) + 9 * np.mean(np.abs(voltages[15]) ** 2 - 1)
    drawn_kw = feeder.net_demand_kw(feeder.nominal())[0] + more_kw
    assert flow.import_kw[0] - flow.loss_kw[0] == pytest.approx(drawn_kw, abs=1e-4)

    net.user_pf_options["voltage_depend_loads"] = False
    flow = solved(net)[1]
    assert flow.import_kw[0] - flow.loss_kw[0] == pytest.approx(drawn_kw - more_kw, abs=1e-4)


def test_where_nothing_is_earthed_voltages_are_between_phases_and_wye_is_refused():
    net = network(0, "Dd", 0)
    feeder = Feeder(net, model="unbalanced")
    assert list(feeder.judged.index[feeder.judged == 10]) == ["10.1.2", "10.2.3", "10.3.1"]
    with pytest.raises(FeederError, match="no neutral or ground"):
        feeder.solve(Demand.of(1, [12], 5, services=[Service((1,), "wye")]))
    net.asymmetric_load["type"] = "wye"
    with pytest.raises(FeederError, match="asymmetric_load 0 is wye, but no earthed star point"):
        feeder.with_tables(net)


def test_all_missing_data_are_in_one_error():
    net = network()
    net.ext_grid = net.ext_grid.drop(columns=["x0x_max", "r0x0_max"])
    net.line.loc[[1, 4], "r0_ohm_per_km"] = np.nan
    net.trafo = net.trafo.drop(columns=["vector_group", "mag0_rx"])
    with pytest.raises(FeederError, match='use model = "balanced"') as error:
        solved(net)
    for fault in ("ext_grid 0: no x0x_max, r0x0_max", "line 1, 4: no r0_", "0: no vector_group", "0: no mag0_rx"):
        assert fault in str(error.value)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda net: net.trafo.replace("Dyn", "YNd", inplace=True), 'vector_group "YNd" is not modelled'),
        (lambda net: net.trafo.replace("Dyn", "Dyn11", inplace=True), "is not shift_degree / 30"),
        (lambda net: net.trafo.replace({"vkr0_percent": {1.0: 9.0}}, inplace=True), "from 0 to vk0_percent"),
        (lambda net: pp.create_xward(net, 12, 0, 0, 0, 0, 1, 1, 1), "xward 0 has no model by phases"),
        (lambda net: pp.create_gen(net, 12, 0, slack=True), "slack gen 0 has no model by phases"),
        (lambda net: pp.create_dcline(net, 11, 12, 0.01, 0, 0, 1, 1), "only runpp solves.*converters"),
    ],
)
def test_what_is_not_modelled_is_refused(change, message):
    net = network()
    change(net)
    with pytest.raises(FeederError, match=message):
        solved(net)
