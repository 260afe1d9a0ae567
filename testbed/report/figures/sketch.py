"""Where a feeder's buses and branches are drawn: on its own coordinates, or else as a tree."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass

import networkx as nx
import numpy as np
import pandas as pd

from testbed.results.data import ResultData, cuts_off_load

_LEAST_PLACED = 0.5  # of the supplied buses, for the network's own coordinates to be used
_MOST_DEGREES = 2.0  # a feeder that spans less, far from the origin, is in longitude and latitude
_LONE_BUSES_A_ROW = 20
_ARC = np.linspace(0, 1, 13)[:, None]
_ARC_ROWS = 0.9  # twice the height of an arc over its chord

Places = dict[int, tuple[float, float]]
_Branch = tuple[str, tuple[int, int], bool]  # its kind, its ends, and whether it is open


@dataclass(frozen=True)
class Link:
    """A branch, or with no label a closed switch that has no impedance."""

    branch: str | None
    kind: str
    ends: tuple[int, int]
    is_open: bool
    path: np.ndarray  # (points, 2)

    @property
    def middle(self) -> np.ndarray:
        """Half way along; on a path with a corner, half way along its last leg."""
        return self.path[len(self.path) // 2 :][:2].mean(axis=0) if len(self.path) > 2 else self.path.mean(axis=0)


@dataclass(frozen=True)
class Sketch:
    """With `to_scale`, a unit is as long across as it is up. A tree has a column a branch, and a row a lateral."""

    places: Places
    links: list[Link]
    dead: list[int]
    to_scale: bool

    def at(self, buses: pd.Index | list[int]) -> np.ndarray:
        return np.reshape([self.places[bus] for bus in buses], (-1, 2))


def sketch(result: ResultData) -> Sketch:
    supplied = result.buses[result.buses.supplied]
    parents, branches = supplied.parent.dropna().to_dict(), _branches(result)
    own = _own_places(result.buses, parents, branches.values())
    if own:
        places, dead = own, [bus for bus in result.summary["unsupplied_buses"] if bus in own]
    else:
        dead = result.summary["unsupplied_buses"] if cuts_off_load(result.summary) else []
        places, parents = _tree_places(list(supplied.index), parents, dead, result.branches)

    def path(one: int, other: int) -> np.ndarray:
        if own:
            return np.array([places[one], places[other]])
        if parents.get(one) == other:
            one, other = other, one
        start, end = np.array([places[one], places[other]])
        if parents.get(other) == one:
            return np.array([start, end] if start[1] == end[1] else [start, (start[0], end[1]), end])
        return start + _ARC * (end - start) - _ARC * (1 - _ARC) * (0, 2 * _ARC_ROWS)

    links = [
        Link(label, kind, ends, is_open, path(*ends))
        for label, (kind, ends, is_open) in branches.items()
        if ends[0] in places and ends[1] in places and ends[0] != ends[1]
    ]
    joined = {frozenset(link.ends) for link in links if not link.is_open}
    fused = [ends for ends in parents.items() if frozenset(ends) not in joined]
    return Sketch(places, [Link(None, "switch", ends, False, path(*ends)) for ends in fused] + links, dead, bool(own))


def reach(result: ResultData) -> tuple[pd.Series, str]:
    """How far each supplied bus is from its source, and an axis label that says in what."""
    buses = result.buses[result.buses.supplied]
    # An earlier release did not say. A network with no lengths has 1 km for every line.
    if result.summary.get("has_lengths", (buses.distance_km % 1).any()) and buses.distance_km.max() > 0:
        return buses.distance_km, "Distance from the source (km)"
    places = layout(list(buses.index), buses.parent.dropna().to_dict())
    columns = pd.Series({bus: column for bus, (column, _) in places.items()})
    return columns[buses.index], "Branches from the source"


def layout(buses: list[int], parents: dict[int, int]) -> dict[int, tuple[int, int]]:
    """Each bus's column and row. The longest way runs straight on; a lateral drops to the first row that is free."""
    children = defaultdict(list)
    for bus, parent in parents.items():
        children[parent].append(bus)
    sources = [bus for bus in buses if bus not in parents]
    order = list(sources)
    for bus in order:
        order.extend(children[bus])
    length: dict[int, int] = {}
    for bus in reversed(order):
        children[bus].sort(key=lambda child: -length[child])
        length[bus] = 1 + (length[children[bus][0]] if children[bus] else 0)

    places: dict[int, tuple[int, int]] = {}
    free_row = np.zeros(max(length.values()), int)
    waiting = [(source, 0) for source in reversed(sources)]
    while waiting:  # the laterals furthest out go first, so that no two cross
        bus, first = waiting.pop()
        taken = slice(max(first - 1, 0), first + length[bus])
        row = int(free_row[taken].max())
        free_row[taken] = row + 1
        for column in range(first, taken.stop):
            places[bus] = (column, row)
            waiting += [(lateral, column + 1) for lateral in children[bus][1:]]
            bus = children[bus][0] if children[bus] else bus
    return places


def _branches(result: ResultData) -> dict[str, _Branch]:
    """By label."""
    table = result.branches
    kinds = table.get("kind", np.where(table.index.astype(str).str.startswith("trafo"), "transformer", "line"))
    rows = zip(table.index, kinds, table.from_bus, table.to_bus, strict=True)
    found = {label: (kind, (start, end), False) for label, kind, start, end in rows}
    for row in result.summary.get("open_branches", []):
        found[row["branch"]] = ("line", (row["from_bus"], row["to_bus"]), True)
    return found


def _own_places(buses: pd.DataFrame, parents: dict[int, int], branches: Iterable[_Branch]) -> Places:
    """A bus with no point of its own stands on its nearest neighbour that has one. Empty if too few have."""
    if "x" not in buses or buses.x[buses.supplied].notna().mean() < _LEAST_PLACED:
        return {}
    points = buses[["x", "y"]].dropna()
    span = np.ptp(points.to_numpy(), axis=0).max()
    if not span > 0:
        return {}
    if span < _MOST_DEGREES < points.y.abs().min() and (points.abs().max() <= (180, 90)).all():
        points = points.assign(x=points.x * np.cos(np.radians(points.y.mean())))
    places: Places = dict(zip(points.index, zip(points.x, points.y, strict=True), strict=True))
    graph = nx.Graph(parents.items())
    for more in ([], [ends for _, ends, _ in branches]):  # along the ways of supply first
        graph.add_edges_from([*more, *(("placed", bus) for bus in places)])
        for bus, nearer in nx.bfs_predecessors(graph, "placed"):
            if bus not in places:
                places[bus] = places[nearer]
    return places if places.keys() >= set(buses.index[buses.supplied]) else {}


def _tree_places(
    supplied: list[int], parents: dict[int, int], dead: list[int], branches: pd.DataFrame
) -> tuple[Places, dict[int, int]]:
    """Places and parents. Below the feeder each dead island hangs from its lowest bus, and then lone buses stand."""
    graph = nx.Graph(zip(branches.from_bus, branches.to_bus, strict=True) if dead else None).subgraph(dead)
    islands = [island for island in nx.connected_components(graph) if len(island) > 1]
    dead_parents = {bus: parent for island in islands for bus, parent in nx.bfs_predecessors(graph, min(island))}
    joined = set().union(*islands)
    lone = [bus for bus in dead if bus not in joined]
    parts = (
        layout(supplied, parents),
        layout(sorted(joined), dead_parents) if joined else {},
        {bus: (number % _LONE_BUSES_A_ROW, number // _LONE_BUSES_A_ROW) for number, bus in enumerate(lone)},
    )
    places: Places = {}
    for part in parts:
        top = min((y for _, y in places.values()), default=1) - 1
        places |= {bus: (column, top - row) for bus, (column, row) in part.items()}
    return places, parents | dead_parents
