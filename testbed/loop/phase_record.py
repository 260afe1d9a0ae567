"""An unbalanced feeder's side of the record: each phase's voltages, and their unbalance."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from feeders import Feeder, PowerFlow
from feeders.model.rows import GROUND
from testbed.results.data import PHASES, UNBALANCE_LIMIT_PCT

_TO_SEQUENCES = np.exp(2j * np.pi / 3 * np.outer([0, 1, 2], [1, 2]))  # positive and negative


class PhaseRecord:
    """`fed` flags the judged voltages that are not a source's."""

    def __init__(self, feeder: Feeder, fed: np.ndarray) -> None:
        self._feeder, self._fed = feeder, fed
        self._phase = np.zeros(len(feeder.judged), int)  # of each judged voltage, once a step is solved
        wiring = {bus: own.phase_nodes for bus, own in feeder.circuit.wiring.items() if len(own.phase_nodes) == 3}
        self._three_phase = np.array(list(wiring), int)
        self._phase_nodes = np.reshape(list(wiring.values()), (-1, 3))
        self._unbalance_pct, self._unbalanced_steps = np.full(len(wiring), np.nan), np.zeros(len(wiring), int)

    def add(self, flow: PowerFlow) -> dict[str, Any]:
        """Count the steps of `flow`, and return their columns of the feeder table."""
        if not self._phase.any() and flow.converged.any():
            self._phase = supply_phases(self._feeder, flow.node_voltage[flow.converged.argmax()])
        columns = self._unbalance(flow) if len(self._three_phase) else {}
        for phase in PHASES:
            own_pu = flow.judged_pu.compress(self._fed & (self._phase == phase), axis=1)
            columns[f"phase{phase}_min_pu"] = np.fmin.reduce(own_pu, axis=1, initial=np.nan)
            columns[f"phase{phase}_max_pu"] = np.fmax.reduce(own_pu, axis=1, initial=np.nan)
        return columns

    def by_bus(self, low_pu: np.ndarray, high_pu: np.ndarray) -> dict[str, pd.Series]:
        """Columns of the bus table, given each judged voltage's extremes."""
        columns = {}
        if len(self._three_phase):
            columns["unbalance_max_pct"] = pd.Series(self._unbalance_pct, self._three_phase)
            columns["unbalanced_steps"] = pd.Series(self._unbalanced_steps, self._three_phase, dtype=float)
        extremes = pd.DataFrame({"low": low_pu, "high": high_pu}, self._feeder.judged.to_numpy())
        for phase in PHASES:
            own = extremes[self._phase == phase].groupby(level=0)
            columns |= {f"phase{phase}_min_pu": own.low.min(), f"phase{phase}_max_pu": own.high.max()}
        return columns

    def _unbalance(self, flow: PowerFlow) -> dict[str, Any]:
        """The negative sequence over the positive one, whichever way round a bus's phases are numbered."""
        phasors = flow.node_voltage.take(self._phase_nodes.ravel(), axis=1).reshape(-1, 3)
        phasors[np.tile(self._phase_nodes == GROUND, (len(flow), 1))] = 0.0  # the grounded corner of a delta
        forward, backward = np.abs(phasors @ _TO_SEQUENCES).T.reshape(2, len(flow), -1)
        unbalance_pct = 100 * np.minimum(forward, backward) / np.maximum(forward, backward)
        self._unbalance_pct = np.fmax(self._unbalance_pct, np.fmax.reduce(unbalance_pct))
        self._unbalanced_steps += (unbalance_pct > UNBALANCE_LIMIT_PCT).sum(axis=0)
        bus = pd.arrays.IntegerArray(self._three_phase[unbalance_pct.argmax(axis=1)], ~flow.converged)
        return {"unbalance_max_pct": unbalance_pct.max(axis=1), "unbalance_max_bus": bus}


def supply_phases(feeder: Feeder, node_voltage: np.ndarray) -> np.ndarray:
    """The phase that feeds each judged voltage. One between two phases counts as the first.

    A service transformer numbers its conductors from 1 whichever phase it hangs on. So behind one, the phase is
    that of the last three-phase bus whose voltage is most nearly in line with its own, or opposite to it.
    """
    gauges, wiring = feeder.circuit.gauges, feeder.circuit.wiring
    number = {node: phase for own in wiring.values() for phase, node in own.live.items()}
    phases = np.clip([number[node] for node in gauges.nodes[:, 0].tolist()], PHASES[0], PHASES[-1])
    first, second = np.append(node_voltage, 0)[gauges.nodes].T  # ground is the last
    angle = np.angle(first - second)

    rows = pd.Series(gauges.bus).groupby(gauges.bus).indices
    three_phase = {bus for bus, own in wiring.items() if len(own.phase_nodes) >= len(PHASES)}
    parents, vn_kv = feeder.topology.parent.dropna().to_dict(), feeder.net.bus.vn_kv.to_dict()
    for bus, own in rows.items():
        above = bus
        while above not in three_phase and above in parents:
            above = parents[above]
        if vn_kv[above] != vn_kv[bus] and above in rows:
            in_line = np.abs(np.cos(angle[own, None] - angle[rows[above]]))
            phases[own] = phases[rows[above]][in_line.argmax(axis=1)]
    return phases
