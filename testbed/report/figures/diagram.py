"""The feeder's one-line diagram."""

from __future__ import annotations

from collections import defaultdict
from typing import Any

import networkx as nx
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from testbed.report.figures.drawing import GREY, RED, WIDTH_INCHES, fixed_figure, shortened
from testbed.report.figures.voltage_colours import colour_key, colours
from testbed.report.verdict import cuts_off_load
from testbed.results.data import ResultData

_MOST_NAMED_SITES = 16
_LONE_BUSES_A_ROW = 20
_MOST_VECTOR_BUSES = 1500
_KEY = {
    "ncols": 4,
    "handlelength": 1.2,
    "frameon": False,
    "fontsize": 8.5,
    "borderaxespad": 0,
    "columnspacing": 1,
    "handletextpad": 0.3,
}


def one_line(result: ResultData) -> Figure:
    """The supplied buses, coloured by their worst voltage, with the sources, the sites and what is cut off marked."""
    buses = result.buses[result.buses.supplied]
    parents = buses.parent.dropna().to_dict()
    places = layout(list(buses.index), parents)
    cut_off = result.summary["unsupplied_buses"] if cuts_off_load(result.summary) else []
    if cut_off:
        first_row = 1 + max(row for _, row in places.values())
        dead_places, dead_parents = _cut_off_layout(result, cut_off)
        places |= {bus: (column, first_row + row) for bus, (column, row) in dead_places.items()}
        parents |= dead_parents
    x, y = np.array([places[bus] for bus in buses.index]).T
    last_column, last_row = np.max(list(places.values()), axis=0)
    height = float(np.clip(1.0 + 0.6 * last_row, 1.8, 5.5))
    figure, (ax,) = fixed_figure(height + 0.4, left_inches=0.1, bottom_inches=0.2)
    ax.set(
        xlim=(-0.04 * last_column - 0.2, 1.04 * last_column + 0.2),
        ylim=(1.02 * last_row + 0.6, -0.02 * last_row - 0.9),
        xticks=[],
        yticks=[],
    )
    ax.set_axis_off()
    room_pt = 72 * min(WIDTH_INCHES / (last_column + 1), height / (last_row + 1.5))
    dot_pt, dense = float(np.clip(0.5 * room_pt, 2.5, 10)), len(places) > _MOST_VECTOR_BUSES

    gap = (np.nan, np.nan)
    tree = [p for bus, up in parents.items() for p in (places[up], (places[up][0], places[bus][1]), places[bus], gap)]
    ties = [
        point
        for one, other in zip(result.branches.from_bus, result.branches.to_bus, strict=True)
        if one in places and other in places and parents.get(one) != other and parents.get(other) != one
        for point in (places[one], places[other], gap)
    ]
    for points, style, label in ((tree, "-", ""), (ties, ":", "tie" if ties else "")):
        ax.plot(
            *np.reshape(points, (-1, 2)).T, style, color=GREY, label=label, lw=dot_pt / 9, zorder=1, rasterized=dense
        )
    fill = colours(result, buses.v_min_pu.to_numpy(), buses.v_max_pu.to_numpy())
    ax.scatter(x, y, dot_pt**2, fill, edgecolors=GREY, linewidths=dot_pt / 20, zorder=3, rasterized=dense)
    if cut_off:
        crosses = np.transpose([places[bus] for bus in cut_off])
        ax.plot(*crosses, "X", color=RED, ms=1.2 * dot_pt, mew=0, label="cut off", zorder=3, rasterized=dense)

    names = defaultdict(list)
    for name, site in result.summary["microgrids"].items():
        names[site["bus"]].append(name)
    for label, marker, marked in (("source", "s", buses.parent.isna()), ("site", "o", buses.index.isin(list(names)))):
        if marked.any():
            ring: dict[str, Any] = {"mfc": "none", "mec": "black", "mew": dot_pt / 10 + 0.2, "ms": 1.5 * dot_pt + 1}
            ax.plot(x[marked], y[marked], marker, label=label, zorder=4, **ring)
    ax.legend(
        loc="lower right",
        bbox_to_anchor=(1, 0),
        bbox_transform=figure.transFigure,
        markerscale=8 / (1.5 * dot_pt + 1),
        **_KEY,
    )
    if room_pt > 22:
        for bus, place in places.items():
            ax.annotate(str(bus), place, (3, -16), textcoords="offset points", fontsize=7.5, color=GREY)
    if len(names) <= _MOST_NAMED_SITES:
        _name_sites(ax, {places[bus]: ", ".join(found) for bus, found in names.items()}, dot_pt)
    colour_key(figure, result)
    return figure


def layout(buses: list[int], parents: dict[int, int]) -> dict[int, tuple[int, int]]:
    """Each bus's column and row. The longest way runs straight on; a lateral drops to the first row that is free."""
    children = defaultdict(list)
    for bus, parent in parents.items():
        children[parent].append(bus)
    sources = [bus for bus in buses if bus not in parents]
    order = list(sources)
    for bus in order:
        order.extend(children[bus])
    reach: dict[int, int] = {}
    for bus in reversed(order):
        children[bus].sort(key=lambda child: -reach[child])
        reach[bus] = 1 + (reach[children[bus][0]] if children[bus] else 0)

    places: dict[int, tuple[int, int]] = {}
    free_row = np.zeros(max(reach.values()), int)
    waiting = [(source, 0) for source in reversed(sources)]
    while waiting:  # the laterals furthest out go first, so that no two cross
        bus, first = waiting.pop()
        taken = slice(max(first - 1, 0), first + reach[bus])
        row = int(free_row[taken].max())
        free_row[taken] = row + 1
        for column in range(first, taken.stop):
            places[bus] = (column, row)
            waiting += [(lateral, column + 1) for lateral in children[bus][1:]]
            bus = children[bus][0] if children[bus] else bus
    return places


def _cut_off_layout(result: ResultData, buses: list[int]) -> tuple[dict[int, tuple[int, int]], dict[int, int]]:
    """Places and parents. Each island hangs from its lowest bus, and lone buses stand in rows below the islands."""
    graph = nx.Graph(zip(result.branches.from_bus, result.branches.to_bus, strict=True)).subgraph(buses)
    islands = [island for island in nx.connected_components(graph) if len(island) > 1]
    parents = {bus: parent for island in islands for bus, parent in nx.bfs_predecessors(graph, min(island))}
    joined = set().union(*islands)
    places = layout(sorted(joined), parents) if joined else {}
    first_row = 1 + max((row for _, row in places.values()), default=-1)
    for number, bus in enumerate(bus for bus in buses if bus not in joined):
        places[bus] = (number % _LONE_BUSES_A_ROW, first_row + number // _LONE_BUSES_A_ROW)
    return places, parents


def _name_sites(ax: Axes, names: dict[tuple[int, int], str], dot_pt: float) -> None:
    """A name that would run into its neighbour's goes a line higher."""
    left, right = ax.get_xlim()
    letter = (right - left) / 115  # a letter's width, in columns
    ends: dict[tuple[int, int], float] = {}
    for (column, row), name in sorted(names.items()):
        half = letter * min(len(name), 20) / 2
        middle = min(max(column, left + half), right - half)
        line = int(ends.get((row, 0), -np.inf) > middle - half)
        ends[row, line] = middle + half
        offset = (0, dot_pt + 2 + 10 * line)
        ax.annotate(shortened(name, 20), (middle, row), offset, textcoords="offset points", ha="center", fontsize=8.5)
