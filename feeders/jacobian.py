"""Sensitivities to active power, from the power-flow Jacobian (Paul et al., eqs. 27-31).

``[ΔP, ΔQ] = J [Δθ, ΔV]``. Solving it with ΔQ = 0 gives the paper's reduced Jacobian without forming it.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from feeders._jit import inlined, jit
from feeders.engines.block_lu import Pattern, factorise, invert, substitute
from feeders.flow import PowerFlow
from feeders.model.circuit import GENERATOR, SOURCE

if TYPE_CHECKING:
    from feeders.feeder import Feeder


class _Readings(NamedTuple):
    """Quantities that each depend on two nodes: ``Δ = Σ weight · [Δθ, ΔV]``."""

    nodes: np.ndarray  # (steps, quantities, 2)
    weights: np.ndarray  # (steps, quantities, 2, 2)


class _Network(NamedTuple):
    node_kind: np.ndarray
    zip_shares: np.ndarray
    end_nodes: np.ndarray


class Jacobian:
    """The power flow linearised at each step of `flow`, per kW imported at each of `buses`.

    Taps and converter set points stay where the flow left them. Branches are the rated ones, in the
    order of `Feeder.branches`, each at its most loaded terminal.
    """

    def __init__(self, feeder: Feeder, flow: PowerFlow, buses: Sequence[int]) -> None:
        self._feeder, self._circuit, self._flow = feeder, feeder.circuit, flow
        self._nodes = feeder.nodes_of(buses)
        network = _Network(self._circuit.node_kind, self._circuit.zip_shares, self._circuit.end_nodes)
        self._state = feeder.pattern, network, flow.end_admittance, flow.node_voltage

    def voltage_pu_per_kw(self) -> np.ndarray:
        """dV/dP: (steps, the feeder's buses, `buses`)."""
        return self._response[:, self._feeder.bus_nodes, 1]

    def loading_pct_per_kw(self) -> np.ndarray:
        """The change of each rated branch's loading: (steps, rated branches, `buses`)."""
        return _read(self._response, *self._loading_readings(self._every_branch))

    def active_loading(self) -> tuple[np.ndarray, np.ndarray]:
        """The part of each rated branch's loading that is active power, in percent, and its change per kW.

        Unlike the loading it has a sign, so it stays linear where a flow reverses.
        """
        nodes, per_pu, v, parts = self._terminals(self._every_branch)
        near = (v[..., 0] / np.abs(v[..., 0])).conj() * per_pu
        own, other = parts[..., 0] * near, parts[..., 1] * near
        by_angle = np.stack([other.imag, -other.imag], axis=-1)
        by_magnitude = np.stack([own.real, other.real], axis=-1) / np.abs(v)
        weights = np.stack([by_angle, by_magnitude], axis=-1)
        return (own + other).real, _read(self._response, nodes, weights)

    def gradient(self, quantity: np.ndarray) -> np.ndarray:
        """The change per kW of one quantity a step, in one solve however many `buses`: (steps, `buses`).

        Quantities are numbered through the bus voltages (pu), then the rated branches' loadings (percent).
        """
        bus_nodes = self._feeder.bus_nodes
        steps = np.arange(len(quantity))
        is_bus = quantity < len(bus_nodes)
        x = np.zeros((len(steps), self._circuit.nodes, 2, 1))
        x[steps[is_bus], bus_nodes[quantity[is_bus]], 1] = 1.0
        if not is_bus.all():
            nodes, weights = self._loading_readings(np.maximum(quantity - len(bus_nodes), 0)[:, None])
            for side in range(2):
                x[steps[~is_bus], nodes[~is_bus, 0, side], :, 0] += weights[~is_bus, 0, side]
        _solve_steps(*self._state, True, x)
        return x[:, self._nodes, 0, 0] * self._injection_pu_per_kw

    def impedance_pu_per_kw(self) -> np.ndarray:
        """How far a kW at each of `buses` moves that bus's own complex voltage: (steps, `buses`)."""
        return _own_response(*self._state, self._nodes) * np.abs(self._injection_pu_per_kw)

    @cached_property
    def _response(self) -> np.ndarray:
        """Δθ and ΔV at every node: (steps, nodes, 2, `buses`)."""
        x = np.zeros((len(self._flow), self._circuit.nodes, 2, len(self._nodes)))
        x[:, self._nodes, 0, np.arange(len(self._nodes))] = self._injection_pu_per_kw
        _solve_steps(*self._state, False, x)
        return x

    @cached_property
    def _injection_pu_per_kw(self) -> np.ndarray:
        circuit = self._circuit
        return (
            _injection(circuit.node_kind, circuit.zip_shares, self._flow.node_voltage, self._nodes) / circuit.base_kva
        )

    @property
    def _every_branch(self) -> np.ndarray:
        count = len(self._feeder.rated_ends)
        return np.broadcast_to(np.arange(count), (len(self._flow), count))

    def _terminals(self, branch: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """Each branch's most loaded end: its nodes, loading per pu, voltages, and its current's two parts."""
        circuit, flow = self._circuit, self._flow
        ends = self._feeder.rated_ends[branch]
        step = np.arange(len(flow))[:, None, None]
        v = flow.node_voltage[step[..., None], circuit.end_nodes[ends]]
        parts = v * flow.end_admittance[np.minimum(step, len(flow.end_admittance) - 1), ends]
        worst = np.argmax(np.abs(parts.sum(axis=-1)) * circuit.end_loading[ends], axis=-1)
        pick = (step[..., 0], np.arange(branch.shape[1]), worst)
        return circuit.end_nodes[ends[pick]], circuit.end_loading[ends[pick]], v[pick], parts[pick]

    def _loading_readings(self, branch: np.ndarray) -> _Readings:
        nodes, per_pu, v, parts = self._terminals(branch)
        current = parts.sum(axis=-1)
        along = parts * (current.conj() * per_pu / np.maximum(np.abs(current), 1e-300))[..., None]
        return _Readings(nodes, np.stack([-along.imag, along.real / np.abs(v)], axis=-1))


@jit
def _injection(node_kind: np.ndarray, zip_shares: np.ndarray, voltage: np.ndarray, nodes: np.ndarray) -> np.ndarray:
    """What a unit of nominal demand at each of `nodes` injects at its voltage. At a source it moves nothing."""
    injection = np.zeros((len(voltage), len(nodes)))
    for t in range(len(voltage)):
        for k, node in enumerate(nodes):
            if node_kind[node] != SOURCE:
                injection[t, k] = -_dependence(zip_shares[node, 0, 0], zip_shares[node, 0, 1], abs(voltage[t, node]))
    return injection


@jit
def _read(response: np.ndarray, nodes: np.ndarray, weights: np.ndarray) -> np.ndarray:
    steps, quantities = nodes.shape[:2]
    change = np.zeros((steps, quantities, response.shape[3]))
    for t in range(steps):
        for k in range(quantities):
            for side in range(2):
                node, by_angle, by_magnitude = nodes[t, k, side], weights[t, k, side, 0], weights[t, k, side, 1]
                for j in range(response.shape[3]):
                    change[t, k, j] += by_angle * response[t, node, 0, j] + by_magnitude * response[t, node, 1, j]
    return change


@jit
def _solve_steps(
    pattern: Pattern, network: _Network, admittance: np.ndarray, voltage: np.ndarray, transposed: bool, x: np.ndarray
) -> None:
    blocks = np.empty((len(pattern.order) + 2 * len(pattern.neighbour), 2, 2))
    for t in range(len(voltage)):
        _assemble(pattern, network, admittance[min(t, len(admittance) - 1)], voltage[t], transposed, blocks)
        factorise(pattern, blocks)
        substitute(pattern, blocks, x[t])


@jit
def _own_response(
    pattern: Pattern, network: _Network, admittance: np.ndarray, voltage: np.ndarray, nodes: np.ndarray
) -> np.ndarray:
    """The length of [Δθ, ΔV] at each of `nodes` per pu injected there, with no solve for each."""
    blocks = np.empty((len(pattern.order) + 2 * len(pattern.neighbour), 2, 2))
    inverse, response = np.empty_like(blocks), np.empty((len(voltage), len(nodes)))
    for t in range(len(voltage)):
        _assemble(pattern, network, admittance[min(t, len(admittance) - 1)], voltage[t], False, blocks)
        factorise(pattern, blocks)
        invert(pattern, blocks, inverse)
        for k, node in enumerate(nodes):
            response[t, k] = np.sqrt(inverse[node, 0, 0] ** 2 + inverse[node, 1, 0] ** 2)
    return response


@jit
def _assemble(
    pattern: Pattern, network: _Network, admittance: np.ndarray, v: np.ndarray, transposed: bool, blocks: np.ndarray
) -> None:
    """Block (i, k) is d[P_i, Q_i] / d[θ_k, V_k]. A row whose quantity is held says so instead."""
    node_kind, zip_shares, end_nodes = network
    blocks.fill(0.0)
    vm = np.sqrt(v.real**2 + v.imag**2)
    per_vm, injected = 1 / vm, np.zeros(len(v), dtype=np.complex128)
    for end in range(len(end_nodes)):
        if admittance[end, 0] == 0 and admittance[end, 1] == 0:  # most nodes have no shunt
            continue
        near, far = end_nodes[end, 0], end_nodes[end, 1]
        own = vm[near] ** 2 * np.conj(admittance[end, 0])
        mutual = v[near] * np.conj(admittance[end, 1] * v[far])
        injected[near] += own + mutual
        kind, slot = node_kind[near], pattern.end_slot[end, int(transposed)]
        _add(blocks, near, kind, transposed, 1j * mutual, (2 * own + mutual) * per_vm[near])
        _add(blocks, slot, kind, transposed, -1j * mutual, mutual * per_vm[far])
    for node in range(len(v)):
        p_slope = injected[node].real * _relative_slope(zip_shares[node, 0, 0], zip_shares[node, 0, 1], vm[node])
        q_slope = injected[node].imag * _relative_slope(zip_shares[node, 1, 0], zip_shares[node, 1, 1], vm[node])
        _add(blocks, node, node_kind[node], transposed, 0j, -complex(p_slope, q_slope))
        if node_kind[node] == SOURCE:
            blocks[node, 0, 0] = 1.0
        if node_kind[node] == SOURCE or node_kind[node] == GENERATOR:
            blocks[node, 1, 1] = 1.0


@inlined
def _add(blocks: np.ndarray, slot: int, kind: int, transposed: bool, by_angle: complex, by_magnitude: complex) -> None:
    flip = int(transposed)
    if kind != SOURCE:
        blocks[slot, 0, 0] += by_angle.real
        blocks[slot, flip, 1 - flip] += by_magnitude.real
        if kind != GENERATOR:
            blocks[slot, 1 - flip, flip] += by_angle.imag
            blocks[slot, 1, 1] += by_magnitude.imag


@inlined
def _relative_slope(current: float, impedance: float, vm: float) -> float:
    """(dS/dV) / S of a demand with these constant-current and constant-impedance shares."""
    return (current + 2 * impedance * vm) / _dependence(current, impedance, vm)


@inlined
def _dependence(current: float, impedance: float, vm: float) -> float:
    return 1 + current * (vm - 1) + impedance * (vm * vm - 1)
