"""The voltage step when a site trips."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from feeders.errors import FeederError
from feeders.feeder import Feeder
from feeders.flow import PowerFlow


def trip_step_pu(feeder: Feeder, flow: PowerFlow, site: int) -> np.ndarray:
    """How far each judged voltage jumps when a site of `flow.demand`, by its column, drops off: (steps, judged).

    Taps and capacitors have had no time to move. Loads, generators and the other inverters follow their laws.
    A step with no power flow, before or after, is NaN.
    """
    demand = flow.demand
    assert demand is not None
    stays = np.broadcast_to(np.arange(len(demand.buses)) != site, demand.p_kw.shape).astype(float)
    tripped = replace(
        demand,
        p_kw=stays * demand.p_kw,
        q_kvar=stays * demand.q_kvar,
        generation_kw=None if demand.generation_kw is None else stays * demand.generation_kw,
        inverter_share=stays if demand.inverter_share is None else stays * demand.inverter_share,
    )
    if not feeder.needs_pandapower:
        return feeder.engine_for(tripped).solve_held(tripped, flow.settings).judged_pu - flow.judged_pu
    check_holdable(feeder)
    return feeder.solve(tripped, start=flow.settings).judged_pu - flow.judged_pu


def check_holdable(feeder: Feeder) -> None:
    """Raises `FeederError` if the feeder's controls cannot be held through a trip."""
    if feeder.needs_pandapower and feeder.controls == "act" and feeder.net.controller.in_service.any():
        raise FeederError(
            f"pandapower solves {feeder.name}, and cannot hold its controllers through a trip; "
            'set feeder.controls = "frozen"'
        )
