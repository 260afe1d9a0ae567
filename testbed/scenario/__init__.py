"""The scenario file: its schema, and reading it. Nothing here imports a numerical library."""

from testbed.scenario.loading import ScenarioLike, example_names, load_scenario
from testbed.scenario.schema import Scenario

__all__ = ["Scenario", "ScenarioLike", "example_names", "load_scenario"]
