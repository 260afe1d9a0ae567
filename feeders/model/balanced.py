"""A pandapower network as a balanced circuit. Only this and `sequences` touch the internals of `runpp`.

pandapower fuses buses that closed switches join, adds nodes for open switches and star points, and drops what is
unsupplied. What is left are the nodes. A branch has two ends, and every node one more for its shunts.
"""

from __future__ import annotations

import copy
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import scipy.sparse as sp

from feeders.demand import POWER_COLUMNS, ElementScaling
from feeders.errors import FeederError
from feeders.inverter import Inverter
from feeders.model.circuit import NO_BRANCH, Circuit, Ends, TerminalList
from feeders.model.controllers import controlled_ends
from feeders.model.devices import holding_generator
from feeders.model.laws import CONSTANT_POWER, Law
from feeders.model.rows import GROUND, Rows, picking
from feeders.model.topology import runpp_start
from feeders.model.wiring import Wiring
from feeders.service import Service

if TYPE_CHECKING:
    from pandapower import pandapowerNet

_GENERATOR, _SOURCE = 2, 3  # node kinds, as MATPOWER numbers them
INVERTER = "inverter"  # an optional column of the static generators: each one's `Inverter`


def runpp_options(net: pandapowerNet) -> dict[str, Any]:
    """The arguments of every `runpp` call, and of the conversion here, so that both number nodes alike."""
    # pandapower compiles its Numba code anew in every process, which costs more than it saves.
    return {"numba": False, "lightsim2grid": False, "init": "auto", **runpp_start(net)}


def build_circuit(net: pandapowerNet, branches: pd.DataFrame, scaling: ElementScaling) -> tuple[Circuit, list[str]]:
    """Have pandapower convert `net`, without solving it. Also returns the controllers that are not in the circuit."""
    from pandapower.pypower import idx_bus, idx_gen

    converted = copy.deepcopy(net)
    ppc, ppci = convert(converted)
    bus, gen = ppci["bus"], ppci["gen"]
    nodes, kind = len(bus), bus[:, idx_bus.BUS_TYPE]
    magnitude = bus[:, idx_bus.VM].copy()
    magnitude[gen[:, idx_gen.GEN_BUS].astype(int)] = gen[:, idx_gen.VG]
    held = kind == _SOURCE
    source_voltage = np.where(held, magnitude * np.exp(1j * np.deg2rad(bus[:, idx_bus.VA])), 0)

    lookup = converted._pd2ppc_lookups["bus"]
    wiring = {int(b): Wiring({1: int(lookup[b])}) for b in sorted(net.bus.index) if 0 <= lookup[b] < nodes}
    ends = branch_ends(converted, ppc, ppci, branches, held)
    shunt_end = len(ends.node) - nodes + np.arange(nodes)
    controlled = controlled_ends(net, branches, wiring, ends, shunt_end, _end_currents)

    regulating = np.flatnonzero(kind == _GENERATOR)
    generators = [holding_generator(np.array([[node, GROUND]]), nodes, magnitude[node]) for node in regulating]
    terminals = TerminalList()
    for number, node in enumerate(regulating.tolist(), len(controlled.devices)):
        terminals.add(-1, [(node, GROUND)], control=number)
    power_pu = _add_elements(terminals, net, converted, ppc, scaling, wiring, nodes)
    circuit = Circuit(
        base_kva=1000.0 * net.sn_mva,
        held=held,
        source_voltage=source_voltage,
        wiring=wiring,
        ends=replace(ends, current=controlled.rows(len(generators))),
        terminals=terminals.finished(power_pu),
        devices=(*controlled.devices, *generators),
        inverters=tuple(terminals.inverters),
    )
    return circuit, controlled.unmodelled


def solved_voltages(net: pandapowerNet, nodes: int) -> np.ndarray:
    """The nodes' voltages after `runpp`."""
    from pandapower.pypower import idx_bus

    bus = net._ppc["bus"][:nodes]
    return bus[:, idx_bus.VM] * np.exp(1j * np.deg2rad(bus[:, idx_bus.VA]))


def solved_currents(net: pandapowerNet, nodes: int) -> sp.csr_array:
    """What the ends draw after `runpp`, with the taps where the controllers left them."""
    return _currents(net.sn_mva, net._ppc["bus"][:nodes], net._ppc["branch"][net._ppc["internal"]["branch_is"]])


def load_laws(net: pandapowerNet) -> list[Law]:
    """Each load's own law."""
    if not net.user_pf_options.get("voltage_depend_loads", True):
        return [CONSTANT_POWER] * len(net.load)
    columns = [f"const_{kind}_{side}_percent" for side in "pq" for kind in "iz"]
    shares = net.load.reindex(columns=columns).astype(float).fillna(0.0).to_numpy() / 100
    return [
        Law.zip((1 - ip - zp, ip, zp), (1 - iq - zq, iq, zq)) if ip or zp or iq or zq else CONSTANT_POWER
        for ip, zp, iq, zq in shares.tolist()
    ]


def branch_ends(
    net: pandapowerNet, ppc: dict[str, Any], ppci: dict[str, Any], branches: pd.DataFrame, held: np.ndarray
) -> Ends:
    from pandapower.pypower import idx_bus

    bus, count = ppci["bus"], len(ppci["branch"])
    node = end_nodes(len(bus), ppci["branch"])[:, 0]
    owner = _branch_owners(net, branches, len(ppc["branch"]))[ppci["internal"]["branch_is"]]
    from_ka, to_ka = (np.append(branches[column], np.inf)[owner] for column in ("from_ka", "to_ka"))
    rating_ka = np.concatenate([from_ka, to_ka, np.full(len(bus), np.inf)])
    base_ka = net.sn_mva / (np.sqrt(3) * bus[node, idx_bus.BASE_KV])
    return Ends(
        node=node,
        current=Rows.of(_currents(net.sn_mva, bus, ppci["branch"])),
        partner=np.r_[count : 2 * count, :count, 2 * count : len(node)],
        branch=np.concatenate([owner, owner, np.full(len(bus), NO_BRANCH)]),
        loading=100 * base_ka / rating_ka,
        imports=held[node].astype(float),
    )


def _end_currents(net: pandapowerNet) -> sp.csr_array:
    ppci = convert(net)[1]
    return _currents(net.sn_mva, ppci["bus"], ppci["branch"])


def end_nodes(nodes: int, branch: np.ndarray) -> np.ndarray:
    from pandapower.pypower import idx_brch

    pairs = branch[:, [idx_brch.F_BUS, idx_brch.T_BUS]].real.astype(np.int64)
    return np.vstack([pairs, pairs[:, ::-1], np.repeat(np.arange(nodes)[:, None], 2, axis=1)])


def _currents(sn_mva: float, bus: np.ndarray, branch: np.ndarray) -> sp.csr_array:
    nodes = end_nodes(len(bus), branch)
    places = np.arange(len(nodes)).repeat(2), nodes.ravel()
    currents = sp.csr_array((end_admittance(sn_mva, bus, branch).ravel(), places), shape=(len(nodes), len(bus)))
    currents.eliminate_zeros()
    return currents


def _add_elements(
    terminals: TerminalList,
    net: pandapowerNet,
    converted: pandapowerNet,
    ppc: dict[str, Any],
    scaling: ElementScaling,
    wiring: dict[int, Wiring],
    nodes: int,
) -> sp.csr_array:
    """Give a terminal to each element with a law of its own, and one to each node for the rest. Returns their power."""
    inverters = net.sgen.get(INVERTER, [None] * len(net.sgen))
    special: dict[str, list[tuple[Law, Inverter | None] | None]] = {
        "load": [None if law == CONSTANT_POWER else (law, None) for law in load_laws(net)],
        "sgen": [(CONSTANT_POWER, one) if isinstance(one, Inverter) else None for one in inverters],
        "gen": [None if slack else (CONSTANT_POWER, None) for slack in net.gen.slack],
    }
    powers, first = [], 0
    for table, kinds in special.items():
        elements = net[table]
        for row, (bus, live, kind) in enumerate(zip(elements.bus, elements.in_service, kinds, strict=True)):
            if kind and live and bus in wiring:
                terminals.add(first + row, wiring[bus].pairs(Service()), kind[0], control=kind[1])
        if table != "gen":  # pandapower does not sum those
            converted._is_elements[table] = converted._is_elements[table] & np.array([not kind for kind in kinds], bool)
        powers.append(scaling.power_mva(net, table) / net.sn_mva)
        first += len(elements)
    rest = _demand_basis(converted, ppc, scaling, nodes)
    for node in np.flatnonzero(np.diff(rest.indptr)).tolist():
        terminals.add(first + node, [(node, GROUND)])
    return sp.vstack([*powers, rest], format="csr")


def convert(net: pandapowerNet) -> tuple[dict[str, Any], dict[str, Any]]:
    from pandapower.auxiliary import _add_auxiliary_elements, _init_runpp_options
    from pandapower.pd2ppc import _pd2ppc

    options = runpp_options(net)
    if options["init"] == "auto":  # nothing is solved, and pandapower takes longer to choose a start than to convert
        options["init_vm_pu"] = "flat"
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
            voltage_depend_loads=False,
            passed_parameters=options,
            **options,
        )
        _add_auxiliary_elements(net)
        return _pd2ppc(net)
    except (UserWarning, ValueError, KeyError, IndexError, ArithmeticError, NotImplementedError) as error:
        raise FeederError(f"pandapower cannot build this network: {error}") from error


def end_admittance(sn_mva: float, bus: np.ndarray, branch: np.ndarray) -> np.ndarray:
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
    """(nodes, weights): the elements that pandapower counts, and what else it puts at a node, such as a ward."""
    from pandapower.build_bus import _calc_pq_elements_and_add_on_ppc
    from pandapower.pypower import idx_bus

    parts = []
    for table in (table for table in POWER_COLUMNS if table != "gen"):
        node = net._pd2ppc_lookups["bus"][net[table].bus.to_numpy(int)]
        is_counted = net._is_elements[table] & (node < nodes)
        parts.append(picking(np.where(is_counted, node, GROUND), nodes).T @ scaling.total_mva(net, table))
    scaling.apply(net, np.zeros(scaling.size))
    _calc_pq_elements_and_add_on_ppc(net, ppc)
    others_mva = ppc["bus"][:nodes, idx_bus.PD] + 1j * ppc["bus"][:nodes, idx_bus.QD]
    return sp.csr_array(sum(parts, sp.csr_array(others_mva[:, None]) @ picking([0], scaling.size)) / net.sn_mva)
