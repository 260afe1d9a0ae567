"""The site as requested, on a flexible connection: the case that every remedy starts from."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import pandas as pd

from dms.policy import CONNECTION, INSTALLED
from feeders import Demand, Feeder
from testbed.building.study import Study
from testbed.results.data import ResultData
from testbed.scenario import Scenario, load_scenario
from testbed.scenario.loading import as_data
from testbed.scenario.overrides import site_key
from testbed.scenario.schema import MicrogridTable
from testbed.studies.as_run import NEGLIGIBLE_KW, demand_as_run
from testbed.studies.connect.outcome import Outcome
from testbed.studies.naming import NamesAndNumbers

_OWN_BOUNDS = {CONNECTION: "its own connection rating", INSTALLED: "its installed capacity"}


@dataclass(frozen=True)
class Remedy:
    """Dotted `keys` to set, and tables to add after the scenario's own for `lines` and `trafos`. NaN is no `cost`."""

    option: str
    words: str
    keys: Mapping[str, Any] = field(default_factory=dict)
    lines: tuple[dict[str, Any], ...] = ()
    trafos: tuple[dict[str, Any], ...] = ()
    cost: float = math.nan

    @property
    def with_its_kind(self) -> str:
        """Its words, for a list of several."""
        return self.words if self.option in self.words.lower() else f"{self.option} ({self.words})"

    def changes(self, scenario: Scenario) -> dict[str, Any]:
        """As `--set` takes them. It replaces a list whole, so the scenario's own tables are repeated."""
        changes = dict(self.keys)
        for kind, added in (("line", self.lines), ("trafo", self.trafos)):
            if added:
                changes[f"feeder.{kind}"] = [*as_data(getattr(scenario.feeder, kind)), *added]
        return changes

    def applied(self, scenario: Scenario) -> Scenario:
        return load_scenario(scenario, self.changes(scenario))


@dataclass(frozen=True)
class Request:
    """`study`, `result` and `flexible` are of the flexible run. `unlimited` has only the site's ratings."""

    study: Study
    result: ResultData
    flexible: Outcome
    unlimited: Outcome

    @property
    def name(self) -> str:
        return self.flexible.name

    @property
    def feeder(self) -> Feeder:
        return self.study.feeder

    @cached_property
    def number(self) -> int:
        return [site.name for site in self.study.sites].index(self.name)

    @property
    def table(self) -> MicrogridTable:
        return self.study.scenario.microgrid[self.number]

    @property
    def bus(self) -> int:
        return self.study.connections[self.number].bus

    def key(self, name: str) -> str:
        """The dotted key for one of the site's own."""
        return site_key(self.name, self.number, name)

    @cached_property
    def demand(self) -> Demand:
        return demand_as_run(self.study, self.result)

    @cached_property
    def held(self) -> pd.DataFrame:
        return self.flexible.held(self.unlimited)

    @cached_property
    def binding(self) -> pd.DataFrame:
        return self.flexible.binding(self.unlimited)

    @cached_property
    def voltage_bound(self) -> tuple[int, str] | None:
        """Of the voltages that bind, the first one's bus, and "v_min" or "v_max"."""
        for constraint in self.binding.index:
            if (bus := self.names.bus_of(constraint)) is not None:
                return bus, constraint.rpartition(" ")[2]
        return None

    @cached_property
    def names(self) -> NamesAndNumbers:
        return NamesAndNumbers(self.result)

    def bound_in_words(self, constraint: str) -> str:
        return _OWN_BOUNDS.get(constraint) or self.names.bound(constraint)

    def withheld_kwh(self, outcome: Outcome) -> float:
        """What the feeder's limits take from the site, beyond what it forgoes without them."""
        withheld_kwh = outcome.forgone_kwh - self.unlimited.forgone_kwh
        return withheld_kwh if withheld_kwh > NEGLIGIBLE_KW else 0.0

    def exceeded_kwh(self, outcome: Outcome) -> float:
        """What the site cannot help exchanging beyond the feeder's limits."""
        exceeded_kwh = outcome.site["limit_exceeded_kwh"] - self.unlimited.site["limit_exceeded_kwh"]
        return exceeded_kwh if exceeded_kwh > NEGLIGIBLE_KW else 0.0
