"""The `[feeder]` table, with its changes to the network."""

from __future__ import annotations

from contextlib import suppress
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import (
    AfterValidator,
    BeforeValidator,
    Field,
    PlainSerializer,
    TypeAdapter,
    ValidationError,
    ValidationInfo,
    field_validator,
    model_validator,
)

from testbed.errors import nearest
from testbed.fields import (
    Amount,
    File,
    Flag,
    MetersTable,
    Number,
    Positive,
    Series,
    Table,
    Whole,
    existing_file,
    plain_value,
)
from testbed.scenario.kinds import describe

BUILT_IN_BUSES = {"ieee33": 33, "dc21": 21}  # known here so that a wrong bus is reported without loading pandapower
_LIBRARIES = ("pandapower:", "simbench:")

_one_or_more = BeforeValidator(lambda value: value if isinstance(value, list | tuple) else [value])
Indices = Annotated[list[Whole], _one_or_more]
Names = Annotated[list[str], _one_or_more]
Buses = Annotated[list[Whole | str], _one_or_more]
Points = Annotated[list[Annotated[list[Number], Field(min_length=2, max_length=2)]], Field(min_length=2)]
ThreeSeries = Annotated[list[Series], Field(min_length=3, max_length=3)]
PerUnit = Annotated[Number, Field(gt=0.5, lt=1.5)]
CURVES = ("ieee1547-a", "ieee1547-b", "australia-a", "australia-b", "australia-c", "vde4105")


def names_no_file(source: str) -> bool:
    """Whether a source is a built-in feeder, or one of a library."""
    return source in BUILT_IN_BUSES or source.startswith(_LIBRARIES)


def _existing_folder(name: str | Path, info: ValidationInfo) -> str:
    with suppress(ValueError):
        if Path(path := existing_file(name, info)).is_dir():
            return path
    raise ValueError(f'there is no folder "{name}"; paths start at the scenario\'s folder')


class InverterTable(Table):
    kva: Positive | None = None
    mode: Literal["unity", "power_factor", "volt_var"] | None = None
    power_factor: Annotated[Number, Field(ge=-1, le=1)] | None = None
    curve: Any = None
    volt_watt: Any = False

    @field_validator("curve", "volt_watt")
    @classmethod
    def _a_curve(cls, value: Any, info: ValidationInfo) -> Any:
        named = info.field_name == "curve"
        if value is None or (value in CURVES if named else isinstance(value, bool)):
            return value
        if named and isinstance(value, str):
            raise ValueError(f'"{value}" is not a known curve; {nearest(value, CURVES)}')
        try:
            points = TypeAdapter(Points).validate_python(plain_value(value))
        except ValidationError:
            points = [[0.0, 0.0]]
        least_share = -1 if named else 0  # reactive power has either sign
        if not all(0.5 <= v_pu <= 2 and least_share <= share <= 1 for v_pu, share in points):
            example = "[[0.95, 0.44], [1.05, -0.44]]" if named else "[[1.06, 1], [1.10, 0.2]]"
            words = "a standard's name" if named else "true, false"
            raise ValueError(f"should be {words}, or points of [voltage in pu, share of kva] such as {example}")
        return points

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.power_factor is not None and self.reactive_mode != "power_factor":
            raise ValueError('power_factor goes only with mode = "power_factor"; remove one of them')
        if self.reactive_mode == "power_factor" and abs(self.power_factor or 0.0) < 0.1:
            raise ValueError('mode = "power_factor" needs a power_factor such as 0.95, which absorbs; -0.95 injects')
        if self.volt_watt is True and self.curve == "vde4105":
            raise ValueError("vde4105 has no volt-watt curve; give volt_watt its points, or leave it out")
        return self

    @property
    def reactive_mode(self) -> str:
        """`mode`, or the one that the other keys imply."""
        if self.mode:
            return self.mode
        if self.power_factor is not None:
            return "power_factor"
        return "volt_var" if self.curve else "unity"


class BandTable(Table):
    bus: Buses | None = None
    name: Names | None = None
    vn_kv: Positive | None = None
    v_min_pu: Annotated[Positive, Field(lt=2)] | None = None
    v_max_pu: Annotated[Positive, Field(le=2)] | None = None

    @model_validator(mode="after")
    def _a_bound(self) -> Self:
        if self.v_min_pu is None and self.v_max_pu is None:
            raise ValueError("give v_min_pu, v_max_pu or both")
        return self


class RegulateTable(Table):
    v_pu: PerUnit
    band_pu: Annotated[Positive, Field(lt=0.5)] = 0.02


class Selection(Table):
    """Elements that meet every condition given; with none, all of them."""

    index: Indices | None = None
    name: Names | None = None


class ElementProfile(Selection):
    element: Literal["load", "sgen", "gen", "storage", "asymmetric_load", "asymmetric_sgen"] = "load"
    bus: Buses | None = None
    type: Names | None = None
    scale: Series | None = None
    p_kw: Series | None = None
    q_kvar: Series | None = None
    inverter: InverterTable | None = None

    @model_validator(mode="after")
    def _one_form(self) -> Self:
        if self.inverter and self.element != "sgen":
            raise ValueError('only a static generator takes an inverter; set element = "sgen"')
        powers = self.p_kw is not None or self.q_kvar is not None
        has_scale = self.scale is not None
        if (has_scale and powers) or not (has_scale or powers or self.inverter):
            raise ValueError("give either scale, or p_kw and/or q_kvar")
        if self.element == "gen" and self.q_kvar is not None:
            raise ValueError("a gen sets its own reactive power; remove q_kvar")
        return self


class BranchChange(Selection):
    buses: Annotated[list[Whole | str], Field(min_length=2, max_length=2)] | None = None
    in_service: Flag | None = None
    rating_kva: Positive | None = None


class LineChange(BranchChange):
    rating_a: Positive | None = None
    std_type: str | None = None
    r_ohm_per_km: Amount | None = None
    x_ohm_per_km: Amount | None = None
    parallel: Annotated[Whole, Field(ge=1, le=1000)] | None = None
    catalogue: File | None = None
    regulator: RegulateTable | None = None

    @model_validator(mode="after")
    def _one_rating(self) -> Self:
        if self.rating_a and self.rating_kva:
            raise ValueError("give rating_a or rating_kva, not both")
        if self.catalogue and not self.std_type:
            raise ValueError("catalogue needs std_type, the name of one of its rows; add that")
        if self.regulator and not (self.index or self.name or self.buses):
            raise ValueError("regulator would go on every line; pick one by name, index or buses")
        return self


class TrafoChange(BranchChange):
    tap_pos: Annotated[Whole, Field(ge=-1000, le=1000)] | None = None
    sn_kva: Positive | None = None
    regulate: RegulateTable | None = None
    set_point_pu: PerUnit | None = None

    @model_validator(mode="after")
    def _one_set_point(self) -> Self:
        if self.regulate and self.set_point_pu:
            raise ValueError("give regulate for a new control, or set_point_pu for the one that it has; not both")
        return self


class CapacitorChange(Selection):
    in_service: Flag | None = None
    on_pu: PerUnit | None = None
    off_pu: PerUnit | None = None

    @model_validator(mode="after")
    def _a_band(self) -> Self:
        if (self.on_pu or self.off_pu) and not (self.on_pu and self.off_pu and self.on_pu < self.off_pu):
            raise ValueError("give both on_pu and off_pu, with on_pu the lower")
        return self


class CustomerChange(Selection):
    element: Literal["load", "sgen", "storage", "asymmetric_load", "asymmetric_sgen"] | None = None
    bus: Buses | None = None
    phases: Indices


class SwitchChange(Selection):
    closed: Flag


class HeadTable(Table):
    """What was measured at the source, losses included: in all, or on each of its phases."""

    p_kw: Series | None = None
    q_kvar: Series | None = None
    phase_kw: ThreeSeries | None = None
    phase_kvar: ThreeSeries | None = None

    @model_validator(mode="after")
    def _one_form(self) -> Self:
        if (self.p_kw is None) == (self.phase_kw is None):
            raise ValueError("give either p_kw, or phase_kw with a series for each of three phases")
        if self.q_kvar is not None and self.phase_kvar is not None:
            raise ValueError("give q_kvar or phase_kvar, not both")
        return self


class FeederTable(Table):
    source: Annotated[Any, PlainSerializer(describe)]
    v_min_pu: Annotated[Positive, Field(lt=2)] = 0.95
    v_max_pu: Annotated[Positive, Field(le=2)] = 1.05
    load_scale: Series = 1.0
    growth_factor: Positive = 1.0
    engine: Literal["fast", "pandapower"] = "fast"
    model: Literal["balanced", "unbalanced"] | None = None
    voltage_bases_kv: Annotated[list[Positive], _one_or_more, Field(min_length=1)] | None = None
    data_folders: Annotated[list[Annotated[str | Path, AfterValidator(_existing_folder)]], _one_or_more] = []
    shapes: Literal["none", "daily", "yearly"] = "none"
    controls: Literal["act", "frozen"] = "act"
    source_pu: Series | None = None
    limits: Literal["scenario", "file"] = "scenario"
    band: list[BandTable] = []
    loss_price_per_kwh: Series | None = None
    cost_per_year: Amount | None = None
    meters: MetersTable | None = None
    head: HeadTable | None = None
    profile: list[ElementProfile] = []
    line: list[LineChange] = []
    trafo: list[TrafoChange] = []
    impedance: list[BranchChange] = []
    switch: list[SwitchChange] = []
    capacitor: list[CapacitorChange] = []
    customer: list[CustomerChange] = []

    @field_validator("source")
    @classmethod
    def _a_network(cls, value: Any, info: ValidationInfo) -> Any:
        if type(value).__name__ == "pandapowerNet":
            return value
        if not isinstance(value, str | Path):
            raise ValueError(f"should be {', '.join(BUILT_IN_BUSES)}, a file, or a pandapower network")
        if isinstance(value, str) and names_no_file(value):
            return value
        try:
            return existing_file(value, info)
        except ValueError:
            if Path(value).suffix:
                raise
        forms = [*BUILT_IN_BUSES, *(f"{library}NAME" for library in _LIBRARIES)]
        raise ValueError(f'"{value}" is neither a built-in feeder nor a folder; {nearest(str(value), forms)}')

    @model_validator(mode="after")
    def _a_band(self) -> Self:
        if self.v_min_pu >= self.v_max_pu:
            raise ValueError(f"v_min_pu ({self.v_min_pu}) must be below v_max_pu ({self.v_max_pu})")
        return self
