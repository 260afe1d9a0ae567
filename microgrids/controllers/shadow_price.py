"""Real-time control from a shadow price (Nge et al., section 4.2). `loss_per_kw` is the battery's κ."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import ClassVar, Literal

import numpy as np

from microgrids.assets.battery import power_kw, stored_kwh
from microgrids.assets.converter import Converter, dc_kw
from microgrids.planning.daily_cycle import Cycle, DailyController, change_range_kwh, link_floor_kw, step_cost
from microgrids.planning.horizon import BUY, LOAD, PV, SELL, Horizon, Plan


def dispatch_cells_kw(pv_kw: float, ratio: float, converter: Converter, loss_per_kw: float) -> float:
    """The power into the cells when the price is `ratio` times the shadow price: eq. 19."""
    alpha, beta, chi = converter
    return (4 * beta * (pv_kw - chi) + (alpha + 1) ** 2 - ratio**2) / (4 * (loss_per_kw * ratio**2 + beta))


def shadow_price(price: float, pv_kw: float, cells_kw: float, converter: Converter, loss_per_kw: float) -> float:
    """The worth γ of a stored kWh, from the means of price, PV and power into the cells: eq. 20.

    It is zero if the cells cannot give so much, and infinite if the converter cannot supply so much.
    """
    alpha, beta, chi = converter
    supply = (alpha + 1) ** 2 + 4 * beta * (pv_kw - cells_kw - chi)
    return price * math.sqrt(max(4 * loss_per_kw * cells_kw + 1, 0.0) / supply) if supply > 0 else math.inf


def mean_cells_kw(target_kwh: float, held_kwh: float, hours_left: float) -> float:
    """The mean power into the cells that ends the day on target: eq. 21."""
    return (target_kwh - held_kwh) / hours_left


def require_losses(horizon: Horizon) -> None:
    if horizon.battery.loss_per_kw <= 0 or horizon.converter.quadratic_per_kw <= 0:
        raise ValueError("this method needs the battery's loss_per_kw and the converter's quadratic_per_kw above 0")


@dataclass(frozen=True)
class ShadowPrice(DailyController):
    """Sets the battery from what is measured now and from means, never from the forecast's shape.

    With `means` = "day" they are taken once, as the day begins, as in the paper. With "remaining" they are taken
    at each step over what is left of the day, the span that eq. 21 covers.
    """

    means: Literal["remaining", "day"] = "remaining"
    real_time: ClassVar[bool] = True
    _day_means: dict[int, np.ndarray] = field(default_factory=dict, init=False, repr=False, compare=False)

    def __post_init__(self) -> None:
        if self.means not in ("remaining", "day"):
            raise ValueError(f'means {self.means!r} is unknown; use "remaining" or "day"')

    def plan(self, horizon: Horizon) -> Plan:
        require_losses(horizon)
        cycle = self.cycle(horizon)
        table = cycle.table[:, [LOAD, PV, BUY, SELL]]
        means = np.maximum(table, [-np.inf, 0.0, 0.0, 0.0]).mean(axis=0)  # eq. 19 cannot tell a price's sign
        if self.means == "day":
            first = self.day(horizon)[0]
            if horizon.step == first or first not in self._day_means:
                self._day_means[first] = means
            means = self._day_means[first]
        battery_kw, shadow = _react(cycle, *means)
        battery_kw = _within_reach_kw(cycle, min(battery_kw, cycle.table[0, PV] - link_floor_kw(cycle.converter)))
        columns = {"shadow_price_per_kwh": shadow if math.isfinite(shadow) else math.nan}
        return Plan(battery_kw, step_cost(cycle, 0, battery_kw)[1], columns=columns)


def _react(cycle: Cycle, load_kw: float, pv_kw: float, buy: float, sell: float) -> tuple[float, float]:
    """The power at the terminal, and the shadow price, given the means."""
    now, converter, kappa = cycle.table[0], cycle.converter, cycle.store.loss_per_kw
    needed_kw = mean_cells_kw(cycle.target_kwh, cycle.held_kwh, len(cycle.table) * cycle.hours)
    exports = pv_kw - needed_kw > dc_kw(converter, load_kw)
    shadow = shadow_price(sell if exports and sell > 0 else buy, pv_kw, needed_kw, converter, kappa)

    def at(price: float) -> float:
        cells_kw = needed_kw  # with no shadow price to go by, head straight for the target
        if 0 < shadow < math.inf:
            cells_kw = dispatch_cells_kw(now[PV], max(price, 0.0) / shadow, converter, kappa)
        cells_kw = max(cells_kw, -0.5 / kappa)
        return cells_kw + kappa * cells_kw**2

    # Each price holds on its own side of zero exchange; between the two answers the site stays at zero.
    return sorted([at(now[BUY]), at(now[SELL]), now[PV] - dc_kw(converter, now[LOAD])])[1], shadow


def _within_reach_kw(cycle: Cycle, battery_kw: float) -> float:
    """Cut a power so that the later steps can still reach the target, and to what the battery can do."""
    store, held_kwh, later = cycle.store, cycle.held_kwh, len(cycle.table) - 1
    down_kwh, up_kwh = change_range_kwh(cycle)
    change_kwh, wanted_kwh = stored_kwh(store, battery_kw, cycle.hours), cycle.target_kwh - held_kwh
    change_kwh = min(max(change_kwh, wanted_kwh - later * up_kwh), wanted_kwh - later * down_kwh)
    change_kwh = min(change_kwh, up_kwh, max(store.max_kwh - held_kwh, 0.0))
    return power_kw(store, max(change_kwh, down_kwh, min(store.min_kwh - held_kwh, 0.0)), cycle.hours)
