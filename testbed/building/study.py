"""From a scenario to the objects that the loop runs."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from dms import (
    ActivePolicy,
    Bounds,
    Connection,
    ForecastPolicy,
    IndependentPolicy,
    JointPolicy,
    NoPolicy,
    Outlook,
    Policy,
    RequestedPolicy,
    StaticPolicy,
)
from feeders import Demand, Feeder, FeederError, Service
from microgrids import Microgrid
from testbed.building.feeder.bounds import build_bounds
from testbed.building.feeder.network import build_feeder, without_loads
from testbed.building.feeder.placing import Place, Placer
from testbed.building.feeder.selection import bus_number
from testbed.building.feeder.uptake import with_placed_sites
from testbed.building.forecasts import build_dms_forecasts
from testbed.building.inputs import Inputs
from testbed.building.installed import installed_kw
from testbed.building.plausibility import implausible
from testbed.building.site_context import SiteContext
from testbed.building.site_series import SiteSeries
from testbed.building.sites import build_site
from testbed.building.today import Today
from testbed.building.user_code import instantiate
from testbed.errors import Faults, InputError, listed
from testbed.profiles.clock import Clock
from testbed.profiles.windows import cover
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
    lost_parts
        Those of the `lost` steps in which it is down for only part of the time, and when.
    """

    ignores_limits: bool = False
    lost: np.ndarray | None = None
    fallback_kw: tuple[float, float] = (0.0, 0.0)
    lost_parts: dict[int, list[tuple[float, float]]] = field(default_factory=dict)


@dataclass(frozen=True)
class Study:
    """A scenario with everything read and checked.

    Attributes
    ----------
    scenario
        With the sites of `[[sites.place]]` among its microgrids.
    feeder
        Without the loads that sites replace. `bare_feeder` is the network as given.
    demand
        The feeder's own load and the sites' reactive power, for `clock.reach` steps. `expected` is
        the same as the DMS forecasts it.
    bounds
        What counts as a violation. `today` has those that make one new, and those that set the limits.
    cut_off_sites
        The sites that no source reaches, by their number, each with its own bus. They run as islands.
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
    bounds: Bounds
    today: Today
    site_series: SiteSeries
    cut_off_sites: dict[int, int] = field(default_factory=dict)
    _memo: dict[Any, Any] = field(default_factory=dict)

    @property
    def notes(self) -> list[str]:
        """What was assumed in reading the inputs."""
        return [*self.inputs.notes, *self.inputs.reader.notes]

    @property
    def ratings_kw(self) -> np.ndarray:
        """The import ratings, then the export ratings."""
        return np.array([getattr(site, f"{way}_max_kw") for way in ("import", "export") for site in self.connections])

    @property
    def keeps_own_load(self) -> bool:
        """Whether a customer may always draw the load that it has today."""
        return isinstance(self.policy, ActivePolicy | ForecastPolicy)

    @property
    def support_sites(self) -> list[int]:
        """The numbers of the sites whose battery the DMS dispatches."""
        return [n for n, site in enumerate(self.scenario.microgrid) if site.role == "support" and self.keeps_own_load]

    @property
    def forecasts_sites(self) -> bool:
        """Whether the limits rest on a forecast of the sites."""
        return self.keeps_own_load or any(connection.promised_import_kw for connection in self.connections)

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
            bounds=self.today.dms_bounds,
            sites=self.site_series.forecast(slice(start, stop)) if self.forecasts_sites else None,
        )

    def outlook_in_force(self) -> Outlook:
        """An outlook with the DMS's own bounds, and no forecast."""
        idle_kw, bounds = np.zeros(len(self.sites)), self.today.dms_bounds
        return Outlook(self.feeder, self.connections, self.demand[:1], idle_kw, memo=self._memo, bounds=bounds)

    def outlook_against_today(self) -> Outlook:
        """An outlook whose bounds mark new violations, whatever `existing_violations` is set to."""
        memo = self._memo if self.today.bounds is self.today.dms_bounds else self._memo.setdefault(Today, {})
        idle_kw = np.zeros(len(self.sites))
        return Outlook(self.feeder, self.connections, self.demand[:1], idle_kw, memo=memo, bounds=self.today.bounds)


def _suits_relaxation(scenario: Scenario) -> bool:
    """The central optimum has a lower bound only on a balanced feeder, which no site's own phases would fit."""
    is_relaxed = scenario.dms.policy == "central" and scenario.central.model != "linearised"
    return is_relaxed and not any(site.phases for site in scenario.microgrid)


def prepare(scenario: Scenario) -> Study:
    """Read the scenario's network and series. Raises `InputError` with all the faults found."""
    faults = Faults(scenario.source, FeederError)
    with faults.at("time"):
        clock = Clock.of(scenario.time)
        _check_size(clock, len(scenario.microgrid), "sites", MOST_SITE_STEPS)
    faults.raise_any()

    inputs = Inputs(clock, faults)
    bare, tables, places = None, list(scenario.microgrid), {}
    with faults.at("feeder.source"):
        bare, own = build_feeder(scenario.feeder, inputs, prefers_balanced=_suits_relaxation(scenario))
        _check_size(clock, len(bare.judged), "buses", MOST_BUS_STEPS)
        placer = Placer(bare, own)
        scenario = with_placed_sites(scenario, placer, inputs)
        _check_size(clock, len(scenario.microgrid), "sites", MOST_SITE_STEPS)
        tables = list(scenario.microgrid)
        for number, table in enumerate(scenario.microgrid):
            with faults.at(f'microgrid "{table.name}"'):
                places[number] = placer.place(table)
                tables[number] = places[number].table
        inputs.notes += placer.notes
        bare = bare.serving([(place.bus, place.service) for place in places.values()])
        bounds = build_bounds(bare, scenario.feeder, inputs)

    sites = tuple(build_site(table, inputs) for table in tables)
    q_kvar = [inputs.read(f'microgrid "{t.name}": load_kvar', t.load_kvar, "kvar") for t in tables]
    q_kvar = [kvar * site.connected_share if kvar.any() else kvar for kvar, site in zip(q_kvar, sites, strict=True)]
    behaviours = tuple(_behaviour(table, inputs) for table in scenario.microgrid)
    site_forecasts = []
    with faults.at("dms.site_forecast"):
        contexts = zip((SiteContext(table, inputs) for table in tables), sites, strict=True)
        site_forecasts = [build_dms_forecasts(scenario.dms.site_forecast, *context) for context in contexts]
    forecast = scenario.dms.load_forecast
    forecast_scale = None if forecast is None else inputs.read("dms.load_forecast", forecast)
    with faults.at("dms.policy"):
        policy = _policy(scenario.dms)
    with faults.at("dms.update_minutes"):
        update_steps = _whole_steps(scenario.dms.update_minutes or scenario.time.step_minutes, clock)

    connections = []
    for number, place in places.items():
        with faults.at(f'microgrid "{place.table.name}"'):
            connections.append(_connection(place, sites[number], bare, scenario.dms, bool(q_kvar[number].any())))
    faults.raise_any()
    assert bare is not None

    supporting = [f'"{table.name}"' for table in scenario.microgrid if table.role == "support"]
    if supporting and not isinstance(policy, ActivePolicy | ForecastPolicy):
        inputs.notes.append(
            f'{listed(supporting, 5)}: role = "support" needs dms.policy = "active" or "forecast". Under this policy '
            "it has no effect, and the battery is one more customer's."
        )
    inputs.notes += implausible(scenario.microgrid, connections, bare, inputs)
    with faults.at("feeder.source"):
        replaced = [place.cleared_bus for place in places.values() if place.cleared_bus is not None]
        feeder = without_loads(bare, replaced, [place.load for place in places.values() if place.load])
    faults.raise_any()
    demand = _with_sites(own, list(places.values()), sites, q_kvar)
    growth = scenario.feeder.growth_factor
    expected = demand if forecast_scale is None else replace(demand, load_scale=growth * forecast_scale)
    if error := scenario.dms.load_error:
        wrong = np.random.default_rng(scenario.dms.seed).uniform(1 - error, 1 + error, clock.reach)
        expected = replace(expected, load_scale=expected.load_scale / wrong)
    may_drop = np.array([behaviour.lost is not None for behaviour in behaviours], bool)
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
        bounds,
        Today(bare, own[: clock.steps], feeder, expected, bounds, scenario.dms),
        SiteSeries(sites, list(places.values()), connections, site_forecasts, bare, demand, expected, may_drop),
        _cut_off_sites(places, bare),
    )


def _cut_off_sites(places: dict[int, Place], feeder: Feeder) -> dict[int, int]:
    """Such a site is placed at the source, and not at its own bus."""
    own = {number: bus_number(feeder.network, place.table.bus) for number, place in places.items()}
    return {number: bus for number, bus in own.items() if bus != places[number].bus}


def _with_sites(own: Demand, places: list[Place], sites: tuple[Microgrid, ...], q_kvar: list[np.ndarray]) -> Demand:
    """The feeder's own demand, with each site's reactive load and no active power."""
    reactive = np.transpose(q_kvar) if any(kvar.any() for kvar in q_kvar) else 0.0
    services = [place.service for place in places] if any(place.service != Service() for place in places) else None
    demand = Demand.of(own.load_scale, [place.bus for place in places], 0.0, reactive, own.group_scale, services)
    connected = None
    if any(at.service.inverter and site.connected_share.min() < 1 for at, site in zip(places, sites, strict=True)):
        connected = np.column_stack([site.connected_share for site in sites])
    return replace(demand, source_scale=own.source_scale, inverter_share=connected)


def _behaviour(table: MicrogridTable, inputs: Inputs) -> LinkBehaviour:
    lost = None
    parts: dict[int, list[tuple[float, float]]] = {}
    with inputs.faults.at(f'microgrid "{table.name}": link_lost'):
        if table.link_lost:
            lost, parts = cover(table.link_lost, inputs.clock)
            lost[list(parts)] = True
    if table.external and lost is None:
        lost = np.zeros(inputs.clock.reach, bool)  # it may fall silent at any step
    # An external site answers once a step, so it misses the whole of one.
    return LinkBehaviour(table.ignores_limits, lost, _fallback_kw(table), {} if table.external else parts)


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
        case "active", share:  # its sites always say what they want
            return ActivePolicy("impact" if share == "requested" else share)
        case "forecast", share:  # and its sites never do
            return ForecastPolicy("impact" if share == "requested" else share, table.margin)
    return instantiate(table.policy, table.options, "limits")


def _whole_steps(minutes: float, clock: Clock) -> int:
    steps = minutes / (60 * clock.step_hours)
    if not math.isclose(steps, round(steps), rel_tol=1e-3):
        raise InputError(f"should be a multiple of time.step_minutes ({60 * clock.step_hours:g})")
    return round(steps)


def _connection(place: Place, site: Microgrid, feeder: Feeder | None, dms: DmsTable, reactive: bool) -> Connection:
    table, bus = place.table, place.bus
    if reactive and feeder and feeder.is_dc:
        raise InputError(f"{feeder.name} is a DC feeder; remove load_kvar")
    import_max_kw, export_max_kw = (math.inf if kw is None else kw for kw in (table.import_max_kw, table.export_max_kw))
    if dms.policy in ("joint", "static") and dms.share == "proportional" and math.inf in (import_max_kw, export_max_kw):
        raise InputError('dms.share = "proportional" needs its import_max_kw and export_max_kw; add them')
    # The link can fail at any time, so the fallback must be reserved like firm capacity.
    firm_import_kw, firm_export_kw = np.maximum([table.firm_import_kw, table.firm_export_kw], _fallback_kw(table))
    return Connection(
        table.name,
        bus,
        import_max_kw,
        export_max_kw,
        float(firm_import_kw),
        float(firm_export_kw),
        *installed_kw(table, site),
        promised_import_kw=table.promised_import_kw,
        promised_export_kw=table.promised_export_kw,
        queue=table.queue,
    )
