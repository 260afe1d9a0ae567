"""What a result says of the network itself: its kinds of branch, what is open, and where its customers are."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from feeders import Feeder
from feeders.demand import LOAD_TABLES
from feeders.readers.opendss.circuit import ORIGIN
from feeders.readers.opendss.inventory import LABEL
from testbed.results.data import OpenBranch

if TYPE_CHECKING:
    from pandapower import pandapowerNet

_KINDS = {"line": "line", "trafo": "transformer", "trafo3w": "transformer", "switch": "switch"}
_MOST_WITHOUT_LENGTH = 0.05  # of an OpenDSS circuit's length, in lines that state no unit
_MOST_OFF_RATED = 0.25  # a winding further from its bus's voltage is rated between other conductors


def branch_names(feeder: Feeder) -> list[str | None]:
    names = {table: _names(feeder.net, table) for table in set(feeder.branches.table)}
    return [names[row.table].get(row.element) for row in feeder.branches.itertuples()]


def branch_kinds(feeder: Feeder) -> list[str]:
    """A transformer whose tap is controlled is a "regulator"."""
    controlled = {name for device in feeder.circuit.devices for name in device.names}

    def kind(table: str, element: int, name: str | None) -> str:
        if name and LABEL in feeder.net[table] and name.startswith("reactor."):
            return "other"
        return "regulator" if controlled & {name, f"{table} {element}"} else _KINDS.get(table, "other")

    return list(map(kind, feeder.branches.table, feeder.branches.element, branch_names(feeder)))


def open_branches(net: pandapowerNet) -> list[OpenBranch]:
    """The lines and transformers that are out of service or behind an open switch, and the open bus couplers."""
    opened = net.switch[~net.switch.closed.astype(bool)]

    def out(table: str, switch_type: str) -> pd.DataFrame:
        elements = net[table]
        return elements[
            ~elements.in_service.astype(bool) | elements.index.isin(opened.element[opened.et == switch_type])
        ]

    parts = {
        "line": out("line", "l")[["from_bus", "to_bus"]],
        "trafo": out("trafo", "t")[["hv_bus", "lv_bus"]],
        "switch": opened.loc[opened.et == "b", ["bus", "element"]],
    }
    found = []
    for table, ends in parts.items():
        names = _names(net, table)
        for number, start, end in ends.itertuples():
            label = f"{table} {number} ({start}-{end})"
            found.append(OpenBranch(branch=label, name=names.get(number), from_bus=int(start), to_bus=int(end)))
    return found


def customers(feeder: Feeder, site_buses: list[int]) -> pd.Series:
    """By bus: the loads in service, and the sites."""
    loads = [feeder.net[table].bus[feeder.net[table].in_service.astype(bool)].tolist() for table in LOAD_TABLES]
    buses = pd.Series([bus for part in (*loads, site_buses) for bus in part], dtype=int)
    return buses.value_counts().reindex(feeder.topology.index, fill_value=0)


def at_sources(feeder: Feeder) -> np.ndarray:
    """The sources' buses, and those that a closed switch makes one with them."""
    return feeder.buses[np.isin(feeder.bus_nodes, feeder.nodes_of(feeder.sources))]


def has_lengths(net: pandapowerNet) -> bool:
    """A network that gives only impedances has 1 km for a line; an OpenDSS line may give a length with no unit."""
    length_km = net.line.length_km
    if length_km.empty or LABEL not in net.line:
        return bool((length_km != 1).mean() > 0.5)
    if ORIGIN not in net:  # a balanced equivalent does not know the units
        return False
    lines = [net[ORIGIN].found.elements.get(label) for label in net.line[LABEL]]
    unitless = [bool(line and line.kind == "line" and str(line.keys.get("units")).lower() == "none") for line in lines]
    return bool(length_km[unitless].sum() <= _MOST_WITHOUT_LENGTH * length_km.sum())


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


def _names(net: pandapowerNet, table: str) -> dict[int, str]:
    names = net[table][LABEL if LABEL in net[table] else "name"].dropna().astype(str)
    return names[names != ""].to_dict()
