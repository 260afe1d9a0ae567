"""What a site pays for its exchange."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike


@dataclass(frozen=True)
class Tariff:
    """A step costs ``hours (buy × import - sell × export + quadratic × grid_kw² + fixed)``.

    Each of these terms is a number or has one value a step. `sell_per_kwh` defaults to `buy_per_kwh`.

    Attributes
    ----------
    demand_per_kw
        Charged on the highest import of each billing period, at the steps that raise it.
    period
        Each step's billing period, as rising whole numbers.
    peak_so_far_kw
        The highest import of the first period, before the first step.
    """

    buy_per_kwh: ArrayLike = 0.0
    sell_per_kwh: ArrayLike | None = None
    quadratic_per_kw2h: ArrayLike = 0.0
    fixed_per_h: ArrayLike = 0.0
    demand_per_kw: float = 0.0
    period: ArrayLike = 0
    peak_so_far_kw: float = 0.0

    def terms(self, steps: int) -> np.ndarray:
        """Buy, sell, quadratic and fixed at each step: (4, steps)."""
        terms = np.empty((4, steps))
        terms[0], terms[1] = self.buy_per_kwh, self.buy_per_kwh if self.sell_per_kwh is None else self.sell_per_kwh
        terms[2], terms[3] = self.quadratic_per_kw2h, self.fixed_per_h
        return terms

    def periods(self, steps: int) -> list[tuple[np.ndarray, float]]:
        """The steps of each billing period, and its peak before them. Empty if there is no demand charge."""
        if not self.demand_per_kw or not steps:
            return []
        starts = np.flatnonzero(np.diff(np.broadcast_to(self.period, steps))) + 1
        return [(part, 0.0 if part[0] else self.peak_so_far_kw) for part in np.split(np.arange(steps), starts)]

    def cost(self, grid_kw: np.ndarray, hours: float) -> np.ndarray:
        """The cost of each step."""
        buy, sell, quadratic, fixed = self.terms(len(grid_kw))
        energy = hours * (np.where(grid_kw > 0, buy, sell) * grid_kw + quadratic * grid_kw**2 + fixed)
        return energy + self.demand_cost(grid_kw)

    def demand_cost(self, grid_kw: np.ndarray) -> np.ndarray:
        cost = np.zeros(len(grid_kw))
        for steps, before_kw in self.periods(len(grid_kw)):
            cost[steps] = self.demand_per_kw * np.diff(np.maximum.accumulate(np.append(before_kw, grid_kw[steps])))
        return cost
