"""The search for radial configurations with low losses, by branch exchange (Civanlar et al. 1988)."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import pairwise

import networkx as nx
import numpy as np

from testbed.results.data import OUT_OF_BAND_PU
from testbed.studies.reconfiguration.estimate import Estimate, excess
from testbed.studies.reconfiguration.links import ROOT, Change, Links

_STATED, _AGAINST_TODAY = 0, 1  # the rows of `_Found.excess`
_PATIENCE = 12  # configurations explored without finding a better one
_MOST_ESTIMATES = 20_000
_REACH = 8  # how many links an open point may move by at once, either way
_PICKS = 4  # for each way of judging the estimates
_LOADING_WEIGHT = np.array([1.0, 1.0, 0.1])  # 10% of overload weighs as much as 0.01 pu


@dataclass(frozen=True)
class _Found:
    """A configuration's estimates. `excess` has a row for the stated bounds, and one against today."""

    change: Change
    loss_kw: float
    excess: np.ndarray

    def rank(self, row: int, error: np.ndarray | float = 0.0) -> tuple[float, float, int]:
        past = float(((self.excess[row] - error - OUT_OF_BAND_PU).clip(min=0) * _LOADING_WEIGHT).sum())
        return round(past, 5), self.loss_kw, len(self.change.close)


class Search:
    """`weights` says for what share of the study each of the estimate's steps stands."""

    def __init__(self, estimate: Estimate, weights: np.ndarray) -> None:
        self._estimate, self._links, self._weights = estimate, estimate.links, weights
        self._bounds = estimate.stated, estimate.against_today
        self.found: dict[Change, _Found] = {}

    def run(self, reconnect: bool, show: Callable[[int], None]) -> list[Change]:
        """The few configurations that deserve a full power flow.

        With `reconnect`, they also supply what is cut off today. `show` is told how many have been estimated.
        """
        links = self._links
        nearest = _reconnected(links) if reconnect else links.present
        meshed = nearest | (links.may_switch & links.supplied(nearest)[links.ends].all(axis=1))
        for start in (nearest, meshed):
            self._visit(self._made_radial(start))
        for row in (_AGAINST_TODAY, _STATED):
            self._descend(row, show)

        picks: dict[float, Change] = {}  # equal losses are the same configuration, but for idle switches
        for row in (_STATED, _AGAINST_TODAY):
            for error in (0.0, self._estimate.error / 4, self._estimate.error):
                ranked = sorted(self.found.values(), key=lambda found: found.rank(row, error))
                distinct: dict[float, Change] = {}
                for found in ranked:
                    if len(distinct) < _PICKS and (row == _AGAINST_TODAY or found.rank(row, error)[0] == 0):
                        distinct.setdefault(found.loss_kw, found.change)
                picks = distinct | picks
        return list(picks.values())

    def _descend(self, row: int, show: Callable[[int], None]) -> None:
        """Explore the best configuration not yet explored, until that has stopped paying."""
        explored: set[float] = set()
        best, idle = (np.inf, np.inf), 0
        while idle < _PATIENCE and len(self.found) < _MOST_ESTIMATES:
            if not (waiting := [found for found in self.found.values() if found.loss_kw not in explored]):
                return
            found = min(waiting, key=lambda found: found.rank(row))
            explored.add(found.loss_kw)
            excess_and_loss = found.rank(row)[:2]
            idle = 0 if excess_and_loss < best else idle + 1
            best = min(best, excess_and_loss)
            for state in _exchanges(self._links, self._links.after(found.change)):
                self._visit(state)
            show(len(self.found))

    def _visit(self, state: np.ndarray) -> None:
        change = self._links.change_to(state)
        if change in self.found or self._links.short_of_phases(state).any():
            return
        rough = self._estimate.solve(state)
        loss_kw = rough.loss_kw[0] @ self._weights if np.isfinite(rough.loss_kw).all() else np.inf
        past = np.array([excess(rough, bounds).max(axis=(1, 2)) for bounds in self._bounds])
        self.found[change] = _Found(change, float(f"{loss_kw:.6g}"), past)

    def _made_radial(self, state: np.ndarray) -> np.ndarray:
        """Open the loops one by one, each where least current flows (Merlin and Back 1975)."""
        links = self._links
        while on_loops := openable_on_loops(links, state):
            current_pu = np.nan_to_num(self._estimate.solve(state).current_pu[:, 0]).max(axis=1)
            for position in sorted(on_loops, key=lambda position: current_pu[position]):
                opened = _with(state, position, False)
                if not links.short_of_phases(opened).any():
                    break
            state = opened
        return state


def openable_on_loops(links: Links, state: np.ndarray) -> list[int]:
    """The links that could open a loop, or a path between two sources. A radial state has none."""
    graph = links.graph(state)
    graph = graph.subgraph(nx.node_connected_component(graph, ROOT)).copy()
    graph.remove_edges_from(list(nx.bridges(graph)))
    return [position for *_, edge in graph.edges(data=True) if (position := links.opening(edge)) is not None]


def _exchanges(links: Links, state: np.ndarray) -> Iterator[np.ndarray]:
    """The states that close one open link, and open another on the loop that this makes."""
    graph = links.graph(state)
    for tie in np.flatnonzero(~state & links.may_switch).tolist():
        start, end = links.nodes(tie)
        if start in graph and end in graph and nx.has_path(graph, start, end):
            openings = [links.opening(graph[a][b]) for a, b in pairwise(nx.shortest_path(graph, start, end))]
            loop = [position for position in openings if position is not None]
            for position in dict.fromkeys(loop[:_REACH] + loop[-_REACH:]):
                yield _with(_with(state, tie, True), position, False)


def _reconnected(links: Links) -> np.ndarray:
    """Today's state, with ties closed to whatever is cut off."""
    state = links.present
    while (reaching := ~state & links.may_switch & (links.supplied(state)[links.ends].sum(axis=1) == 1)).any():
        state = _with(state, int((reaching * links.phases).argmax()), True)
    return state


def _with(state: np.ndarray, position: int, closed: bool) -> np.ndarray:
    state = state.copy()
    state[position] = closed
    return state
