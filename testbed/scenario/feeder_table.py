"""The `[feeder]` table, with its changes to the network."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, PlainSerializer, ValidationInfo, field_validator, model_validator

from testbed.errors import nearest
from testbed.fields import Amount, Flag, Positive, Series, Table, Whole, existing_file
from testbed.scenario.kinds import describe

BUILT_IN_BUSES = {"ieee33": 33, "dc21": 21}  # known here so that a wrong bus is reported without loading pandapower
_LIBRARIES = ("pandapower:", "simbench:")

_one_or_more = BeforeValidator(lambda value: value if isinstance(value, list | tuple) else [value])
Indices = Annotated[list[Whole], _one_or_more]
Names = Annotated[list[str], _one_or_more]


class Selection(Table):
    """Elements that meet every condition given; with none, all of them."""

    index: Indices | None = None
    name: Names | None = None


class ElementProfile(Selection):
    element: Literal["load", "sgen", "gen", "storage", "asymmetric_load", "asymmetric_sgen"] = "load"
    bus: Indices | None = None
    type: Names | None = None
    scale: Series | None = None
    p_kw: Series | None = None
    q_kvar: Series | None = None

    @model_validator(mode="after")
    def _one_form(self) -> Self:
        if (self.scale is None) == (self.p_kw is None and self.q_kvar is None):
            raise ValueError("give either scale, or p_kw and/or q_kvar")
        if self.element == "gen" and self.q_kvar is not None:
            raise ValueError("a gen sets its own reactive power; remove q_kvar")
        return self


class BranchChange(Selection):
    buses: Annotated[list[Whole], Field(min_length=2, max_length=2)] | None = None
    in_service: Flag | None = None
    rating_kva: Positive | None = None


class LineChange(BranchChange):
    rating_a: Positive | None = None
    std_type: str | None = None
    r_ohm_per_km: Amount | None = None
    x_ohm_per_km: Amount | None = None
    parallel: Annotated[Whole, Field(ge=1, le=1000)] | None = None

    @model_validator(mode="after")
    def _one_rating(self) -> Self:
        if self.rating_a and self.rating_kva:
            raise ValueError("give rating_a or rating_kva, not both")
        return self


class TrafoChange(BranchChange):
    tap_pos: Annotated[Whole, Field(ge=-1000, le=1000)] | None = None
    sn_kva: Positive | None = None


class SwitchChange(Selection):
    closed: Flag


class FeederTable(Table):
    source: Annotated[Any, PlainSerializer(describe)]
    v_min_pu: Annotated[Positive, Field(lt=2)] = 0.95
    v_max_pu: Annotated[Positive, Field(le=2)] = 1.05
    load_scale: Series = 1.0
    engine: Literal["fast", "pandapower"] = "fast"
    loss_price_per_kwh: Series | None = None
    cost_per_year: Amount | None = None
    profile: list[ElementProfile] = []
    line: list[LineChange] = []
    trafo: list[TrafoChange] = []
    impedance: list[BranchChange] = []
    switch: list[SwitchChange] = []

    @field_validator("source")
    @classmethod
    def _a_network(cls, value: Any, info: ValidationInfo) -> Any:
        if type(value).__name__ == "pandapowerNet":
            return value
        if not isinstance(value, str | Path):
            raise ValueError(f"should be {', '.join(BUILT_IN_BUSES)}, a file, or a pandapower network")
        if value in BUILT_IN_BUSES or str(value).startswith(_LIBRARIES):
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
