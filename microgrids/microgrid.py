"""A site: its series, its assets and its controller."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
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

# For each of some steps, the parts of it that something covers: each one's begin and end, from 0 to 1, in order.
PartsOfSteps = Mapping[int, Sequence[tuple[float, float]]]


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
    islanded_parts
        For steps with no connection for only part of the time, each such part: ``{3: [(0.5, 1.0)]}``.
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
    islanded_parts: PartsOfSteps = field(default_factory=dict)

    @cached_property
    def connected_share(self) -> np.ndarray:
        """The share of each step for which the site has a connection."""
        if self.islanded is False and not self.islanded_parts:
            return np.broadcast_to(1.0, len(self.load_kw))
        share = 1.0 - np.broadcast_to(self.islanded, len(self.load_kw))
        for step, parts in self.islanded_parts.items():
            share[step] *= 1 - sum(end - begin for begin, end in parts)
        return share

    @cached_property
    def _traits(self) -> Traits:
        return Traits.of(self.controller)
