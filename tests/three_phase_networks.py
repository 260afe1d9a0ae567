"""Seeded small networks with zero-sequence data, and `runpp_3ph` as their referee."""

import copy
import warnings
from functools import cache

import numpy as np
import pandapower as pp
from pandapower.control import DiscreteShuntController, DiscreteTapControl

from tests.networks import empty_network

GRID = {"s_sc_max_mva": 60.0, "rx_max": 0.3, "x0x_max": 1.0, "r0x0_max": 0.3}
CABLE = {"r_ohm_per_km": 0.3, "x_ohm_per_km": 0.08, "c_nf_per_km": 250.0, "max_i_ka": 0.2}
CABLE_ZERO = {"r0_ohm_per_km": 1.1, "x0_ohm_per_km": 0.3, "c0_nf_per_km": 150.0}
TRAFO = {"sn_mva": 0.25, "vn_hv_kv": 20.5, "vn_lv_kv": 0.41, "vk_percent": 4, "vkr_percent": 1.2, "pfe_kw": 0.6}
TRAFO_ZERO = {"vk0_percent": 3.5, "vkr0_percent": 1.0, "mag0_percent": 300, "mag0_rx": 0.2, "si0_hv_partial": 0.8}
TAP = {"tap_neutral": 0, "tap_min": -4, "tap_max": 4, "tap_step_percent": 1.5, "tap_changer_type": "Ratio"}
LV_BUSES = [11, 12, 13, 14, 15]


@cache
def _bare():
    net = empty_network()
    pp.create_buses(net, 2, 20.0, index=[3, 5])
    pp.create_buses(net, 6, 0.4, index=[10, *LV_BUSES])
    pp.create_ext_grid(net, 3, 1.02, 10.0, **GRID)
    pp.create_transformer_from_parameters(net, 5, 10, i0_percent=0.4, vector_group="Dyn", **TRAFO, **TRAFO_ZERO, **TAP)
    for start, end in [(3, 5), *zip([10, *LV_BUSES], LV_BUSES, strict=False)]:
        pp.create_line_from_parameters(net, start, end, 2.0, **CABLE, **CABLE_ZERO)
    return net


def network(seed=0, group="Dyn", shift_degree=150.0, sn_mva=1.0):
    """A source, a cable, a transformer and a random tree. With no earthed star point, all loads are delta."""
    rng, net = np.random.default_rng(seed), copy.deepcopy(_bare())
    net.sn_mva = sn_mva
    net.trafo = net.trafo.assign(
        vector_group=group, shift_degree=shift_degree, tap_side=["hv", "lv"][seed % 2], tap_pos=rng.integers(-2, 3)
    )
    net.line.loc[1:, "from_bus"] = np.array([rng.integers(10, bus) for bus in LV_BUSES], net.line.from_bus.dtype)
    net.line.loc[1:, "length_km"] = rng.uniform(0.03, 0.15, len(LV_BUSES))
    net.line.loc[2, "parallel"] = 2
    wye = "wye" if group.endswith("n") else "delta"
    load, sgen = pp.create_asymmetric_load, pp.create_asymmetric_sgen
    for create, kind in ((load, wye), (load, "delta"), (sgen, wye)):
        create(net, rng.choice(LV_BUSES), *rng.uniform(0, 0.015, 3), *rng.uniform(-0.003, 0.003, 3), type=kind)
    pp.create_asymmetric_load(net, 5, 0.2, 0.05, 0.0)
    pp.create_load(net, rng.choice(LV_BUSES), 0.02, 0.005, scaling=0.8, type="delta")
    pp.create_sgen(net, rng.choice(LV_BUSES), 0.01, -0.002, type=wye)
    return net


def refereed(net):
    """A copy that `runpp_3ph` has solved."""
    net = copy.deepcopy(net)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        pp.runpp_3ph(net, tolerance_mva=1e-10, max_iteration=100, numba=False)
    return net


def phase_voltages(net, buses):
    """(buses, phases), complex."""
    result = net.res_bus_3ph.loc[buses]
    angles = np.deg2rad(result[[f"va_{phase}_degree" for phase in "abc"]].to_numpy())
    return result[[f"vm_{phase}_pu" for phase in "abc"]].to_numpy() * np.exp(1j * angles)


def own_voltages(feeder, flow, step=0):
    named = feeder.circuit.named_nodes
    return flow.node_voltage[step, [[named[f"{bus}.{phase}"] for phase in (1, 2, 3)] for bus in feeder.buses]]


def with_everything(net):
    """Also the elements that `runpp_3ph` drops or scales wrongly, a second source, and switches of each kind."""
    pp.create_buses(net, 4, 0.4, index=[20, 21, 22, 23])  # 23 is not supplied
    pp.create_switch(net, 12, 20, "b")
    pp.create_switch(net, 13, 21, "b", z_ohm=0.05, in_ka=0.1)
    pp.create_impedance(net, 11, 22, 0.02, 0.01, 0.1, rft0_pu=0.05, xft0_pu=0.03, bf_pu=0.02, gf0_pu=0.0, bf0_pu=0.01)
    pp.create_switch(net, 15, pp.create_line_from_parameters(net, 10, 15, 0.3, **CABLE, **CABLE_ZERO), "l", False)
    pp.create_ext_grid(net, far := pp.create_bus(net, 20.0, index=7), 1.021, 10.0, **GRID)
    pp.create_line_from_parameters(net, far, 5, 9.0, **CABLE, **CABLE_ZERO, g_us_per_km=2.0, g0_us_per_km=1.0)
    pp.create_loads(net, [3, 20, 23], [0.3, 0.004, 0.005])
    pp.create_sgen(net, 22, 0.012, 0.001, type="PV")
    pp.create_storage(net, 21, 0.007, 0.1, q_mvar=0.001, scaling=0.5)
    pp.create_motor(net, 21, 0.008, 0.85, efficiency_percent=90, loading_percent=70)
    pp.create_ward(net, 22, 0.002, 0.001, 0.003, -0.001)
    pp.create_shunt(net, 14, -0.004, 0.0001, vn_kv=0.42, step=1, max_step=6)
    return net


def with_controllers(net):
    DiscreteTapControl(net, 0, 1.02, 1.04)
    DiscreteShuntController(net, 0, vm_set_pu=1.06, tol=0.005, level=1)
    return net
