"""A pandapower network as per-unit arrays. The only module that touches pandapower's internals.

pandapower fuses buses that closed switches join, adds nodes for open switches and star points, and
drops what is unsupplied. What is left are the *nodes*. Every admittance is an *end*: it draws the
current ``y[0] * V[near] + y[1] * V[far]`` from its near node. A branch has two ends, a shunt one.
"""

from __future__ import annotations

import copy
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import scipy.sparse as sp

from feeders.demand import ElementScaling
from feeders.errors import FeederError
from feeders.model.topology import runpp_start

if TYPE_CHECKING:
    from pandapower import pandapowerNet

LOAD, GENERATOR, SOURCE = 1, 2, 3  # node kinds, numbered as MATPOWER numbers them


@dataclass(frozen=True)
class Circuit:
    """The supplied part of a network, in per unit of `base_kva`."""

    base_kva: float
    node_kind: np.ndarray
    source_voltage: np.ndarray  # (nodes,) complex, zero away from the sources
    zip_shares: np.ndarray  # (nodes, [P, Q], [constant current, constant impedance])
    demand_basis: sp.csr_array  # (nodes, weights): a node's demand is linear in the element weights
    node_of_bus: dict[int, int]  # supplied buses only
    end_nodes: np.ndarray  # (ends, [near, far])
    end_admittance: np.ndarray  # (ends, 2) complex
    end_branch: np.ndarray  # the end's row in the branch table, or -1
    end_loading: np.ndarray  # percent of the rating per pu of current, or 0

    @property
    def nodes(self) -> int:
        return len(self.node_kind)

    def admittance_matrix(self) -> sp.csr_array:
        rows = np.repeat(self.end_nodes[:, 0], 2)
        shape = (self.nodes, self.nodes)
        return sp.csr_array((self.end_admittance.ravel(), (rows, self.end_nodes.ravel())), shape=shape)


def runpp_options(net: pandapowerNet) -> dict[str, Any]:
    """The arguments of every `runpp` call, and of the conversion here, so that both number nodes alike."""
    # pandapower compiles its Numba code anew in every process, which costs more than it saves.
    return {"numba": False, "lightsim2grid": False, "init": "auto", **runpp_start(net)}


def build_circuit(net: pandapowerNet, branches: pd.DataFrame, scaling: ElementScaling) -> Circuit:
    """Have pandapower convert `net`, without solving it."""
    from pandapower.pypower import idx_brch, idx_bus, idx_gen

    net = copy.deepcopy(net)
    ppc, ppci = _convert(net)
    bus, gen = ppci["bus"], ppci["gen"]
    nodes = len(bus)
    kind = bus[:, idx_bus.BUS_TYPE].astype(np.int64)

    magnitude = bus[:, idx_bus.VM].copy()
    magnitude[gen[:, idx_gen.GEN_BUS].astype(int)] = gen[:, idx_gen.VG]
    source_voltage = np.where(kind == SOURCE, magnitude * np.exp(1j * np.deg2rad(bus[:, idx_bus.VA])), 0)

    pairs = ppci["branch"][:, [idx_brch.F_BUS, idx_brch.T_BUS]].real.astype(np.int64)
    end_nodes = np.vstack([pairs, pairs[:, ::-1], np.repeat(np.arange(nodes)[:, None], 2, axis=1)])
    owner = _branch_owners(net, branches, len(ppc["branch"]))[ppci["internal"]["branch_is"]]
    from_ka, to_ka = (np.append(branches[column], np.inf)[owner] for column in ("from_ka", "to_ka"))
    end_rating_ka = np.concatenate([from_ka, to_ka, np.full(nodes, np.inf)])
    base_ka = net.sn_mva / (np.sqrt(3) * bus[end_nodes[:, 0], idx_bus.BASE_KV])

    lookup = net._pd2ppc_lookups["bus"]
    zip_columns = [idx_bus.CID_P, idx_bus.CZD_P, idx_bus.CID_Q, idx_bus.CZD_Q]
    return Circuit(
        base_kva=1000.0 * net.sn_mva,
        node_kind=kind,
        source_voltage=source_voltage,
        zip_shares=np.ascontiguousarray(bus[:, zip_columns]).reshape(nodes, 2, 2),
        demand_basis=_demand_basis(net, ppc, scaling, nodes),
        node_of_bus={int(b): int(lookup[b]) for b in sorted(net.bus.index) if 0 <= lookup[b] < nodes},
        end_nodes=end_nodes,
        end_admittance=_end_admittance(net.sn_mva, bus, ppci["branch"]),
        end_branch=np.concatenate([owner, owner, np.full(nodes, -1)]),
        end_loading=100 * base_ka / end_rating_ka,
    )


def solved_state(net: pandapowerNet, nodes: int) -> tuple[np.ndarray, np.ndarray]:
    """Node voltages and end admittances after `runpp`, with the taps where the controllers left them."""
    from pandapower.pypower import idx_bus

    bus = net._ppc["bus"][:nodes]
    branch = net._ppc["branch"][net._ppc["internal"]["branch_is"]]
    voltage = bus[:, idx_bus.VM] * np.exp(1j * np.deg2rad(bus[:, idx_bus.VA]))
    return voltage, _end_admittance(net.sn_mva, bus, branch)


def _convert(net: pandapowerNet) -> tuple[dict[str, Any], dict[str, Any]]:
    from pandapower.auxiliary import _add_auxiliary_elements, _init_runpp_options
    from pandapower.pd2ppc import _pd2ppc

    options = runpp_options(net)
    try:
        _init_runpp_options(
            net,
            algorithm="nr",
            calculate_voltage_angles=True,
            max_iteration="auto",
            tolerance_mva=1e-8,
            trafo_model="t",
            trafo_loading="current",
            enforce_p_lims=False,
            enforce_q_lims=False,
            check_connectivity=True,
            voltage_depend_loads=True,
            passed_parameters=options,
            **options,
        )
        _add_auxiliary_elements(net)
        return _pd2ppc(net)
    except (UserWarning, ValueError, KeyError, IndexError, ArithmeticError, NotImplementedError) as error:
        raise FeederError(f"pandapower cannot build this network: {error}") from error


def _end_admittance(sn_mva: float, bus: np.ndarray, branch: np.ndarray) -> np.ndarray:
    from pandapower.pypower import idx_bus
    from pandapower.pypower.makeYbus import branch_vectors

    try:
        y_tt, y_ff, y_ft, y_tf = branch_vectors(branch, len(branch))
    except FloatingPointError:
        raise FeederError("a branch has zero or missing impedance; give it one, or use a switch") from None
    shunt = (bus[:, idx_bus.GS] + 1j * bus[:, idx_bus.BS]) / sn_mva
    return np.column_stack([np.concatenate([y_ff, y_tt, shunt]), np.concatenate([y_ft, y_tf, 0 * shunt])])


def _branch_owners(net: pandapowerNet, branches: pd.DataFrame, count: int) -> np.ndarray:
    """For each of pandapower's internal branches, its row in `branches`, or -1."""
    owner = np.full(count, -1)
    keys = zip(branches.table, branches.winding, branches.element, strict=True)
    row_of = {key: row for row, key in enumerate(keys)}
    for table, (start, stop) in net._pd2ppc_lookups["branch"].items():
        elements = net[table].index[net._impedance_bb_switches] if table == "switch" else net[table].index
        windings = ("hv", "mv", "lv") if table == "trafo3w" else ("",)
        owner[start:stop] = [row_of.get((table, w, element), -1) for w in windings for element in elements]
    return owner


def _demand_basis(net: pandapowerNet, ppc: dict[str, Any], scaling: ElementScaling, nodes: int) -> sp.csr_array:
    """Let pandapower sum the elements for one weight at a time, so that its signs and scalings hold."""
    from pandapower.build_bus import _calc_pq_elements_and_add_on_ppc
    from pandapower.pypower import idx_bus

    net._options["voltage_depend_loads"] = False  # the shares are read already, and slow to recompute

    def node_demand(weights: np.ndarray) -> np.ndarray:
        scaling.apply(net, weights)
        _calc_pq_elements_and_add_on_ppc(net, ppc)
        return (ppc["bus"][:nodes, idx_bus.PD] + 1j * ppc["bus"][:nodes, idx_bus.QD]) / net.sn_mva

    unscaled = node_demand(np.zeros(scaling.size))
    columns = []
    for number in range(scaling.size):
        demand = node_demand(np.arange(scaling.size) == number)
        columns.append(sp.csc_array((demand - unscaled if number else demand)[:, None]))
    return sp.hstack(columns, format="csr")
