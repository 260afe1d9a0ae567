"""The scenario's feeder: read, changed as the scenario says, and tied to its profiles."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from feeders import Demand, ElementGroup, Feeder, read_network
from feeders.demand import LOAD_TABLES, POWER_COLUMNS
from feeders.readers import given_network
from testbed.building.changes import change_network
from testbed.building.inputs import Inputs
from testbed.building.remarks import idle_elements, idle_profile, limiting_switches, stated_limits
from testbed.building.schedules import scheduled
from testbed.building.selection import selected
from testbed.errors import InputError, nearest
from testbed.scenario.feeder_table import ElementProfile, FeederTable

if TYPE_CHECKING:
    from pandapower import pandapowerNet


def build_feeder(table: FeederTable, inputs: Inputs) -> tuple[Feeder, Demand]:
    """The feeder, and its own demand at each step."""
    load_scale = inputs.read("feeder.load_scale", table.load_scale)
    loss_price(table, inputs)  # read now, so that a fault in it is found before the run
    network = read_network(table.source) if isinstance(table.source, str) else given_network(table.source)
    net, groups = network.net, list(network.groups)
    inputs.notes += network.notes
    scales = [np.empty((inputs.clock.reach, 0))]
    if network.profiles is not None:
        scales.append(inputs.reader.on_calendar(network.profiles))

    change_network(net, table, inputs)
    for number, profile in enumerate(table.profile, 1):
        with inputs.faults.at(field := f"feeder.profile (item {number})"):
            for group, scale in _followers(net, profile, field, inputs):
                groups.append(group)
                scales.append(scale[:, None])
    for group, scale in scheduled(net, network.schedules, groups, inputs):
        groups.append(group)
        scales.append(scale[:, None])
    inputs.notes += [*idle_elements(net), *limiting_switches(net), *stated_limits(net, table)]
    return Feeder(net, groups), Demand.of(load_scale, group_scale=np.hstack(scales))


def loss_price(table: FeederTable, inputs: Inputs) -> np.ndarray | None:
    """What a kWh of the feeder's losses costs at each step, if the scenario says."""
    price = table.loss_price_per_kwh
    return None if price is None else inputs.read("feeder.loss_price_per_kwh", price, "per_kwh")


def without_loads(feeder: Feeder, buses: Sequence[int]) -> Feeder:
    if not buses:
        return feeder
    net = copy.deepcopy(feeder.net)
    for table in LOAD_TABLES:
        net[table].loc[net[table].bus.isin(buses), "in_service"] = False
    return Feeder(net, feeder.groups)


def supplied_bus(feeder: Feeder, bus: int | str) -> int:
    """The number of a bus that is given by number or by name. It must be supplied."""
    if isinstance(bus, str):
        names = feeder.net.bus.name.dropna().astype(str).str.strip()
        found = names.index[names == bus.strip()]
        if len(found) > 1:
            raise InputError(f'buses {", ".join(map(str, found))} are all named "{bus}"; give the number instead')
        if not len(found):
            remedy = "for a bus number leave out the quotes" if bus.isdigit() or names.empty else nearest(bus, names)
            raise InputError(f'no bus of {feeder.name} is named "{bus}"; {remedy}')
        bus = int(found[0])
    feeder.nodes_of([bus])
    return bus


def _followers(
    net: pandapowerNet, profile: ElementProfile, field: str, inputs: Inputs
) -> list[tuple[ElementGroup, np.ndarray]]:
    """A power is the chosen elements' total, shared in proportion to their nominal power."""
    kind, chosen = profile.element, selected(net, profile.element, profile)
    index = tuple(chosen.tolist())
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
