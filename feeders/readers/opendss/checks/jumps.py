"""Some loads and generators jump in power at vminpu and vmaxpu. There a circuit has two solutions, or none."""

from __future__ import annotations

import numpy as np

from feeders.demand import Demand
from feeders.flow import PowerFlow
from feeders.readers.opendss.checks.comparison import Model, Solution
from feeders.readers.opendss.checks.options import listed
from feeders.readers.opendss.elements import Element
from feeders.readers.opendss.laws import jumps, pairs_of, rated_v

REMEDY = "widen the range from its vminpu to its vmaxpu"

_NEAR_PU = 0.005  # about how far a jump moves the voltage
_MOST_STEPS = 193  # a prime, so that those of a long study fall at many times of day


def jump_note(model: Model, demand: Demand, extremes: np.ndarray) -> str:
    """Empty unless some element's voltage reaches a jump, at the `extremes` of `demand` or at steps spread over it."""
    if not _jumping(model):
        return ""
    spread = np.linspace(0, len(demand), _MOST_STEPS, endpoint=False).astype(int)
    volts = model.volts(model.solve(demand[np.union1d(extremes, spread)]))
    if not (near := _reaching(model, volts, _NEAR_PU)):
        return ""
    return (
        f"The model setting of {listed(near)} makes its power jump at its vminpu or vmaxpu, which its voltage reaches. "
        f"There OpenDSS may find another solution, a few thousandths of a pu from ours. To avoid that, {REMEDY}."
    )


def jump_between(model: Model, flow: PowerFlow, solution: Solution) -> str:
    """As the cause of a difference between our one step and OpenDSS's. Empty if no jump lies between the two."""
    volts = np.vstack([model.volts(flow), np.append(solution.voltage_v, 0.0)])
    if not (parted := _reaching(model, volts, 0.0 if flow.converged[0] else _NEAR_PU)):
        return ""
    return f"the model setting of {listed(parted)}, which makes its power jump at its vminpu or vmaxpu"


def _jumping(model: Model) -> list[Element]:
    return [one for one in model.found.of_kind("load", "generator") if jumps(one)]


def _reaching(model: Model, volts: np.ndarray, margin_pu: float) -> list[Element]:
    """Those with a jump inside the range that their voltage has over the rows of `volts`."""

    def reaches(one: Element) -> bool:
        first, second = np.transpose(pairs_of(one))
        v_pu = np.abs(volts[:, first] - volts[:, second]) / rated_v(one)
        lowest_pu, highest_pu = v_pu.min(axis=0) - margin_pu, v_pu.max(axis=0) + margin_pu
        edges_pu = np.array([[one["vminpu"]], [one["vmaxpu"]]])
        return bool(((lowest_pu < edges_pu) & (edges_pu < highest_pu)).any())

    return list(filter(reaches, _jumping(model))) if len(volts) else []
