"""A change of the links as scenario keys, and as the `--set` arguments that give them."""

from __future__ import annotations

import json
import shlex
from collections.abc import Sequence
from typing import Any

from testbed.scenario import Scenario
from testbed.studies.reconfiguration.links import Change, Links


def overrides(scenario: Scenario, links: Links, change: Change, islands: Sequence[int] = ()) -> dict[str, Any]:
    """A key replaces a whole list, so the scenario's own changes are repeated first."""
    keys: dict[str, Any] = {}
    for table, column, rows, value in links.edits(change):
        own = [item.model_dump(exclude_none=True) for item in getattr(scenario.feeder, table)]
        keys.setdefault(f"feeder.{table}", own).append({"index": rows, column: value})
    for number in islands:
        # A run refuses a site on a dead bus. An island exchanges nothing, so it may as well stand at the source.
        site = scenario.microgrid[number]
        keys[f"microgrid.{site.name}.islanded"] = [{}]
        if site.at_load is None and not site.replaces_load:
            keys[f"microgrid.{site.name}.bus"] = int(links.buses[links.sources[0]])
    return keys


def set_arguments(keys: dict[str, Any]) -> str:
    return shlex.join(["--set", *(f"{key}={_toml(value)}" for key, value in keys.items())]) if keys else ""


def _toml(value: Any) -> str:
    if isinstance(value, dict):
        return "{" + ",".join(f"{key}={_toml(own)}" for key, own in value.items()) + "}"
    if isinstance(value, list):
        return "[" + ",".join(map(_toml, value)) + "]"
    return json.dumps(value, ensure_ascii=False)
