"""Where each site is connected: its bus and phases, or the load whose place it takes."""

from __future__ import annotations

import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd
import scipy.sparse as sp

from feeders import Demand, Feeder, Service
from feeders.demand import POWER_COLUMNS, ElementScaling
from feeders.model.three_phase import is_delta
from feeders.readers.opendss import circuit as opendss
from testbed.building.feeder.inverters import build_inverter
from testbed.building.feeder.network import supplied_bus
from testbed.building.feeder.selection import bus_number
from testbed.errors import InputError, listed, nearest
from testbed.scenario.schema import MicrogridTable

TAKEN_TABLES = ("load", "asymmetric_load")
_LABEL = re.compile(rf"({'|'.join(TAKEN_TABLES)}) ([0-9]+)")
_AUSTRALIAN_KV, _LOW_VOLTAGE_KV, _NEAR = 0.23 * 3**0.5, 1.0, 0.02

Load = tuple[str, int]  # its table and index


@dataclass(frozen=True)
class Place:
    """`table` is the site's, with what it takes from a `load` filled in."""

    table: MicrogridTable
    bus: int
    service: Service
    load: Load | None = None


class Placer:
    """Places sites on a feeder that has its own `demand`."""

    def __init__(self, feeder: Feeder, demand: Demand) -> None:
        self._feeder, self._demand = feeder, demand
        self._taken: dict[Load, str] = {}
        self._misleading: dict[str, int] = {}
        self._evened: list[str] = []
        self._australian: set[float] = set()

    def place(self, table: MicrogridTable) -> Place:
        feeder = self._feeder
        if table.at_load is None:
            place = Place(table, self._bus(table), Service(tuple(table.phases or ()) or None, table.connection))
        else:
            place = self._at_load(table, table.at_load)
        feeder.pairs_of(place.bus, place.service)
        if table.inverter is None:
            return place
        if feeder.is_dc and table.inverter.reactive_mode != "unity":
            raise InputError(f'{feeder.name} is a DC feeder, with no reactive power; set inverter.mode = "unity"')
        if str(table.inverter.curve).startswith("australia"):
            self._australian.add(feeder.net.bus.vn_kv[place.bus])
        return replace(
            place, service=replace(place.service, inverter=build_inverter(table.inverter, table.inverter.kva or 0.0))
        )

    @property
    def notes(self) -> list[str]:
        names, notes = self._feeder.net.bus.name, []
        if self._misleading:
            sites = [f'"{site}" (bus = {bus}) is at "{names[bus]}"' for site, bus in self._misleading.items()]
            notes.append(
                f"A whole number is a bus's number, and not its name in the circuit, so {listed(sites, 8)}. "
                f"For the bus of that name, {_in_quotes('bus', next(iter(self._misleading.values())))}."
            )
        if self._evened:
            notes.append(
                f"{listed(self._evened, 5)}: its power is zero, or differs between its phases, but the site in its "
                "place draws equally from them. For one phase, give bus and phases."
            )
        return notes + [
            f"The Australian curves are taken in per unit, with 230 V as 1 pu, but at some sites 1 pu is "
            f"{1000 * kv / 3**0.5:.0f} V. To keep the standard's volts there, give the curve's points."
            for kv in self._australian
            if kv < _LOW_VOLTAGE_KV and abs(kv / _AUSTRALIAN_KV - 1) > _NEAR
        ]

    def free_loads(self, sites: Sequence[MicrogridTable]) -> dict[str, str]:
        """The supplied loads that none of `sites` replaces: each one's label, and how `at_load` best names it."""
        net, taken, cleared = self._feeder.net, set(), set(self._feeder.unsupplied_buses)
        for site in sites:
            with suppress(InputError):  # it is reported when the site is placed
                load = None if site.at_load is None else self._find(site.at_load)
                taken.add(load)
                if site.replaces_load:
                    cleared.add(net[load[0]].bus[load[1]] if load else bus_number(net, site.bus))
        free = {}
        for (table, index), name in self._loads.items():
            if (table, index) not in taken and net[table].bus[index] not in cleared:
                is_usable = name and len(self._named[name]) == 1 and not _LABEL.fullmatch(name)
                free[f"{table} {index}"] = name if is_usable else f"{table} {index}"
        return free

    def _bus(self, site: MicrogridTable) -> int:
        net, bus = self._feeder.net, site.bus
        if opendss.ORIGIN in net and isinstance(bus, int) and str(bus) in self._bus_names:
            if bus not in self._feeder.buses:
                raise InputError(f"no supplied bus has the number {bus}; for the name, {_in_quotes('bus', bus)}")
            if net.bus.name[bus] != str(bus):
                self._misleading[site.name] = bus
        return supplied_bus(self._feeder, bus)

    @cached_property
    def _bus_names(self) -> set[str]:
        return set(self._feeder.net.bus.name)

    @cached_property
    def _loads(self) -> pd.Series:
        """The names of the loads in service, by table and index."""
        net = self._feeder.net
        names = {table: net[table].name[net[table].in_service.astype(bool)] for table in TAKEN_TABLES}
        return pd.concat(names).fillna("").astype(str).str.strip()

    @cached_property
    def _named(self) -> dict[str, list[Load]]:
        named: dict[str, list[Load]] = {}
        for (table, index), name in self._loads.items():
            named.setdefault(name, []).append((table, int(index)))
        return named

    @cached_property
    def _powers_kva(self) -> tuple[np.ndarray, dict[str, list[sp.csr_array]]]:
        """The weights at each step; and by table, each of its phases' power (elements, weights)."""
        net, scaling = self._feeder.net, ElementScaling(self._feeder.net, self._feeder.groups)
        phases = {table: range(len(POWER_COLUMNS[table]["p"])) for table in TAKEN_TABLES}
        powers = {table: [1000 * scaling.power_mva(net, table, phase) for phase in phases[table]] for table in phases}
        return scaling.weights(self._demand), powers

    def _at_load(self, site: MicrogridTable, wanted: int | str) -> Place:
        table, index = load = self._find(wanted)
        if (owner := self._taken.setdefault(load, site.name)) != site.name:
            raise InputError(f'at_load: "{owner}" has taken the place of that load already; choose another')
        feeder, (weights, powers) = self._feeder, self._powers_kva
        bus = supplied_bus(feeder, int(feeder.net[table].bus[index]))
        by_phase = [power[[feeder.net[table].index.get_loc(index)]].toarray()[0] for power in powers[table]]
        s_kva = weights @ sum(by_phase)
        profile = {"load_kw": s_kva.real, "load_kvar": s_kva.imag}
        own = {key: np.ascontiguousarray(series) for key, series in profile.items() if getattr(site, key) == 0.0}
        return Place(site.model_copy(update={"bus": bus, **own}), bus, self._service(table, index, by_phase), load)

    def _find(self, wanted: int | str) -> Load:
        """A load by its name, its index, or a label such as "load 12". What could mean two loads is refused."""
        text, names = str(wanted).strip(), self._loads
        found = self._named.get(text) or self._named.get(text.lower(), [])  # OpenDSS keeps them in lower case
        if isinstance(wanted, int):
            indexed = [(table, wanted) for table in TAKEN_TABLES if (table, wanted) in names.index]
            if len(both := dict.fromkeys([*indexed, *found])) > 1:
                by_index = " or ".join(f'"{table} {index}"' for table, index in indexed)
                by_name = f"; for the name, {_in_quotes('at_load', wanted)}" * bool(found)
                raise InputError(f"at_load: {wanted} could mean two loads. For the index, write {by_index}{by_name}")
            found = list(both)
        elif (label := _LABEL.fullmatch(text)) and (load := (label[1], int(label[2]))) in names.index:
            found = self._named.get(text) or [load]
        if len(found) > 1:
            raise InputError(f'at_load: {len(found)} loads are named "{wanted}"; give the index instead')
        if not found:
            named = isinstance(wanted, str) and not text.isdecimal() and (names != "").any()
            remedy = nearest(text, names[names != ""]) if named else "give the index of a load, without quotes"
            raise InputError(f'at_load: {self._feeder.name} has no load "{wanted}" in service; {remedy}')
        return found[0]

    def _service(self, table: str, index: int, by_phase: list[np.ndarray]) -> Service:
        feeder = self._feeder
        if feeder.circuit.balanced:
            return Service()
        if opendss.ORIGIN in feeder.net:
            return opendss.service_of(feeder.net, index, feeder.circuit)
        phases = tuple(number for number, power in enumerate(by_phase, 1) if power.any() and len(by_phase) > 1)
        delta = is_delta(feeder.net[table].type[index])
        drawing = [power for power in by_phase if power.any()]
        is_uneven = not all(np.allclose(power, drawing[0]) for power in drawing) or (delta and len(drawing) == 2)
        if len(by_phase) > 1 and (is_uneven or not drawing):
            self._evened.append(f"{table} {index}")
        if not delta:
            return Service(phases or None)
        return Service((phases[0], phases[0] % 3 + 1) if len(phases) == 1 else None, "delta")


def _in_quotes(key: str, name: int) -> str:
    """A CSV file drops double quotes, and a spreadsheet a leading single one."""
    return f"""write {key} = "{name}"; in a table of sites, type "{name}" in a spreadsheet, or '{name}' in CSV text"""
