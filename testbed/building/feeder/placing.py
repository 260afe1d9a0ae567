"""Where each site is connected: its bus and phases, or the load whose place it takes."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd
import scipy.sparse as sp

from feeders import Demand, Feeder, Service
from feeders.demand import POWER_COLUMNS, ElementScaling
from feeders.readers.opendss import circuit as opendss
from testbed.building.feeder.inverters import build_inverter
from testbed.building.feeder.network import supplied_bus
from testbed.errors import InputError, nearest
from testbed.scenario.schema import MicrogridTable

TAKEN_TABLES = ("load", "asymmetric_load")
_AUSTRALIAN_KV, _LOW_VOLTAGE_KV, _NEAR = 0.23 * 3**0.5, 1.0, 0.02


@dataclass(frozen=True)
class Place:
    """`table` is the site's, with what it takes from a `load` (its table and index) filled in."""

    table: MicrogridTable
    bus: int
    service: Service
    load: tuple[str, int] | None = None


class Placer:
    """Places sites on a feeder that has its own `demand`."""

    def __init__(self, feeder: Feeder, demand: Demand) -> None:
        self._feeder, self._demand = feeder, demand
        self._taken: dict[tuple[str, int], str] = {}
        self._misleading: list[int] = []
        self._australian: set[float] = set()

    def place(self, table: MicrogridTable) -> Place:
        feeder = self._feeder
        if table.at_load is None:
            place = Place(
                table, supplied_bus(feeder, table.bus), Service(tuple(table.phases or ()) or None, table.connection)
            )
            if opendss.ORIGIN in feeder.net and table.bus == place.bus and str(table.bus) in self._bus_names:
                self._misleading.append(place.bus)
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
        names = self._feeder.net.bus.name
        notes = [
            f'bus = {bus} is the circuit\'s bus of that number, which it calls "{names[bus]}". For the one that it '
            f'calls "{bus}", put the name in quotes; in a site table, write it as "{bus}" with the quotes.'
            for bus in self._misleading[:1]
        ]
        return notes + [
            f"The Australian curves are taken in per unit, with 230 V as 1 pu, but at some sites 1 pu is "
            f"{1000 * kv / 3**0.5:.0f} V. To keep the standard's volts there, give the curve's points."
            for kv in self._australian
            if kv < _LOW_VOLTAGE_KV and abs(kv / _AUSTRALIAN_KV - 1) > _NEAR
        ]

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

    def _find(self, wanted: int | str) -> tuple[str, int]:
        names = self._loads
        if isinstance(wanted, int):
            found = names.index[names.index.get_level_values(1) == wanted][:1]
        elif not len(found := names.index[names == wanted.strip()]):
            found = names.index[names == wanted.strip().lower()]  # as OpenDSS keeps them
        if len(found) > 1:
            raise InputError(f'at_load: {len(found)} loads are named "{wanted}"; give the index instead')
        if not len(found):
            named = isinstance(wanted, str) and (names != "").any()
            remedy = nearest(str(wanted), names[names != ""]) if named else "give the index of a load, without quotes"
            raise InputError(f'at_load: {self._feeder.name} has no load "{wanted}" in service; {remedy}')
        return found[0][0], int(found[0][1])

    def _service(self, table: str, index: int, by_phase: list[np.ndarray]) -> Service:
        feeder = self._feeder
        if feeder.circuit.balanced:
            return Service()
        if opendss.ORIGIN in feeder.net:
            return opendss.service_of(feeder.net, index, feeder.circuit)
        phases = tuple(number for number, power in enumerate(by_phase, 1) if power.any() and len(by_phase) > 1)
        if feeder.net[table].type[index] != "delta":
            return Service(phases or None, "wye")
        return Service((phases[0], phases[0] % 3 + 1) if len(phases) == 1 else None, "delta")
