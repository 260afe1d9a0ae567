"""Other power-flow programs, each made ready for a feeder and its demand.

Each returns a function that solves every step and gives `vm_pu` (steps, buses). Only that function is
timed: models are built, and demands laid out as the peer wants them, beforehand.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from scipy.sparse.linalg import splu

from feeders import Demand, Feeder
from feeders.demand import ElementScaling

Run = Callable[[], np.ndarray]

_TOLERANCE_PU = 1e-8  # power-grid-model's default, and looser than ours
_VOLTS = 1e4  # any base will do for a per-unit circuit


def _node_demand_pu(feeder: Feeder, demand: Demand) -> np.ndarray:
    return (feeder.circuit.demand_basis @ ElementScaling(feeder.net, feeder.groups).weights(demand).T).T


def power_grid_model(feeder: Feeder, demand: Demand, method: str) -> Run:
    """One batch on one thread, with one load a node, and columnar data in and out."""
    import power_grid_model as pgm

    circuit, s_pu = feeder.circuit, _node_demand_pu(feeder, demand)
    base_va = 1e3 * circuit.base_kva
    ohms, count = _VOLTS**2 / base_va, (len(circuit.end_nodes) - circuit.nodes) // 2
    (y_ff, y_ft), (y_tt, y_tf), (y_shunt, _) = (y.T for y in np.split(circuit.end_admittance, [count, 2 * count]))
    near, far = circuit.end_nodes[:count].T
    series = np.sqrt(y_ft * y_tf)
    charging, shunt = 2 * (y_tt - series) / ohms, y_shunt / ohms
    np.add.at(shunt, near, (y_ff - y_tt) / ohms)  # what an off-nominal ratio leaves over
    sources, shunts = np.flatnonzero(circuit.held), np.flatnonzero(np.abs(shunt) > 1e-12)
    loaded, source_pu = np.flatnonzero(s_pu.any(axis=0)), circuit.source_voltage[sources]
    tables: dict[str, np.ndarray] = {}

    def add(component: str, rows: int, **columns: object) -> None:
        table = pgm.initialize_array("input", component, rows)
        table["id"] = sum(map(len, tables.values())) + np.arange(rows)
        for name, values in columns.items():
            table[name] = values
        tables[component] = table

    add("node", circuit.nodes, u_rated=_VOLTS)
    ends = {"from_node": near, "to_node": far, "from_status": 1, "to_status": 1}
    pi = {"r1": (ohms / series).real, "x1": (ohms / series).imag, "g1": charging.real, "b1": charging.imag}
    add("generic_branch", count, **ends, **pi, k=1.0, theta=np.angle(-y_ft / series), sn=base_va)
    add("shunt", len(shunts), node=shunts, status=1, g1=shunt[shunts].real, b1=shunt[shunts].imag)
    add("source", len(sources), node=sources, status=1, u_ref=abs(source_pu), u_ref_angle=np.angle(source_pu), sk=1e30)
    add("sym_load", len(loaded), node=loaded, status=1, type=0, p_specified=0.0, q_specified=0.0)
    model, s_va = pgm.PowerGridModel(tables), s_pu[:, loaded] * base_va
    update = {"sym_load": {"p_specified": s_va.real.copy(order="C"), "q_specified": s_va.imag.copy(order="C")}}
    wanted: Any = {"node": ["u_pu", "u_angle"], "generic_branch": ["loading", "p_from", "p_to"], "source": ["p"]}

    def run() -> np.ndarray:
        result = model.calculate_power_flow(
            update_data=update,
            calculation_method=method,
            error_tolerance=_TOLERANCE_PU,
            max_iterations=100,
            threading=-1,
            output_component_types=wanted,
        )
        return result[pgm.ComponentType.node]["u_pu"][:, feeder.bus_nodes]

    return run


def scipy_batch(feeder: Feeder, demand: Demand) -> Run:
    """The same fixed point as ours, on SuperLU, in blocks that suit the cache. It finds voltages only."""
    circuit = feeder.circuit
    free = np.flatnonzero(~circuit.held)
    y, s_pu = circuit.admittance_matrix()[free], _node_demand_pu(feeder, demand)[:, free]
    lu = splu(y[:, free].tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0.01, options={"SymmetricMode": True})
    no_load, block = -lu.solve(y @ circuit.source_voltage), max(8, 16_000 // len(free))

    def run() -> np.ndarray:
        vm_pu = np.tile(np.abs(circuit.source_voltage), (len(s_pu), 1))
        for first in range(0, len(s_pu), block):
            s, v = s_pu[first : first + block], no_load
            for _ in range(100):
                v, old = no_load - lu.solve((s / v).conj().T).T, v
                if np.abs(v - old).max() < _TOLERANCE_PU:
                    break
            vm_pu[first : first + block, free] = np.abs(v)
        return vm_pu[:, feeder.bus_nodes]

    return run


def opendss(feeder: Feeder, demand: Demand) -> Run:
    """A feeder of plain lines and loads as one phase, a third of the usual work. It reads voltages only."""
    import opendssdirect as dss

    net, kv = feeder.net, feeder.net.bus.vn_kv.iloc[0]
    source = f"bus1=b{feeder.sources[0]} basekv={kv} pu={net.ext_grid.vm_pu.iloc[0]}"
    commands = ["clear", f"new circuit.feeder phases=1 {source} r1=0 x1=1e-8 r0=0 x0=1e-8"]
    for line in net.line[net.line.in_service].itertuples():
        r, x = line.r_ohm_per_km * line.length_km, line.x_ohm_per_km * line.length_km
        ends = f"bus1=b{line.from_bus} bus2=b{line.to_bus}"
        commands.append(f"new line.l{line.Index} phases=1 {ends} rmatrix=[{r}] xmatrix=[{x}] cmatrix=[0]")
    for load in net.load.itertuples():
        power = f"kw={1e3 * load.p_mw} kvar={1e3 * load.q_mvar}"
        commands.append(f"new load.d{load.Index} phases=1 bus1=b{load.bus} kv={kv} {power} vminpu=0.6 vmaxpu=1.4")
    for command in [*commands, f"set tolerance={_TOLERANCE_PU} maxiterations=100 controlmode=off", "solve"]:
        dss.Text.Command(command)
    order = [dss.Circuit.AllBusNames().index(f"b{bus}") for bus in feeder.buses]

    def run() -> np.ndarray:
        volts = []
        for scale in demand.load_scale.tolist():
            dss.Solution.LoadMult(scale)
            dss.Solution.Solve()
            volts.append(dss.Circuit.AllBusVMag())
        return np.array(volts)[:, order] / (1e3 * kv)

    return run


def _element_powers(feeder: Feeder, demand: Demand) -> dict[tuple[str, str], pd.DataFrame]:
    nets = [feeder.network_at(demand[step : step + 1]) for step in range(len(demand))]
    columns = [("load", "p_mw"), ("load", "q_mvar"), ("sgen", "p_mw")]
    return {
        (table, column): pd.DataFrame([net[table][column] for net in nets], index=range(len(nets)))
        for table, column in columns
        if len(nets[0][table])
    }


def runpp(feeder: Feeder, demand: Demand) -> Run:
    """A call a step, with Numba, each starting from the last one's result."""
    import pandapower as pp

    net, powers = feeder.network_at(demand), _element_powers(feeder, demand)
    pp.runpp(net)

    def run() -> np.ndarray:
        vm_pu = []
        for step in range(len(demand)):
            for (table, column), values in powers.items():
                net[table][column] = values.iloc[step]
            pp.runpp(net, init="results")
            vm_pu.append(net.res_bus.vm_pu.loc[feeder.buses])
        return np.array(vm_pu)

    return run


def pandapower_time_series(feeder: Feeder, demand: Demand) -> Run:
    """`run_timeseries`, which reuses its matrices between steps. It logs voltages only."""
    from pandapower.control import ConstControl
    from pandapower.timeseries import DFData, OutputWriter, run_timeseries

    net, steps = feeder.network_at(demand), range(len(demand))
    for (table, column), values in _element_powers(feeder, demand).items():
        ConstControl(net, table, column, values.columns, values.columns, DFData(values))

    def run() -> np.ndarray:
        writer = OutputWriter(net, steps, output_path=None, log_variables=[("res_bus", "vm_pu")])
        run_timeseries(net, steps, verbose=False)
        return writer.output["res_bus.vm_pu"].to_numpy()[:, net.bus.index.get_indexer(feeder.buses)]

    return run
