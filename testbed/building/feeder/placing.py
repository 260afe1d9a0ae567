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

from feeders import Demand, Feeder, FeederError, Service
from feeders.demand import POWER_COLUMNS
from feeders.model.three_phase import is_delta
from feeders.network.model import Row
from testbed.building.feeder.inverters import build_inverter
from testbed.building.feeder.network import supplied_bus
from testbed.building.feeder.selection import bus_number
from testbed.errors import InputError, listed, nearest
from testbed.fields import Window
from testbed.scenario.schema import MicrogridTable

TAKEN_TABLES = ("load", "asymmetric_load")
_LABEL = re.compile(rf"({'|'.join(TAKEN_TABLES)}) ([0-9]+)")
_AUSTRALIAN_KV, _LOW_VOLTAGE_KV, _NEAR = 0.23 * 3**0.5, 1.0, 0.02
_ALWAYS = Window()

Load = tuple[str, int]  # its table and index


@dataclass(frozen=True)
class Place:
    """`table` is the site's, with what it takes from a `load` filled in. The loads at `cleared_bus` go."""

    table: MicrogridTable
    bus: int
    service: Service
    load: Load | None = None
    cleared_bus: int | None = None


class Placer:
    """Places sites on a feeder that has its own `demand`."""

    def __init__(self, feeder: Feeder, demand: Demand) -> None:
        self._feeder, self._demand = feeder, demand
        self._taken: dict[Load, str] = {}
        self._misleading: dict[str, int] = {}
        self._evened: list[str] = []
        self._australian: set[float] = set()
        self._cut_off: list[str] = []
        self._passed_over: list[str] = []

    def place(self, table: MicrogridTable) -> Place:
        feeder, load = self._feeder, None
        if table.at_load is not None:
            load = self._take(table.name, table.at_load)
            table = self._with_load(table, load)
        cleared_bus = bus_number(feeder.network, table.bus) if table.replaces_load else None
        if _ALWAYS in table.islanded and not self._reaches(table, load):
            # A power flow knows only supplied buses. An island exchanges nothing, so any of them will do.
            self._cut_off.append(f'"{table.name}"')
            return Place(table, int(feeder.sources[0]), Service(), load, cleared_bus)
        place = Place(table, *self._connected(table, load), load, cleared_bus)
        if load and self._is_uneven(*load):
            self._evened.append(f"{load[0]} {load[1]}")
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
        if self._cut_off:
            notes.append(
                f"With no supply, these run as islands, and are shown at the source: {listed(self._cut_off, 5)}."
            )
        if self._passed_over:
            notes.append(
                f"sites.place leaves these loads as they are, as only some of their phases are supplied: "
                f"{listed(self._passed_over, 5)}."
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
        """The loads that none of `sites` replaces: each one's label, and how `at_load` best names it."""
        net, taken = self._feeder.net, set()
        cleared = set(net.bus.index[~net.bus.in_service.astype(bool)])
        for site in sites:
            with suppress(InputError):  # it is reported when the site is placed
                load = None if site.at_load is None else self._find(site.at_load)
                taken.add(load)
                if site.replaces_load:
                    cleared.add(net[load[0]].bus[load[1]] if load else bus_number(self._feeder.network, site.bus))
        free = {}
        for (table, index), name in self._loads.items():
            if (table, index) not in taken and net[table].bus[index] not in cleared:
                is_usable = name and len(self._named[name]) == 1 and not _LABEL.fullmatch(name)
                free[f"{table} {index}"] = name if is_usable else f"{table} {index}"
        return free

    def as_supplied(self, site: MicrogridTable) -> MicrogridTable | None:
        """Adapt an automatically placed site to its load's supply, so that an outage is no error in the scenario.

        The site runs as an island if the load is cut off. None if the load has lost only some of its phases.
        """
        if site.at_load is None or self._reaches(site, load := self._find(site.at_load)):
            return site
        if load[0] == "load" and self._dead_shares[load[1]] < 1:
            self._passed_over.append(f'"{site.name}"')
            return None
        return site.model_copy(update={"islanded": [_ALWAYS]})

    @cached_property
    def _dead_shares(self) -> pd.Series:
        return self._feeder.network.dead_shares(self._feeder.circuit)

    def _reaches(self, site: MicrogridTable, load: Load | None) -> bool:
        net = self._feeder.net
        bus = net[load[0]].bus[load[1]] if load else bus_number(self._feeder.network, site.bus)
        if bus in self._feeder.unsupplied_buses:
            return False
        if bus not in net.bus.index or self._feeder.circuit.balanced:
            return True  # a bus that is not there is reported when the site is connected
        try:
            self._connected(site, load)
        except FeederError:  # its phase is dead
            return False
        return True

    def _connected(self, site: MicrogridTable, load: Load | None) -> tuple[int, Service]:
        """Raises `FeederError` if the site's bus has no supply, or lacks its phases."""
        feeder = self._feeder
        if load is None:
            bus, service = self._bus(site), Service(tuple(site.phases or ()) or None, site.connection)
        else:
            bus, service = supplied_bus(feeder, int(feeder.net[load[0]].bus[load[1]])), self._service(load)
        feeder.pairs_of(bus, service)
        return bus, service

    def _bus(self, site: MicrogridTable) -> int:
        bus = site.bus
        if isinstance(bus, int) and self._feeder.network.is_a_bus_name(bus):
            if bus not in self._feeder.buses:
                raise InputError(f"no supplied bus has the number {bus}; for the name, {_in_quotes('bus', bus)}")
            if self._feeder.network.bus_label(bus) != str(bus):
                self._misleading[site.name] = bus
        return supplied_bus(self._feeder, bus)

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
        net, scaling = self._feeder.net, self._feeder.scaling
        phases = {table: range(len(POWER_COLUMNS[table]["p"])) for table in TAKEN_TABLES}
        powers = {table: [1000 * scaling.power_mva(net, table, phase) for phase in phases[table]] for table in phases}
        return scaling.weights(self._demand), powers

    def _take(self, site: str, wanted: int | str) -> Load:
        load = self._find(wanted)
        if (owner := self._taken.setdefault(load, site)) != site:
            raise InputError(f'at_load: "{owner}" has taken the place of that load already; choose another')
        return load

    def _by_phase_kva(self, table: str, index: int) -> list[np.ndarray]:
        """A load's power on each of its phases, for each weight."""
        row = self._feeder.net[table].index.get_loc(index)
        return [power[[row]].toarray()[0] for power in self._powers_kva[1][table]]

    def _with_load(self, site: MicrogridTable, load: Load) -> MicrogridTable:
        table, index = load
        s_kva = self._powers_kva[0] @ sum(self._by_phase_kva(table, index))
        profile = {"load_kw": s_kva.real, "load_kvar": s_kva.imag}
        own = {key: np.ascontiguousarray(series) for key, series in profile.items() if getattr(site, key) == 0.0}
        return site.model_copy(update={"bus": int(self._feeder.net[table].bus[index]), **own})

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

    def _service(self, load: Load) -> Service:
        return self._feeder.network.service_of(Row(*load), self._feeder.circuit)

    def _is_uneven(self, table: str, index: int) -> bool:
        """Whether a site, which draws equally from its phases, differs from the load whose place it takes."""
        if self._feeder.circuit.balanced or len(by_phase := self._by_phase_kva(table, index)) == 1:
            return False
        drawing = [power for power in by_phase if power.any()]
        is_open_delta = is_delta(self._feeder.net[table].type[index]) and len(drawing) == 2
        return not drawing or is_open_delta or not all(np.allclose(power, drawing[0]) for power in drawing)


def _in_quotes(key: str, name: int) -> str:
    """A CSV file drops double quotes, and a spreadsheet a leading single one."""
    return f"""write {key} = "{name}"; in a table of sites, type "{name}" in a spreadsheet, or '{name}' in CSV text"""
