"""Sparse LU of matrices of real 2×2 blocks that share one symmetric pattern, one matrix in each lane.

A power-flow Jacobian changes its values at every step but never its pattern, so the elimination is a fixed list of
block operations. Pivoting happens inside the diagonal blocks only. Block k is rows 2k and 2k + 1 of a phasor table:
its two columns, which are the derivatives by the real and by the imaginary part.
"""

from __future__ import annotations

from typing import NamedTuple, TypeAlias

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import SuperLU, splu

from feeders._jit import inlined, part
from feeders.engines.lanes import Phasors, add, any_above, dot, lane_of, load, spread, store

Block: TypeAlias = tuple[Phasors, Phasors]


class Pattern(NamedTuple):
    """Where the blocks are stored. Slot i is row i's diagonal.

    Row ``order[k]`` is eliminated k-th. Its later neighbours are ``neighbour[e]`` for e in ``start[k]:start[k + 1]``;
    block (neighbour, row) is in slot ``rows + 2e``, and its mirror in the next.
    """

    rows: int
    order: np.ndarray
    start: np.ndarray
    neighbour: np.ndarray
    update_slot: np.ndarray  # for each row in order and each pair of its later neighbours


class Slots:
    """The pattern of a matrix whose `links` (n, 2) are not zero. Rows outside `order` are known, and not solved for."""

    def __init__(self, rows: int, order: np.ndarray, links: np.ndarray, spare: int) -> None:
        self._rows, self._spare = rows, spare
        self._rank = np.full(rows, -1)
        self._rank[order] = np.arange(len(order))
        ranks = self._rank[links]
        start, later = _filled(len(order), ranks[(ranks >= 0).all(axis=1)])
        count = np.diff(start)
        self._keys = np.repeat(np.arange(len(order)), count) * rows + later

        owner = np.repeat(np.arange(len(order)), count**2)
        place = np.arange(len(owner)) - np.repeat(np.cumsum(count**2) - count**2, count**2)
        neighbour = order[later]
        first, second = (neighbour[start[owner] + offset] for offset in np.divmod(place, count[owner]))
        indices = (order, start, neighbour, self.of(first, second))
        self.pattern = Pattern(rows, *(array.astype(np.uint32) for array in indices))
        self.count = rows + 2 * len(later)

    def of(self, row: np.ndarray, column: np.ndarray) -> np.ndarray:
        """The slot of each block. One in a known row or column gets the `spare` slot, which nothing reads."""
        down, along = self._rank[row], self._rank[column]
        entry = np.searchsorted(self._keys, np.minimum(down, along) * self._rows + np.maximum(down, along))
        slot = np.where(row == column, row, self._rows + 2 * entry + (down < along))
        return np.where((down < 0) | (along < 0), self._spare, slot)


def sparse_order(size: int, links: np.ndarray) -> np.ndarray:
    """An order of elimination with little fill."""
    return np.argsort(_stand_in(size, links, "MMD_AT_PLUS_A").perm_c) if size else np.arange(0)


def _filled(size: int, links: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The later neighbours of each row once those before it are eliminated: where they start, and which they are."""
    later: list[set[int]] = [set() for _ in range(size)]
    for first, second in np.sort(links[links[:, 0] != links[:, 1]], axis=1).tolist():
        later[first].add(second)
    for neighbours in later:
        if neighbours:
            heir = min(neighbours)
            later[heir] |= neighbours - {heir}
    start = np.cumsum([0, *map(len, later)])
    return start, np.array([row for neighbours in later for row in sorted(neighbours)], dtype=int)


def _stand_in(size: int, links: np.ndarray, ordering: str) -> SuperLU:
    graph = sp.csc_array((np.ones(len(links)), tuple(links.T)), shape=(size, size))
    graph = graph + graph.T
    dominant = (sp.diags_array(graph.sum(axis=1) + 1) - graph).tocsc()
    return splu(dominant, ordering, diag_pivot_thresh=0.0, options={"SymmetricMode": True})


@inlined
def add_block(blocks: np.ndarray, slot: int, block: Block, sign: float) -> None:
    add(blocks, 2 * slot, block[0], sign)
    add(blocks, 2 * slot + 1, block[1], sign)


@part
def factorise(pattern: Pattern, blocks: np.ndarray) -> None:
    """Overwrite `blocks` with L, U and the inverses of U's diagonal."""
    update = 0
    for k in range(len(pattern.order)):
        (a, c), (b, d) = _block(blocks, pattern.order[k])
        scale = 1.0 / (a * d - b * c)
        inverse = (d * scale, 0.0 - c * scale), (0.0 - b * scale, a * scale)
        _store(blocks, pattern.order[k], inverse)
        for e in range(pattern.start[k], pattern.start[k + 1]):
            lower = _product(_block(blocks, pattern.rows + 2 * e), inverse)
            _store(blocks, pattern.rows + 2 * e, lower)
            for f in range(pattern.start[k], pattern.start[k + 1]):
                upper = _block(blocks, pattern.rows + 2 * f + 1)
                add_block(blocks, pattern.update_slot[update], _product(lower, upper), -1.0)
                update += 1


@part
def substitute(pattern: Pattern, blocks: np.ndarray, x: np.ndarray) -> None:
    """Overwrite the right-hand side `x` with the solution."""
    for k in range(len(pattern.order)):
        known = load(x, pattern.order[k])
        for e in range(pattern.start[k], pattern.start[k + 1]):
            add(x, pattern.neighbour[e], _apply(_block(blocks, pattern.rows + 2 * e), known), -1.0)
    for k in range(len(pattern.order) - 1, -1, -1):
        re, im = load(x, pattern.order[k])
        for e in range(pattern.start[k], pattern.start[k + 1]):
            less = _apply(_block(blocks, pattern.rows + 2 * e + 1), load(x, pattern.neighbour[e]))
            re, im = re - less[0], im - less[1]
        store(x, pattern.order[k], _apply(_block(blocks, pattern.order[k]), (re, im)))


@part
def substitute_transposed(pattern: Pattern, blocks: np.ndarray, x: np.ndarray) -> None:
    """`substitute` for the transposed matrix. `blocks` may be as `take_first_lane` writes them."""
    for k in range(len(pattern.order)):
        given = load(x, pattern.order[k])
        if not any_above(dot(given, given), 0.0):  # most rows, where the right-hand side is one quantity's weights
            continue
        known = _apply_transposed(_block(blocks, pattern.order[k]), given)
        store(x, pattern.order[k], known)
        for e in range(pattern.start[k], pattern.start[k + 1]):
            add(x, pattern.neighbour[e], _apply_transposed(_block(blocks, pattern.rows + 2 * e + 1), known), -1.0)
    for k in range(len(pattern.order) - 1, -1, -1):
        re, im = load(x, pattern.order[k])
        for e in range(pattern.start[k], pattern.start[k + 1]):
            less = _apply_transposed(_block(blocks, pattern.rows + 2 * e), load(x, pattern.neighbour[e]))
            re, im = re - less[0], im - less[1]
        store(x, pattern.order[k], (re, im))


@part
def take_first_lane(blocks: np.ndarray, shared: np.ndarray) -> None:
    """Fill `shared` (slots, 4) with one matrix for all lanes. At an eighth of the size, it stays in the cache."""
    for slot in range(len(shared)):
        (a, c), (b, d) = _block(blocks, slot)
        shared[slot, 0], shared[slot, 1] = lane_of(a, 0), lane_of(c, 0)
        shared[slot, 2], shared[slot, 3] = lane_of(b, 0), lane_of(d, 0)


@inlined
def _block(blocks: np.ndarray, slot: int) -> Block:
    if blocks.ndim == 2:  # shared by all lanes
        return (spread(blocks[slot, 0]), spread(blocks[slot, 1])), (spread(blocks[slot, 2]), spread(blocks[slot, 3]))
    return load(blocks, 2 * slot), load(blocks, 2 * slot + 1)


@inlined
def _store(blocks: np.ndarray, slot: int, block: Block) -> None:
    store(blocks, 2 * slot, block[0])
    store(blocks, 2 * slot + 1, block[1])


@inlined
def _apply(block: Block, x: Phasors) -> Phasors:
    return block[0][0] * x[0] + block[1][0] * x[1], block[0][1] * x[0] + block[1][1] * x[1]


@inlined
def _apply_transposed(block: Block, x: Phasors) -> Phasors:
    return dot(block[0], x), dot(block[1], x)


@inlined
def _product(left: Block, right: Block) -> Block:
    return _apply(left, right[0]), _apply(left, right[1])
