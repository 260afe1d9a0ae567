import numpy as np
import pandapower as pp
import pandapower.networks as pn
import pytest
from pandapower.toolbox import nets_equal

from feeders import Demand, ElementGroup, Feeder, FeederError
from tests.networks import Referee, loss_kw, network

ENGINES = ["fast", "pandapower"]
FAST = [
    "ieee33",
    "dc21",
    "cigre_mv",
    "cigre_lv",
    "mv_oberrhein",
    "meshed33",
    "shuffled_cigre",
    "every_element",
]


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize(
    ("name", "lost_kw", "import_kw", "v_min_pu", "bus"),
    [
        ("ieee33", 202.677, 3917.677, 0.913090, 18),  # Baran and Wu's feeder at nominal load
        ("dc21", 25.5319, 1825.5319, 0.977547, 17),  # Gil-González et al., Table 2, at full load
    ],
)
def test_published_feeders(engine, name, lost_kw, import_kw, v_min_pu, bus):
    feeder = Feeder(network(name))
    flow = feeder.solve(engine=engine)
    assert flow.loss_kw[0] == pytest.approx(lost_kw, abs=5e-4)
    assert flow.import_kw[0] == pytest.approx(import_kw, abs=5e-4)
    assert flow.vm_pu.min() == pytest.approx(v_min_pu, abs=5e-7)
    assert feeder.buses[flow.vm_pu.argmin()] == bus
    assert np.isnan(flow.loading_pct).all()
    assert feeder.is_dc == (name == "dc21")


def test_ieee33_is_pandapowers_case_numbered_from_one():
    ours, theirs = network("ieee33"), pn.case33bw()
    assert list(ours.bus.index) == list(range(1, 34))
    assert (ours.line[["from_bus", "to_bus"]].values == theirs.line[["from_bus", "to_bus"]].values + 1).all()
    columns = ["r_ohm_per_km", "x_ohm_per_km", "in_service"]
    np.testing.assert_allclose(ours.line[columns].astype(float), theirs.line[columns].astype(float))


def test_100_kw_either_way_at_bus_18():
    flow = Feeder(network("ieee33")).solve(Demand.of(buses=[18], p_kw=[[100], [-100]]))
    assert flow.vm_pu[:, 17] == pytest.approx([0.90501, 0.92099], abs=5e-6)


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("sn_mva", [0.001, 1, 100])
def test_two_wire_dc_loop_by_arithmetic(engine, sn_mva):
    net = pp.create_empty_network(sn_mva=sn_mva)
    a, b = pp.create_buses(net, 2, 1.0)
    pp.create_ext_grid(net, a)
    pp.create_line_from_parameters(net, a, b, 1, 1.0, 0, 0, 1)
    pp.create_load(net, b, 0.01)
    flow = Feeder(net).solve(engine=engine)
    assert 1000 * flow.vm_pu[0, 1] == pytest.approx(989.898, abs=5e-4)
    assert 1000 * flow.loss_kw[0] == pytest.approx(102.05, abs=5e-3)


@pytest.mark.parametrize("name", FAST)
def test_fast_engine_agrees_with_runpp(name):
    net, rng = network(name), np.random.default_rng(0)
    feeder = Feeder(net)
    buses = rng.choice(feeder.buses, 3).tolist()
    demand = Demand.of(rng.uniform(0.2, 1.1, 3), buses, rng.uniform(-40, 40, (3, 3)), rng.uniform(-9, 9, (3, 3)))
    flow, slow = feeder.solve(demand), feeder.solve(demand, "pandapower")
    assert flow.converged.all()
    assert not flow.by_pandapower.any()
    referee = Referee(net, buses)
    for t in range(3):
        solved = referee(demand.load_scale[t], demand.p_kw[t], demand.q_kvar[t])
        np.testing.assert_allclose(flow.vm_pu[t], solved.res_bus.vm_pu.loc[feeder.buses], atol=1e-8, rtol=0)
        assert flow.import_kw[t] == pytest.approx(1000 * solved.res_ext_grid.p_mw.sum(), rel=1e-7)
        assert flow.loss_kw[t] == pytest.approx(loss_kw(solved), rel=1e-6)
    np.testing.assert_allclose(flow.vm_pu, slow.vm_pu, atol=1e-7, rtol=0)
    np.testing.assert_allclose(flow.loading_pct, slow.loading_pct, atol=1e-4)
    np.testing.assert_allclose(flow.branch_loss_kw, slow.branch_loss_kw, atol=1e-4)


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("name", ["with_generator", "voltage_dependent", "tap_controlled"])
def test_generators_dependent_loads_and_taps_agree_with_runpp(name, engine):
    feeder = Feeder(network(name))
    flow = feeder.solve(Demand.of([0.9]), engine)
    assert feeder.needs_pandapower == []
    assert flow.by_pandapower.all() == (engine == "pandapower")
    np.testing.assert_allclose(flow.vm_pu[0], Referee(network(name))(0.9).res_bus.vm_pu, atol=1e-7)


def test_what_the_fast_engine_cannot_represent_goes_to_pandapower():
    net = network("ieee33")
    pp.create_svc(net, 18, 1, -10, 0.95, 145)
    feeder = Feeder(net)
    flow = feeder.solve(Demand.of([0.9]))
    assert feeder.needs_pandapower == ["converters or FACTS devices"]
    assert flow.by_pandapower.all()
    np.testing.assert_allclose(flow.vm_pu[0], Referee(net)(0.9).res_bus.vm_pu, atol=1e-7)


@pytest.mark.parametrize("engine", ENGINES)
def test_a_step_with_no_solution_is_flagged_and_disturbs_no_other(engine):
    flow = Feeder(network("ieee33")).solve(Demand.of([1, 10, 1]), engine)
    assert flow.converged.tolist() == [True, False, True]
    assert flow.loss_kw[[0, 2]] == pytest.approx(202.677, abs=5e-4)
    assert np.isnan([flow.loss_kw[1], flow.import_kw[1], *flow.vm_pu[1]]).all()


def test_a_step_too_close_to_collapse_for_the_fast_engine_is_solved_by_pandapower():
    flow = Feeder(network("ieee33")).solve(Demand.of([1, 3.61]))
    assert flow.converged.all()
    assert flow.by_pandapower.tolist() == [False, True]


def test_a_steps_result_does_not_depend_on_its_neighbours():
    feeder, demand = Feeder(network("ieee33")), Demand.of(np.linspace(0, 3, 70))
    assert (feeder.solve(demand).vm_pu[40] == feeder.solve(demand[40:41]).vm_pu[0]).all()


def test_shuffled_bus_numbers_give_the_same_voltages():
    plain = Feeder(pn.create_cigre_network_mv(with_der="pv_wind")).solve().vm_pu[0]
    net = network("shuffled_cigre")
    feeder = Feeder(net)
    by_bus = dict(zip(feeder.buses, feeder.solve().vm_pu[0], strict=True))
    by_name = {name: by_bus[bus] for bus, name in net.bus.name.items()}
    np.testing.assert_allclose([by_name[f"Bus {k}"] for k in range(15)], plain, atol=1e-10)


@pytest.mark.parametrize("engine", ENGINES)
def test_an_open_line_leaves_buses_unsupplied(engine):
    net = network("ieee33")
    net.line.loc[(net.line.from_bus == 2) & (net.line.to_bus == 19), "in_service"] = False
    feeder = Feeder(net)
    assert feeder.unsupplied_buses == [19, 20, 21, 22]
    assert feeder.unsupplied_load_kw == pytest.approx(360)
    flow = feeder.solve(engine=engine)
    assert flow.import_kw[0] - flow.loss_kw[0] == pytest.approx(3715 - 360)
    with pytest.raises(FeederError, match="bus 20 of ieee33 is not supplied"):
        feeder.solve(Demand.of(buses=[20]), engine)


def test_distance_follows_closed_lines_only():
    topology = Feeder(network("cigre_mv")).topology
    assert topology.distance_km[3] == pytest.approx(2.82 + 4.42)
    assert topology.distance_km[14] == pytest.approx(4.89 + 2.99)
    assert topology.parent[8] == 3


@pytest.mark.parametrize("engine", ENGINES)
def test_groups_scale_their_own_elements(engine):
    net = network("shuffled_cigre")
    feeder = Feeder(net, [ElementGroup("sgen", (0, 8)), ElementGroup("load", (1, 2), "p")])
    flow = feeder.solve(Demand.of(0.8, group_scale=[0.5, 2.0]), engine)
    net.sgen.loc[[0, 8], ["p_mw", "q_mvar"]] *= 0.5
    net.load.loc[[1, 2], "p_mw"] *= 2
    np.testing.assert_allclose(flow.vm_pu[0], Referee(net)(0.8).res_bus.vm_pu.loc[feeder.buses], atol=1e-8)


def test_the_users_network_is_never_modified():
    net = network("cigre_mv")
    Feeder(net).solve(Demand.of(0.5, [3], 100), "pandapower")
    assert nets_equal(net, network("cigre_mv"))


def test_bad_requests_say_what_is_wrong():
    net = network("ieee33")
    with pytest.raises(FeederError, match=r"bus 99 is not in ieee33 \(1-33\)"):
        Feeder(net).solve(Demand.of(buses=[99]))
    with pytest.raises(FeederError, match="one row a step"):
        Demand.of([1, 1, 1], [18], [[1], [2]])
    net.ext_grid["in_service"] = False
    with pytest.raises(FeederError, match="no source"):
        Feeder(net)
