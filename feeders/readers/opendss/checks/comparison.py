"""Our solutions of a circuit, beside OpenDSS's."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from feeders.demand import Demand, ElementGroup, ElementScaling
from feeders.engines.fast import Engines
from feeders.engines.settling import POSITION
from feeders.flow import PowerFlow
from feeders.model.rows import across
from feeders.readers.opendss.model import OpenDssModel

MOST_GAP_PU, _MOST_GAP_SHARE = 1e-4, 1e-3  # of a voltage; of the power that passes
SMALL_KW = 0.01


@dataclass(frozen=True)
class Solution:
    """One of OpenDSS's. `positions` are those of taps and capacitors, by label, if not the survey's."""

    voltage_v: np.ndarray
    drawn_kw: float  # by all loads, less all generation
    drawn_kva: dict[str, complex]  # by each element's label
    positions: dict[str, float] = field(default_factory=dict)


@dataclass(frozen=True)
class Gaps:
    """One row a solution. Where ours has none, the gaps are infinite."""

    flow: PowerFlow
    their_judged_pu: np.ndarray
    judged_pu: np.ndarray
    drawn_kw: np.ndarray
    matter: np.ndarray


class Model:
    """A circuit, in our engine."""

    def __init__(self, network: OpenDssModel, groups: Sequence[ElementGroup] = (), controls: bool = True) -> None:
        branches, self.scaling = network.branches, ElementScaling(network.tables, groups)
        self.found, self._conductors = network.found, network.wires.conductors
        self.circuit = network.compiled(self.scaling, controls)[0]
        self._engine = Engines(self.circuit, branches.rated.to_numpy(), self.scaling).get((), list)

    def settings(self, solutions: Sequence[Solution]) -> np.ndarray:
        """Our devices, where OpenDSS has them."""
        settings = np.repeat(self._engine.first_settings[None], len(solutions), axis=0)
        for row, solution in zip(settings, solutions, strict=True):
            for setting, device in zip(row, self.circuit.devices, strict=True):
                if device.names:
                    setting[POSITION] = solution.positions.get(device.names[0], setting[POSITION])
        return settings

    def solve(self, demand: Demand, start: np.ndarray | None = None) -> PowerFlow:
        return self._engine.solve(demand, start, retry=True)

    def volts(self, flow: PowerFlow) -> np.ndarray:
        """The phasors of each solved step, at OpenDSS's nodes and last at ground."""
        volts = flow.node_voltage[flow.converged] * self._conductors.base_v
        return np.pad(volts, ((0, 0), (0, 1)))[:, self._conductors.number]

    def gaps(self, demand: Demand, solutions: Sequence[Solution], start: np.ndarray | None = None) -> Gaps:
        """Our devices act, from `start` or else from the snapshot's positions, each step from the one before."""
        circuit, conductors, gauges = self.circuit, self._conductors, self.circuit.gauges
        flow = self.solve(demand, start)
        theirs = np.zeros((circuit.nodes, len(solutions)), complex)
        volts = np.column_stack([solution.voltage_v for solution in solutions])[conductors.number[:-1] >= 0]
        theirs[~conductors.held] = volts / conductors.base_v[~conductors.held, None]
        their_judged_pu = np.abs(across(gauges.nodes, circuit.nodes, gauges.scale) @ theirs).T
        judged_pu = np.nan_to_num(np.abs(flow.judged_pu - their_judged_pu), nan=np.inf)

        drawn_kw = np.abs(flow.import_kw - flow.loss_kw - [solution.drawn_kw for solution in solutions])
        own_kw = circuit.base_kva * np.abs((circuit.terminals.power @ self.scaling.weights(demand).T).real).sum(axis=0)
        allowed_kw = _MOST_GAP_SHARE * (np.abs(flow.import_kw) + own_kw) + SMALL_KW
        matter = (judged_pu.max(axis=1) > MOST_GAP_PU) | (drawn_kw > allowed_kw)
        return Gaps(flow, their_judged_pu, judged_pu, drawn_kw, matter)
