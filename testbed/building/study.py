"""From a scenario to the objects that the loop runs."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from dms import Connection, IndependentPolicy, JointPolicy, NoPolicy, Outlook, Policy, RequestedPolicy, StaticPolicy
from feeders import Demand, Feeder, FeederError
from microgrids import Microgrid
from testbed.building.inputs import Inputs
from testbed.building.installed import installed_kw
from testbed.building.network import build_feeder, supplied_bus, without_loads
from testbed.building.plausibility import implausible
from testbed.building.sites import build_site
from testbed.building.user_code import instantiate
from testbed.errors import Faults, InputError
from testbed.profiles.clock import Clock
from testbed.profiles.windows import coverage
from testbed.scenario import Scenario
from testbed.scenario.schema import DmsTable, MicrogridTable

MOST_SITE_STEPS, MOST_BUS_STEPS = 100_000_000, 1_000_000_000


@dataclass(frozen=True)
class LinkBehaviour:
    """How a site's end of the link behaves.

    Attributes
    ----------
    lost
        The steps at which the link is down, if any. Neither side knows of them in advance.
    fallback_kw
        The import and export limits that the site then keeps to.
    """

    ignores_limits: bool = False
    lost: np.ndarray | None = None
    fallback_kw: tuple[float, float] = (0.0, 0.0)


@dataclass(frozen=True)
class Study:
    """A scenario with everything read and checked.

    Attributes
    ----------
    feeder
        Without the loads that sites replace. `bare_feeder` is the network as given.
    demand
        The feeder's own load and the sites' reactive power, for `clock.reach` steps. `expected` is
        the same as the DMS forecasts it.
    """

    scenario: Scenario
    clock: Clock
    inputs: Inputs
    feeder: Feeder
    bare_feeder: Feeder
    demand: Demand
    expected: Demand
    connections: tuple[Connection, ...]
    link_behaviours: tuple[LinkBehaviour, ...]
    sites: tuple[Microgrid, ...]
    policy: Policy
    update_steps: int
    _memo: dict[Any, Any] = field(default_factory=dict)

    @property
    def notes(self) -> list[str]:
        """What was assumed in reading the inputs."""
        return [*self.inputs.notes, *self.inputs.reader.notes]

    def outlook(self, start: int, stop: int, metered_kw: np.ndarray) -> Outlook:
        band = self.scenario.feeder.v_min_pu, self.scenario.feeder.v_max_pu
        demand, later, load_band = self.expected[start:stop], self.expected[start:], self.scenario.dms.load_band
        return Outlook(
            self.feeder,
            self.connections,
            demand,
            metered_kw,
            *band,
            start,
            load_band,
            later=later,
            update_steps=self.update_steps,
            memo=self._memo,
        )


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
    behaviours = tuple(_behaviour(table, inputs) for table in scenario.microgrid)
    forecast = scenario.dms.load_forecast
    forecast_scale = None if forecast is None else inputs.read("dms.load_forecast", forecast)
    with faults.at("dms.policy"):
        policy = _policy(scenario.dms)
    with faults.at("dms.update_minutes"):
        update_steps = _whole_steps(scenario.dms.update_minutes or scenario.time.step_minutes, clock)

    connections = []
    with faults.at("feeder.source"):
        bare, own = build_feeder(scenario.feeder, inputs)
        _check_size(clock, len(bare.buses), "buses", MOST_BUS_STEPS)
        for table, site, kvar in zip(scenario.microgrid, sites, q_kvar, strict=True):
            with faults.at(f'microgrid "{table.name}"'):
                connections.append(_connection(table, site, bare, scenario.dms, bool(kvar.any())))
    faults.raise_any()

    inputs.notes += implausible(scenario.microgrid, connections, bare, inputs)
    buses = [connection.bus for connection in connections]
    replaced = [bus for bus, table in zip(buses, scenario.microgrid, strict=True) if table.replaces_load]
    reactive = np.transpose(q_kvar) if any(kvar.any() for kvar in q_kvar) else 0.0
    demand = Demand.of(own.load_scale, buses, 0.0, reactive, own.group_scale)
    feeder = without_loads(bare, replaced)
    expected = demand if forecast_scale is None else replace(demand, load_scale=forecast_scale)
    if error := scenario.dms.load_error:
        wrong = np.random.default_rng(scenario.dms.seed).uniform(1 - error, 1 + error, clock.reach)
        expected = replace(expected, load_scale=expected.load_scale / wrong)
    return Study(
        scenario,
        clock,
        inputs,
        feeder,
        bare,
        demand,
        expected,
        tuple(connections),
        behaviours,
        sites,
        policy,
        update_steps,
    )


def _behaviour(table: MicrogridTable, inputs: Inputs) -> LinkBehaviour:
    lost = None
    with inputs.faults.at(f'microgrid "{table.name}": link_lost'):
        lost = (
            np.any([coverage(window, inputs.clock) for window in table.link_lost], axis=0) if table.link_lost else None
        )
    if table.external and lost is None:
        lost = np.zeros(inputs.clock.reach, bool)  # it may fall silent at any step
    return LinkBehaviour(table.ignores_limits, lost, _fallback_kw(table))


def _fallback_kw(table: MicrogridTable) -> tuple[float, float]:
    return (
        table.firm_import_kw if table.fallback_import_kw is None else table.fallback_import_kw,
        table.firm_export_kw if table.fallback_export_kw is None else table.fallback_export_kw,
    )


def _check_size(clock: Clock, count: int, what: str, most: int) -> None:
    if clock.reach * count > most:
        raise InputError(f"{clock.reach:,} steps × {count:,} {what} is more than {most:,}; split the study in time")


def _policy(table: DmsTable) -> Policy:
    if not isinstance(table.policy, str):
        return table.policy
    match table.policy, table.share:
        case "none" | "central", _:
            return NoPolicy()
        case "independent", _:
            return IndependentPolicy(table.buses)
        case "joint", "requested":
            return RequestedPolicy(table.rounds)
        case "joint", share:
            return JointPolicy(share)
        case "static", share:  # limits that never change have no requests to follow
            return StaticPolicy("equal" if share == "requested" else share)
    return instantiate(table.policy, table.options, "limits")


def _whole_steps(minutes: float, clock: Clock) -> int:
    steps = minutes / (60 * clock.step_hours)
    if not math.isclose(steps, round(steps), rel_tol=1e-3):
        raise InputError(f"should be a multiple of time.step_minutes ({60 * clock.step_hours:g})")
    return round(steps)


def _connection(table: MicrogridTable, site: Microgrid, feeder: Feeder, dms: DmsTable, reactive: bool) -> Connection:
    bus = supplied_bus(feeder, table.bus)
    if reactive and feeder.is_dc:
        raise InputError(f"{feeder.name} is a DC feeder; remove load_kvar")
    ratings = [math.inf if kw is None else kw for kw in (table.import_max_kw, table.export_max_kw)]
    if dms.policy in ("joint", "static") and dms.share == "proportional" and math.inf in ratings:
        raise InputError('dms.share = "proportional" needs its import_max_kw and export_max_kw; add them')
    # The link can fail at any time, so the fallback must be reserved like firm capacity.
    firm_kw = np.maximum([table.firm_import_kw, table.firm_export_kw], _fallback_kw(table)).tolist()
    capacities_kw = [*ratings, *firm_kw, *installed_kw(table, site)]
    return Connection(table.name, bus, *capacities_kw)
