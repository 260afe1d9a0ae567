"""The scenario's feeder: read, changed as the scenario says, and tied to its profiles."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from feeders import Demand, ElementGroup, Feeder, Network, read_network
from feeders.demand import LOAD_TABLES, POWER_COLUMNS
from feeders.edits import Switch
from feeders.network.model import NetworkModel
from feeders.readers import given_network
from feeders.readers.network import Shapes
from testbed.building.feeder.bounds import with_file_loadings
from testbed.building.feeder.changes import changed, source_edits
from testbed.building.feeder.inverters import give_inverters
from testbed.building.feeder.metering.head import matched
from testbed.building.feeder.metering.meters import metered
from testbed.building.feeder.remarks import (
    beside_measurements,
    idle_elements,
    idle_profile,
    limiting_switches,
    stated_limits,
    unbalance,
)
from testbed.building.feeder.schedules import scheduled
from testbed.building.feeder.selection import bus_number, selected
from testbed.building.inputs import Inputs
from testbed.errors import InputError
from testbed.scenario.feeder_table import ElementProfile, FeederTable

if TYPE_CHECKING:
    from pandapower import pandapowerNet

_SOURCE_PU = (0.5, 1.5)
_UNSTATED_MW = 0.001  # shared by elements whose nominal power is zero, so that they can be scaled


def build_feeder(table: FeederTable, inputs: Inputs, prefers_balanced: bool = False) -> tuple[Feeder, Demand]:
    """The feeder, and its own demand at each step."""
    load_scale = inputs.read("feeder.load_scale", table.load_scale)
    loss_price(table, inputs)  # read now, so that a fault in it is found before the run
    network = _read(table)
    model = network.modelled(table.model, prefers_balanced or table.engine == "pandapower")
    if model.by_phase and table.engine == "pandapower":
        raise InputError('pandapower solves balanced feeders, and this one is not; set feeder.engine = "fast"')
    groups, scales = list(network.groups), [np.empty((inputs.clock.reach, 0))]
    if network.profiles is not None:
        scales.append(inputs.reader.on_calendar(network.profiles))

    if table.limits == "file":
        with inputs.faults.at("feeder.limits"):
            model = with_file_loadings(model)
    model = changed(model, table, inputs)
    inputs.notes[:0] = network.notes_after(model)
    shapes = Shapes()
    with inputs.faults.at("feeder.shapes"):
        shapes = _shapes(network, model.by_phase, table, inputs)

    model = model.with_values(shapes.traces_mw)  # its tables of loads and generators are now ours to fill in
    followers = list(shapes.followers)
    for number, profile in enumerate(table.profile, 1):
        with inputs.faults.at(field := f"feeder.profile (item {number})"):
            followers += _followers(model, profile, field, inputs)
    if table.meters:
        with inputs.faults.at("feeder.meters"):
            model, of_meters = metered(model, table.meters, inputs)
            followers += of_meters
    followers += scheduled(model.tables, network.schedules, groups + [group for group, _ in followers], inputs)
    groups += [group for group, _ in followers]
    demand = Demand.of(load_scale, group_scale=np.column_stack([*scales, *(scale for _, scale in followers)]))
    source_scale = shapes.source_scale
    with inputs.faults.at("feeder.source_pu"):
        if table.source_pu is not None:
            model, source_scale = _with_source_voltage(model, inputs.read("feeder.source_pu", table.source_pu))

    net = model.tables
    inputs.notes += [*idle_elements(net), *limiting_switches(net), *stated_limits(net, table), *unbalance(model)]
    inputs.notes += beside_measurements(table, load_scale)
    feeder = Feeder(model, groups, controls=table.controls)
    demand = replace(demand, source_scale=source_scale)
    if table.head:
        with inputs.faults.at("feeder.head"):
            feeder, demand = matched(feeder, demand, table.head, inputs)
    return feeder, replace(demand, load_scale=table.growth_factor * demand.load_scale)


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
    if unusable := [key for key, value in used.items() if value and key not in network.options]:
        raise InputError(f"feeder.{unusable[0]} is for OpenDSS circuits, and this is none; remove it")
    return network


def _shapes(network: Network, by_phase: bool, table: FeederTable, inputs: Inputs) -> Shapes:
    """A yearly shape starts on 1 January, and a daily one at the study's first midnight."""
    starts = inputs.clock.edges[:-1].tz_localize(None)
    hour_zero = starts[0].normalize() if table.shapes == "daily" else pd.Timestamp(starts[0].year, 1, 1)
    starts_h = ((starts - hour_zero) / pd.Timedelta(hours=1)).to_numpy()
    shapes = network.shapes(table.shapes, by_phase, starts_h, inputs.clock.step_hours, inputs.clock.steps)
    inputs.notes += shapes.notes
    if shapes.source_scale is not None and table.source_pu is not None:
        inputs.notes.append(f"feeder.source_pu takes the place of the source's {table.shapes} shape.")
    return shapes


def _with_source_voltage(network: NetworkModel, source_pu: np.ndarray) -> tuple[NetworkModel, np.ndarray | None]:
    """The sources take the first step's voltage. Also gives each step's relative to that, if it varies."""
    if not _SOURCE_PU[0] <= source_pu.min() <= source_pu.max() <= _SOURCE_PU[1]:
        raise InputError(f"runs from {source_pu.min():g} to {source_pu.max():g}; give it in per unit, such as 1.02")
    if np.ptp(source_pu) and (currents := network.current_sources):
        raise InputError(f"cannot vary in a circuit with {currents[0]}; give one value, or make that a generator")
    network = network.edited(source_edits(network, float(source_pu[0])))
    return network, source_pu / source_pu[0] if np.ptp(source_pu) else None


def loss_price(table: FeederTable, inputs: Inputs) -> np.ndarray | None:
    """What a kWh of the feeder's losses costs at each step, if the scenario says."""
    price = table.loss_price_per_kwh
    return None if price is None else inputs.read("feeder.loss_price_per_kwh", price, "per_kwh")


def without_loads(feeder: Feeder, buses: Sequence[int], loads: Sequence[tuple[str, int]] = ()) -> Feeder:
    """Without every load at `buses`, and without `loads`, each given by its table and index."""
    if not buses and not loads:
        return feeder
    network, taken = feeder.network, list(loads)
    for table in LOAD_TABLES:
        taken += [(table, index) for index, bus in network.tables[table].bus.items() if bus in buses]
    return feeder.edited(*(Switch(network.names(table)[index], False) for table, index in taken))


def supplied_bus(feeder: Feeder, bus: int | str) -> int:
    """The number of a bus that is given by number or by name. It must be supplied."""
    number = bus_number(feeder.network, bus)
    feeder.nodes_of([number])
    return number


def _followers(
    network: NetworkModel, profile: ElementProfile, field: str, inputs: Inputs
) -> list[tuple[ElementGroup, np.ndarray]]:
    """A power is the chosen elements' total, shared in proportion to their nominal power."""
    net, kind, chosen = network.tables, profile.element, selected(network, profile.element, profile)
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
    rows = elements.index.get_indexer(chosen)
    rows = rows[elements.in_service.to_numpy(bool)[rows]]
    if not len(rows):
        raise InputError(f"every chosen {kind} is out of service; choose another")
    scaling = elements.scaling.to_numpy(float)[rows]
    total_mw = sum(np.nansum(elements[column].to_numpy(float)[rows] * scaling) for column in columns)
    if total_mw == 0:
        live = elements.index[rows]
        total_mw = _UNSTATED_MW
        elements.loc[live, columns] = total_mw / (len(columns) * len(live))
        elements.loc[live, "scaling"] = 1.0
    return 1000 * float(total_mw)
