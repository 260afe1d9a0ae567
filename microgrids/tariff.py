"""What a site pays for its exchange."""

from __future__ import annotations

from dataclasses import dataclass, fields

import numpy as np
from numpy.typing import ArrayLike


@dataclass(frozen=True)
class Tariff:
    """A step costs ``hours (buy × import - sell × export + quadratic × grid_kw² + fixed)``.

    Each term is a number or has one value a step. `sell_per_kwh` defaults to `buy_per_kwh`.
    """

    buy_per_kwh: ArrayLike = 0.0
    sell_per_kwh: ArrayLike | None = None
    quadratic_per_kw2h: ArrayLike = 0.0
    fixed_per_h: ArrayLike = 0.0

    def terms(self, steps: int) -> np.ndarray:
        """The four terms, in the order above, at each step: (4, steps)."""
        terms = np.empty((4, steps))
        for row, field in zip(terms, fields(self), strict=True):
            value = getattr(self, field.name)
            row[:] = self.buy_per_kwh if value is None else value
        return terms

    def cost(self, grid_kw: np.ndarray, hours: float) -> np.ndarray:
        """The cost of each step."""
        buy, sell, quadratic, fixed = self.terms(len(grid_kw))
        return hours * (np.where(grid_kw > 0, buy, sell) * grid_kw + quadratic * grid_kw**2 + fixed)
