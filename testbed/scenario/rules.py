"""The `rules` of a microgrid's control: one class for each `kind`. Each is also a window of time."""

from __future__ import annotations

from typing import Any, Literal

from testbed.fields import Amount, Flag, Positive, Window
from testbed.scenario.kinds import one_of


class RuleTable(Window):
    name: str = ""
    enabled: Flag = True


class PeakRule(RuleTable):
    kind: Literal["peak"]
    power_kw: Amount
    safety_factor: Positive = 1.0


class NetZeroRule(RuleTable):
    kind: Literal["net_zero"]


class ForcedRule(RuleTable):
    kind: Literal["charge", "discharge"]
    power_kw: Amount


class DemandResponseRule(RuleTable):
    kind: Literal["demand_response"]
    energy_kwh: Positive
    safety_factor: Positive = 1.0


AnyRule: Any = one_of(
    {
        "peak": PeakRule,
        "net_zero": NetZeroRule,
        "charge": ForcedRule,
        "discharge": ForcedRule,
        "demand_response": DemandResponseRule,
    }
)
