"""The tables of a scenario. docs/scenario.md explains each key."""

from __future__ import annotations

import re
from collections import Counter
from typing import Annotated, Any, Literal, Self

from pydantic import (
    BeforeValidator,
    Field,
    PlainSerializer,
    PrivateAttr,
    ValidationInfo,
    field_validator,
    model_validator,
)

from testbed.errors import listed, nearest
from testbed.fields import (
    Amount,
    Flag,
    Number,
    Positive,
    Series,
    Table,
    TimeTable,
    Whole,
    Window,
    plain_value,
)
from testbed.scenario.assets import (
    BatteryTable,
    ConverterTable,
    GeneratorTable,
    SessionsTable,
    TariffTable,
    VehicleTable,
    in_order,
)
from testbed.scenario.central import CentralTable
from testbed.scenario.controls import Control, QPControl
from testbed.scenario.feeder_table import BUILT_IN_BUSES, FeederTable, InverterTable
from testbed.scenario.forecasts import ForecastTable, PerfectTable, SiteForecast
from testbed.scenario.kinds import describe
from testbed.scenario.plan import PlanTable
from testbed.scenario.spread import Spread, check_spread
from testbed.scenario.user_code import class_path

MOST_SITES = 20_000
LONGEST_NAME = 200
_METER_ID_BYTES = 32  # what a description holds in IEEE 2030.5
_NOT_FOR_SUPPORT = (
    *("at_load", "load_kw", "pv_kw", "wind_kw", "generator", "converter", "ev", "external", "ignores_limits"),
    *("fallback_import_kw", "fallback_export_kw", "firm_import_kw", "firm_export_kw"),
    *("promised_import_kw", "promised_export_kw"),
)
_NOT_FOR_ITS_BATTERY = ("power_min_kw", "ramp_kw_per_h", "loss_per_kw")
POLICIES = ("joint", "independent", "static", "none", "central", "active", "forecast")
BY_NEED = ("active", "forecast")  # the policies that know something of what the sites will want
_DEFAULTS_BY_NEED = {"share": "impact", "existing_violations": "tolerate"}


class DmsTable(Table):
    policy: Annotated[Any, PlainSerializer(describe)] = "joint"
    share: Literal["equal", "proportional", "impact", "max_total", "requested", "lifo"] = "equal"
    existing_violations: Literal["hold", "exempt", "tolerate"] = "hold"
    tolerance_pu: Annotated[Amount, Field(le=0.1)] = 0.005
    tolerance_pct: Annotated[Amount, Field(le=100)] = 2.0
    margin: Annotated[Amount, Field(le=1)] = 0.2
    site_forecast: SiteForecast = PerfectTable()
    rounds: Annotated[Whole, Field(ge=1, le=20)] = 2
    load_forecast: Series | None = None
    load_error: Annotated[Amount, Field(lt=1)] = 0.0
    load_band: Annotated[Amount, Field(lt=1)] = 0.0
    seed: Annotated[Whole, Field(ge=0)] = 0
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

    @model_validator(mode="after")
    def _defaults_of_the_policy(self) -> Self:
        """They do not count as given, so they follow the policy when that is changed."""
        if self.policy in BY_NEED or hasattr(self.policy, "trimmed") or hasattr(self.policy, "range_kw"):
            vars(self).update({key: own for key, own in _DEFAULTS_BY_NEED.items() if key not in self.model_fields_set})
        return self


class ExternalTable(Table):
    command: Any = None
    port: Annotated[Whole, Field(ge=1024, le=65535)] | None = None
    join_seconds: Positive = 60.0
    reply_seconds: Positive = 30.0

    @field_validator("command")
    @classmethod
    def _a_command(cls, value: Any) -> Any:
        if value in (None, "built-in") or (isinstance(value, list) and {type(word) for word in value} == {str}):
            return value
        raise ValueError('should be "built-in", or a list of words such as ["julia", "site.jl", "{port}"]')

    @model_validator(mode="after")
    def _reachable(self) -> Self:
        if self.command is None and self.port is None:
            raise ValueError("give a command that starts the site, or a port for it to join")
        return self


def _phase_list(value: Any) -> Any:
    return plain_value(value) if isinstance(plain_value(value), list | tuple) else [value]


SiteName = Annotated[str, Field(min_length=1, max_length=LONGEST_NAME, pattern=r"^[^\x00-\x1f]*$")]
Phases = Annotated[list[Annotated[Whole, Field(ge=1)]], BeforeValidator(_phase_list), Field(min_length=1)]


class LocationTable(Table):
    """The keys of a site that say which it is, and where."""

    name: SiteName
    bus: Any = None
    phases: Phases | None = None
    connection: Literal["wye", "delta"] | None = None
    at_load: Whole | str | None = None
    meter_id: str | None = None
    replaces_load: Flag = False

    @model_validator(mode="after")
    def _placed(self) -> Self:
        wiring = [key for key in ("bus", "phases", "connection") if getattr(self, key) is not None]
        if self.at_load is not None and wiring:
            raise ValueError(f"at_load takes the place of {wiring[0]}; remove one of them")
        if self.at_load is None and self.bus is None:
            raise ValueError("bus is missing; add it, or at_load")
        if self.phases and len(set(self.phases)) < len(self.phases):
            raise ValueError(f"phases names one twice: {self.phases}")
        return self

    @field_validator("meter_id")
    @classmethod
    def _a_meter_id(cls, value: str | None) -> str | None:
        if value is None:
            return None
        if re.fullmatch(r"\d[.,]\d+E\+\d+", value, re.IGNORECASE):
            raise ValueError(f'"{value}" is a number that a spreadsheet has rounded; format the column as text')
        if not value or value != value.strip() or not value.isprintable() or len(value.encode()) > _METER_ID_BYTES:
            raise ValueError(f"should be 1 to {_METER_ID_BYTES} characters with no space around them, not {value!r}")
        return value

    @field_validator("bus")
    @classmethod
    def _a_bus(cls, value: Any, info: ValidationInfo) -> Any:
        if isinstance(value, str | None):
            return value
        if isinstance(value, bool) or not hasattr(value, "__index__"):
            raise ValueError(f"should be a whole number, or a name in quotes, not {value!r}")
        feeder = (info.context or {}).get("feeder")
        if feeder in BUILT_IN_BUSES and not 1 <= value <= BUILT_IN_BUSES[feeder]:
            raise ValueError(f"bus {value} is not in {feeder} (1-{BUILT_IN_BUSES[feeder]})")
        return int(value)


class EquipmentTable(Table):
    """The keys of a site that many sites may share."""

    load_kw: Series = 0.0
    load_kvar: Series = 0.0
    pv_kw: Series = 0.0
    wind_kw: Series = 0.0
    import_max_kw: Amount | None = None
    export_max_kw: Amount | None = None
    firm_import_kw: Amount = 0.0
    firm_export_kw: Amount = 0.0
    promised_import_kw: Amount = 0.0
    promised_export_kw: Amount = 0.0
    queue: Whole | None = None
    role: Literal["customer", "support"] = "customer"
    fallback_import_kw: Amount | None = None
    fallback_export_kw: Amount | None = None
    link_lost: list[Window] = []
    external: ExternalTable | None = None
    ignores_limits: Flag = False
    on_shortfall: Literal["exceed", "shed"] = "exceed"
    battery: BatteryTable | None = None
    generator: GeneratorTable | None = None
    converter: ConverterTable | None = None
    inverter: InverterTable | None = None
    ev: list[VehicleTable] = []
    ev_sessions: SessionsTable | None = None
    islanded: list[Window] = []
    forecast: ForecastTable = ForecastTable.model_construct()
    tariff: TariffTable = TariffTable.model_construct()
    control: Control = QPControl.model_construct()

    @model_validator(mode="after")
    def _within_ratings(self) -> Self:
        if self.inverter and self.inverter.kva is None:
            raise ValueError("inverter.kva is missing; add it")
        for promise in ("firm", "promised", "fallback"):
            for way in ("import", "export"):
                in_order(self, f"{promise}_{way}_kw", f"{way}_max_kw")
        return self


class MicrogridTable(EquipmentTable, LocationTable):
    """A `[[microgrid]]`."""

    @model_validator(mode="after")
    def _only_a_battery_supports(self) -> Self:
        if self.role != "support":
            return self
        if not (self.battery and self.battery.energy_kwh):
            raise ValueError('role = "support" needs a battery; add one')
        used = [key for key in _NOT_FOR_SUPPORT if _is_given(getattr(self, key))]
        used += [f"battery.{key}" for key in _NOT_FOR_ITS_BATTERY if getattr(self.battery, key)]
        if used:
            raise ValueError(f'a site with role = "support" cannot have {used[0]}; remove it, or give it another site')
        return self


def _is_given(value: Any) -> bool:
    return hasattr(value, "shape") or bool(value)


class PlaceTable(EquipmentTable):
    """Equipment for a share of the feeder's loads. `name` is the table's own, for `--set`."""

    name: SiteName | None = None
    share: Number
    seed: Annotated[Whole, Field(ge=0)] = 0
    spread: Spread = {}

    @model_validator(mode="after")
    def _a_usable_spread(self) -> Self:
        check_spread(self, self.spread)
        return self

    @field_validator("share")
    @classmethod
    def _a_fraction(cls, value: float) -> float:
        if not 0 <= value <= 1:
            raise ValueError(f"should be from 0 to 1, such as 0.6 for 60% of the customers, not {value:g}")
        return value


class SitesTable(Table):
    """What is left of `[sites]` once it is read: the sites that only the network can place.

    Each key of a `place` is merged with its default already. `defaults` are for the keys that a customer's tables lack.
    """

    place: list[PlaceTable] = []
    defaults: EquipmentTable = EquipmentTable.model_construct()


class Scenario(Table):
    """A study's inputs, with the same keys as the scenario file. Tables may be given as dicts.

    `feeder.source` may also be a pandapower network, `dms.policy` a `dms.Policy`, a microgrid's
    `control` a `microgrids.Controller`, and a series an array.
    """

    format_version: Literal[1] = 1
    name: str = "A study"
    currency: Annotated[str, Field(min_length=1, max_length=12, pattern=r"^[^\x00-\x1f]*$")] | None = None
    time: TimeTable
    feeder: FeederTable
    dms: DmsTable = DmsTable.model_construct()
    central: CentralTable = CentralTable.model_construct()
    microgrid: Annotated[list[MicrogridTable], Field(max_length=MOST_SITES)] = []
    sites: SitesTable | None = None
    plan: PlanTable | None = None
    _source: str = PrivateAttr("the scenario")
    _origin: Any = PrivateAttr(None)  # load_scenario's own record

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

    @field_validator("microgrid")
    @classmethod
    def _distinct_meters(cls, sites: list[MicrogridTable]) -> list[MicrogridTable]:
        counts = Counter(site.meter_id for site in sites if site.meter_id)
        if repeated := [f'"{meter_id}"' for meter_id, count in counts.items() if count > 1]:
            raise ValueError(f"more than one has the meter_id {listed(repeated, 8)}; give each its own")
        return sites
