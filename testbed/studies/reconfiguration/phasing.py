"""Which phases a link carries, and which of them reach each bus."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from feeders.readers.opendss.survey import TRANSFORMERS, Element

PHASES = (1, 2, 3)

Conductors = tuple[tuple[int, int], ...]  # each one's phase at the link's start, and at its end
THREE_PHASE: Conductors = tuple(zip(PHASES, PHASES, strict=True))


def conductors_of(element: Element, start: str, end: str) -> Conductors:
    """Between two of an OpenDSS element's buses. A single-phase transformer feeds every leg from its first phase."""

    def nodes_at(bus: str) -> list[list[int]]:
        named = [nodes for own, nodes in zip(element.buses, element.named_nodes, strict=True) if own == bus]
        return [[*nodes, *range(len(nodes) + 1, element.phases + 1)] for nodes in named]

    near, far = nodes_at(start), nodes_at(end)
    if element.kind in TRANSFORMERS and element.phases == 1:
        pairs = [(next(filter(None, near[0]), 0), leg) for winding in far for leg in winding]
    else:
        pairs = list(zip(near[0][: element.phases], far[0], strict=False))
    return tuple(pair for pair in pairs if set(pair) <= set(PHASES))


def reached(nodes: int, edges: np.ndarray, sources: np.ndarray) -> np.ndarray:
    """Flags the nodes that the `edges` (edges, 2) join to a source."""
    joined = sp.coo_array((np.ones(len(edges)), tuple(edges.T)), (nodes, nodes))
    island = connected_components(joined, directed=False)[1]
    return np.isin(island, island[sources])


class Phasing:
    """The links' conductors as a graph, with a node for each phase of each bus."""

    def __init__(self, buses: int, sources: np.ndarray, ends: np.ndarray, conductors: Sequence[Conductors]) -> None:
        self._nodes = np.arange(buses * len(PHASES)).reshape(buses, len(PHASES))
        self._source_nodes = self._nodes[sources].ravel()
        self._link = np.repeat(np.arange(len(ends)), [len(own) for own in conductors])
        phases = np.array([pair for own in conductors for pair in own], int).reshape(-1, 2)
        self._ends = self._nodes[ends[self._link], phases - 1]

    def live(self, state: np.ndarray) -> np.ndarray:
        """(buses, 3): flags the phases that a source reaches through the closed links."""
        return reached(self._nodes.size, self._ends[state[self._link]], self._source_nodes)[self._nodes]
