"""Studies of a feeder, its DMS and its microgrids in one loop.

>>> import testbed
>>> result = testbed.run("ieee33-week")
>>> result.summary["violation_steps"]
0
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from testbed.api.result import Result, load_result
    from testbed.api.running import run
    from testbed.api.simulation import Observation, Simulation
    from testbed.errors import InputError
    from testbed.scenario import Scenario, load_scenario
    from testbed.studies.compare import compare
    from testbed.studies.connect.study import connect
    from testbed.studies.findings import Findings
    from testbed.studies.hosting import hosting
    from testbed.studies.plan.study import plan
    from testbed.studies.reconfiguration.outages import outages
    from testbed.studies.reconfiguration.switching import switching
    from testbed.studies.screen.study import screen
    from testbed.studies.sweep.study import sweep
    from testbed.studies.validate.study import validate

# Loaded on first use, so that the command line starts without the numerical libraries.
_HOMES = {
    "InputError": "errors",
    "Result": "api.result",
    "Scenario": "scenario",
    "load_result": "api.result",
    "load_scenario": "scenario",
    "run": "api.running",
    "Observation": "api.simulation",
    "Simulation": "api.simulation",
    "Findings": "studies.findings",
    "compare": "studies.compare",
    "connect": "studies.connect.study",
    "hosting": "studies.hosting",
    "outages": "studies.reconfiguration.outages",
    "plan": "studies.plan.study",
    "switching": "studies.reconfiguration.switching",
    "screen": "studies.screen.study",
    "sweep": "studies.sweep.study",
    "validate": "studies.validate.study",
}

__all__ = [
    "Findings",
    "InputError",
    "Observation",
    "Result",
    "Scenario",
    "Simulation",
    "compare",
    "connect",
    "hosting",
    "load_result",
    "load_scenario",
    "outages",
    "plan",
    "run",
    "screen",
    "sweep",
    "switching",
    "validate",
]


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'testbed' has no attribute {name!r}")
    return getattr(import_module(f"testbed.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
