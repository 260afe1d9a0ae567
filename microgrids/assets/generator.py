"""A dispatchable generator."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np


@dataclass(frozen=True)
class Generator:
    """Off, or between `power_min_kw` and `power_kw`. An hour costs ``cost_per_kwh P + quadratic_per_kw2h P²``."""

    power_kw: float
    cost_per_kwh: float
    quadratic_per_kw2h: float = 0.0
    power_min_kw: float = 0.0

    def __post_init__(self) -> None:
        if not 0 <= self.power_min_kw <= self.power_kw or self.quadratic_per_kw2h < 0:
            raise ValueError("a generator needs 0 <= power_min_kw <= power_kw, and no negative quadratic cost")

    def cost(self, generator_kw: np.ndarray, hours: float) -> np.ndarray:
        return hours * (self.cost_per_kwh + self.quadratic_per_kw2h * generator_kw) * generator_kw

    @cached_property
    def _genset(self) -> Genset:
        return Genset._make(float(getattr(self, field)) for field in Genset._fields)


class Genset(NamedTuple):
    """A generator as the compiled kernels take it."""

    power_kw: float
    cost_per_kwh: float
    quadratic_per_kw2h: float
    power_min_kw: float


NO_GENERATOR = Generator(0.0, 0.0)
