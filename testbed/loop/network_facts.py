"""What a result says of the network itself: its kinds of branch, what is open, and where its customers are."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from feeders import Feeder
from feeders.demand import LOAD_TABLES
from feeders.model.branches import SWITCH_TYPES
from feeders.network.model import NetworkModel, Row
from testbed.results.data import OpenBranch

_KINDS = {"line": "line", "trafo": "transformer", "trafo3w": "transformer", "switch": "switch"}
_MOST_WITHOUT_LENGTH = 0.05  # of the length, in lines that state no unit
_MOST_OFF_RATED = 0.25  # a winding further from its bus's voltage is rated between other conductors


def branch_names(feeder: Feeder) -> list[str | None]:
    names = {table: feeder.network.own_names(table) for table in set(feeder.branches.table)}
    return [names[row.table].get(row.element) for row in feeder.branches.itertuples()]


def by_name(feeder: Feeder, bounds: ArrayLike) -> np.ndarray:
    """Texts that say what sets a limit, with each branch's label replaced by its name."""
    codes, labels = pd.factorize(np.asarray(bounds, object))
    return np.array([*(feeder.branches.name.get(label, label) for label in labels), None], object)[codes]


def branch_kinds(feeder: Feeder) -> list[str]:
    """A transformer whose tap is controlled is a "regulator"."""
    controlled = {name for device in feeder.circuit.devices for name in device.names}

    def kind(table: str, element: int, name: str) -> str:
        if name.startswith("reactor."):
            return "other"
        is_controlled = table.startswith("trafo") and feeder.network.device_name(Row(table, element)) in controlled
        return "regulator" if is_controlled else _KINDS.get(table, "other")

    return list(map(kind, feeder.branches.table, feeder.branches.element, feeder.branches.name))


def open_branches(network: NetworkModel) -> list[OpenBranch]:
    """The lines and transformers that are out of service or behind an open switch, and the open bus couplers."""
    net = network.tables
    opened = net.switch[~net.switch.closed.astype(bool)]

    def out(table: str) -> pd.DataFrame:
        elements, switched = net[table], opened.element[opened.et == SWITCH_TYPES[table]]
        return elements[~elements.in_service.astype(bool) | elements.index.isin(switched)]

    parts = {
        "line": out("line")[["from_bus", "to_bus"]],
        "trafo": out("trafo")[["hv_bus", "lv_bus"]],
        "switch": opened.loc[opened.et == "b", ["bus", "element"]],
    }
    found = []
    for table, ends in parts.items():
        names = network.own_names(table)
        for number, start, end in ends.itertuples():
            label = f"{table} {number} ({start}-{end})"
            found.append(OpenBranch(branch=label, name=names.get(number), from_bus=int(start), to_bus=int(end)))
    return found


def customers(feeder: Feeder, site_buses: list[int], cut_off_sites: Mapping[int, int]) -> pd.DataFrame:
    """By bus: the loads in service and the sites, and those of them that have lost the supply on some phase.

    `cut_off_sites` gives the own bus of each site that has none, by the site's number.
    """
    found = [(cut_off_sites.get(number, bus), number in cut_off_sites) for number, bus in enumerate(site_buses)]
    for table in LOAD_TABLES:
        loads = feeder.net[table]
        is_cut_off = loads.bus.isin(feeder.unsupplied_buses)
        if table == "load":
            is_cut_off |= feeder.network.dead_shares(feeder.circuit) > 0
        in_service = loads.in_service.astype(bool)
        found += zip(loads.bus[in_service], is_cut_off[in_service], strict=True)
    by_bus = pd.DataFrame(found, columns=["bus", "is_cut_off"], dtype=int).groupby("bus").is_cut_off
    return by_bus.agg(customers="size", customers_cut_off="sum").reindex(feeder.topology.index, fill_value=0)


def at_sources(feeder: Feeder) -> np.ndarray:
    """The sources' buses, and those that a closed switch makes one with them."""
    return feeder.buses[np.isin(feeder.bus_nodes, feeder.nodes_of(feeder.sources))]


def has_lengths(network: NetworkModel) -> bool:
    """Whether nearly all of the lines' length is real."""
    length_km, is_real = network.tables.line.length_km, network.has_length
    return bool(is_real.any() and length_km[~is_real].sum() <= _MOST_WITHOUT_LENGTH * length_km.sum())


def no_load_loss_kw(feeder: Feeder, mean_pu: pd.Series) -> np.ndarray:
    """By branch: a transformer's rated iron loss, times the square of the voltage on its winding.

    That is the low-voltage winding of two, and the high-voltage one of three. `mean_pu` is by bus.
    """
    net, branches, loss_kw = feeder.net, feeder.branches, np.zeros(len(feeder.branches))
    for table, winding, side in (("trafo", "", "lv"), ("trafo3w", "hv", "hv")):
        rows = ((branches.table == table) & (branches.winding == winding)).to_numpy()
        own = net[table].loc[branches.element[rows]]
        buses = own[f"{side}_bus"]
        ratio = net.bus.vn_kv[buses].to_numpy() / own[f"vn_{side}_kv"].to_numpy(float)
        ratio[np.abs(ratio - 1) > _MOST_OFF_RATED] = 1.0
        winding_pu = np.nan_to_num(ratio * mean_pu[buses].to_numpy(), nan=1.0)  # it may be open on that side
        loss_kw[rows] = (own.pfe_kw * own.get("parallel", 1)).fillna(0.0).to_numpy(float) * winding_pu**2
    return loss_kw
