"""The buses with the worst voltage, and the work of the devices that regulate it."""

from __future__ import annotations

import pandas as pd

from testbed.report.bands import bus_bands, distinct_bands, margins
from testbed.report.names import Names
from testbed.results.data import PHASES, ResultData


def worst_buses(result: ResultData, most: int) -> pd.DataFrame:
    """Those furthest outside their band, or nearest its edge. Where both bounds break, each has its worst bus."""
    room, names = margins(result), Names(result)
    if room.empty:
        return pd.DataFrame()
    least = room.min(axis=1).sort_values(kind="stable")
    of_each_side = [margin.idxmin() for _, margin in room.items() if margin.min() < 0]
    chosen = list(dict.fromkeys([*of_each_side, *least.index[:most]]))[:most]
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
        table["Out of band (h)"] = buses.out_of_band_steps * result.summary["step_hours"]
        table["Customers"] = buses.customers
    return table.drop(
        columns=[name for name in ("Out of band (h)",) if name in table and not table[name].any()]
    ).reset_index(drop=True)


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
