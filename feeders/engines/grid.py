"""A circuit's passive part, with the nodes that nothing draws from taken out (Kron reduction).

Most nodes of a real circuit only pass current on. Their voltages are fixed sums of their neighbours', so they need not
be in any iteration.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import SuperLU, splu

from feeders.engines.block_lu import sparse_order
from feeders.engines.sums import Sums, sums_of
from feeders.errors import FeederError
from feeders.model.circuit import Circuit
from feeders.model.rows import GROUND, Rows, across, picking

SINGULAR = "the admittance matrix is singular; check the branch impedances"
_BALLAST = 1e-6  # of a terminal's nominal power: enough to give a voltage to a node that only loads reach


class Grid:
    """The circuit over the *places* of a state: the free nodes that are kept, the held nodes, ground, the devices.

    Parameters
    ----------
    needed
        Nodes to keep besides those of the circuit's own terminals and devices.

    Attributes
    ----------
    place
        Of each node, and of ground as the last; -1 for a node that was taken out.
    expansion
        (nodes, kept nodes): every node's voltage from those that are kept.
    """

    def __init__(self, circuit: Circuit, needed: np.ndarray) -> None:
        self.circuit = circuit
        y = circuit.admittance_matrix()
        kept = np.ones(circuit.nodes, bool) if circuit.balanced else _kept_nodes(circuit, needed)
        expansion = _expansion(y, kept)

        free = np.flatnonzero(~circuit.held[kept])
        reduced = (y[kept] @ expansion)[free][:, free].tocoo()
        order = np.concatenate(
            [free[sparse_order(len(free), np.transpose(reduced.coords))], np.flatnonzero(circuit.held[kept])]
        )
        self.node, self.expansion = np.flatnonzero(kept)[order], sp.csr_array(expansion[:, order])
        self.free, self.ground = len(free), len(order)
        self.place = np.full(circuit.nodes + 1, -1)
        self.place[self.node], self.place[GROUND] = np.arange(len(order)), self.ground
        self.admittance = sp.csr_array(y[self.node[: self.free]] @ self.expansion)

    def sums(self, rows: Rows) -> Sums:
        """Rows over the circuit's nodes, as sums over a state."""
        fixed = sp.csr_array(rows.fixed @ self.expansion).tocoo()
        row, column = (abs(rows.linear) + abs(rows.quadratic)).tocoo().coords
        device, node = np.divmod(column, self.circuit.nodes)
        linear, quadratic = (matrix[row, column] if len(row) else row for matrix in (rows.linear, rows.quadratic))
        varying = {"source": self.place[node], "device": self.ground + 1 + device}
        return sums_of(
            len(rows),
            {"row": fixed.row, "source": fixed.col, "factor": fixed.data},
            {"row": row, **varying, "linear": linear, "quadratic": quadratic},
        )

    def voltages_under(self, lu: SuperLU, admittance: sp.csr_array) -> np.ndarray:
        """The kept nodes' voltages with no other current drawn, from the factors of `admittance`'s free part."""
        voltage = self.circuit.source_voltage[self.node].astype(complex)
        voltage[: self.free] = -lu.solve(admittance @ voltage)
        return voltage

    @cached_property
    def ballasted(self) -> tuple[SuperLU | None, np.ndarray]:
        """The factors of the admittance with a trace of every load in it, and the no-load voltages under that."""
        if not self.free:
            return None, self.circuit.source_voltage[self.node].astype(complex)
        terminals = self.circuit.terminals
        between = across(terminals.nodes, self.circuit.nodes)[:, self.node]
        trace = _BALLAST * (abs(terminals.power).sum(axis=1) + _BALLAST)
        admittance = self.admittance + sp.csr_array(between.T @ sp.diags_array(trace) @ between)[: self.free]
        lu = _factorised(admittance[:, : self.free])
        return lu, self.voltages_under(lu, admittance)

    def response(self, drawn: np.ndarray) -> np.ndarray:
        """How every node's voltage moves, in the linear network, with each column of currents `drawn` at kept nodes."""
        lu, moved = self.ballasted[0], np.zeros((self.ground, drawn.shape[1]), complex)
        if lu is not None:
            moved[: self.free] = -lu.solve(drawn[self.node[: self.free]].astype(complex))
        return self.expansion @ moved


def _factorised(matrix: sp.sparray) -> SuperLU:
    try:
        return splu(sp.csc_array(matrix))
    except RuntimeError:
        raise FeederError(SINGULAR) from None


def _kept_nodes(circuit: Circuit, needed: np.ndarray) -> np.ndarray:
    """All but the passive nodes of buses with one or two neighbours, whose removal adds no work elsewhere."""
    admittance = circuit.admittance
    kept = np.append(circuit.held, False)
    kept[needed] = kept[circuit.terminals.nodes] = True
    row, column = (abs(admittance.linear) + abs(admittance.quadratic)).tocoo().coords
    kept[row] = kept[column % circuit.nodes] = True
    kept = kept[:-1]

    names = [name.rpartition(".")[0] or f".{node}" for node, name in enumerate(circuit.node_names or ())]
    bus = np.unique(names, return_inverse=True)[1]
    neighbours: list[set[int]] = [set() for _ in range(bus.max() + 1)]
    links = sp.csr_array((np.ones(admittance.fixed.nnz), tuple(bus[side] for side in admittance.fixed.tocoo().coords)))
    for first, second in np.transpose(links.nonzero()).tolist():
        if first != second:
            neighbours[first].add(second)
            neighbours[second].add(first)
    active, gone = np.bincount(bus, kept) > 0, np.zeros(len(neighbours), bool)
    waiting = list(range(len(neighbours)))
    while waiting:
        if active[at := waiting.pop()] or gone[at] or len(neighbours[at]) > 2:
            continue
        gone[at] = True
        for other in neighbours[at]:
            neighbours[other] = (neighbours[other] | neighbours[at]) - {at, other}
            waiting.append(other)
    # An unloaded phase at the end of a service goes too.
    leaf = np.array([len(others) == 1 for others in neighbours])
    return kept | ~(gone | leaf)[bus]


def _expansion(y: sp.csr_array, kept: np.ndarray) -> sp.csr_array:
    """(nodes, kept nodes). Each island of removed nodes borders on few kept ones, so one narrow solve finds all."""
    identity = picking(np.where(kept, np.cumsum(kept) - 1, -1), int(kept.sum()))
    if kept.all():
        return identity
    removed = np.flatnonzero(~kept)
    inner, border = y[removed][:, removed], y[removed][:, kept].tocoo()
    count, island = connected_components(abs(inner), directed=False)
    pairs, pair = np.unique(np.column_stack([island[border.row], border.col]), axis=0, return_inverse=True)
    rank = np.arange(len(pairs)) - np.searchsorted(pairs[:, 0], pairs[:, 0])
    column = np.full((count, rank.max(initial=0) + 1), -1)
    column[pairs[:, 0], rank] = pairs[:, 1]

    drawn = np.zeros((len(removed), column.shape[1]), complex)
    drawn[border.row, rank[pair.ravel()]] = border.data
    weights = -_factorised(inner).solve(drawn)
    row, place = np.nonzero((column[island] >= 0) & (weights != 0))
    return identity + sp.csr_array((weights[row, place], (removed[row], column[island[row], place])), identity.shape)
