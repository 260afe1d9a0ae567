"""Behind the meter: a site's assets and tariff, its controller, and the plant that obeys it.

`grid_kw` is positive on import and `battery_kw` on charging, at the battery's AC terminal. `soc` is a
fraction, at the end of its step.
"""

from microgrids.assets.battery import Battery
from microgrids.assets.converter import Converter
from microgrids.assets.generator import Generator
from microgrids.assets.tariff import Tariff
from microgrids.assets.vehicle import Vehicle, Visit
from microgrids.controllers.control import Controller, QPController
from microgrids.microgrid import Microgrid
from microgrids.operation.driver import Operation
from microgrids.planning.horizon import Horizon, Plan
from microgrids.planning.program import SolverError
from microgrids.solvers.dispatch import dispatch

__all__ = [
    "Battery",
    "Controller",
    "Converter",
    "Generator",
    "Horizon",
    "Microgrid",
    "Operation",
    "Plan",
    "QPController",
    "SolverError",
    "Tariff",
    "Vehicle",
    "Visit",
    "dispatch",
]
