"""The power that each of a feeder's sources delivers."""

from __future__ import annotations

import numpy as np

from feeders.engines.settling import POSITION
from feeders.feeder import Feeder
from feeders.flow import PowerFlow


def import_by_source_kw(feeder: Feeder, flow: PowerFlow) -> np.ndarray:
    """`flow.import_kw` in parts: (steps, `feeder.sources`). Sources that are joined by a switch each show their sum."""
    if len(feeder.sources) == 1:
        return flow.import_kw[:, None]
    circuit, demand, voltage = feeder.circuit, flow.demand, flow.node_voltage
    assert demand is not None
    weights, parts = feeder.engine_for(demand).inputs(demand).weights, []
    for source in feeder.sources:
        nodes = list(circuit.wiring[source].live.values())
        ends = np.flatnonzero(np.isin(circuit.ends.node, nodes) & (circuit.ends.imports != 0))
        rows = circuit.ends.current[ends]
        current = rows.fixed @ voltage.T
        for k, device in enumerate(circuit.devices):
            u, own = device.variable(flow.settings[:, k, POSITION]), slice(k * circuit.nodes, (k + 1) * circuit.nodes)
            current += u * (rows.linear[:, own] @ voltage.T) + u**2 * (rows.quadratic[:, own] @ voltage.T)
        import_pu = (voltage[:, circuit.ends.node[ends]] * current.T.conj()).real @ circuit.ends.imports[ends]

        # What is connected straight to a source that holds its voltage passes through no conductor.
        held = [node for node in nodes if circuit.held[node]]
        terminals = np.flatnonzero(np.isin(circuit.terminals.nodes[:, 0], held))
        import_pu += weights @ circuit.terminals.power[terminals].sum(axis=0).real
        parts.append(circuit.base_kva * import_pu + demand.p_kw @ np.isin(feeder.nodes_of(demand.buses), held))
    return np.column_stack(parts)
