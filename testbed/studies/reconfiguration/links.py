"""A network's links, as the outage and switching studies open and close them."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import networkx as nx
import numpy as np

from feeders import Feeder
from feeders.edits import Switch
from feeders.network.links import THREE_PHASE, Link, Supply
from feeders.network.model import NetworkModel
from testbed.errors import InputError, nearest
from testbed.studies.naming import as_meant

ROOT = -1  # in a graph: all the sources as one node


@dataclass(frozen=True)
class Change:
    """The links to close and to open, by their positions."""

    close: tuple[int, ...] = ()
    open: tuple[int, ...] = ()

    def __add__(self, other: Change) -> Change:
        return Change(self.close + other.close, self.open + other.open)


class Links(Sequence[Link]):
    """A *state* flags each link that is closed. Buses are counted by their place in `buses`.

    Parameters
    ----------
    switches_only
        Only what has a switch may be opened or closed. Otherwise any line may.
    locked
        Branches that stay as they are, named as for `named`.
    """

    def __init__(self, feeder: Feeder, switches_only: bool = False, locked: Sequence[int | str] = ()) -> None:
        network, net = feeder.network, feeder.network.tables
        self.buses, self._links = net.bus.index[net.bus.in_service.astype(bool)], network.links
        self.bus_names = {bus: network.bus_label(bus) for bus in self.buses}
        self._labels = [network.link_label(link) for link in self]
        self._names = _names(network, self._labels)
        self.ends = self.places([(link.from_bus, link.to_bus) for link in self]).reshape(-1, 2)
        self.sources = self.places(feeder.sources)
        self.present = np.array([link.closed for link in self], bool)
        self.may_fail = np.array([link.is_whole and link.table != "switch" for link in self], bool)
        self.may_switch = np.array([_may_switch(link, switches_only) for link in self], bool)
        self.may_switch[self.named(locked, "locked")] = False
        self.phases = np.array([link.phases for link in self])

        self._supply = Supply(len(self.buses), self.sources, self.ends, self._links)
        self._live_today = self._supply.phases(self.present)
        self._is_three_phase = all(link.conductors == THREE_PHASE for link in self)

    def __len__(self) -> int:
        return len(self._links)

    def __getitem__(self, position: Any) -> Any:
        return self._links[position]

    @property
    def has_tie(self) -> bool:
        return bool((~self.present & self.may_switch).any())

    def places(self, buses: Any) -> np.ndarray:
        return self.buses.get_indexer(np.ravel(buses))

    def named(self, names: Iterable[int | str], field: str) -> list[int]:
        """The links meant by a line's number, "trafo 3", "2-19", an element's name, or a whole label."""
        found: list[int] = []
        for name in names:
            word = str(name).strip().lower()
            word = f"line {word}" if word.isdigit() else word
            forms = {word, str(as_meant(word))}
            if not (matches := [position for position, own in enumerate(self._names) if forms & own]):
                remedy = nearest(word, [label.partition(" (")[0] for label in self._labels])
                raise InputError(f'{field}: the feeder has no branch "{name}"; {remedy}')
            found += matches
        return list(dict.fromkeys(found))

    def label(self, position: int) -> str:
        return self._labels[position]

    def labels(self, positions: Iterable[int]) -> str:
        return "; ".join(self._labels[position] for position in positions)

    def after(self, change: Change) -> np.ndarray:
        state = self.present.copy()
        state[list(change.close)], state[list(change.open)] = True, False
        return state

    def change_to(self, state: np.ndarray) -> Change:
        closed, opened = np.flatnonzero(state & ~self.present), np.flatnonzero(self.present & ~state)
        return Change(tuple(closed.tolist()), tuple(opened.tolist()))

    def supplied(self, state: np.ndarray) -> np.ndarray:
        """Flags the buses that a source reaches."""
        return self._supply.buses(state)

    def short_of_phases(self, state: np.ndarray) -> np.ndarray:
        """Flags the supplied buses that would lack a phase which they have today."""
        if self._is_three_phase:
            return np.zeros(len(self.buses), bool)
        lost = self._supply.bus_of_phase[self._live_today & ~self._supply.phases(state)]
        return self.supplied(state) & np.isin(np.arange(len(self.buses)), lost)

    def nodes(self, position: int) -> tuple[int, int]:
        """A link's ends in `graph`."""
        start, end = (ROOT if bus in self.sources else bus for bus in self.ends[position].tolist())
        return start, end

    def graph(self, state: np.ndarray) -> nx.Graph:
        """The closed links. An edge's `links` lists all those that run side by side there."""
        graph = nx.Graph()
        graph.add_node(ROOT)
        for position in np.flatnonzero(state).tolist():
            start, end = self.nodes(position)
            if graph.has_edge(start, end):
                graph[start][end]["links"].append(position)
            elif start != end:
                graph.add_edge(start, end, links=[position])
        return graph

    def opening(self, edge: dict[str, Any]) -> int | None:
        """The link that breaks an edge of `graph`, if it is alone there and may be opened."""
        position, *others = edge["links"]
        return position if self.may_switch[position] and not others else None

    def edits(self, change: Change) -> list[Switch]:
        switched = ((change.close, True), (change.open, False))
        return [Switch(name, closed) for own, closed in switched for position in own for name in self[position].names]

    def rows(self, change: Change) -> Iterator[tuple[str, list[int], bool]]:
        """The same by a table, some of its rows, and whether they close."""
        for positions, closed in ((change.close, True), (change.open, False)):
            rows: dict[str, list[int]] = defaultdict(list)
            for position in positions:
                rows[self[position].table] += self[position].elements
            yield from ((table, sorted(own), closed) for table, own in rows.items())


def _may_switch(link: Link, switches_only: bool) -> bool:
    """A line may be opened anywhere. A transformer needs a switch, and is not put in if it is out of service."""
    if not link.is_whole or (switches_only and not link.has_switch):
        return False
    return link.table in ("line", "switch") or (link.has_switch and link.in_service)


def _names(network: NetworkModel, labels: Sequence[str]) -> list[set[str]]:
    """All that each link may be called, in lower case."""
    given = {table: network.tables[table]["name"].to_dict() for table in {"switch", *(k.table for k in network.links)}}
    found = []
    for link, label in zip(network.links, labels, strict=True):
        start, end = network.bus_label(link.from_bus), network.bus_label(link.to_bus)
        names = {label, f"{start}-{end}", f"{end}-{start}", *link.names}
        if not network.buses_go_by_name:  # and so elements go by number too
            names |= {f"{link.table} {number}" for number in link.elements}
        names |= {given[link.table][number] for number in link.elements}
        names |= {given["switch"][number] for number in link.switches}
        found.append({name.strip().lower() for name in names if isinstance(name, str)})
    return found
