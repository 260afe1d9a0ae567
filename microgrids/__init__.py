"""Behind the meter: a site's assets and tariff, its controller, and the plant that obeys it.

`grid_kw` is positive on import and `battery_kw` on charging, at the battery's AC terminal. `soc` is a
fraction, at the end of its step.
"""

from microgrids.battery import Battery
from microgrids.control import Controller, QPController
from microgrids.converter import Converter
from microgrids.dispatch import dispatch
from microgrids.generator import Generator
from microgrids.horizon import Horizon, Plan
from microgrids.microgrid import Microgrid
from microgrids.operation import Operation
from microgrids.program import SolverError
from microgrids.tariff import Tariff
from microgrids.vehicle import Vehicle, Visit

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
