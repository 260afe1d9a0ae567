"""The `control` table of a microgrid: one class for each `kind`."""

from __future__ import annotations

from typing import TYPE_CHECKING, Annotated, Any, Literal

from pydantic import AfterValidator, Field

from testbed.errors import InputError
from testbed.scenario.fields import Amount, Flag, Fraction, Positive, Series, Table, Whole
from testbed.scenario.kinds import one_of
from testbed.scenario.link_controls import DynamicProgrammingControl, LagrangeControl, ShadowPriceControl
from testbed.scenario.rules import AnyRule, PeakRule
from testbed.scenario.user_code import class_path, instantiate

if TYPE_CHECKING:
    from microgrids import Controller
    from microgrids.formulation import Part
    from testbed.site_context import SiteContext


class _Optimising(Table):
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

    def build(self, site: SiteContext) -> Controller:
        from microgrids import QPController
        from microgrids.aims import ErrorBand, Flattening

        rules = [] if self.peak_kw is None else [PeakRule(kind="peak", name="peak_kw", power_kw=self.peak_kw)]
        parts: list[Part] = []
        for number, rule in enumerate([*self.rules, *rules], 1):
            if rule.enabled:
                parts.append(rule.build(rule.name or f"{number} {rule.kind}", site.covered(rule), self.error_band))
        parts += [Flattening(self.error_band)] * self.flatten
        parts += [ErrorBand(self.error_band, self.error_budget)] * (self.error_band > 0)
        parts += self._aims(site)
        return QPController(self.horizon, self.horizon_hours, self.solver, tuple(parts), self.form, self.seed)

    def _aims(self, site: SiteContext) -> list[Part]:
        return []


class QPControl(_Optimising):
    kind: Literal["qp"] = "qp"


class MilpControl(_Optimising):
    """The same problem, planned a day at a time as Jung and Yoon do."""

    kind: Literal["milp"]
    horizon: Literal["receding", "fixed"] = "fixed"


class SocTrackingControl(_Optimising):
    kind: Literal["soc_tracking"]
    soc_reference: Series
    soc_weight: Amount = 1 / 2000

    def _aims(self, site: SiteContext) -> list[Part]:
        from microgrids.aims import SocTracking

        reference = site.read("control.soc_reference", self.soc_reference, signed=False)
        if reference.max() > 1:
            raise InputError(f"soc_reference is a fraction, so it cannot be {reference.max():g}")
        return [SocTracking(reference, self.soc_weight)]


class TerminalSocControl(_Optimising):
    kind: Literal["terminal_soc"]
    soc_midnight: Fraction | None = None
    soc_weight: Amount = 1 / 2000

    def _aims(self, site: SiteContext) -> list[Part]:
        from microgrids.aims import TerminalSoc

        battery = site.battery_for(self.kind)
        days = site.clock.edges.tz_localize(None).normalize()
        soc = battery.soc_initial if self.soc_midnight is None else self.soc_midnight
        return [TerminalSoc(days[1:] != days[:-1], soc, self.soc_weight)]


class BaselineControl(Table):
    kind: Literal["idle", "self_consumption"]

    def build(self, site: SiteContext) -> Controller:
        from microgrids.baselines import Idle, SelfConsumption

        return Idle() if self.kind == "idle" else SelfConsumption()


class PythonControl(Table):
    kind: Literal["python"]
    class_: Annotated[str, AfterValidator(class_path)] = Field(alias="class")
    options: dict[str, Any] = {}

    def build(self, site: SiteContext) -> Controller:
        return instantiate(self.class_, self.options, "plan")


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
