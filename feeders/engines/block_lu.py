"""Sparse LU of many matrices of 2×2 blocks that share one symmetric pattern.

A power-flow Jacobian changes its values at every step but never its pattern. SuperLU orders the
pattern once; the elimination is then a fixed list of block operations, at about a hundredth of the
cost of a SuperLU call on a small feeder. Pivoting happens inside the diagonal blocks only.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from feeders._jit import inlined


class Pattern(NamedTuple):
    """Where the blocks are stored. Slot i is node i's diagonal.

    Node ``order[k]`` is eliminated k-th. Its later neighbours are ``neighbour[e]`` for e in
    ``start[k]:start[k + 1]``; block (neighbour, node) is in slot ``nodes + 2e``, its mirror in the next.
    """

    order: np.ndarray
    start: np.ndarray
    neighbour: np.ndarray
    update_slot: np.ndarray  # for each node in order and each pair of its later neighbours
    end_slot: np.ndarray  # (ends, [(near, far), (far, near)])


def analyse(nodes: int, end_nodes: np.ndarray) -> Pattern:
    """Order the nodes for little fill, and give every block of the factors a slot."""
    links = sp.csc_array((np.ones(len(end_nodes)), tuple(end_nodes.T)), shape=(nodes, nodes))
    # Diagonally dominant with negative links: no pivoting, and no fill that cancels.
    stand_in = (sp.diags_array(links.sum(axis=1) + 1) - links).tocsc()
    lu = splu(stand_in, "MMD_AT_PLUS_A", diag_pivot_thresh=0.0, options={"SymmetricMode": True})
    order = np.argsort(lu.perm_c).astype(np.int64)
    lower = sp.tril(lu.L, -1, format="csc")
    lower.eliminate_zeros()
    start, neighbour = lower.indptr.astype(np.int64), order[lower.indices]

    slot = {(node, node): node for node in range(nodes)}
    pairs = []
    for k, node in enumerate(order.tolist()):
        later = neighbour[start[k] : start[k + 1]].tolist()
        for other in later:
            slot[other, node] = len(slot)
            slot[node, other] = len(slot)
        pairs += [(row, column) for row in later for column in later]
    update_slot = np.array([slot[pair] for pair in pairs], dtype=np.int64)
    end_slot = np.array([(slot[a, b], slot[b, a]) for a, b in end_nodes.tolist()], dtype=np.int64)
    return Pattern(order, start, neighbour, update_slot, end_slot)


@inlined
def factorise(pattern: Pattern, blocks: np.ndarray) -> None:
    """Overwrite `blocks` (slots, 2, 2) with L, U and the inverses of U's diagonal."""
    nodes, update = len(pattern.order), 0
    for k in range(nodes):
        node = pattern.order[k]
        a, b, c, d = _entries(blocks, node)
        scale = 1.0 / (a * d - b * c)
        inverse = (d * scale, -b * scale, -c * scale, a * scale)
        _store(blocks, node, inverse)
        for e in range(pattern.start[k], pattern.start[k + 1]):
            lower = _product(_entries(blocks, nodes + 2 * e), inverse)
            _store(blocks, nodes + 2 * e, lower)
            for f in range(pattern.start[k], pattern.start[k + 1]):
                slot, upper = pattern.update_slot[update], _entries(blocks, nodes + 2 * f + 1)
                _store(blocks, slot, _less_product(_entries(blocks, slot), lower, upper))
                update += 1


@inlined
def substitute(pattern: Pattern, blocks: np.ndarray, x: np.ndarray) -> None:
    """Overwrite the right-hand sides `x` (nodes, 2, columns) with the solutions."""
    nodes = len(pattern.order)
    for k in range(nodes):
        for e in range(pattern.start[k], pattern.start[k + 1]):
            _subtract(x, pattern.neighbour[e], _entries(blocks, nodes + 2 * e), pattern.order[k])
    for k in range(nodes - 1, -1, -1):
        node = pattern.order[k]
        for e in range(pattern.start[k], pattern.start[k + 1]):
            _subtract(x, node, _entries(blocks, nodes + 2 * e + 1), pattern.neighbour[e])
        a, b, c, d = _entries(blocks, node)
        for column in range(x.shape[2]):
            first, second = x[node, 0, column], x[node, 1, column]
            x[node, 0, column], x[node, 1, column] = a * first + b * second, c * first + d * second


@inlined
def invert(pattern: Pattern, blocks: np.ndarray, inverse: np.ndarray) -> None:
    """From factorised `blocks`, fill `inverse` with the blocks of the inverse that have a slot (Takahashi's rule)."""
    nodes, update = len(pattern.order), len(pattern.update_slot)
    zero = (0.0, 0.0, 0.0, 0.0)
    for k in range(nodes - 1, -1, -1):
        first, count = nodes + 2 * pattern.start[k], pattern.start[k + 1] - pattern.start[k]
        update -= count * count
        pivot, own = _entries(blocks, pattern.order[k]), (1.0, 0.0, 0.0, 1.0)
        for e in range(count):
            column = row = zero
            for f in range(count):
                lower, upper = _entries(blocks, first + 2 * f), _entries(blocks, first + 2 * f + 1)
                column = _less_product(column, _entries(inverse, pattern.update_slot[update + e * count + f]), lower)
                row = _less_product(row, upper, _entries(inverse, pattern.update_slot[update + f * count + e]))
            _store(inverse, first + 2 * e, column)
            _store(inverse, first + 2 * e + 1, _product(pivot, row))
            own = _less_product(own, _entries(blocks, first + 2 * e + 1), column)
        _store(inverse, pattern.order[k], _product(pivot, own))


_Block = tuple[float, float, float, float]


@inlined
def _entries(blocks: np.ndarray, slot: int) -> _Block:
    return blocks[slot, 0, 0], blocks[slot, 0, 1], blocks[slot, 1, 0], blocks[slot, 1, 1]


@inlined
def _store(blocks: np.ndarray, slot: int, block: _Block) -> None:
    blocks[slot, 0, 0], blocks[slot, 0, 1], blocks[slot, 1, 0], blocks[slot, 1, 1] = block


@inlined
def _product(left: _Block, right: _Block) -> _Block:
    a, b, c, d = left
    w, x, y, z = right
    return a * w + b * y, a * x + b * z, c * w + d * y, c * x + d * z


@inlined
def _less_product(block: _Block, left: _Block, right: _Block) -> _Block:
    a, b, c, d = block
    w, x, y, z = _product(left, right)
    return a - w, b - x, c - y, d - z


@inlined
def _subtract(x: np.ndarray, target: int, block: _Block, source: int) -> None:
    a, b, c, d = block
    for column in range(x.shape[2]):
        first, second = x[source, 0, column], x[source, 1, column]
        x[target, 0, column] -= a * first + b * second
        x[target, 1, column] -= c * first + d * second
