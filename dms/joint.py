"""The policies whose limits hold with every site at its extreme: one box a step, or one for all steps."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from dms.constraints import Constraints
from dms.policy import NO_SOLUTION, Limits, Outlook
from dms.safe_boxes import Share, safe_boxes
from dms.shares import SHARES, served_first
from dms.worst_case import breaches
from feeders import Demand

_CHUNK_VALUES = 2_000_000  # bounds the memory of steps × constraints × sites
_MORE_CASES = 8


@dataclass(frozen=True)
class JointPolicy:
    """Limits on voltage and ratings for every step, verified by AC power flow. Firm capacity is served first.

    Parameters
    ----------
    share
        "equal" is max-min fair in kW, "proportional" is max-min fair as a share of the connection
        rating, and "max_total" makes the sum of the limits as large as it can be.
    """

    share: str = "equal"
    feedback = False

    def __post_init__(self) -> None:
        if self.share not in SHARES:
            raise ValueError(f"share {self.share!r} is unknown; use one of {', '.join(SHARES)}")

    def limits(self, outlook: Outlook) -> Limits:
        demand, row = outlook.demand.distinct()
        share = served_first(outlook.firm_kw, SHARES[self.share](outlook))
        box, binding = boxes_for(outlook, demand, lambda steps: share)
        return Limits.of_boxes(box[row], binding[row])


@dataclass(frozen=True)
class StaticPolicy(JointPolicy):
    """One set of limits: the largest that are safe at every step of the study."""

    whole_study = True

    def limits(self, outlook: Outlook) -> Limits:
        feeder, share = outlook.feeder, served_first(outlook.firm_kw, SHARES[self.share](outlook))
        cases = load_cases(outlook, outlook.demand.distinct()[0])
        chunks = np.array_split(np.arange(len(cases)), -(-len(cases) // _chunk_steps(outlook)))
        lowest_pu = np.concatenate([feeder.solve(cases[chunk]).vm_pu.min(axis=1) for chunk in chunks])
        if np.isnan(lowest_pu).all():
            return Limits(np.zeros(1), np.zeros(1), NO_SOLUTION, NO_SOLUTION)

        # A few cases set the limits. Start from the extremes, and add those that the limits then break.
        setting = np.array([np.nanargmin(lowest_pu), np.nanargmax(lowest_pu)])
        while True:
            constraints = Constraints(outlook, cases[setting], feeder.solve(cases[setting]))
            box, binding = safe_boxes(constraints, share, outlook.ratings_kw, len(setting))
            unsafe = [_unsafe(outlook, cases, chunk[np.isfinite(lowest_pu[chunk])], box) for chunk in chunks]
            broken = np.setdiff1d(np.concatenate(unsafe), setting)
            if not len(broken):
                return Limits.of_boxes(box, binding)
            broken = broken[np.argsort(lowest_pu[broken])]
            setting = np.union1d(setting, broken[np.linspace(0, len(broken) - 1, _MORE_CASES, dtype=int)])


def boxes_for(
    outlook: Outlook, demand: Demand, share_at: Callable[[np.ndarray], Share]
) -> tuple[np.ndarray, np.ndarray]:
    """A safe box for each step of `demand`, and what binds it. `share_at` gives the rule for some of those steps."""
    box = np.zeros((len(demand), 2 * len(outlook.connections)))
    binding = np.full(box.shape, NO_SOLUTION, dtype=object)
    chunk = _chunk_steps(outlook)
    for first in range(0, len(demand) if box.size else 0, chunk):
        part = demand[first : first + chunk]
        cases = load_cases(outlook, part)
        base, count = outlook.feeder.solve(cases), len(cases) // len(part)
        solved = base.converged.reshape(-1, count).all(axis=1)
        if solved.any():
            steps, kept = first + np.flatnonzero(solved), solved.repeat(count)
            constraints = Constraints(outlook, cases[kept], base[kept])
            box[steps], binding[steps] = safe_boxes(constraints, share_at(steps), outlook.ratings_kw, count)
    return box, binding


def load_cases(outlook: Outlook, demand: Demand) -> Demand:
    """Each step at both ends of the uncertainty band, or as it is if there is none."""
    if not outlook.load_band:
        return demand
    # The top end covers a forecast that is too low by the band, as well as a load that is too high by it.
    ends = np.array([1 - outlook.load_band, 1 / (1 - outlook.load_band)])
    both = demand[np.arange(len(demand)).repeat(2)]
    return replace(both, load_scale=both.load_scale * np.tile(ends, len(demand)))


def _unsafe(outlook: Outlook, cases: Demand, steps: np.ndarray, box: np.ndarray) -> np.ndarray:
    if not len(steps):
        return steps
    at_source = np.isin(outlook.feeder.nodes_of(cases.buses), outlook.feeder.nodes_of(outlook.feeder.sources))
    boxes = np.where(np.tile(at_source, 2), 0.0, box).repeat(len(steps), axis=0)
    constraints = Constraints(outlook, cases[steps], outlook.feeder.solve(cases[steps]))
    return steps[breaches(constraints, np.arange(len(steps)), boxes)[1]]


def _chunk_steps(outlook: Outlook) -> int:
    feeder = outlook.feeder
    return max(1, _CHUNK_VALUES // (2 * max(len(outlook.connections), 1) * (len(feeder.buses) + len(feeder.branches))))
