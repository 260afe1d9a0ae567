"""The `control` table of a microgrid: one class for each `kind`."""

from __future__ import annotations

from typing import Annotated, Any, Literal

from pydantic import AfterValidator, Field

from testbed.fields import Amount, Flag, Fraction, Positive, Series, Table, Whole
from testbed.scenario.kinds import one_of
from testbed.scenario.rules import AnyRule
from testbed.scenario.user_code import class_path


class OptimisingControl(Table):
    """The keys of every kind that solves the dispatch problem."""

    horizon: Literal["receding", "fixed"] = "receding"
    horizon_hours: Positive = 24.0
    solver: Literal["auto", "piqp", "quadprog", "evolution"] = "auto"
    form: Literal["full", "reduced"] | None = None
    seed: Annotated[Whole, Field(ge=0)] = 0
    peak_kw: Amount | None = None
    rules: list[AnyRule] = []
    flatten: Flag = False
    error_band: Fraction = 0.0
    error_budget: Amount | None = None


class QPControl(OptimisingControl):
    kind: Literal["qp"] = "qp"


class MilpControl(OptimisingControl):
    """The same problem, planned a day at a time as Jung and Yoon do."""

    kind: Literal["milp"]
    horizon: Literal["receding", "fixed"] = "fixed"


class SocTrackingControl(OptimisingControl):
    kind: Literal["soc_tracking"]
    soc_reference: Series
    soc_weight: Amount = 1 / 2000


class TerminalSocControl(OptimisingControl):
    kind: Literal["terminal_soc"]
    soc_midnight: Fraction | None = None
    soc_weight: Amount = 1 / 2000


class ShadowPriceControl(Table):
    kind: Literal["shadow_price"]
    means: Literal["remaining", "day"] = "remaining"


class LagrangeControl(Table):
    kind: Literal["lagrange"]


class DynamicProgrammingControl(Table):
    kind: Literal["dynamic_programming"]
    levels: Annotated[Whole, Field(ge=2, le=20_000)] = 1000


class BaselineControl(Table):
    kind: Literal["idle", "self_consumption"]


class PythonControl(Table):
    kind: Literal["python"]
    class_: Annotated[str, AfterValidator(class_path)] = Field(alias="class")
    options: dict[str, Any] = {}


CONTROLS: dict[str, type[Table]] = {
    "qp": QPControl,
    "milp": MilpControl,
    "soc_tracking": SocTrackingControl,
    "terminal_soc": TerminalSocControl,
    "shadow_price": ShadowPriceControl,
    "lagrange": LagrangeControl,
    "dynamic_programming": DynamicProgrammingControl,
    "idle": BaselineControl,
    "self_consumption": BaselineControl,
    "python": PythonControl,
}

Control: Any = one_of(CONTROLS, default="qp", objects_with="plan")
