"""The pictures of the outage and switching studies."""

from __future__ import annotations

import networkx as nx
import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from testbed.report.figures.drawing import BLUE, GREEN, GREY, RED, legend, new_figure, shortened
from testbed.report.figures.sketch import layout
from testbed.studies.reconfiguration.links import Change, Links

_MOST_BARS = 20
_MOST_NAMED_BUSES = 60


def outage_bars(table: pd.DataFrame) -> dict[str, Figure]:
    cutting = table[table.cut_off_kw > 0].dropna(subset="still_off_kw")
    if cutting.empty:
        return {}
    shown = cutting.head(_MOST_BARS)
    figure, (ax,) = new_figure(1.0 + 0.22 * len(shown))
    rows, restored_kw = np.arange(len(shown)), shown.cut_off_kw - shown.still_off_kw
    ax.barh(rows, shown.still_off_kw, 0.7, color=RED, label="still off after switching")
    ax.barh(rows, restored_kw, 0.7, left=shown.still_off_kw, color=BLUE, label="restored")
    ax.set_yticks(rows, [shortened(label, 40) for label in shown.index])
    ax.set(
        xlabel="Load cut off, at its peak (kW)", ylim=(len(shown) - 0.4, -0.6), xlim=(0, 1.03 * shown.cut_off_kw.max())
    )
    ax.xaxis.set_major_formatter("{x:,g}")
    ax.grid(axis="y", visible=False)
    legend(ax)
    which = "each outage" if len(shown) == len(cutting) else f"the {len(shown)} worst of {len(cutting):,} outages"
    return {f"Load cut off by {which}, and what switching restores": figure}


def switching_diagram(links: Links, change: Change) -> dict[str, Figure]:
    """Today's tree, with the links that change marked."""
    graph = nx.Graph(links.ends[links.present | links.after(change) & ~_both_supplied(links)].tolist())
    graph.add_edges_from(("sources", source) for source in links.sources.tolist())
    parents = dict(nx.bfs_predecessors(graph, "sources"))
    places = layout(list(parents), {bus: up for bus, up in parents.items() if up != "sources"})
    last_row = max(row for _, row in places.values())
    figure, (ax,) = new_figure(float(np.clip(1.6 + 0.6 * last_row, 2.2, 6)))
    ax.set_axis_off()
    ax.set_ylim(last_row + 0.6, -0.6)

    def way(position: int) -> np.ndarray:
        """A branch of the tree goes down and then along. Any other bows, so that it hides none."""
        near, far = sorted(links.ends[position].tolist(), key=lambda bus: places[bus])
        if parents[far] == near:
            return np.array([places[near], (places[near][0], places[far][1]), places[far]], float)
        along = np.linspace(0, 1, 20)[:, None]
        return (1 - along) * places[near] + along * places[far] + along * (1 - along) * [0.6, -1.6]

    drawn = {position for position, ends in enumerate(links.ends.tolist()) if places.keys() >= set(ends)}
    closed = set(np.flatnonzero(links.present).tolist())
    for positions, colour, style, width, label in (
        (closed - set(change.open), GREY, "-", 1.0, "stays closed"),
        (drawn - closed - set(change.close), GREY, ":", 1.0, "stays open"),
        (set(change.close), GREEN, "-", 2.2, "close"),
        (set(change.open), RED, "-", 3.5, "open"),
    ):
        if ways := [np.vstack([way(position), [np.nan] * 2]) for position in positions & drawn]:
            ax.plot(*np.vstack(ways).T, style, color=colour, linewidth=width, label=label)
    ax.plot(*np.transpose([places[bus] for bus in links.sources]), "s", color="black", label="source")

    named = list(places) if len(places) <= _MOST_NAMED_BUSES else links.ends[[*change.close, *change.open]].ravel()
    for bus in set(named) & places.keys():
        ax.plot(*places[bus], "o", color=GREY, markersize=3)
        name = shortened(str(links.bus_names[links.buses[bus]]), 12)
        ax.annotate(name, places[bus], (3, -11), textcoords="offset points", fontsize=7.5)
    legend(ax)
    return {"The network today, and what to close and open" if change != Change() else "The network today": figure}


def _both_supplied(links: Links) -> np.ndarray:
    return links.supplied(links.present)[links.ends].all(axis=1)
