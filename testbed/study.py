"""From a scenario to the objects that the loop runs."""

from __future__ import annotations

import copy
import math
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from dms import Connection, IndependentPolicy, JointPolicy, NoPolicy, Outlook, Policy
from feeders import Demand, Feeder, FeederError
from feeders.builtin import BUILT_IN
from feeders.demand import LOAD_TABLES
from microgrids import Battery, Microgrid, Tariff
from testbed.clock import Clock
from testbed.errors import Faults, InputError, nearest
from testbed.profiles import SeriesReader
from testbed.scenario import Scenario
from testbed.scenario.fields import SeriesTable, Table
from testbed.scenario.schema import DmsTable, MicrogridTable
from testbed.scenario.user_code import instantiate

if TYPE_CHECKING:
    from pandapower import pandapowerNet


@dataclass(frozen=True)
class Study:
    """A scenario with everything read and checked.

    Attributes
    ----------
    feeder
        Without the loads that sites replace. `bare_feeder` is the network as given.
    demand
        The feeder's own load and the sites' reactive power, for `clock.reach` steps.
    """

    scenario: Scenario
    clock: Clock
    feeder: Feeder
    bare_feeder: Feeder
    demand: Demand
    connections: tuple[Connection, ...]
    sites: tuple[Microgrid, ...]
    policy: Policy
    update_steps: int

    def outlook(self, start: int, stop: int, metered_kw: np.ndarray) -> Outlook:
        band = self.scenario.feeder.v_min_pu, self.scenario.feeder.v_max_pu
        return Outlook(self.feeder, self.connections, self.demand[start:stop], metered_kw, *band, start)


def prepare(scenario: Scenario) -> Study:
    """Read the scenario's network and series. Raises `InputError` with all the faults found."""
    faults = Faults(scenario.source, FeederError)
    with faults.at("time"):
        clock = Clock.of(scenario.time)
    faults.raise_any()

    series = _Series(clock, faults)
    load_scale = series.read("feeder.load_scale", scenario.feeder.load_scale)
    sites = tuple(_microgrid(table, clock, series, faults) for table in scenario.microgrid)
    q_kvar = [series.read(f'microgrid "{t.name}": load_kvar', t.load_kvar) for t in scenario.microgrid]
    with faults.at("dms.policy"):
        policy = _policy(scenario.dms)
    with faults.at("dms.update_minutes"):
        update_steps = _whole_steps(scenario.dms.update_minutes or scenario.time.step_minutes, clock)

    connections = []
    with faults.at("feeder.source"):
        bare = Feeder(_network(scenario))
        for table, kvar in zip(scenario.microgrid, q_kvar, strict=True):
            with faults.at(f'microgrid "{table.name}"'):
                connections.append(_connection(table, bare, scenario.dms, bool(kvar.any())))
    faults.raise_any()

    buses = [connection.bus for connection in connections]
    replaced = [bus for bus, table in zip(buses, scenario.microgrid, strict=True) if table.replaces_load]
    demand = Demand.of(load_scale, buses, 0.0, np.reshape(q_kvar, (len(buses), clock.reach)).T)
    feeder = _without_loads(bare, replaced)
    return Study(scenario, clock, feeder, bare, demand, tuple(connections), sites, policy, update_steps)


class _Series:
    """Reads series, noting each fault against its field. A faulty series reads as zeros."""

    def __init__(self, clock: Clock, faults: Faults) -> None:
        self._reader, self._clock, self._faults = SeriesReader(clock), clock, faults

    def read(self, field: str, series: float | list[float] | SeriesTable, signed: bool = True) -> np.ndarray:
        with self._faults.at(field):
            values = self._reader.read(series)
            if not signed and values.min() < 0:
                when = self._clock.edges[values.argmin()]
                raise InputError(f"is {values.min():g} at {when}, but cannot be negative")
            return values
        return np.zeros(self._clock.reach)


def _microgrid(table: MicrogridTable, clock: Clock, series: _Series, faults: Faults) -> Microgrid:
    site = f'microgrid "{table.name}"'
    controller = table.control
    if isinstance(controller, Table):
        with faults.at(f"{site}: control"):
            controller = table.control.build()
    prices = {
        term: series.read(f"{site}: tariff.{term}", value, signed=term != "quadratic_per_kw2h")
        for term, value in table.tariff
        if value is not None
    }
    return Microgrid(
        name=table.name,
        step_hours=clock.step_hours,
        load_kw=series.read(f"{site}: load_kw", table.load_kw),
        pv_kw=series.read(f"{site}: pv_kw", table.pv_kw, signed=False),
        battery=Battery(**dict(table.battery)) if table.battery else Battery(0.0, 0.0),
        tariff=Tariff(**prices),
        controller=controller,
        on_shortfall=table.on_shortfall,
    )


def _policy(table: DmsTable) -> Policy:
    if not isinstance(table.policy, str):
        return table.policy
    built_in: dict[str, Policy] = {
        "none": NoPolicy(),
        "independent": IndependentPolicy(table.buses),
        "joint": JointPolicy(table.share),
    }
    return built_in.get(table.policy) or instantiate(table.policy, table.options, "limits")


def _whole_steps(minutes: float, clock: Clock) -> int:
    steps = minutes / (60 * clock.step_hours)
    if not math.isclose(steps, round(steps), rel_tol=1e-3):
        raise InputError(f"should be a multiple of time.step_minutes ({60 * clock.step_hours:g})")
    return round(steps)


def _network(scenario: Scenario) -> pandapowerNet:
    source = scenario.feeder.source
    if not isinstance(source, str):
        return source
    if source not in BUILT_IN:
        raise InputError("network files are not read yet; pass the network in Python")
    return BUILT_IN[source]()


def _connection(table: MicrogridTable, feeder: Feeder, dms: DmsTable, reactive: bool) -> Connection:
    bus = _bus_named(table.bus, feeder) if isinstance(table.bus, str) else table.bus
    feeder.nodes_of([bus])
    if reactive and feeder.is_dc:
        raise InputError(f"{feeder.name} is a DC feeder; remove load_kvar")
    ratings = [math.inf if kw is None else kw for kw in (table.import_max_kw, table.export_max_kw)]
    if dms.policy == "joint" and dms.share == "proportional" and math.inf in ratings:
        raise InputError('dms.share = "proportional" needs its import_max_kw and export_max_kw; add them')
    return Connection(table.name, bus, *ratings)


def _bus_named(name: str, feeder: Feeder) -> int:
    names = feeder.net.bus.name.dropna().astype(str).str.strip()
    found = names.index[names == name.strip()]
    if len(found) > 1:
        raise InputError(f'buses {", ".join(map(str, found))} are all named "{name}"; give the number instead')
    if not len(found):
        remedy = "for a bus number leave out the quotes" if name.isdigit() or names.empty else nearest(name, names)
        raise InputError(f'no bus of {feeder.name} is named "{name}"; {remedy}')
    return int(found[0])


def _without_loads(feeder: Feeder, buses: list[int]) -> Feeder:
    if not buses:
        return feeder
    net = copy.deepcopy(feeder.net)
    for table in LOAD_TABLES:
        net[table].loc[net[table].bus.isin(buses), "in_service"] = False
    return Feeder(net, feeder.groups)
