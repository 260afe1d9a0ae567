"""The scenario's feeder: read, changed as the scenario says, and tied to its profiles."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import TYPE_CHECKING, Literal

import numpy as np
import pandas as pd

from feeders import Demand, ElementGroup, Feeder, FeederError, Network, read_network
from feeders.demand import LOAD_TABLES, POWER_COLUMNS
from feeders.readers import given_network
from feeders.readers.opendss.circuit import ORIGIN
from feeders.readers.opendss.network import OpenDssNetwork
from testbed.building.feeder.bounds import take_file_loadings
from testbed.building.feeder.changes import change_network
from testbed.building.feeder.inverters import give_inverters
from testbed.building.feeder.remarks import idle_elements, idle_profile, limiting_switches, stated_limits, unbalance
from testbed.building.feeder.schedules import scheduled
from testbed.building.feeder.selection import bus_number, selected
from testbed.building.feeder.shapes import follow_shapes
from testbed.building.inputs import Inputs
from testbed.errors import InputError
from testbed.scenario.feeder_table import ElementProfile, FeederTable

if TYPE_CHECKING:
    from pandapower import pandapowerNet

Model = Literal["balanced", "unbalanced"]

_SOURCE_PU = (0.5, 1.5)


def build_feeder(table: FeederTable, inputs: Inputs, prefers_balanced: bool = False) -> tuple[Feeder, Demand]:
    """The feeder, and its own demand at each step."""
    load_scale = inputs.read("feeder.load_scale", table.load_scale)
    loss_price(table, inputs)  # read now, so that a fault in it is found before the run
    network = _read(table)
    net, model = _modelled(network, table, prefers_balanced)
    if model == "unbalanced" and table.engine == "pandapower":
        raise InputError('pandapower solves balanced feeders, and this one is not; set feeder.engine = "fast"')
    inputs.notes += network.notes
    groups, scales = list(network.groups), [np.empty((inputs.clock.reach, 0))]
    if network.profiles is not None:
        scales.append(inputs.reader.on_calendar(network.profiles))

    if table.limits == "file":
        with inputs.faults.at("feeder.limits"):
            take_file_loadings(net)
    change_network(net, table, inputs)
    followers: list[tuple[ElementGroup, np.ndarray]] = []
    source_scale = None
    with inputs.faults.at("feeder.shapes"):
        if isinstance(network, OpenDssNetwork):
            followers, source_scale = follow_shapes(network, net, table, inputs)
    for number, profile in enumerate(table.profile, 1):
        with inputs.faults.at(field := f"feeder.profile (item {number})"):
            followers += _followers(net, profile, field, inputs)
    followers += scheduled(net, network.schedules, groups + [group for group, _ in followers], inputs)
    groups += [group for group, _ in followers]
    demand = Demand.of(load_scale, group_scale=np.column_stack([*scales, *(scale for _, scale in followers)]))
    with inputs.faults.at("feeder.source_pu"):
        if table.source_pu is not None:
            source_scale = _set_source_voltage(net, inputs.read("feeder.source_pu", table.source_pu))
    demand = replace(demand, source_scale=source_scale)

    inputs.notes += [*idle_elements(net), *limiting_switches(net), *stated_limits(net, table), *unbalance(net, model)]
    return Feeder(net, groups, model=model, controls=table.controls), demand


def _read(table: FeederTable) -> Network:
    if not isinstance(table.source, str):
        network = given_network(table.source)
    else:
        network = read_network(table.source, voltage_bases_kv=table.voltage_bases_kv, data_folders=table.data_folders)
    used = {
        "voltage_bases_kv": table.voltage_bases_kv,
        "data_folders": table.data_folders,
        "shapes": table.shapes != "none",
    }
    if not isinstance(network, OpenDssNetwork) and (key := next(filter(used.get, used), None)):
        raise InputError(f"feeder.{key} is for OpenDSS circuits, and this is none; remove it")
    return network


def _modelled(network: Network, table: FeederTable, prefers_balanced: bool) -> tuple[pandapowerNet, Model]:
    """The tables to solve, and how. What only a balanced feeder can do gets one, if the circuit is balanced."""
    if not isinstance(network, OpenDssNetwork) or table.model == "balanced":
        return network.net, table.model or "balanced"
    if table.model is None and (prefers_balanced or table.engine == "pandapower"):
        with suppress(FeederError):  # what needed it says so itself
            return network.net, "balanced"
    return network.tables, "unbalanced"


def _set_source_voltage(net: pandapowerNet, source_pu: np.ndarray) -> np.ndarray | None:
    """The sources take the first step's voltage. Returns each step's relative to that, if it varies."""
    if not _SOURCE_PU[0] <= source_pu.min() <= source_pu.max() <= _SOURCE_PU[1]:
        raise InputError(f"runs from {source_pu.min():g} to {source_pu.max():g}; give it in per unit, such as 1.02")
    if np.ptp(source_pu) and ORIGIN in net and (currents := net[ORIGIN].found.of_kind("isource")):
        raise InputError(f"cannot vary in a circuit with {currents[0].label}; give one value, or make that a generator")
    net.ext_grid["vm_pu"] = source_pu[0]
    net.gen.loc[net.gen.slack | net.gen.bus.isin(net.ext_grid.bus), "vm_pu"] = source_pu[0]
    return source_pu / source_pu[0] if np.ptp(source_pu) else None


def loss_price(table: FeederTable, inputs: Inputs) -> np.ndarray | None:
    """What a kWh of the feeder's losses costs at each step, if the scenario says."""
    price = table.loss_price_per_kwh
    return None if price is None else inputs.read("feeder.loss_price_per_kwh", price, "per_kwh")


def without_loads(feeder: Feeder, buses: Sequence[int], loads: Sequence[tuple[str, int]] = ()) -> Feeder:
    """Without every load at `buses`, and without `loads`, each given by its table and index."""
    if not buses and not loads:
        return feeder
    net = copy.deepcopy(feeder.net)
    for table in LOAD_TABLES:
        taken = net[table].index.isin([index for own, index in loads if own == table])
        net[table].loc[net[table].bus.isin(buses) | taken, "in_service"] = False
    return feeder.with_tables(net)


def supplied_bus(feeder: Feeder, bus: int | str) -> int:
    """The number of a bus that is given by number or by name. It must be supplied."""
    number = bus_number(feeder.net, bus)
    feeder.nodes_of([number])
    return number


def _followers(
    net: pandapowerNet, profile: ElementProfile, field: str, inputs: Inputs
) -> list[tuple[ElementGroup, np.ndarray]]:
    """A power is the chosen elements' total, shared in proportion to their nominal power."""
    kind, chosen = profile.element, selected(net, profile.element, profile)
    index = tuple(chosen.tolist())
    if profile.inverter:
        inputs.notes += [f"{field}: {note}" for note in give_inverters(net, chosen, profile.inverter)]
    if profile.scale is not None:
        inputs.notes += [f"{field}: {note}" for note in idle_profile(net, kind, chosen)]
        return [(ElementGroup(kind, index), inputs.read(f"{field}: scale", profile.scale))]
    followers = []
    if profile.p_kw is not None:  # Q follows too, at a constant power factor, unless it has its own series
        p_kw = inputs.read(f"{field}: p_kw", profile.p_kw, "kw")
        followers.append((ElementGroup(kind, index), p_kw / _nominal_kw(net, kind, chosen, "p")))
    if profile.q_kvar is not None:
        q_kvar = inputs.read(f"{field}: q_kvar", profile.q_kvar, "kvar")
        followers.append((ElementGroup(kind, index, "q"), q_kvar / _nominal_kw(net, kind, chosen, "q")))
    return followers


def _nominal_kw(net: pandapowerNet, kind: str, chosen: pd.Index, quantity: str) -> float:
    """The elements' total. If that is zero they are first given equal powers, so that they can be scaled."""
    elements, columns = net[kind], list(POWER_COLUMNS[kind][quantity])
    live = chosen[elements.in_service[chosen].to_numpy(bool)]
    if live.empty:
        raise InputError(f"every chosen {kind} is out of service; choose another")
    total_mw = (elements.loc[live, columns].sum(axis=1) * elements.scaling[live]).sum()
    if total_mw == 0:
        elements.loc[live, columns], total_mw = 0.001 / (len(columns) * len(live)), 0.001
        elements.loc[live, "scaling"] = 1.0
    return 1000 * float(total_mw)
