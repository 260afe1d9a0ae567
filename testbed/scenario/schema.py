"""The tables of a scenario. docs/scenario.md explains each key."""

from __future__ import annotations

from collections import Counter
from datetime import date, datetime, time
from typing import Annotated, Any, Literal, Self

from pydantic import Field, PlainSerializer, PrivateAttr, ValidationInfo, field_validator, model_validator

from testbed.errors import nearest
from testbed.scenario.controls import Control, QPControl, class_path, describe
from testbed.scenario.feeder_table import BUILT_IN_BUSES, FeederTable
from testbed.scenario.fields import (
    Amount,
    Efficiency,
    Flag,
    Fraction,
    Positive,
    Series,
    Table,
    Whole,
    Zone,
)

MOST_SITES = 20_000
POLICIES = ("joint", "independent", "none")


class TimeTable(Table):
    start: datetime
    days: Positive | None = None
    steps: Annotated[Whole, Field(gt=0)] | None = None
    step_minutes: Positive
    timezone: Zone | None = None
    lookahead_hours: Amount = 0.0

    @field_validator("start", mode="before")
    @classmethod
    def _a_date(cls, value: Any) -> Any:
        if isinstance(value, date) and not isinstance(value, datetime):
            return datetime.combine(value, time())
        if isinstance(value, str | datetime):
            try:
                return datetime.fromisoformat(str(value))
            except ValueError:
                pass
        raise ValueError(f"should be a date and time such as 2016-06-06T00:00:00, not {value!r}")

    @model_validator(mode="after")
    def _one_length(self) -> Self:
        if (self.days is None) == (self.steps is None):
            raise ValueError("give either days or steps")
        return self


class DmsTable(Table):
    policy: Annotated[Any, PlainSerializer(describe)] = "joint"
    share: Literal["equal", "proportional", "max_total"] = "equal"
    buses: Literal["all", "weak_strong"] = "all"
    update_minutes: Positive | None = None
    options: dict[str, Any] = {}

    @field_validator("policy")
    @classmethod
    def _a_policy(cls, value: Any, info: ValidationInfo) -> Any:
        if isinstance(value, str) and ":" in value:
            return class_path(value, info)
        if hasattr(value, "limits") or value in POLICIES:
            return value
        raise ValueError(f'"{value}" is not a policy; {nearest(str(value), POLICIES)}')


class BatteryTable(Table):
    energy_kwh: Amount
    power_kw: Amount
    soc_min: Fraction = 0.0
    soc_max: Fraction = 1.0
    soc_initial: Fraction = 0.5
    soc_final: Fraction | None = None
    charge_efficiency: Efficiency = 1.0
    discharge_efficiency: Efficiency = 1.0
    wear_per_kwh: Amount = 0.0
    quadratic_per_kw2h: Amount = 0.0
    fixed_per_h: Amount = 0.0

    @model_validator(mode="after")
    def _ordered(self) -> Self:
        if self.soc_min > self.soc_max:
            raise ValueError(f"soc_min ({self.soc_min}) must not be above soc_max ({self.soc_max})")
        if self.soc_final is not None and not self.soc_min <= self.soc_final <= self.soc_max:
            raise ValueError(f"soc_final ({self.soc_final}) must lie between soc_min and soc_max")
        return self


class TariffTable(Table):
    buy_per_kwh: Series = 0.0
    sell_per_kwh: Series | None = None
    quadratic_per_kw2h: Series = 0.0
    fixed_per_h: Series = 0.0


class MicrogridTable(Table):
    name: Annotated[str, Field(min_length=1, max_length=200, pattern=r"^[^\x00-\x1f]*$")]
    bus: Any
    load_kw: Series = 0.0
    load_kvar: Series = 0.0
    replaces_load: Flag = False
    pv_kw: Series = 0.0
    import_max_kw: Amount | None = None
    export_max_kw: Amount | None = None
    on_shortfall: Literal["exceed", "shed"] = "exceed"
    battery: BatteryTable | None = None
    tariff: TariffTable = TariffTable.model_construct()
    control: Control = QPControl.model_construct()

    @field_validator("bus")
    @classmethod
    def _a_bus(cls, value: Any, info: ValidationInfo) -> Any:
        if isinstance(value, str):
            return value
        if isinstance(value, bool) or not hasattr(value, "__index__"):
            raise ValueError(f"should be a whole number, or a name in quotes, not {value!r}")
        feeder = (info.context or {}).get("feeder")
        if feeder in BUILT_IN_BUSES and not 1 <= value <= BUILT_IN_BUSES[feeder]:
            raise ValueError(f"bus {value} is not in {feeder} (1-{BUILT_IN_BUSES[feeder]})")
        return int(value)


class Scenario(Table):
    """A study's inputs, with the same keys as the scenario file. Tables may be given as dicts.

    `feeder.source` may also be a pandapower network, `dms.policy` a `dms.Policy`, a microgrid's
    `control` a `microgrids.Controller`, and a series an array.
    """

    format_version: Literal[1] = 1
    name: str = "A study"
    time: TimeTable
    feeder: FeederTable
    dms: DmsTable = DmsTable.model_construct()
    microgrid: Annotated[list[MicrogridTable], Field(max_length=MOST_SITES)] = []
    _source: str = PrivateAttr("the scenario")

    @property
    def source(self) -> str:
        """The file that the scenario came from, for messages."""
        return self._source

    @field_validator("microgrid")
    @classmethod
    def _distinct_names(cls, sites: list[MicrogridTable]) -> list[MicrogridTable]:
        repeated = [f'"{name}"' for name, count in Counter(site.name for site in sites).items() if count > 1]
        if repeated:
            raise ValueError(f"more than one is named {', '.join(repeated)}; give each its own name")
        return sites
