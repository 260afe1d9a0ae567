"""The site as requested, on a flexible connection: the case that every remedy starts from."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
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

_MOST_NAMED = 3
_OWN_BOUNDS = {CONNECTION: "its own connection rating", INSTALLED: "its installed capacity"}


@dataclass(frozen=True)
class Remedy:
    """Dotted `keys` to set, and tables to add after the scenario's own for `lines` and `trafos`."""

    option: str
    words: str
    keys: Mapping[str, Any] = field(default_factory=dict)
    lines: tuple[dict[str, Any], ...] = ()
    trafos: tuple[dict[str, Any], ...] = ()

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

    def in_words(self, table: str, elements: Iterable[int]) -> str:
        """Some of the feeder's "line" or "trafo" table: by name if they are few."""
        branches = self.feeder.branches
        labels = branches.index[(branches.table == table) & branches.element.isin(list(elements))]
        if len(labels) > _MOST_NAMED:
            return f"{len(labels)} {'lines' if table == 'line' else 'transformers'}"
        return ", ".join(map(self.names.branch, labels))

    def withheld_kwh(self, outcome: Outcome) -> float:
        """What the feeder's limits take from the site, beyond what it forgoes without them."""
        withheld_kwh = outcome.forgone_kwh - self.unlimited.forgone_kwh
        return withheld_kwh if withheld_kwh > NEGLIGIBLE_KW else 0.0

    def exceeded_kwh(self, outcome: Outcome) -> float:
        """What the site cannot help exchanging beyond the feeder's limits."""
        exceeded_kwh = outcome.site["limit_exceeded_kwh"] - self.unlimited.site["limit_exceeded_kwh"]
        return exceeded_kwh if exceeded_kwh > NEGLIGIBLE_KW else 0.0

    def way_up(self, bus: int) -> list[tuple[int, int, pd.DataFrame]]:
        """From a bus to its source: each upstream bus, its downstream one, and the branches between them."""
        parents, branches, way = self.feeder.topology.parent.dropna().to_dict(), self.feeder.branches, []
        starts, ends = branches.from_bus.to_numpy(), branches.to_bus.to_numpy()
        while (above := parents.get(bus)) is not None:
            way.append((above, bus, branches[(starts == above) & (ends == bus) | (starts == bus) & (ends == above)]))
            bus = above
        return way


def tables_of(values: pd.Series, key: str) -> tuple[dict[str, Any], ...]:
    """A table of the scenario for each value, with the elements that get it."""
    same = {value: sorted(values.index[values == value].tolist()) for value in values.tolist()}
    return tuple({"index": index, key: value} for value, index in same.items())
