"""Aims that a controller can add to the cost. Arrays have one value for each step of the study."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from microgrids.planning.formulation import Formulation
from microgrids.planning.horizon import BUY, P_MAX, P_MIN, SELL, Horizon, Plan
from microgrids.planning.program import negated

_MISSED_SOC = 1e-5


@dataclass(frozen=True, eq=False)
class SocTracking:
    """Yoon et al., eq. 16: each step costs ``weight (SoC* - SoC)²``, with both in percent."""

    reference: np.ndarray | float
    weight: float

    def add_to(self, formulation: Formulation) -> None:
        horizon = formulation.horizon
        reference = self.reference[horizon.step :][: len(horizon)] if np.ndim(self.reference) else self.reference  # type: ignore[index]
        per_kwh2 = _per_kwh2(self.weight, horizon)
        away_kwh = horizon.stored_kwh - reference * horizon.battery.energy_kwh
        formulation.program.cost(formulation.gained, 2 * per_kwh2 * away_kwh, per_kwh2)


@dataclass(frozen=True, eq=False)
class TerminalSoc:
    """Yoon et al., eqs. 14-15: each step costs ``weight ΔSoC²`` in percent, and the `marked` steps must end at `soc`.

    Where they cannot, within the limits and rules, the plan comes as near as it can and counts as failed.
    """

    marked: np.ndarray
    soc: float
    weight: float

    def add_to(self, formulation: Formulation) -> None:
        horizon, store, hours = formulation.horizon, formulation.store, formulation.hours
        per_kwh2 = _per_kwh2(self.weight, horizon)
        formulation.program.cost(formulation.charge, 0.0, per_kwh2 * (hours * store.charge_efficiency) ** 2)
        formulation.program.cost(formulation.discharge, 0.0, per_kwh2 * (hours / store.discharge_efficiency) ** 2)
        wanted_kwh = self.soc * horizon.battery.energy_kwh
        formulation.pull_energy(self._steps(horizon), wanted_kwh, wanted_kwh, 0.5 * formulation.rule_per_kwh)

    def review(self, horizon: Horizon, plan: Plan) -> Plan:
        battery, battery_kw = horizon.battery, np.asarray(plan.battery_kw)
        efficiency = np.where(battery_kw > 0, battery.charge_efficiency, 1 / battery.discharge_efficiency)
        stored_kwh = horizon.stored_kwh + horizon.step_hours * np.cumsum(battery_kw * efficiency)
        missed_kwh = np.abs(stored_kwh[self._steps(horizon)] - self.soc * battery.energy_kwh)
        if (missed_kwh <= _MISSED_SOC * battery.energy_kwh).all():
            return plan
        return replace(
            plan, failed=True, note="the terminal state of charge could not be met, so it came as near as it could"
        )

    def _steps(self, horizon: Horizon) -> np.ndarray:
        return np.flatnonzero(self.marked[horizon.step :][: len(horizon)])


@dataclass(frozen=True)
class Flattening:
    """Jung and Yoon, eqs. 19-20: the least spread of the exchange over its error band, whatever it costs."""

    error: float = 0.0

    def add_to(self, formulation: Formulation) -> None:
        band_kw = self.error * np.abs(formulation.horizon.net_kw)
        weight = formulation.rule_per_kwh * formulation.hours / 4
        for sign in (1, -1):
            formulation.program.ceiling([(sign, formulation.grid)], band_kw, weight)


@dataclass(frozen=True)
class ErrorBand:
    """Jung and Yoon's robust schedule: net demand may be wrong by the share `error` at any step.

    The limits must hold over the whole band. The cost is the worst case with at most `budget` (Γ)
    steps wrong, in the dual form of Bertsimas and Sim; None means all of them.
    """

    error: float
    budget: float | None = None

    def add_to(self, formulation: Formulation) -> None:
        program, table, grid, hours = formulation.program, formulation.table, formulation.grid, formulation.hours
        band_kw = self.error * np.abs(formulation.horizon.net_kw)
        for sign, limit_kw in ((1, table[:, P_MAX]), (-1, -table[:, P_MIN])):
            some = np.isfinite(limit_kw)
            program.overshoot(
                [(sign, grid[some])], np.maximum(limit_kw - band_kw, 0)[some], hours * formulation.rule_per_kwh
            )

        # Variables are in kW, so what a wrong step costs is counted in kW at the horizon's dearest price.
        price = formulation.rank.price_per_kwh
        threshold = program.variable(1, 0.0, band_kw.max())
        program.cost(threshold, hours * price * min(len(table), np.inf if self.budget is None else self.budget))
        extra = program.variable(len(table), 0.0, np.inf)
        program.cost(extra, hours * price)
        covered = [(-price, extra), (-price, threshold.repeat(len(table)))]
        for rate in (table[:, BUY], np.minimum(table[:, SELL], table[:, BUY])):
            program.between(-np.inf, [(rate, grid), *negated(formulation.paid), *covered], -np.abs(rate) * band_kw)

    def review(self, horizon: Horizon, plan: Plan) -> Plan:
        grid_kw, band_kw = horizon.grid_kw(plan), self.error * np.abs(horizon.net_kw)
        band = {"grid_min_kw": grid_kw - band_kw, "grid_normal_kw": grid_kw, "grid_max_kw": grid_kw + band_kw}
        return replace(plan, columns={**plan.columns, **band})


def _per_kwh2(weight: float, horizon: Horizon) -> float:
    return weight * (100 / horizon.battery.energy_kwh) ** 2 if horizon.battery.energy_kwh else 0.0
