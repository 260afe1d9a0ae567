"""Power flow by fixed-point iteration on one sparse factorisation, many steps at a time.

With the sources' voltages fixed, the other nodes obey ``V = V0 - Y⁻¹ conj(S / V)``, where V0 is the
no-load voltage and S the demand. Y never changes, so each iteration is two sparse triangular solves.
Every step starts from V0 and stops by its own error, so no step depends on another.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from feeders._jit import jit
from feeders.circuit import SOURCE, Circuit
from feeders.errors import FeederError
from feeders.flow import PowerFlow, unsolved

_TOLERANCE_PU = 1e-10
_MAX_ITERATIONS = 100
_LANES = 32  # steps iterated side by side; the innermost loops run over them and vectorise


class _Factors(NamedTuple):
    """``Y = L U`` for the nodes that are not sources, as a list of row operations in solving order."""

    equation_node: np.ndarray  # the node whose current goes into each row
    unknown_node: np.ndarray  # the node whose voltage comes out of each row
    target: np.ndarray  # operation k: row[target[k]] -= factor[k] * row[source[k]]
    source: np.ndarray
    factor: np.ndarray
    inverse_pivot: np.ndarray  # applied to every row after the operations


class FastEngine:
    """Solves networks of constant-power demand behind fixed-voltage sources."""

    def __init__(self, circuit: Circuit, rated: np.ndarray) -> None:
        self._circuit, self._rated = circuit, rated
        self._bus_node = np.fromiter(circuit.node_of_bus.values(), dtype=np.int64)
        self._is_source = circuit.node_kind == SOURCE
        self._factors, self._no_load = _factorise(circuit, np.flatnonzero(~self._is_source))
        self._basis = circuit.demand_basis.tocoo()

    def solve(self, weights: np.ndarray, nodes: np.ndarray, s_kva: np.ndarray) -> PowerFlow:
        """Solve each row of element `weights`, with the complex power `s_kva` drawn at `nodes`."""
        circuit, basis = self._circuit, self._basis
        steps = len(weights)
        flow = unsolved(steps, len(self._bus_node), len(self._rated), circuit.nodes, circuit.end_admittance[None])
        demand = _node_demand(circuit.nodes, basis.row, basis.col, basis.data, weights, nodes, s_kva / circuit.base_kva)
        _iterate(self._factors, self._no_load, demand, flow.node_voltage, flow.converged)
        _branch_flows(
            flow.node_voltage,
            flow.converged,
            demand,
            self._is_source,
            circuit.end_nodes,
            circuit.end_admittance,
            circuit.end_branch,
            circuit.end_loading,
            circuit.base_kva,
            self._rated,
            flow.loading_pct,
            flow.branch_loss_kw,
            flow.import_kw,
        )
        _magnitudes(flow.node_voltage, self._bus_node, flow.vm_pu)
        return flow


def _factorise(circuit: Circuit, free: np.ndarray) -> tuple[_Factors, np.ndarray]:
    no_load = circuit.source_voltage.astype(complex)
    if not len(free):
        return _Factors(free, free, free, free, no_load[:0], no_load[:0]), no_load
    y = circuit.admittance_matrix()[free]
    try:
        lu = splu(y[:, free].tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0.01, options={"SymmetricMode": True})
    except RuntimeError:
        raise FeederError("the admittance matrix is singular; check the branch impedances") from None
    no_load[free] = -lu.solve(y @ circuit.source_voltage)

    pivot = lu.U.diagonal()
    lower = sp.tril(lu.L, -1, format="csr").tocoo()
    # Dividing U's columns by their pivots leaves one scaling of every row for the end.
    upper = (sp.triu(lu.U, 1) @ sp.diags_array(1 / pivot)).tocsr().tocoo()
    return _Factors(
        equation_node=free[np.argsort(lu.perm_r)],
        unknown_node=free[np.argsort(lu.perm_c)],
        target=np.concatenate([lower.row, upper.row[::-1]]).astype(np.int64),
        source=np.concatenate([lower.col, upper.col[::-1]]).astype(np.int64),
        factor=np.concatenate([lower.data, upper.data[::-1]]),
        inverse_pivot=1 / pivot,
    ), no_load


@jit
def _node_demand(
    count: int,
    basis_node: np.ndarray,
    basis_weight: np.ndarray,
    basis_pu: np.ndarray,
    weights: np.ndarray,
    nodes: np.ndarray,
    s_pu: np.ndarray,
) -> np.ndarray:
    demand = np.zeros((len(weights), count), dtype=np.complex128)
    for t in range(len(weights)):
        for k in range(len(basis_pu)):
            demand[t, basis_node[k]] += basis_pu[k] * weights[t, basis_weight[k]]
        for k in range(len(nodes)):
            demand[t, nodes[k]] += s_pu[t, k]
    return demand


@jit
def _iterate(lu: _Factors, no_load: np.ndarray, demand: np.ndarray, voltage: np.ndarray, converged: np.ndarray) -> None:
    steps, nodes = demand.shape
    rows = len(lu.equation_node)
    p, q = np.zeros((nodes, _LANES)), np.zeros((nodes, _LANES))
    v_re, v_im = np.empty((nodes, _LANES)), np.empty((nodes, _LANES))
    x_re, x_im = np.empty((rows, _LANES)), np.empty((rows, _LANES))
    change = np.empty(_LANES)

    for first in range(0, steps, _LANES):
        lanes = min(_LANES, steps - first)
        for node in range(nodes):
            for lane in range(lanes):
                p[node, lane], q[node, lane] = (
                    demand[first + lane, node].real,
                    demand[first + lane, node].imag,
                )
                v_re[node, lane], v_im[node, lane] = no_load[node].real, no_load[node].imag

        waiting = lanes
        for _ in range(_MAX_ITERATIONS):
            for row in range(rows):  # x = conj(S / V)
                node = lu.equation_node[row]
                for lane in range(lanes):
                    re, im = v_re[node, lane], v_im[node, lane]
                    inverse = 1.0 / (re * re + im * im)
                    x_re[row, lane] = (p[node, lane] * re + q[node, lane] * im) * inverse
                    x_im[row, lane] = (p[node, lane] * im - q[node, lane] * re) * inverse

            for k in range(len(lu.factor)):  # x = Y⁻¹ x, but for the pivots
                target, source, factor = lu.target[k], lu.source[k], lu.factor[k]
                for lane in range(lanes):
                    re, im = x_re[source, lane], x_im[source, lane]
                    x_re[target, lane] -= factor.real * re - factor.imag * im
                    x_im[target, lane] -= factor.real * im + factor.imag * re

            change[:] = 0.0
            for row in range(rows):  # V = V0 - x
                node, scale = lu.unknown_node[row], lu.inverse_pivot[row]
                start = no_load[node]
                for lane in range(lanes):
                    re = start.real - (scale.real * x_re[row, lane] - scale.imag * x_im[row, lane])
                    im = start.imag - (scale.real * x_im[row, lane] + scale.imag * x_re[row, lane])
                    change[lane] += (re - v_re[node, lane]) ** 2 + (im - v_im[node, lane]) ** 2
                    v_re[node, lane], v_im[node, lane] = re, im

            for lane in range(lanes):
                if change[lane] <= rows * _TOLERANCE_PU**2 and not converged[first + lane]:
                    converged[first + lane] = True
                    waiting -= 1
                    for node in range(nodes):
                        voltage[first + lane, node] = complex(v_re[node, lane], v_im[node, lane])
            if waiting == 0:
                break


@jit
def _branch_flows(
    voltage: np.ndarray,
    converged: np.ndarray,
    demand: np.ndarray,
    is_source: np.ndarray,
    end_nodes: np.ndarray,
    end_admittance: np.ndarray,
    end_branch: np.ndarray,
    end_loading: np.ndarray,
    base_kva: float,
    rated: np.ndarray,
    loading_pct: np.ndarray,
    loss_kw: np.ndarray,
    import_kw: np.ndarray,
) -> None:
    for t in range(len(voltage)):
        if not converged[t]:
            continue
        for branch in range(len(rated)):
            loss_kw[t, branch] = 0.0
            if rated[branch]:
                loading_pct[t, branch] = 0.0
        import_pu = 0.0
        for node in range(len(is_source)):
            if is_source[node]:
                import_pu += demand[t, node].real
        for end in range(len(end_branch)):
            near, far, branch = end_nodes[end, 0], end_nodes[end, 1], end_branch[end]
            if branch < 0 and not is_source[near]:
                continue
            current = end_admittance[end, 0] * voltage[t, near] + end_admittance[end, 1] * voltage[t, far]
            p_pu = voltage[t, near].real * current.real + voltage[t, near].imag * current.imag
            if is_source[near]:
                import_pu += p_pu
            if branch >= 0:
                loss_kw[t, branch] += p_pu * base_kva
                if end_loading[end] > 0:
                    loading = end_loading[end] * np.sqrt(current.real**2 + current.imag**2)
                    loading_pct[t, branch] = max(loading_pct[t, branch], loading)
        import_kw[t] = import_pu * base_kva


@jit
def _magnitudes(voltage: np.ndarray, bus_node: np.ndarray, vm_pu: np.ndarray) -> None:
    for t in range(len(voltage)):
        for bus in range(len(bus_node)):
            v = voltage[t, bus_node[bus]]
            vm_pu[t, bus] = np.sqrt(v.real**2 + v.imag**2)
