"""A network as a graph of links that are open or closed."""

from __future__ import annotations

import copy
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import networkx as nx
import numpy as np

from feeders import Feeder
from feeders.readers.opendss.circuit import ORIGIN
from feeders.readers.opendss.inventory import LABEL
from testbed.errors import InputError, nearest
from testbed.studies.naming import as_meant
from testbed.studies.reconfiguration.phasing import PHASES, THREE_PHASE, Conductors, Phasing, conductors_of, reached

if TYPE_CHECKING:
    from pandapower import pandapowerNet

_ENDS = (
    ("line", "from_bus", "to_bus"),
    ("trafo", "hv_bus", "lv_bus"),
    ("trafo3w", "hv_bus", "mv_bus"),
    ("trafo3w", "hv_bus", "lv_bus"),
    ("impedance", "from_bus", "to_bus"),
    ("switch", "bus", "element"),
)
_SWITCH_TYPES = {"line": "l", "trafo": "t", "trafo3w": "t3"}
ROOT = -1  # in a graph: all the sources as one node


@dataclass(frozen=True)
class Link:
    """A branch or a switch between two buses; or a bank of them, one on each phase.

    Attributes
    ----------
    elements
        Its rows of the network's `table`. `switches` are those that sit on it, and are open.
    may_fail, may_switch
        Whether it is studied as an outage, and whether the search may open or close it.
    """

    label: str
    table: str
    elements: tuple[int, ...]
    from_bus: int
    to_bus: int
    closed: bool
    conductors: Conductors
    has_switch: bool
    switches: tuple[int, ...]
    may_fail: bool
    may_switch: bool

    @property
    def phases(self) -> int:
        """A transformer's impedance and rating are of the whole unit, so it counts as three."""
        return len(PHASES) if self.table == "trafo" else max(len({start for start, _ in self.conductors}), 1)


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
        net = feeder.net
        self.buses = net.bus.index[net.bus.in_service.astype(bool)]
        self.bus_names = net.bus.name if ORIGIN in net else net.bus.index.to_series()
        live = set(self.buses)
        self._links = [link for link in _banked(net, _links(net)) if {link.from_bus, link.to_bus} <= live]
        self._names = [_names(net, link) for link in self._links]
        self.ends = self.places([(link.from_bus, link.to_bus) for link in self]).reshape(-1, 2)
        self.sources = self.places(feeder.sources)
        self.present = np.array([link.closed for link in self], bool)
        self.may_switch = np.array([link.may_switch and (link.has_switch or not switches_only) for link in self], bool)
        self.may_switch[self.named(locked, "locked")] = False
        self.phases = np.array([link.phases for link in self])

        self._phasing = Phasing(len(self.buses), self.sources, self.ends, [link.conductors for link in self])
        self._live_today = self._phasing.live(self.present)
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
                remedy = nearest(word, [link.label.partition(" (")[0] for link in self])
                raise InputError(f'{field}: the feeder has no branch "{name}"; {remedy}')
            found += matches
        return list(dict.fromkeys(found))

    def labels(self, positions: Iterable[int]) -> str:
        return "; ".join(self[position].label for position in positions)

    def after(self, change: Change) -> np.ndarray:
        state = self.present.copy()
        state[list(change.close)], state[list(change.open)] = True, False
        return state

    def change_to(self, state: np.ndarray) -> Change:
        closed, opened = np.flatnonzero(state & ~self.present), np.flatnonzero(self.present & ~state)
        return Change(tuple(closed.tolist()), tuple(opened.tolist()))

    def supplied(self, state: np.ndarray) -> np.ndarray:
        """Flags the buses that a source reaches."""
        return reached(len(self.buses), self.ends[state], self.sources)

    def short_of_phases(self, state: np.ndarray) -> np.ndarray:
        """Flags the supplied buses that would lack a phase which they have today."""
        if self._is_three_phase:
            return np.zeros(len(self.buses), bool)
        return self.supplied(state) & (self._live_today & ~self._phasing.live(state)).any(axis=1)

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

    def changed(self, net: pandapowerNet, change: Change) -> pandapowerNet:
        """A copy of the network's tables with the change made."""
        net = copy.deepcopy(net)
        for table, column, rows, value in self.edits(change):
            net[table].loc[rows, column] = value
        return net

    def edits(self, change: Change) -> Iterator[tuple[str, str, list[int], bool]]:
        """The table, the column, the rows and their new value."""
        for positions, value in ((change.close, True), (change.open, False)):
            rows: dict[str, list[int]] = defaultdict(list)
            for position in positions:
                rows[self[position].table] += self[position].elements
                rows["switch"] += self[position].switches if value else ()
            for table, own in rows.items():
                if own:
                    yield table, "closed" if table == "switch" else "in_service", sorted(own), value


def _links(net: pandapowerNet) -> Iterator[Link]:
    switches = defaultdict(list)
    for switch in net.switch.itertuples():
        switches[switch.et, switch.element].append(switch)
    for table, start, end in _ENDS:
        elements = net[table][net[table].et == "b"] if table == "switch" else net[table]
        for index, row in elements.to_dict("index").items():
            ends, own = (int(row[start]), int(row[end])), switches[_SWITCH_TYPES.get(table), index]
            opened = tuple(switch.Index for switch in own if not switch.closed and switch.bus in ends)
            in_service = bool(row["closed" if table == "switch" else "in_service"])
            has_switch = table == "switch" or bool(own)
            label, conductors = f"{table} {index} ({ends[0]}-{ends[1]})", THREE_PHASE
            can_change = table != "trafo3w" and row.get(LABEL) != ""  # no key changes a transformer's third winding
            if ORIGIN in net and can_change:
                names = net.bus.name[ends[0]], net.bus.name[ends[1]]
                label = f"{row[LABEL]} ({'-'.join(names)})"
                conductors = conductors_of(net[ORIGIN].found.elements[row[LABEL]], *names)
            may_switch = can_change and (table in ("line", "switch") or (has_switch and in_service))
            may_fail = can_change and table != "switch"
            closed = in_service and not opened
            yield Link(label, table, (index,), *ends, closed, conductors, has_switch, opened, may_fail, may_switch)


def _banked(net: pandapowerNet, links: Iterable[Link]) -> list[Link]:
    """Units between the same two buses, each on phases of its own, are one link."""
    if ORIGIN not in net:
        return list(links)
    banks: list[Link] = []
    last: dict[tuple[Any, ...], tuple[int, set[int]]] = {}
    for link in links:
        element = net[ORIGIN].found.elements.get(net[link.table].at[link.elements[0], LABEL])
        nodes = set(element.nodes[:1, : element.phases].ravel().tolist()) if element else set()
        place = (link.table, link.from_bus, link.to_bus, link.closed)
        position, taken = last.get(place, (0, set()))
        if nodes and taken and nodes.isdisjoint(taken):
            bank = banks[position]
            label = f"{bank.label.rpartition(' (')[0]}, {link.label}"
            elements, conductors = bank.elements + link.elements, bank.conductors + link.conductors
            banks[position] = replace(bank, label=label, elements=elements, conductors=conductors)
            taken |= nodes
        else:
            last[place] = len(banks), nodes
            banks.append(link)
    return banks


def _names(net: pandapowerNet, link: Link) -> set[str]:
    ends = [net.bus.name[bus] if ORIGIN in net else bus for bus in (link.from_bus, link.to_bus)]
    names = {link.label, f"{ends[0]}-{ends[1]}", f"{ends[1]}-{ends[0]}"}
    for index in link.elements:
        names.add(net[link.table].at[index, LABEL] if ORIGIN in net else f"{link.table} {index}")
        names.add(net[link.table].at[index, "name"])
    names |= {net.switch.name[switch] for switch in link.switches}
    return {name.strip().lower() for name in names if isinstance(name, str)}
