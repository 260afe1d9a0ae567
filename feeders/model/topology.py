"""How a feeder's buses hang together."""

from __future__ import annotations

from typing import TYPE_CHECKING

import pandas as pd

if TYPE_CHECKING:
    from pandapower import pandapowerNet


def source_buses(net: pandapowerNet) -> list[int]:
    """The in-service buses with an external grid or a slack generator."""
    grids = net.ext_grid.bus[net.ext_grid.in_service.astype(bool)]
    generators = net.gen.bus[net.gen.in_service.astype(bool) & net.gen.slack.astype(bool)]
    live = set(net.bus.index[net.bus.in_service.astype(bool)])
    return sorted(int(bus) for bus in {*grids, *generators} & live)


def bus_topology(net: pandapowerNet) -> pd.DataFrame:
    """For each bus: `supplied`, `distance_km` along the lines to the nearest source, and its `parent` on that way."""
    import networkx as nx
    from pandapower.topology import create_nxgraph

    graph = create_nxgraph(net, respect_switches=True)
    graph.add_edges_from((("sources", bus) for bus in source_buses(net)), weight=0.0)
    before, distance_km = nx.dijkstra_predecessor_and_distance(graph, "sources")
    del distance_km["sources"]
    parent = {bus: before[bus][0] for bus in distance_km if "sources" not in before[bus]}
    buses = pd.Index(sorted(net.bus.index), name="bus")
    return pd.DataFrame(
        {
            "supplied": buses.isin(list(distance_km)),
            "distance_km": pd.Series(distance_km, dtype=float).reindex(buses),
            "parent": pd.Series(parent, dtype="Int64").reindex(buses),
        },
        index=buses,
    )
