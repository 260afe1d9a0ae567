"""The convex relaxations of the power flow: a cone for each link, or one semidefinite matrix a step."""

from __future__ import annotations

from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import pandas as pd
import scipy.sparse as sp

from dms.constraints import Kind
from testbed.central.network import Network, Relaxation
from testbed.central.problem import Problem, Schedule, site_terms
from testbed.central.solver import minimise

_NO_BOUND_PU = 2.0


class Relaxed(NamedTuple):
    schedule: Schedule
    accurate: bool
    eigenvalue_ratio: float | None


class _Flows(NamedTuple):
    """One row a step: squared voltage by node, and power at the start and squared current by link."""

    v: Any
    p: Any
    q: Any
    i: Any
    constraints: list[cp.Constraint]


def relax(problem: Problem, ceilings: np.ndarray, relaxation: Relaxation) -> Relaxed:
    """Solve the whole horizon at once. Raises `SolverError` if there is no answer."""
    network, model = relaxation
    feeder, steps = problem.feeder, problem.steps
    matrices = _Matrices(network, steps) if model == "sdp" else None
    v, p, q, i, constraints = matrices.flows() if matrices else _cones(network, steps)
    x, cost, of_sites = site_terms(problem.sites)

    leaves, arrives, z, source = (
        network.at(network.start),
        network.at(network.stop),
        network.impedance,
        network.is_source,
    )
    demand = network.node_demand(problem.demand)
    grid = cp.reshape(problem.exchange @ x, (steps, len(problem.demand.buses)), order="C")
    drawn = demand.real + grid @ network.at(feeder.nodes_of(problem.demand.buses))
    drawn = drawn + p @ (leaves - arrives) + _times(i, z.real) @ arrives + _times(v, network.shunt.real)
    constraints += [*of_sites, drawn[:, ~source] == 0]
    if not feeder.is_dc:
        reactive = demand.imag + q @ (leaves - arrives) + _times(i, z.imag) @ arrives - _times(v, network.shunt.imag)
        constraints.append(reactive[:, ~source] == 0)
    imported, loss = drawn @ source.astype(float), i @ z.real + v @ network.branch_shunt.real

    low, high, loading = _bounds(problem, ceilings)
    free = ~source[feeder.bus_nodes]
    at_buses = v[:, feeder.bus_nodes[free]]
    constraints += [at_buses <= high[:, free] ** 2, at_buses >= low[:, free] ** 2]
    counts = np.isfinite(loading[0, network.end_branch])
    if len(link := network.end_link[counts]):
        a, b = network.end_voltage[counts], network.end_current[counts]
        squared = _times(v[:, network.start[link]], abs(a) ** 2) + _times(i[:, link], abs(b) ** 2)
        squared += _times(p[:, link], 2 * (a * b.conj()).real) - _times(q[:, link], 2 * (a * b.conj()).imag)
        constraints.append(squared <= loading[:, network.end_branch[counts]] ** 2)
    if not problem.table.source_may_export:
        constraints.append(-imported <= ceilings[:, -1])

    accurate = minimise(cost + problem.import_weight @ imported + problem.loss_weight * cp.sum(loss), constraints)
    vm_pu, ratio = matrices.voltages() if matrices else (np.sqrt(v.value), None)
    powers_kw = imported.value * network.base_kw, loss.value * network.base_kw
    return Relaxed(Schedule(np.asarray(x.value), vm_pu[:, feeder.bus_nodes], *powers_kw), accurate, ratio)


def _bounds(problem: Problem, ceilings: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """By step: each bus's lowest and highest voltage, and each branch's loading, which is infinite if it has none."""
    watchlist, feeder = problem.watchlist, problem.feeder
    most, watch = watchlist.bound + ceilings[:, :-1], watchlist.watch
    low = np.zeros((problem.steps, len(feeder.buses)))
    high = np.full_like(low, _NO_BOUND_PU)
    bus = pd.Index(feeder.buses).get_indexer(feeder.judged.iloc[watch.gauge])
    low[:, bus] = np.maximum(-most[:, watchlist.kind == Kind.V_MIN], 0.0)
    high[:, bus] = np.minimum(most[:, watchlist.kind == Kind.V_MAX], _NO_BOUND_PU)
    loading = np.zeros((len(feeder.branches), problem.steps))
    np.maximum.at(loading, np.tile(watch.branch, 2), most[:, watchlist.is_rating].T)
    return low, high, np.where(loading > 0, loading, np.inf).T


def _times(table: Any, by_column: np.ndarray) -> Any:
    return table @ sp.diags_array(by_column)


def _cones(network: Network, steps: int) -> _Flows:
    """The branch-flow model with ``p² + q² = v i`` relaxed to ``<=``."""
    shape, z, is_dc = (steps, len(network.start)), network.impedance, network.feeder.is_dc
    v, p, i = cp.Variable((steps, len(network.shunt))), cp.Variable(shape), cp.Variable(shape)
    q = np.zeros(shape) if is_dc else cp.Variable(shape)
    sent, held = v[:, network.start], abs(network.feeder.circuit.source_voltage[network.is_source]) ** 2
    sides = [2 * p, sent - i] if is_dc else [2 * p, 2 * q, sent - i]
    constraints = [
        v[:, network.is_source] == np.tile(held, (steps, 1)),
        v[:, network.stop] == sent - _times(p, 2 * z.real) - _times(q, 2 * z.imag) + _times(i, abs(z) ** 2),
        cp.SOC(cp.vec(sent + i, order="C"), cp.vstack([cp.vec(side, order="C") for side in sides])),
    ]
    return _Flows(v, p, q, i, constraints)


class _Matrices:
    """``X = V Vᵀ`` relaxed to ``X ⪰ 0`` on a DC feeder (Gil-González et al., eqs. 12-22).

    Every entry of X is near one, and the flows are in their small differences. So the solver is given
    Y, with ``X = B Y Bᵀ`` and ``V = B [1, node currents]``: the same problem, with its digits kept.
    """

    def __init__(self, network: Network, steps: int) -> None:
        self._network = network
        fall = network.transfer_impedance(free := np.flatnonzero(~network.is_source)).real
        across = (network.at(network.start) - network.at(network.stop)).toarray()
        self._to_current = across / network.impedance.real[:, None]
        held = abs(network.feeder.circuit.source_voltage)
        no_load = held - fall @ (across.T @ self._to_current @ held)[free]
        self._basis = np.column_stack([no_load, -fall])
        self._y = [cp.Variable((len(free) + 1,) * 2, PSD=True) for _ in range(steps)]

    def flows(self) -> _Flows:
        entries = cp.vstack([cp.vec(y, order="C") for y in self._y])

        def product(left: np.ndarray, right: np.ndarray) -> Any:
            weights = np.einsum("ka,kb->abk", left, right).reshape(-1, len(left))
            return entries @ sp.csr_array(np.where(abs(weights) > 1e-12, weights, 0.0))

        voltage, current = self._basis, self._to_current @ self._basis
        p = product(voltage[self._network.start], current)
        return _Flows(product(voltage, voltage), p, np.zeros(p.shape), product(current, current), [entries[:, 0] == 1])

    def voltages(self) -> tuple[np.ndarray, float]:
        """From X's largest eigenvalue (eqs. 24-26), and the most that the second is of the first."""
        values, vectors = np.linalg.eigh(self._basis @ np.array([y.value for y in self._y]) @ self._basis.T)
        return np.sqrt(values[:, -1:]) * abs(vectors[:, :, -1]), float((abs(values[:, -2]) / values[:, -1]).max())
