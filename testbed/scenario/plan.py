"""The `[plan]` table: how the years differ, and what works cost."""

from __future__ import annotations

from itertools import pairwise
from typing import Annotated, Any, Literal, Self

from pydantic import Field, field_validator, model_validator

from testbed.fields import Amount, File, Number, Table, Whole, plain_value

Strategy = Literal["reinforce", "flexible", "battery"]


class PlanTable(Table):
    years: Annotated[Whole, Field(ge=1, le=50)] = 10
    discount_rate: Amount = 0.0
    load_growth: Number = 0.0
    uptake: dict[str, Any] = {}
    strategies: Annotated[list[Strategy], Field(min_length=1)] | None = None
    conductors: File | None = None
    transformers: File | None = None
    setting_cost: Amount | None = None
    source_voltage_cost: Amount | None = None
    regulator_cost: Amount | None = None
    battery_cost_per_kwh: Amount | None = None
    battery_cost_per_kw: Amount | None = None
    curtailment_per_kwh: Amount | None = None

    @field_validator("discount_rate", "load_growth")
    @classmethod
    def _a_share_a_year(cls, value: float) -> float:
        if abs(value) >= 1:
            raise ValueError(f"should be a share a year, such as 0.02 for 2%, not {value:g}")
        return value

    @field_validator("uptake")
    @classmethod
    def _shares(cls, uptake: dict[str, Any]) -> dict[str, Any]:
        uptake = {name: plain_value(given) for name, given in uptake.items()}
        for name, given in uptake.items():
            shares = given if isinstance(given, list) else [given]
            if not all(type(share) in (int, float) and 0 <= share <= 1 for share in shares):
                raise ValueError(f"{name} should be a share from 0 to 1, or a list of them, not {given!r}")
            if any(later < earlier for earlier, later in pairwise(shares)):
                raise ValueError(
                    f"{name} falls, but a customer once equipped stays so; make each share at least the last"
                )
        return uptake

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        for name, shares in self.uptake.items():
            if isinstance(shares, list) and len(shares) != self.years:
                raise ValueError(f"uptake.{name} has {len(shares)} shares; give one for each of the {self.years} years")
        if "battery" in (self.strategies or ()) and not self.prices_a_battery:
            raise ValueError('the strategy "battery" needs a price; add battery_cost_per_kwh and battery_cost_per_kw')
        return self

    @property
    def prices_a_battery(self) -> bool:
        return self.battery_cost_per_kwh is not None or self.battery_cost_per_kw is not None

    def battery_cost(self, energy_kwh: float, power_kw: float) -> float:
        return energy_kwh * (self.battery_cost_per_kwh or 0.0) + power_kw * (self.battery_cost_per_kw or 0.0)
