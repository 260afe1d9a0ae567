"""The `rules` of a microgrid's control: one class for each `kind`. Each is also a window of time."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, Literal

from testbed.scenario.fields import Amount, Flag, Positive, Window
from testbed.scenario.kinds import one_of

if TYPE_CHECKING:
    import numpy as np

    from microgrids.rules import Rule


class RuleTable(Window):
    name: str = ""
    enabled: Flag = True


class PeakRule(RuleTable):
    kind: Literal["peak"]
    power_kw: Amount
    safety_factor: Positive = 1.0

    def build(self, name: str, window: np.ndarray, error: float) -> Rule:
        from microgrids.rules import GridRule

        return GridRule(name, window, highest_kw=self.power_kw * self.safety_factor, error=error)


class NetZeroRule(RuleTable):
    kind: Literal["net_zero"]

    def build(self, name: str, window: np.ndarray, error: float) -> Rule:
        from microgrids.rules import GridRule

        return GridRule(name, window, 0.0, 0.0)  # no plan holds zero over a band; the centre is the nearest


class ForcedRule(RuleTable):
    kind: Literal["charge", "discharge"]
    power_kw: Amount

    def build(self, name: str, window: np.ndarray, error: float) -> Rule:
        from microgrids.rules import BatteryRule

        return BatteryRule(name, window, self.power_kw if self.kind == "charge" else -self.power_kw)


class DemandResponseRule(RuleTable):
    kind: Literal["demand_response"]
    energy_kwh: Positive
    safety_factor: Positive = 1.0

    def build(self, name: str, window: np.ndarray, error: float) -> Rule:
        from microgrids.rules import DemandResponse

        return DemandResponse(name, window, self.energy_kwh * self.safety_factor, error)


AnyRule: Any = one_of(
    {
        "peak": PeakRule,
        "net_zero": NetZeroRule,
        "charge": ForcedRule,
        "discharge": ForcedRule,
        "demand_response": DemandResponseRule,
    }
)
