"""Ratings and options that a network states, against `runpp`."""

import numpy as np
import pandapower as pp
import pytest

from feeders import Feeder
from tests.networks import empty_network, network

ENGINES = ("fast", "pandapower")


def loading_pct(net, engine):
    feeder = Feeder(net)
    return dict(zip(feeder.branches.index, feeder.solve(engine=engine).loading_pct[0], strict=True))


@pytest.mark.parametrize("engine", ENGINES)
def test_a_switch_limits_its_branch(engine):
    net = network("every_element")
    low = pp.create_bus(net, 0.4)
    pp.create_transformer(net, 3, low, "0.4 MVA 20/0.4 kV")
    pp.create_load(net, low, 0.2)
    on_line = pp.create_switch(net, 1, 0, "l", in_ka=0.05)
    on_trafo = pp.create_switch(net, low, 0, "t", in_ka=0.25)
    pp.create_switch(net, 3, 0, "t", in_ka=0.63)
    pp.create_switch(net, 2, 0, "t3", in_ka=0.1)
    found = loading_pct(net, engine)
    pp.runpp(net, numba=False)
    assert found["line 0 (1-3)"] == pytest.approx(net.res_switch.loading_percent[on_line])
    assert found["trafo 0 (3-6)"] == pytest.approx(net.res_switch.loading_percent[on_trafo])
    assert found["trafo3w 0 (lv)"] == pytest.approx(100 * net.res_trafo3w.i_lv_ka[0] / 0.1)
    assert found["trafo3w 0 (mv)"] == pytest.approx(100 * net.res_trafo3w.i_mv_ka[0] * np.sqrt(3) * 20 / 25)


@pytest.mark.parametrize(("name", "table"), [("every_element", "trafo3w"), ("cigre_mv", "trafo")])
def test_transformers_are_loaded_by_power_if_the_network_says_so(name, table):
    net = network(name)
    pp.set_user_pf_options(net, trafo_loading="power")
    found = max(pct for branch, pct in loading_pct(net, "fast").items() if branch.startswith(table))
    pp.runpp(net, numba=False)
    assert found == pytest.approx(net[f"res_{table}"].loading_percent.max())


def test_the_options_that_change_the_model_are_kept():
    net = network("every_element")
    net.line["temperature_degree_celsius"], net.line["alpha"] = 80.0, 0.004
    plain = Feeder(net).solve().vm_pu[0]
    pp.set_user_pf_options(net, trafo_model="pi", consider_line_temperature=True, switch_rx_ratio=0.5)
    flow = Feeder(net).solve()
    pp.runpp(net, numba=False)
    np.testing.assert_allclose(flow.vm_pu[0], net.res_bus.vm_pu, atol=1e-8)
    assert np.abs(flow.vm_pu[0] - plain).max() > 1e-4


def test_controllers_rest_if_the_network_says_so():
    net = network("tap_controlled")
    pp.set_user_pf_options(net, run_control=False)
    vm_pu = Feeder(net).solve().vm_pu[0]
    pp.runpp(net, numba=False)
    np.testing.assert_allclose(vm_pu, net.res_bus.vm_pu, atol=1e-7)


def shifted(in_service):
    """A resistive line behind a shift of 150°."""
    net = empty_network()
    high, low, end = (pp.create_bus(net, kv, index=bus) for bus, kv in ((7, 20), (3, 0.4), (5, 0.4)))
    pp.create_ext_grid(net, high)
    pp.create_transformer(net, high, low, "0.4 MVA 20/0.4 kV")
    pp.create_line(net, low, end, 0.1, "NAYY 4x150 SE")
    pp.create_line_from_parameters(net, low, end, 0.1, 0.2, 0, 0, 0.2, in_service=in_service)
    pp.create_load(net, end, 0.05, 0.02)
    return net


def test_a_line_that_is_out_does_not_spoil_the_start():
    assert Feeder(shifted(False)).solve(engine="pandapower").vm_pu.min() == pytest.approx(0.9876, abs=5e-5)


@pytest.mark.parametrize("case", ["open switch", "controller", "three windings", "own start"])
def test_a_resistive_line_behind_a_phase_shift_is_solved(case):
    net = shifted(True)
    if case == "open switch":
        pp.create_switch(net, 5, 0, "l", closed=False)
    elif case == "controller":
        pp.control.DiscreteTapControl(net, 0, 1.01, 1.04)
    elif case == "three windings":
        net = network("every_element")
        net.trafo3w[["shift_mv_degree", "shift_lv_degree"]] = 150.0, 330.0
        net.line["x_ohm_per_km"] = 0.0
    else:
        pp.set_user_pf_options(net, init="flat")
    vm_pu = Feeder(net).solve(engine="pandapower").vm_pu[0]
    net.line["x_ohm_per_km"] += 1e-9
    pp.runpp(net, numba=False, run_control=True, init="dc")
    np.testing.assert_allclose(vm_pu, net.res_bus.vm_pu.sort_index(), atol=1e-6)
