"""The band of each judged voltage."""

from __future__ import annotations

import numpy as np
import pandas as pd

from dms import Bounds
from feeders import Feeder
from feeders.network.model import NetworkModel
from testbed.building.feeder.selection import bus_number, buses_named
from testbed.building.inputs import Inputs
from testbed.errors import InputError, listed
from testbed.scenario.feeder_table import BandTable, FeederTable

NO_FLOOR_PU, NO_CEILING_PU = 0.0, 2.0  # what pandapower writes for a bus without limits
_SAME_LEVEL = 0.06  # the nearest level within this share is meant: 0.4 kV finds 0.416 kV


def build_bounds(feeder: Feeder, table: FeederTable, inputs: Inputs) -> Bounds:
    net = feeder.network.tables
    band = pd.DataFrame({"v_min_pu": table.v_min_pu, "v_max_pu": table.v_max_pu}, net.bus.index)
    if table.limits == "file":
        stated = net.bus.reindex(columns=["min_vm_pu", "max_vm_pu"]).astype(float).drop(feeder.sources)
        band.v_min_pu = stated.min_vm_pu[stated.min_vm_pu > NO_FLOOR_PU].combine_first(band.v_min_pu)
        band.v_max_pu = stated.max_vm_pu[stated.max_vm_pu < NO_CEILING_PU].combine_first(band.v_max_pu)
        band.loc[feeder.sources] = band.v_min_pu.min(), band.v_max_pu.max()
    for number, own in enumerate(table.band, 1):
        with inputs.faults.at(f"feeder.band (item {number})"):
            chosen = _buses(feeder.network, own)
            for key, value in own.model_dump(include={"v_min_pu", "v_max_pu"}, exclude_none=True).items():
                band.loc[chosen, key] = value
    with inputs.faults.at("feeder.band"):
        if len(empty := band[band.v_min_pu >= band.v_max_pu]):
            low, high = empty.iloc[0]
            raise InputError(f"{feeder.bus_name(empty.index[0])} gets {low:g} to {high:g} pu; give it both bounds")
    judged = band.loc[feeder.judged]
    return Bounds(judged.v_min_pu.to_numpy(), judged.v_max_pu.to_numpy(), feeder.branches.rated.to_numpy())


def with_file_loadings(network: NetworkModel) -> NetworkModel:
    """With each branch's `max_loading_percent` as its rating."""
    net = network.view()
    for table in ("line", "trafo", "trafo3w"):
        stated = net[table].reindex(columns=["max_loading_percent"]).max_loading_percent.astype(float)
        share = (stated[stated > 0] / 100).reindex(net[table].index, fill_value=1.0)
        if table != "trafo3w":
            net[table]["df"] *= share
        elif (share != 1).any():
            raise InputError(
                f"trafo3w {share.ne(1).idxmax()} has a max_loading_percent, which three windings cannot take; "
                "set it to 100"
            )
    return network.with_tables(net)


def _buses(network: NetworkModel, band: BandTable) -> np.ndarray:
    net = network.tables
    chosen = np.ones(len(net.bus), bool)
    if band.bus is not None:
        numbers = [bus_number(network, bus) for bus in band.bus]
        if missing := [bus for bus in numbers if bus not in net.bus.index]:
            raise InputError(
                f"there is no bus {missing[0]}; they run from {net.bus.index.min()} to {net.bus.index.max()}"
            )
        chosen &= net.bus.index.isin(numbers)
    if band.name is not None:
        chosen &= buses_named(network, band.name)
    if band.vn_kv is not None:
        off = np.abs(net.bus.vn_kv.to_numpy() / band.vn_kv - 1)
        if off.min() > _SAME_LEVEL:
            levels = [f"{kv:.4g}" for kv in sorted(net.bus.vn_kv.unique(), reverse=True)]
            raise InputError(
                f"no bus has a vn_kv of {band.vn_kv:g}; the feeder has {listed(list(dict.fromkeys(levels)), 10)}"
            )
        chosen &= off <= off.min() + 1e-6
    if not chosen.any():
        raise InputError("no bus meets all of bus, name and vn_kv; remove one of them")
    return chosen
