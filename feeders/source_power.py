"""The power that the sources deliver on each phase, and the phase that feeds each load."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from feeders.engines.settling import POSITION
from feeders.errors import FeederError
from feeders.feeder import Feeder
from feeders.flow import PowerFlow
from feeders.network.model import Row

PHASES = (1, 2, 3)

_AGREES = 1e-4  # of the apparent power: how closely the phases' kW must add up to the import
_TIE_BREAK_DEG = 15  # a delta-wye transformer puts a load midway between two phases


def source_kva(feeder: Feeder, flow: PowerFlow) -> np.ndarray:
    """(steps, phases): complex, import positive. A balanced feeder has one column, and none has sites at its source."""
    circuit, voltage = feeder.circuit, flow.node_voltage
    importing = np.flatnonzero(circuit.ends.imports)
    rows, nodes = circuit.ends.current[importing], circuit.ends.node[importing]
    current = voltage @ rows.fixed.T
    for number, device in enumerate(circuit.devices):
        own = slice(number * circuit.nodes, (number + 1) * circuit.nodes)
        if rows.linear[:, own].nnz:
            variable = device.variable(flow.settings[:, number, POSITION])[:, None]
            linear, quadratic = voltage @ rows.linear[:, own].T, voltage @ rows.quadratic[:, own].T
            current += variable * linear + variable**2 * quadratic
    power_pu = voltage[:, nodes] * current.conj() * circuit.ends.imports[importing]
    if circuit.balanced:
        assert flow.demand is not None
        at_source = circuit.demand_basis[np.flatnonzero(circuit.held)].sum(axis=0)
        power_pu = (power_pu.sum(axis=1) + feeder.scaling.weights(flow.demand) @ at_source)[:, None]
    else:
        power_pu = power_pu @ np.equal.outer(_phases_of(feeder, nodes), PHASES)
    kva = circuit.base_kva * power_pu
    gap_kw = np.abs(kva.real.sum(axis=1) - flow.import_kw)
    if (gap_kw > _AGREES * np.abs(kva).sum(axis=1).clip(1.0)).any():
        raise FeederError(f"the source of {feeder.name} has no known kvar or power by phase; give only p_kw")
    return kva


def feeding_phase(feeder: Feeder, loads: Iterable[Row]) -> dict[Row, int]:
    """For each single-phase load: the source's phase whose voltage is most nearly in line with its own."""
    circuit, network = feeder.circuit, feeder.network
    idle = replace(feeder.nominal(), load_scale=np.zeros(1))
    voltage = np.append(feeder.solve(idle).node_voltage[0], 0.0)  # ground comes last
    nodes = circuit.ends.node[np.flatnonzero(circuit.ends.imports)]
    phases = _phases_of(feeder, nodes)
    nodes, phases = nodes[np.isin(phases, PHASES)], phases[np.isin(phases, PHASES)]
    turned = voltage[nodes] * np.exp(1j * np.radians(-_TIE_BREAK_DEG))
    found = {}
    for row in loads:
        try:
            pairs = feeder.pairs_of(network.tables[row.table].bus[row.number], network.service_of(row, circuit))
        except FeederError:  # one of its phases is dead
            continue
        if len(pairs) == 1:
            across = voltage[pairs[0][0]] - voltage[pairs[0][1]]
            found[row] = int(phases[np.abs(np.cos(np.angle(across / turned))).argmax()])
    return found


def _phases_of(feeder: Feeder, nodes: np.ndarray) -> np.ndarray:
    names = feeder.circuit.node_names or []
    return np.array([int(names[node].rpartition(".")[2] or 0) if node >= 0 else 0 for node in nodes])
