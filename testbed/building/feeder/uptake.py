"""From `[[sites.place]]` to ordinary sites, each in the place of one of the feeder's loads."""

from __future__ import annotations

import math
import random
from collections.abc import Collection, Iterator, Sequence
from typing import Any

from pydantic import ValidationError

from feeders.notes import Routine
from testbed.building.feeder.placing import Placer
from testbed.building.inputs import Inputs
from testbed.errors import InputError
from testbed.scenario import Scenario
from testbed.scenario.schema import LONGEST_NAME, MOST_SITES, EquipmentTable, MicrogridTable, PlaceTable
from testbed.scenario.spread import drawn

_ROUNDING = 1e-9  # 0.35 × 90 is a hair below 31.5


def with_placed_sites(scenario: Scenario, placer: Placer, inputs: Inputs) -> Scenario:
    """The scenario with its placed sites after its own, in the order of the feeder's loads. Faults go to `inputs`."""
    if scenario.sites is None:
        return scenario
    loads = placer.free_loads(scenario.microgrid)
    tables_of: dict[str, list[PlaceTable]] = {label: [] for label in loads}
    for number, table in enumerate(scenario.sites.place, 1):
        field = f'sites.place "{table.name}"' if table.name else f"sites.place (item {number})"
        with inputs.faults.at(field):
            if table.share and not loads:
                raise InputError("the feeder has no load left to place a site at; use [[microgrid]] with a bus")
            chosen = chosen_loads(loads, table.share, table.seed)
            for label, own in zip(chosen, _own_tables(table, number, chosen, inputs), strict=True):
                tables_of[label].append(own)
            equipped = f"{len(chosen):,} of {len(loads):,} customers"
            inputs.notes.append(Routine(f"{field} equips {equipped}, with seed {table.seed}."))

    sites, names = list(scenario.microgrid), {site.name for site in scenario.microgrid}
    with inputs.faults.at("sites.place"):
        for label, tables in tables_of.items():
            if tables:
                name = _free_name(loads[label], label, names)
                names.add(name)
                site = _site(name, loads[label], scenario.sites.defaults, tables)
                if placed := placer.as_supplied(site):
                    sites.append(placed)
        if len(sites) > MOST_SITES:
            raise InputError(f"{len(sites):,} sites are more than {MOST_SITES:,}; lower the share")
    return scenario.model_copy(update={"microgrid": sites, "sites": None})


def chosen_loads(labels: Collection[str], share: float, seed: int) -> list[str]:
    """The first of a random order. Each load draws its own turn, so the order outlasts a change to the other loads."""
    in_turn = sorted(labels, key=lambda label: random.Random(f"{seed}/{label}").random())
    return in_turn[: math.floor(share * len(labels) + 0.5 + _ROUNDING)]


def _own_tables(table: PlaceTable, number: int, labels: Sequence[str], inputs: Inputs) -> Iterator[PlaceTable]:
    """The table as each customer has it: with its own draws from the spread, and a charger of the log dealt to it."""
    log, chargers = table.ev_sessions, []
    if log and log.charger_column and log.charger is None and labels:
        chargers = chosen_loads(inputs.reader.sessions(log).chargers, 1.0, table.seed)
        if len(chargers) < len(labels):
            inputs.notes.append(f"{len(labels):,} customers share the sessions of {len(chargers):,} chargers.")
    elif log and len(labels) > 1:
        inputs.notes.append(f"{len(labels):,} customers all have the same sessions; charger_column deals them out.")
    for turn, label in enumerate(labels):
        own = drawn(table, table.spread, f"{table.seed}/{label}", number)
        if log and chargers:
            dealt = (own.ev_sessions or log).model_copy(update={"charger": chargers[turn % len(chargers)]})
            own = own.model_copy(update={"ev_sessions": dealt})
        yield own


def _free_name(name: str, label: str, taken: Collection[str]) -> str:
    name = name if name.isprintable() and len(name) <= LONGEST_NAME else label
    while name in taken:
        name = f"{name} (placed)" if name.startswith(label) else label
    return name


def _site(name: str, at_load: str, defaults: EquipmentTable, tables: Sequence[PlaceTable]) -> MicrogridTable:
    """A later table's key replaces an earlier one's, but their cars add up."""
    keys = _given(defaults)
    for table in tables:
        keys |= _given(table)
    if any("ev" in table.model_fields_set for table in tables):
        keys["ev"] = [car for table in tables for car in table.ev]
    try:
        return MicrogridTable(name=name, at_load=at_load, **keys)
    except ValidationError as error:
        fault = error.errors()[0]["msg"].removeprefix("Value error, ")
        raise InputError(f'with all the tables that "{name}" is in, {fault}') from None


def _given(table: EquipmentTable) -> dict[str, Any]:
    return {key: getattr(table, key) for key in table.model_fields_set if key in EquipmentTable.model_fields}
