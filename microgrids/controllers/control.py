"""Controllers propose; the plant disposes."""

from __future__ import annotations

from dataclasses import dataclass, fields
from typing import Literal, Protocol

import numpy as np

from microgrids.planning.formulation import Part
from microgrids.planning.horizon import Horizon, Plan
from microgrids.solvers.dispatch import Solver, dispatch
from microgrids.solvers.qp_solvers import Form


class Controller(Protocol):
    """Any object with this method can drive a site.

    The plant carries out every step of the plan, as far as physics and the limits allow, and then
    asks again: so a plan of one step is asked for at every step. These attributes are optional:

    horizon_hours = 24
        How far ahead the controller is shown.
    real_time = False
        If true, the horizon's first step is measured rather than forecast.
    uses_battery = True
        If false, the plant does not run the battery even to hold a limit.
    request(horizon)
        Returns the exchange that it would like at each step, for a DMS that asks. Without this method,
        the site asks for its forecast net demand.
    """

    def plan(self, horizon: Horizon) -> Plan:
        """Set points for one or more steps from the horizon's first."""
        ...


@dataclass(frozen=True)
class Traits:
    """A controller's optional attributes, as `Controller` describes them."""

    horizon_hours: float = 24.0
    real_time: bool = False
    uses_battery: bool = True
    parts: tuple[Part, ...] = ()

    @classmethod
    def of(cls, controller: Controller) -> Traits:
        return cls(**{trait.name: getattr(controller, trait.name, getattr(cls, trait.name)) for trait in fields(cls)})


@dataclass(frozen=True)
class QPController:
    """Least-cost dispatch. "receding" plans at every step, "fixed" once every `horizon_hours`.

    The other attributes are the arguments of `dispatch`.
    """

    horizon: Literal["receding", "fixed"] = "receding"
    horizon_hours: float = 24.0
    solver: Solver = "auto"
    parts: tuple[Part, ...] = ()
    form: Form | None = None
    seed: int = 0

    def __post_init__(self) -> None:
        if self.horizon not in ("receding", "fixed"):
            raise ValueError(f'horizon {self.horizon!r} is unknown; use "receding" or "fixed"')

    def plan(self, horizon: Horizon) -> Plan:
        plan = dispatch(horizon, self.solver, self.parts, self.form, self.seed)
        return plan if self.horizon == "fixed" else plan.first_step()

    def request(self, horizon: Horizon) -> np.ndarray:
        return horizon.grid_kw(dispatch(horizon, self.solver, self.parts, self.form, self.seed))
