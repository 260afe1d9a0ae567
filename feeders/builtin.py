"""The two published feeders, as pandapower networks with their published bus numbers."""

from __future__ import annotations

import copy
from collections.abc import Callable, Sequence
from functools import cache
from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    from pandapower import pandapowerNet

UNRATED_KA = 99999.0  # pandapower's own mark for a line with no rating

# Baran and Wu (1989): from, to, R and X in ohms, and the kW and kvar drawn at "to".
_IEEE33 = (
    (1, 2, 0.0922, 0.0470, 100, 60),
    (2, 3, 0.4930, 0.2511, 90, 40),
    (3, 4, 0.3660, 0.1864, 120, 80),
    (4, 5, 0.3811, 0.1941, 60, 30),
    (5, 6, 0.8190, 0.7070, 60, 20),
    (6, 7, 0.1872, 0.6188, 200, 100),
    (7, 8, 0.7114, 0.2351, 200, 100),
    (8, 9, 1.0300, 0.7400, 60, 20),
    (9, 10, 1.0440, 0.7400, 60, 20),
    (10, 11, 0.1966, 0.0650, 45, 30),
    (11, 12, 0.3744, 0.1238, 60, 35),
    (12, 13, 1.4680, 1.1550, 60, 35),
    (13, 14, 0.5416, 0.7129, 120, 80),
    (14, 15, 0.5910, 0.5260, 60, 10),
    (15, 16, 0.7463, 0.5450, 60, 20),
    (16, 17, 1.2890, 1.7210, 60, 20),
    (17, 18, 0.7320, 0.5740, 90, 40),
    (2, 19, 0.1640, 0.1565, 90, 40),
    (19, 20, 1.5042, 1.3554, 90, 40),
    (20, 21, 0.4095, 0.4784, 90, 40),
    (21, 22, 0.7089, 0.9373, 90, 40),
    (3, 23, 0.4512, 0.3083, 90, 50),
    (23, 24, 0.8980, 0.7091, 420, 200),
    (24, 25, 0.8960, 0.7011, 420, 200),
    (6, 26, 0.2030, 0.1034, 60, 25),
    (26, 27, 0.2842, 0.1447, 60, 25),
    (27, 28, 1.0590, 0.9337, 60, 20),
    (28, 29, 0.8042, 0.7006, 120, 70),
    (29, 30, 0.5075, 0.2585, 200, 600),
    (30, 31, 0.9744, 0.9630, 150, 70),
    (31, 32, 0.3105, 0.3619, 210, 100),
    (32, 33, 0.3410, 0.5302, 60, 40),
)
_IEEE33_TIES = (
    (21, 8, 2.0, 2.0, 0, 0),
    (9, 15, 2.0, 2.0, 0, 0),
    (12, 22, 2.0, 2.0, 0, 0),
    (18, 33, 0.5, 0.5, 0, 0),
    (25, 29, 0.5, 0.5, 0, 0),
)

# Gil-González et al. (2019), Table 2: from, to, R and the load at "to", in pu of 1 MW and 13.2 kV.
_DC21 = (
    (1, 2, 0.0053, 0.25),
    (1, 3, 0.0054, 0.0),
    (3, 4, 0.0054, 0.0),
    (4, 5, 0.0063, 0.04),
    (4, 6, 0.0051, 0.14),
    (3, 7, 0.0037, 0.0),
    (7, 8, 0.0079, 0.13),
    (7, 9, 0.0072, 0.32),
    (3, 10, 0.0053, 0.0),
    (10, 11, 0.0038, 0.17),
    (11, 12, 0.0079, 0.0),
    (11, 13, 0.0078, 0.31),
    (10, 14, 0.0083, 0.0),
    (14, 15, 0.0065, 0.0),
    (15, 16, 0.0064, 0.0),
    (16, 17, 0.0074, 0.17),
    (16, 18, 0.0081, 0.13),
    (14, 19, 0.0078, 0.04),
    (19, 20, 0.0084, 0.10),
    (19, 21, 0.0082, 0.0),
)


def ieee33() -> pandapowerNet:
    """The IEEE 33-bus feeder of Baran and Wu: 12.66 kV, buses 1-33, unrated lines 1-37.

    Lines 33-37 are the five ties, out of service.
    """
    net = _network("ieee33", 12.66, _IEEE33 + _IEEE33_TIES)
    net.line.loc[len(_IEEE33) + 1 :, "in_service"] = False
    return net


def dc21() -> pandapowerNet:
    """The 21-node DC feeder of Gil-González et al.: 13.2 kV, nodes 1-21, unrated lines 1-20.

    With no reactance and no reactive power, the AC equations are exactly the DC ones.
    """
    from pandapower import set_user_pf_options

    base_kv = 13.2
    rows = [(a, b, r_pu * base_kv**2, 0.0, p_pu * 1000, 0.0) for a, b, r_pu, p_pu in _DC21]
    net = _network("dc21", base_kv, rows)
    set_user_pf_options(net, init="flat")  # runpp's default start divides by the reactance
    return net


BUILT_IN: dict[str, Callable[[], pandapowerNet]] = {"ieee33": ieee33, "dc21": dc21}


def empty_network(with_standard_types: bool = False) -> pandapowerNet:
    """A new pandapower network. Copying a cached one is far quicker than creating it."""
    return copy.deepcopy(_empty_network(with_standard_types))


@cache
def _empty_network(with_standard_types: bool) -> pandapowerNet:
    import pandapower as pp

    return pp.create_empty_network(add_stdtypes=with_standard_types)


def _network(name: str, vn_kv: float, rows: Sequence[Sequence[float]]) -> pandapowerNet:
    import pandapower as pp

    start, end, r_ohm, x_ohm, p_kw, q_kvar = np.array(rows).T
    start, end = start.astype(int), end.astype(int)
    buses = np.union1d(start, end)
    net = empty_network()
    net.name = name
    pp.create_buses(net, len(buses), vn_kv, index=buses, name=[str(bus) for bus in buses])
    pp.create_ext_grid(net, 1)
    pp.create_lines_from_parameters(
        net, start, end, 1.0, r_ohm, x_ohm, 0.0, UNRATED_KA, index=np.arange(1, len(rows) + 1)
    )
    loaded = p_kw != 0
    pp.create_loads(net, end[loaded], p_kw[loaded] / 1000, q_kvar[loaded] / 1000, index=end[loaded])
    return net
