"""A site: its series, its assets and its controller."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Literal

import numpy as np

from microgrids.assets.battery import NO_BATTERY, Battery
from microgrids.assets.converter import Converter
from microgrids.assets.generator import NO_GENERATOR, Generator
from microgrids.assets.tariff import Tariff
from microgrids.assets.vehicle import Vehicle
from microgrids.controllers.control import Controller, QPController, Traits
from microgrids.forecasts import Forecast
from microgrids.series import Scaled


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

    @cached_property
    def _traits(self) -> Traits:
        return Traits.of(self.controller)
