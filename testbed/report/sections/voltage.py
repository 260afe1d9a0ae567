"""The buses with the worst voltage, and the work of the devices that regulate it."""

from __future__ import annotations

import math
from collections.abc import Iterator
from itertools import islice

import pandas as pd

from testbed.report.affected import supply_tree
from testbed.report.bands import bus_bands, distinct_bands, margins
from testbed.report.names import Names
from testbed.results.data import PHASES, ResultData

_RECOVERY = 1 / 3  # of the way from a bus's margin to the feeder's best


def worst_buses(result: ResultData, most: int) -> pd.DataFrame:
    """Of those with customers, the furthest outside their band or nearest its edge: one for each part of the feeder.

    Where both bounds break, each has its worst bus.
    """
    room, names = margins(result), Names(result)
    if room.empty:
        return pd.DataFrame()
    least = room.min(axis=1).sort_values(kind="stable")
    # An earlier release did not count customers, and a feeder may have none.
    served = least.index[result.buses.customers[least.index] > 0] if "customers" in result.buses else least.index
    served = served if len(served) else least.index
    of_each_side = [margin.idxmin() for _, margin in room.loc[served].items() if margin.min() < 0]
    standing_out = islice(_standing_out(result, least, served), most)
    chosen = list(dict.fromkeys([*of_each_side, *standing_out]))[:most]
    buses = result.buses.loc[least.index[least.index.isin(chosen)]]
    is_low = (room.low <= room.high)[buses.index]

    table = pd.DataFrame({"Bus": buses.index.map(names.label)}, buses.index)
    if (table.Bus != buses.index.astype(str)).any():
        table["Number in the tables"] = buses.index
    if result.buses.vn_kv.nunique() > 1:
        table["Level (kV)"] = buses.vn_kv.map("{:.4g}".format)
    if len(distinct_bands(result)) > 1:
        table["Band"] = [f"{low:g} to {high:g}" for low, high in bus_bands(result).loc[buses.index].to_numpy()]
    table["Lowest (pu)"], table["Highest (pu)"] = buses.v_min_pu, buses.v_max_pu
    table["Margin (pu)"] = least
    table["Worse side"] = is_low.map({True: "low", False: "high"})
    if "phase1_min_pu" in buses:
        low, high = (buses[[f"phase{n}_{side}_pu" for n in PHASES]].set_axis(PHASES, axis=1) for side in ("min", "max"))
        table["Worse side"] += ", phase " + low.idxmin(axis=1).where(is_low, high.idxmax(axis=1)).astype(str)
    if "customers" in buses:
        if buses.out_of_band_steps.any():
            table["Out of band (h)"] = buses.out_of_band_steps * result.summary["step_hours"]
        table["Customers"] = buses.customers
    return table.reset_index(drop=True)


def _standing_out(result: ResultData, margin_pu: pd.Series, candidates: pd.Index) -> Iterator[int]:
    """Those `candidates`, the worst first, that are no mere neighbour of a worse one.

    Two are neighbours if the voltage does not recover anywhere on the way from the better one to the worse. So a
    cable gives its far end, and a lateral or a long service gives a bus of its own if it adds much of the drop.
    """
    feeder, margins_pu = supply_tree(result).to_undirected(), margin_pu.to_dict()
    recovered_pu, worse = margin_pu + _RECOVERY * (margin_pu.max() - margin_pu), set[int]()
    for bus in candidates:
        reached, frontier, most_pu = {bus}, {bus}, recovered_pu[bus]
        while frontier and frontier.isdisjoint(worse):
            beside = {other for one in frontier for other in feeder[one]} - reached
            frontier = {other for other in beside if margins_pu.get(other, math.inf) <= most_pu}
            reached |= frontier
        if not frontier:
            yield bus
        worse.add(bus)


def device_table(result: ResultData) -> pd.DataFrame:
    """One row for each controlled tap and capacitor, the busiest first."""
    if result.devices is None:
        return pd.DataFrame()
    counts, names = pd.DataFrame(result.summary["devices"]).T, Names(result)
    positions = result.devices.groupby("device").position
    table = pd.DataFrame({"Lowest position": positions.min(), "Highest position": positions.max()}, counts.index)
    table["Operations"] = counts.operations
    if result.summary["microgrids"]:
        table["Operations without the sites"] = counts.bare_operations
    return (
        table.sort_values("Operations", ascending=False, kind="stable").rename(index=names.device).rename_axis("Device")
    )
