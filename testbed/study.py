"""From a scenario to the objects that the loop runs."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from dms import Connection, IndependentPolicy, JointPolicy, NoPolicy, Outlook, Policy
from feeders import Demand, Feeder, FeederError
from microgrids import Microgrid
from testbed.clock import Clock
from testbed.errors import Faults, InputError
from testbed.inputs import Inputs
from testbed.network import build_feeder, supplied_bus, without_loads
from testbed.scenario import Scenario
from testbed.scenario.schema import DmsTable, MicrogridTable
from testbed.scenario.user_code import instantiate
from testbed.sites import build_site

MOST_SITE_STEPS, MOST_BUS_STEPS = 100_000_000, 1_000_000_000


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
    inputs: Inputs
    feeder: Feeder
    bare_feeder: Feeder
    demand: Demand
    connections: tuple[Connection, ...]
    sites: tuple[Microgrid, ...]
    policy: Policy
    update_steps: int

    @property
    def notes(self) -> list[str]:
        """What was assumed in reading the inputs."""
        return [*self.inputs.notes, *self.inputs.reader.notes]

    def outlook(self, start: int, stop: int, metered_kw: np.ndarray) -> Outlook:
        band = self.scenario.feeder.v_min_pu, self.scenario.feeder.v_max_pu
        return Outlook(self.feeder, self.connections, self.demand[start:stop], metered_kw, *band, start)


def prepare(scenario: Scenario) -> Study:
    """Read the scenario's network and series. Raises `InputError` with all the faults found."""
    faults = Faults(scenario.source, FeederError)
    with faults.at("time"):
        clock = Clock.of(scenario.time)
        _check_size(clock, len(scenario.microgrid), "sites", MOST_SITE_STEPS)
    faults.raise_any()

    inputs = Inputs(clock, faults)
    sites = tuple(build_site(table, inputs) for table in scenario.microgrid)
    q_kvar = [inputs.read(f'microgrid "{t.name}": load_kvar', t.load_kvar, "kvar") for t in scenario.microgrid]
    q_kvar = [
        kvar * ~site.islanded if np.any(site.islanded) else kvar for kvar, site in zip(q_kvar, sites, strict=True)
    ]
    with faults.at("dms.policy"):
        policy = _policy(scenario.dms)
    with faults.at("dms.update_minutes"):
        update_steps = _whole_steps(scenario.dms.update_minutes or scenario.time.step_minutes, clock)

    connections = []
    with faults.at("feeder.source"):
        bare, own = build_feeder(scenario.feeder, inputs)
        _check_size(clock, len(bare.buses), "buses", MOST_BUS_STEPS)
        for table, kvar in zip(scenario.microgrid, q_kvar, strict=True):
            with faults.at(f'microgrid "{table.name}"'):
                connections.append(_connection(table, bare, scenario.dms, bool(kvar.any())))
    faults.raise_any()

    buses = [connection.bus for connection in connections]
    replaced = [bus for bus, table in zip(buses, scenario.microgrid, strict=True) if table.replaces_load]
    reactive = np.transpose(q_kvar) if any(kvar.any() for kvar in q_kvar) else 0.0
    demand = Demand.of(own.load_scale, buses, 0.0, reactive, own.group_scale)
    feeder = without_loads(bare, replaced)
    return Study(scenario, clock, inputs, feeder, bare, demand, tuple(connections), sites, policy, update_steps)


def _check_size(clock: Clock, count: int, what: str, most: int) -> None:
    if clock.reach * count > most:
        raise InputError(f"{clock.reach:,} steps × {count:,} {what} is more than {most:,}; split the study in time")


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


def _connection(table: MicrogridTable, feeder: Feeder, dms: DmsTable, reactive: bool) -> Connection:
    bus = supplied_bus(feeder, table.bus)
    if reactive and feeder.is_dc:
        raise InputError(f"{feeder.name} is a DC feeder; remove load_kvar")
    ratings = [math.inf if kw is None else kw for kw in (table.import_max_kw, table.export_max_kw)]
    if dms.policy == "joint" and dms.share == "proportional" and math.inf in ratings:
        raise InputError('dms.share = "proportional" needs its import_max_kw and export_max_kw; add them')
    return Connection(table.name, bus, *ratings)
