"""A site: its series, its assets and its controller."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Literal

import numpy as np

from microgrids.battery import NO_BATTERY, Battery
from microgrids.control import Controller, QPController
from microgrids.converter import Converter
from microgrids.forecasts import Forecast
from microgrids.generator import NO_GENERATOR, Generator
from microgrids.series import Scaled
from microgrids.tariff import Tariff
from microgrids.vehicle import Vehicle


@dataclass(frozen=True)
class Microgrid:
    """Series are the truth, with one value a step.

    Attributes
    ----------
    on_shortfall
        When the import limit cannot be met: "exceed" it, or "shed" load.
    islanded
        The steps with no connection. Load that cannot be served then is shed.
    forecasts
        What the controller is shown of "load", "pv" and "wind". Without one, it is shown the truth.
    """

    name: str
    step_hours: float
    load_kw: np.ndarray | Scaled
    pv_kw: np.ndarray | Scaled | float = 0.0
    battery: Battery = NO_BATTERY
    tariff: Tariff = field(default_factory=Tariff)
    controller: Controller = field(default_factory=QPController)
    on_shortfall: Literal["exceed", "shed"] = "exceed"
    wind_kw: np.ndarray | Scaled | float = 0.0
    vehicles: tuple[Vehicle, ...] = ()
    generator: Generator = NO_GENERATOR
    converter: Converter = field(default_factory=Converter)
    islanded: np.ndarray | bool = False
    forecasts: Mapping[str, Forecast] = field(default_factory=dict)
