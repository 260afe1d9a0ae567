"""Controllers propose; the plant disposes."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal, Protocol

from microgrids.dispatch import Solver, dispatch
from microgrids.horizon import Horizon, Plan


class Controller(Protocol):
    """Any object with this method can drive a site.

    The plant carries out every step of the plan, as far as physics and the limits allow, and then
    asks again: so a plan of one step is asked for at every step. The optional attribute
    `horizon_hours` sets how far ahead the controller is shown, 24 hours by default.
    """

    def plan(self, horizon: Horizon) -> Plan:
        """Set points for one or more steps from the horizon's first."""
        ...


@dataclass(frozen=True)
class QPController:
    """Least-cost dispatch. "receding" plans at every step, "fixed" once every `horizon_hours`."""

    horizon: Literal["receding", "fixed"] = "receding"
    horizon_hours: float = 24.0
    solver: Solver = "auto"

    def __post_init__(self) -> None:
        if self.horizon not in ("receding", "fixed"):
            raise ValueError(f'horizon {self.horizon!r} is unknown; use "receding" or "fixed"')

    def plan(self, horizon: Horizon) -> Plan:
        plan = dispatch(horizon, self.solver)
        return plan if self.horizon == "fixed" else plan.first_step()
