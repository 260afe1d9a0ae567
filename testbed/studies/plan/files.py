"""A scenario as a TOML file that `testbed run` takes from any folder."""

from __future__ import annotations

import warnings
from pathlib import Path
from typing import Any

import tomli_w

from testbed.scenario import Scenario
from testbed.scenario.loading import as_data

_NETWORK = "network.json"


def write_scenario(scenario: Scenario, path: Path) -> None:
    """A network that is in memory is written beside it. A controller or a policy in memory cannot be."""
    data = _without_none(as_data(scenario))
    if not isinstance(net := scenario.feeder.source, str):
        from pandapower import to_json

        to_json(net, str(path.with_name(_NETWORK)))
        data["feeder"]["source"] = _NETWORK
    try:
        text = tomli_w.dumps(data)
    except TypeError:
        remedy = 'name its class as "file.py:Class"'
        warnings.warn(f"{path.name} is not written, as the scenario holds an object in memory; {remedy}", stacklevel=2)
        return
    path.write_text(text, encoding="utf-8")


def _without_none(node: Any) -> Any:
    if type(node) is dict:
        return {key: _without_none(value) for key, value in node.items() if value is not None}
    return [_without_none(item) for item in node] if isinstance(node, list) else node
