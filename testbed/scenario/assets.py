"""The tables of a microgrid's equipment and tariff."""

from __future__ import annotations

from datetime import datetime, time
from itertools import pairwise
from typing import Annotated, Any, Self

from pydantic import BeforeValidator, Field, model_validator

from testbed.fields import Amount, Efficiency, FileTable, Fraction, Heading, Number, Positive, Series, Table, Weekdays


def in_order(table: Table, *keys: str) -> None:
    given = [(key, getattr(table, key)) for key in keys if getattr(table, key) is not None]
    for (low, low_value), (high, high_value) in pairwise(given):
        if low_value > high_value:
            raise ValueError(f"{low} ({low_value}) must not be above {high} ({high_value})")


class BatteryTable(Table):
    energy_kwh: Amount
    power_kw: Amount
    charge_power_kw: Amount | None = None
    soc_min: Fraction = 0.0
    soc_max: Fraction = 1.0
    soc_initial: Fraction = 0.5
    soc_final: Fraction | None = None
    charge_efficiency: Efficiency = 1.0
    discharge_efficiency: Efficiency = 1.0
    wear_per_kwh: Amount = 0.0
    quadratic_per_kw2h: Amount = 0.0
    fixed_per_h: Amount = 0.0
    power_min_kw: Amount = 0.0
    ramp_kw_per_h: Positive | None = None
    loss_per_kw: Amount = 0.0

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        in_order(self, "soc_min", "soc_final", "soc_max")
        in_order(self, "power_min_kw", "power_kw")
        if 4 * self.loss_per_kw * self.power_kw > 1:
            raise ValueError("with this loss_per_kw the cells cannot deliver power_kw; lower one of them")
        return self


class GeneratorTable(Table):
    power_kw: Amount
    cost_per_kwh: Number
    quadratic_per_kw2h: Amount = 0.0
    power_min_kw: Amount = 0.0

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        in_order(self, "power_min_kw", "power_kw")
        return self


class ConverterTable(Table):
    linear: Annotated[Amount, Field(lt=1)] = 0.0
    quadratic_per_kw: Amount = 0.0
    standby_kw: Amount = 0.0


def _moment(value: Any) -> Any:
    if isinstance(value, datetime | time):
        return value
    try:
        return time.fromisoformat(value) if value[2:3] == ":" else datetime.fromisoformat(value)
    except (TypeError, ValueError):
        raise ValueError(f"should be a time of day such as 07:30:00, or a date and time, not {value!r}") from None


class VehicleTable(Table):
    name: str = ""
    energy_kwh: Positive
    power_kw: Positive
    arrival: Annotated[datetime | time, BeforeValidator(_moment)]
    departure: Annotated[datetime | time, BeforeValidator(_moment)]
    weekdays: Weekdays | None = None
    soc_arrival: Fraction
    soc_departure: Fraction = 1.0
    taper_soc: Fraction = 1.0
    priority: Number = 1.0
    v2g_kw: Amount = 0.0
    soc_min: Fraction = 0.2
    efficiency: Efficiency = 1.0
    tracking_weight: Amount = 0.0

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        arrival, departure = self.arrival, self.departure
        if type(arrival) is not type(departure) or (arrival.tzinfo is None) != (departure.tzinfo is None):
            raise ValueError("write arrival and departure alike: both as times of day, or both with a date")
        if isinstance(arrival, datetime) and isinstance(departure, datetime) and departure <= arrival:
            raise ValueError("departure must be after arrival")
        return self


class SessionsTable(FileTable):
    """A log of charging sessions. With `charger_column`, a site takes only the sessions of its `charger`."""

    power_kw: Positive
    charger_column: Heading | None = None
    charger: Heading | None = None
    tracking_weight: Amount = 0.0

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.charger is not None and self.charger_column is None:
            raise ValueError("charger needs charger_column, the column that names it; add that")
        if idle := [key for key in ("duplicates", "running_total", "stamps", "step_minutes") if getattr(self, key)]:
            raise ValueError(f"{idle[0]} is for a meter's intervals, and not for sessions; remove it")
        if self.fill not in (None, "zero"):
            raise ValueError('fill can only be "zero" here: no sessions where the log has none')
        return self


class TariffTable(Table):
    buy_per_kwh: Series = 0.0
    sell_per_kwh: Series | None = None
    quadratic_per_kw2h: Series = 0.0
    fixed_per_h: Series = 0.0
    demand_per_kw_month: Amount = 0.0
