"""A change of the links as scenario keys."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from testbed.scenario import Scenario
from testbed.scenario.loading import as_data
from testbed.scenario.overrides import site_key
from testbed.studies.reconfiguration.links import Change, Links


def overrides(scenario: Scenario, links: Links, change: Change, islands: Sequence[int] = ()) -> dict[str, Any]:
    """For the scenario as it was given. A key replaces a whole list, so the scenario's own changes come first."""
    keys: dict[str, Any] = {}
    for table, rows, closed in links.rows(change):
        own = as_data(getattr(scenario.feeder, table))
        keys.setdefault(f"feeder.{table}", own).append(
            {"index": rows, "closed" if table == "switch" else "in_service": closed}
        )
    # Placed sites come after the scenario's own, and become islands by themselves.
    for number, site in enumerate(scenario.microgrid):
        if number in islands:
            keys[site_key(site.name, number, "islanded")] = [{}]
    return keys
