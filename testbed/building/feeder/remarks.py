"""Notes on a network that depend on what the scenario does with it."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from feeders.demand import POWER_COLUMNS
from feeders.model.branches import own_ratings_ka, switch_ratings_ka
from feeders.model.columns import flags, named, numbers
from feeders.model.topology import source_buses
from feeders.network.model import NetworkModel
from testbed.building.feeder.bounds import NO_CEILING_PU, NO_FLOOR_PU
from testbed.scenario.feeder_table import FeederTable

if TYPE_CHECKING:
    from pandapower import pandapowerNet

_WINDINGS = {"line": [""], "trafo": [""], "trafo3w": ["hv", "mv", "lv"]}


def stated_limits(net: pandapowerNet, table: FeederTable) -> list[str]:
    """A note if the network has limits of its own that differ from the study's."""
    buses = net.bus[flags(net.bus, "in_service")].drop(source_buses(net))
    low_pu, high_pu = numbers(buses, "min_vm_pu"), numbers(buses, "max_vm_pu")
    loading_pct = pd.concat(
        [numbers(net[kind], "max_loading_percent")[flags(net[kind], "in_service")] for kind in _WINDINGS]
    )
    stated = {
        "min_vm_pu": (low_pu[low_pu > NO_FLOOR_PU], table.v_min_pu),
        "max_vm_pu": (high_pu[high_pu < NO_CEILING_PU], table.v_max_pu),
        "max_loading_percent": (loading_pct[loading_pct > 0], 100.0),
    }
    differing = [f"{column} {_span(values)}" for column, (values, own) in stated.items() if (values != own).any()]
    if not differing or table.limits == "file":
        return []
    return [
        f"The network states limits of its own ({', '.join(differing)}), but the study uses its own band and 100% of "
        'each rating. To use the network\'s, set feeder.limits = "file".'
    ]


def limiting_switches(net: pandapowerNet) -> list[str]:
    """A note on the branches whose loading is that of a switch."""
    notes = []
    for kind, windings in _WINDINGS.items():
        limited = pd.Series(False, net[kind].index)
        for winding in windings:
            limited |= (switch_ratings_ka(net, kind, winding) < own_ratings_ka(net, kind, winding)).any(axis=0)
        if (limited := limited & flags(net[kind], "in_service")).any():
            notes.append(f"{named(kind, limited)}: the loading is that of its switch, whose in_ka is the lower rating.")
    return notes


def idle_elements(net: pandapowerNet) -> list[str]:
    """A note on the elements that have a power, but a `scaling` of 0."""
    notes = []
    for kind, columns in POWER_COLUMNS.items():
        elements = net[kind]
        if elements.empty:
            continue
        p_kw = 1000 * elements[list(columns["p"])].sum(axis=1)
        if (idle := flags(elements, "in_service") & (elements.scaling == 0) & (p_kw != 0)).any():
            notes.append(
                f"{named(kind, idle)}: scaling = 0 in the network, so {p_kw[idle].sum():,.0f} kW stay at zero."
            )
    return notes


def idle_profile(net: pandapowerNet, kind: str, chosen: pd.Index) -> list[str]:
    """A note if a `scale` has nothing to multiply."""
    elements = net[kind]
    rows = elements.index.get_indexer(chosen)
    rows = rows[elements.in_service.to_numpy(bool)[rows]]
    if not len(rows):
        return [f"it changes nothing, since every chosen {kind} is out of service."]
    scaling = elements.scaling.to_numpy(float)[rows]
    columns = [column for names in POWER_COLUMNS[kind].values() for column in names]
    if any((elements[column].to_numpy(float)[rows] * scaling).any() for column in columns):
        return []
    reason = "no power" if scaling.any() else "scaling = 0"
    return [f"it changes nothing, since every chosen {kind} has {reason}. Give their total as p_kw in place of scale."]


def unbalance(network: NetworkModel) -> list[str]:
    """A note if power that differs between the phases is solved as if it did not."""
    net, uneven = network.tables, 0
    for kind in ("asymmetric_load", "asymmetric_sgen"):
        by_phase = net[kind].loc[flags(net[kind], "in_service"), list(POWER_COLUMNS[kind]["p"])]
        uneven += int((by_phase.max(axis=1) > by_phase.min(axis=1)).sum())
    if network.by_phase or not uneven:
        return []
    return [
        f"{uneven:,} loads or generators differ between their phases, but the feeder is solved balanced, which "
        'understates its losses and its extreme voltages. feeder.model = "unbalanced" solves each phase.'
    ]


def _span(values: pd.Series) -> str:
    return f"{values.min():g}" if values.min() == values.max() else f"{values.min():g} to {values.max():g}"


def beside_measurements(table: FeederTable, load_scale: np.ndarray) -> Iterator[str]:
    """What takes a study away from the readings that drive it."""
    if (table.meters or table.head) and (load_scale != 1).any():
        yield (
            "feeder.load_scale multiplies the measured loads too, so the study is not the feeder as it was measured. "
            "To shape only the unmetered loads, use [[feeder.profile]]."
        )
    branches = [*table.line, *table.trafo, *table.impedance]
    if table.head and (table.switch or any(change.in_service is not None for change in branches)):
        yield "feeder.head is matched with this scenario's switching in place, as if it had been so when measured."
