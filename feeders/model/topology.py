"""How a feeder's buses hang together."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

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


def runpp_start(net: pandapowerNet) -> dict[str, Any]:
    """The arguments that start `runpp` near the solution, where its own start cannot.

    It takes its first angles from a DC power flow, which divides by every branch's reactance.
    """
    resistive = {
        "line": net.line.x_ohm_per_km == 0,
        "impedance": net.impedance.xft_pu == 0,
        "trafo": net.trafo.vk_percent == net.trafo.vkr_percent,
    }
    if not any((rows & net[table].in_service).any() for table, rows in resistive.items()):
        return {}
    angles_deg = _no_load_angles_deg(net)
    if not angles_deg.any() or not net.user_pf_options.get("calculate_voltage_angles", True):
        return {"init": "flat"}
    return {"init_vm_pu": "flat", "init_va_degree": angles_deg.tolist()}


def _no_load_angles_deg(net: pandapowerNet) -> pd.Series:
    """Each bus's angle from its source's and the transformers' shifts on the way."""
    import networkx as nx
    from pandapower.topology import create_nxgraph

    def lag_deg(table: str, element: int, bus: int) -> float:
        """How far a branch's end lags its high-voltage side."""
        shifts = {
            "trafo": {"lv_bus": "shift_degree"},
            "trafo3w": {"mv_bus": "shift_mv_degree", "lv_bus": "shift_lv_degree"},
        }
        ends = shifts.get(table, {})
        return sum(net[table].at[element, shift] for end, shift in ends.items() if net[table].at[element, end] == bus)

    graph = create_nxgraph(net, respect_switches=True)
    grids = net.ext_grid[net.ext_grid.in_service.astype(bool)]
    stated_deg = dict(zip(grids.bus, grids.va_degree, strict=True))
    angles_deg = {bus: stated_deg.get(bus, 0.0) for bus in source_buses(net)}
    for near, far, (table, element) in nx.edge_bfs(graph, list(angles_deg)):
        angles_deg.setdefault(far, angles_deg[near] + lag_deg(table, element, near) - lag_deg(table, element, far))
    return pd.Series(angles_deg, dtype=float).reindex(net.bus.index, fill_value=0.0)
