"""Power flow by fixed-point iteration on one sparse factorisation, many steps at a time.

With the sources' voltages fixed, the other nodes obey ``V = V0 - Y⁻¹ conj(S / V)``, where V0 is the
no-load voltage and S the demand. Y never changes, so each iteration is two sparse triangular solves.
Every step starts from V0 and stops by its own error, so no step depends on another.

Steps run side by side in `Lanes`. Nodes are held in *rows*: in solving order, then the sources.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from feeders._jit import inlined, jit
from feeders.engines import lanes
from feeders.engines.lanes import LANES, Lanes, Phasors, add_product, dot, load, spread, store, where_at_most
from feeders.errors import FeederError
from feeders.flow import PowerFlow
from feeders.model.circuit import SOURCE, Circuit

_TOLERANCE_PU = 1e-10
_MAX_ITERATIONS = 100

# ``to[target] += factor * from[source]``
_TERM = np.dtype([("target", np.uint32), ("source", np.uint32), ("factor", complex)], align=True)
_END = np.dtype(
    [("near", np.uint32), ("far", np.uint32), ("own", complex), ("mutual", complex), ("loading", float)], align=True
)


class _Model(NamedTuple):
    """The circuit, by row."""

    base_kva: float
    node_row: np.ndarray
    bus_row: np.ndarray
    no_load: np.ndarray
    demand: np.ndarray  # terms from the element weights
    equation: np.ndarray  # for each row but the sources, the row whose current balance it solves
    elimination: np.ndarray  # terms that turn currents into Y⁻¹ times them, but for the pivots
    inverse_pivot: np.ndarray
    branch_ends: np.ndarray  # (branches, 2)
    source_ends: np.ndarray


class FastEngine:
    """Solves networks of constant-power demand behind fixed-voltage sources."""

    def __init__(self, circuit: Circuit, rated: np.ndarray) -> None:
        self._admittance = circuit.end_admittance[None]
        is_source = circuit.node_kind == SOURCE
        unknown, equation, elimination, pivot, no_load = _factorise(circuit, np.flatnonzero(~is_source))
        node_of_row = np.concatenate([unknown, np.flatnonzero(is_source)])
        row = np.argsort(node_of_row).astype(np.uint32)
        basis = circuit.demand_basis[node_of_row].tocoo()

        ends = _records(_END, *row[circuit.end_nodes].T, *circuit.end_admittance.T, circuit.end_loading)
        owned = np.flatnonzero(circuit.end_branch >= 0)
        branch_ends = np.zeros((len(rated), 2), _END)  # an unsupplied branch keeps these, and carries nothing
        branch_ends[circuit.end_branch[owned], np.repeat([0, 1], len(owned) // 2)] = ends[owned]
        branch_ends["loading"][~rated] = np.nan
        self._model = _Model(
            base_kva=float(circuit.base_kva),
            node_row=row,
            bus_row=row[list(circuit.node_of_bus.values())],
            no_load=no_load[node_of_row],
            demand=_records(_TERM, basis.row, basis.col, basis.data),
            equation=row[equation],
            elimination=elimination,
            inverse_pivot=1 / pivot,
            branch_ends=branch_ends,
            source_ends=ends[is_source[circuit.end_nodes[:, 0]]],
        )

    def solve(self, weights: np.ndarray, nodes: np.ndarray, s_kva: np.ndarray) -> PowerFlow:
        """Solve each row of element `weights`, with the complex power `s_kva` drawn at `nodes`."""
        model, steps = self._model, len(weights)
        converged, import_kw = np.empty(steps, dtype=bool), np.empty(steps)
        voltage, vm_pu = np.empty((steps, len(model.node_row)), dtype=complex), np.empty((steps, len(model.bus_row)))
        loading_pct, loss_kw = np.empty((steps, len(model.branch_ends))), np.empty((steps, len(model.branch_ends)))
        weights, s_kva = np.ascontiguousarray(weights), np.ascontiguousarray(s_kva)
        _solve(model, weights, nodes, s_kva, converged, voltage.view(float), vm_pu, loading_pct, loss_kw, import_kw)
        by_pandapower = np.zeros(steps, dtype=bool)
        return PowerFlow(converged, by_pandapower, vm_pu, loading_pct, loss_kw, import_kw, voltage, self._admittance)


def _records(kind: np.dtype, *columns: np.ndarray) -> np.ndarray:
    return np.asarray(np.rec.fromarrays(list(columns), dtype=kind)).view(kind)


def _factorise(circuit: Circuit, free: np.ndarray) -> tuple[np.ndarray, ...]:
    """``Y = L U``: the node of each unknown and of each equation, the row operations, the pivots, and V0."""
    no_load = circuit.source_voltage.astype(complex)
    if not len(free):
        return free, free, np.empty(0, _TERM), no_load[:0], no_load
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
    forward, back = (_records(_TERM, part.row, part.col, -part.data) for part in (lower, upper))
    elimination = np.concatenate([forward, back[::-1]])
    return free[np.argsort(lu.perm_c)], free[np.argsort(lu.perm_r)], elimination, pivot, no_load


@jit
def _solve(
    model: _Model,
    weights: np.ndarray,
    nodes: np.ndarray,
    s_kva: np.ndarray,
    converged: np.ndarray,
    voltage_parts: np.ndarray,
    vm_pu: np.ndarray,
    loading_pct: np.ndarray,
    loss_kw: np.ndarray,
    import_kw: np.ndarray,
) -> None:
    rows = len(model.no_load)
    s, v, scratch = lanes.phasor_table(rows), lanes.phasor_table(rows), lanes.phasor_table(max(rows, weights.shape[1]))
    for first in range(0, len(weights), LANES):
        steps = slice(first, first + LANES)
        _sum_demand(model, weights[steps], nodes, s_kva[steps], s, scratch)
        _iterate(model, s, v, scratch, converged[steps])
        _write_voltages(model, v, voltage_parts[steps], vm_pu[steps])
        _write_branches(model, v, loading_pct[steps], loss_kw[steps])
        _write_import(model, s, v, import_kw[steps])


@inlined
def _sum_demand(
    model: _Model, weights: np.ndarray, nodes: np.ndarray, s_kva: np.ndarray, s: np.ndarray, scratch: np.ndarray
) -> None:
    for row in range(len(model.no_load)):
        store(s, row, _spread(0j))
    for k in range(weights.shape[1]):
        store(scratch, k, lanes.read_column(weights, k))
    _add_terms(s, model.demand, scratch)
    for k in range(len(nodes)):
        row = model.node_row[nodes[k]]
        store(s, row, add_product(load(s, row), complex(1 / model.base_kva), lanes.read_column(s_kva, k)))


@inlined
def _iterate(model: _Model, s: np.ndarray, v: np.ndarray, x: np.ndarray, converged: np.ndarray) -> None:
    """Leave in `v` the voltages at demand `s`, or NaN in a lane that has none."""
    for row in range(len(model.no_load)):
        store(v, row, _spread(model.no_load[row]))
    unknowns = len(model.equation)
    error, tolerance = spread(np.inf), unknowns * _TOLERANCE_PU**2
    for _ in range(_MAX_ITERATIONS):
        for row in range(unknowns):  # x = -conj(S / V)
            (p, q), (re, im) = load(s, model.equation[row]), load(v, model.equation[row])
            scale = -1.0 / (re * re + im * im)
            store(x, row, ((p * re + q * im) * scale, (p * im - q * re) * scale))
        _add_terms(x, model.elimination, x)
        change = spread(0.0)
        for row in range(unknowns):  # V = V0 + Y⁻¹ x, but a lane that has converged stays as it is
            old, new = load(v, row), add_product(_spread(model.no_load[row]), model.inverse_pivot[row], load(x, row))
            re, im = where_at_most(error, tolerance, old[0], new[0]), where_at_most(error, tolerance, old[1], new[1])
            store(v, row, (re, im))
            step = re - old[0], im - old[1]
            change = change + dot(step, step)
        error, waiting = change, False
        for lane in range(len(converged)):
            converged[lane] = lanes.lane_of(error, lane) <= tolerance
            waiting |= not converged[lane]
        if not waiting:
            return
    unsolved = where_at_most(error, tolerance, 1.0, np.nan)
    for row in range(len(model.no_load)):
        re, im = load(v, row)
        store(v, row, (re * unsolved, im * unsolved))


@inlined
def _write_voltages(model: _Model, v: np.ndarray, voltage_parts: np.ndarray, vm_pu: np.ndarray) -> None:
    for node in range(len(model.node_row)):
        re, im = load(v, model.node_row[node])
        lanes.write_column(voltage_parts, 2 * node, re)
        lanes.write_column(voltage_parts, 2 * node + 1, im)
    for bus in range(len(model.bus_row)):
        voltage = load(v, model.bus_row[bus])
        lanes.write_column(vm_pu, bus, lanes.sqrt(dot(voltage, voltage)))


@inlined
def _write_branches(model: _Model, v: np.ndarray, loading_pct: np.ndarray, loss_kw: np.ndarray) -> None:
    for branch in range(len(model.branch_ends)):
        p_from, squared_from = _end_flow(model.branch_ends[branch, 0], v)
        p_to, squared_to = _end_flow(model.branch_ends[branch, 1], v)
        worst = where_at_most(squared_from, squared_to, squared_to, squared_from)
        lanes.write_column(loading_pct, branch, lanes.sqrt(worst))
        lanes.write_column(loss_kw, branch, (p_from + p_to) * model.base_kva)


@inlined
def _write_import(model: _Model, s: np.ndarray, v: np.ndarray, import_kw: np.ndarray) -> None:
    import_pu = spread(0.0)
    for row in range(len(model.equation), len(model.no_load)):
        import_pu = import_pu + load(s, row)[0]
    for k in range(len(model.source_ends)):
        import_pu = import_pu + _end_flow(model.source_ends[k], v)[0]
    for lane in range(len(import_kw)):
        import_kw[lane] = lanes.lane_of(import_pu, lane) * model.base_kva


@inlined
def _end_flow(end: np.void, v: np.ndarray) -> tuple[Lanes, Lanes]:
    """The active power into an end, in pu, and the square of its loading."""
    near = load(v, end["near"])
    current = add_product(add_product(_spread(0j), end["own"], near), end["mutual"], load(v, end["far"]))
    return dot(near, current), dot(current, current) * (end["loading"] * end["loading"])


@inlined
def _add_terms(targets: np.ndarray, terms: np.ndarray, sources: np.ndarray) -> None:
    for k in range(len(terms)):
        target, source, factor = terms[k]["target"], terms[k]["source"], terms[k]["factor"]
        store(targets, target, add_product(load(targets, target), factor, load(sources, source)))


@inlined
def _spread(value: complex) -> Phasors:
    return spread(value.real), spread(value.imag)
