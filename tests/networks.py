"""Networks for the tests, and plain pandapower as the referee."""

import copy
import functools
import warnings

import numpy as np
import pandapower as pp
import pandapower.networks as pn
from pandapower.control import DiscreteTapControl
from pandapower.toolbox import reindex_buses

from feeders import dc21, ieee33


def meshed33():
    net = ieee33()
    net.line["in_service"] = True
    net.line["max_i_ka"] = np.where(net.line.index <= 5, 0.3, np.where(net.line.index > 32, 0.03, 0.12))
    return net


def rated33():
    net = ieee33()
    net.line["max_i_ka"] = np.where(net.line.index <= 5, 0.16, 0.05)
    return net


def shuffled_cigre():
    net = pn.create_cigre_network_mv(with_der="pv_wind")
    numbers = np.random.default_rng(1).permutation(len(net.bus)) * 7 + 100
    reindex_buses(net, dict(zip(net.bus.index, numbers, strict=True)))
    return net


def every_element():
    """Three-winding transformer, impedance, resistive switch, shunt, ward, motor and unbalanced load."""
    net = pp.create_empty_network(sn_mva=7)
    hv, mv, lv, a, b, c = (pp.create_bus(net, kv) for kv in (110, 20, 10, 20, 20, 20))
    pp.create_ext_grid(net, hv, vm_pu=1.02, va_degree=10)
    pp.create_transformer3w(net, hv, mv, lv, "63/25/38 MVA 110/20/10 kV", tap_pos=-1)
    pp.create_line(net, mv, a, 3, "NA2XS2Y 1x95 RM/25 12/20 kV", parallel=2, df=0.8)
    pp.create_impedance(net, a, b, 0.002, 0.003, sn_mva=1)
    pp.create_switch(net, b, c, "b", z_ohm=0.4, in_ka=0.1)
    pp.create_shunt(net, a, q_mvar=-0.4, p_mw=0.01)
    pp.create_ward(net, b, 0.2, 0.1, 0.05, 0.02)
    pp.create_motor(net, lv, 2.0, 0.85, efficiency_percent=92)
    pp.create_asymmetric_load(net, c, 0.1, 0.2, 0.3, 0.05, 0.0, 0.02)
    pp.create_storage(net, a, 0.3, 1)
    pp.create_load(net, hv, 1.0, 0.2)
    pp.create_load(net, c, 1.0, 0.3, scaling=0.7)
    return net


def with_generator():
    net = rated33()
    pp.create_gen(net, 30, 0.3, vm_pu=0.99)
    return net


def voltage_dependent():
    net = ieee33()
    net.load[["const_z_p_percent", "const_i_q_percent"]] = 60.0, 40.0
    return net


def tap_controlled():
    net = pn.simple_mv_open_ring_net()
    net.load["p_mw"] *= 1.5
    net.ext_grid["vm_pu"] = 0.96
    DiscreteTapControl(net, 0, 1.0, 1.02)
    return net


BUILDERS = {
    "ieee33": ieee33,
    "dc21": dc21,
    "cigre_mv": pn.create_cigre_network_mv,
    "cigre_lv": pn.create_cigre_network_lv,
    "mv_oberrhein": pn.mv_oberrhein,
    **{f.__name__: f for f in (meshed33, rated33, shuffled_cigre, every_element)},
    **{f.__name__: f for f in (with_generator, voltage_dependent, tap_controlled)},
}


@functools.cache
def _built(name):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return BUILDERS[name]()


_empty = functools.cache(pp.create_empty_network)


def empty_network():
    return copy.deepcopy(_empty())


def network(name):
    return copy.deepcopy(_built(name))


def loss_kw(solved):
    in_branches = sum(solved[f"res_{table}"].pl_mw.sum() for table in ("line", "trafo", "trafo3w", "impedance"))
    return 1000 * (in_branches + solved.res_switch.filter(["p_from_mw", "p_to_mw"]).sum().sum())


class Referee:
    """Solves a network with plain `runpp`, using nothing of the project's."""

    def __init__(self, net, buses=()):
        self.net = copy.deepcopy(net)
        self.sites = [pp.create_sgen(self.net, bus, 0.0) for bus in buses]
        self.scaling = {table: self.net[table].scaling.copy() for table in ("load", "motor", "asymmetric_load")}

    def __call__(self, load_scale=1.0, p_kw=0.0, q_kvar=0.0):
        net = self.net
        for table, scaling in self.scaling.items():
            net[table]["scaling"] = scaling * load_scale
        net.sgen.loc[self.sites, "p_mw"] = -np.asarray(p_kw) / 1000
        net.sgen.loc[self.sites, "q_mvar"] = -np.asarray(q_kvar) / 1000
        start = {} if "init" in net.user_pf_options else {"init_vm_pu": 1.0}  # working it out takes a third of the time
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            pp.runpp(net, numba=False, tolerance_mva=1e-9, max_iteration=50, run_control=True, **start)
        return net

    def extremes(self, *args):
        """The lowest and highest voltage and the highest loading."""
        net = self(*args)
        loading = [net[f"res_{t}"].loading_percent.max() for t in ("line", "trafo", "trafo3w", "switch")]
        return net.res_bus.vm_pu.min(), net.res_bus.vm_pu.max(), np.nanmax(loading)
