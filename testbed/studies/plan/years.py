"""The scenario of each year: with its load grown, its customers equipped, and the works built by then."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from testbed.errors import Faults, InputError, nearest
from testbed.scenario import Scenario, load_scenario
from testbed.scenario.loading import as_data
from testbed.scenario.plan import PlanTable
from testbed.studies.works.work import Kind, Works, feeder_keys, in_order

_LOADS = ("load_kw", "load_kvar")
_DIGITS = 9


def scenarios_by_year(scenario: Scenario, plan: PlanTable) -> list[Scenario]:
    """They have no `[plan]` of their own. Raises `InputError` for an uptake that fits no table."""
    shares, data = _shares(scenario, plan), as_data(scenario)
    scenarios = []
    for year in range(plan.years):
        growth = (1 + plan.load_growth) ** year
        changes: dict[str, Any] = {"plan": None}
        if growth != 1:
            changes["feeder.growth_factor"] = round(growth * scenario.feeder.growth_factor, _DIGITS)
            changes["microgrid"] = [_grown(site, growth) for site in data.get("microgrid", [])]
        if scenario.sites:
            places = [_grown(table, growth) for table in data["sites"]["place"]]
            for number, by_year in shares.items():
                places[number]["share"] = round(float(by_year[year]), _DIGITS)
            changes["sites"] = {"place": places, "defaults": _grown(data["sites"].get("defaults", {}), growth)}
        scenarios.append(load_scenario(scenario, changes))
    return scenarios


def with_works(scenario: Scenario, works: Works, keys: Mapping[str, Any]) -> Scenario:
    """`keys` are further dotted keys to set."""
    changes = {f"feeder.{key}": value for key, value in feeder_keys(works, scenario.feeder).items()}
    if batteries := [dict(work.tables[0]) for work in in_order(works) if work.kind == Kind.BATTERY]:
        changes["microgrid"] = [*as_data(scenario.microgrid), *batteries]
    return load_scenario(scenario, {**keys, **changes})


def _shares(scenario: Scenario, plan: PlanTable) -> dict[int, np.ndarray]:
    """By the number of each table that `uptake` names: its share in each year."""
    tables = scenario.sites.place if scenario.sites else []
    numbers = {table.name: number for number, table in enumerate(tables) if table.name}
    faults, shares = Faults(scenario.source), {}
    for name, given in plan.uptake.items():
        with faults.at(f"plan.uptake.{name}"):
            if name not in numbers:
                remedy = nearest(name, numbers) if numbers else "give such a table that name"
                raise InputError(f'no [[sites.place]] is named "{name}"; {remedy}')
            first = tables[numbers[name]].share
            if isinstance(given, list):
                shares[numbers[name]] = np.array(given, float)
            elif given < first:
                raise InputError(f"is below the table's share of {first:g}, but a customer stays equipped; raise it")
            else:
                shares[numbers[name]] = np.linspace(given, first, plan.years)[::-1]  # a single year is the last
    faults.raise_any()
    return shares


def _grown(site: Mapping[str, Any], growth: float) -> dict[str, Any]:
    """A site's own load grows as the feeder's does."""
    return {**site, **{key: _times(site[key], growth) for key in _LOADS if key in site and growth != 1}}


def _times(series: Any, factor: float) -> Any:
    if isinstance(series, dict):
        return {**series, "scale": round(factor * series.get("scale", 1.0), _DIGITS)}
    return np.round(factor * np.asarray(series, float), _DIGITS).tolist()
