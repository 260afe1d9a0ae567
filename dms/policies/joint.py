"""The policies whose limits hold with every site at its extreme: one box a step, or one for all steps."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from dms.policy import INSTALLED, NO_SOLUTION, Limits, Outlook
from dms.sharing.shares import SHARES, installed_kw, served_first
from dms.sizing.boxes import Boxes

_MORE_CASES = 8


@dataclass(frozen=True)
class JointPolicy:
    """Limits on voltage and ratings for every step, verified by AC power flow. Firm capacity is served first.

    Parameters
    ----------
    share
        "equal" is max-min fair in kW, "proportional" is max-min fair as a share of the connection
        rating, and "max_total" makes the sum of the limits as large as it can be. "impact" does that
        for the sum of their logarithms, and gives no site more than its installed capacity.
    """

    share: str = "equal"
    feedback = False

    def __post_init__(self) -> None:
        if self.share not in SHARES:
            raise ValueError(f"share {self.share!r} is unknown; use one of {', '.join(SHARES)}")

    def limits(self, outlook: Outlook) -> Limits:
        demand, row = outlook.demand.distinct()
        share = served_first(outlook.firm_kw, SHARES[self.share](outlook))
        box, binding = Boxes.of(outlook).by_step(demand, lambda steps: share)
        return Limits.of_boxes(box[row], self._named(outlook, box, binding)[row])

    def _named(self, outlook: Outlook, box: np.ndarray, binding: np.ndarray) -> np.ndarray:
        """The bindings, with those that the share set by itself."""
        if self.share != "impact":
            return binding
        at_installed = np.isclose(box, installed_kw(outlook).clip(outlook.firm_kw)) & (box < outlook.ratings_kw)
        return np.where(at_installed, INSTALLED, binding)


@dataclass(frozen=True)
class StaticPolicy(JointPolicy):
    """One set of limits: the largest that are safe at every step of the study."""

    whole_study = True

    def limits(self, outlook: Outlook) -> Limits:
        boxes = Boxes.of(outlook)
        share, cases = (
            served_first(outlook.firm_kw, SHARES[self.share](outlook)),
            boxes.cases(outlook.demand.distinct()[0]),
        )
        chunks = np.array_split(np.arange(len(cases)), -(-len(cases) // boxes.chunk))
        lowest_pu = np.concatenate([boxes.lowest_pu(cases[chunk]) for chunk in chunks])
        chunks = [solved for chunk in chunks if len(solved := chunk[np.isfinite(lowest_pu[chunk])])]
        if not chunks:
            return Limits(np.zeros(1), np.zeros(1), NO_SOLUTION, NO_SOLUTION)

        # A few cases set the limits. Start from the extremes, and add those that the limits then break.
        setting = np.array([np.nanargmin(lowest_pu), np.nanargmax(lowest_pu)])
        while True:
            box, binding = boxes.for_cases(cases[setting], boxes.idle(cases[setting]), share, len(setting))
            broken = np.setdiff1d(np.concatenate([chunk[boxes.unsafe(cases[chunk], box)] for chunk in chunks]), setting)
            if not len(broken):
                return Limits.of_boxes(box, self._named(outlook, box, binding))
            broken = broken[np.argsort(lowest_pu[broken])]
            setting = np.union1d(setting, broken[np.linspace(0, len(broken) - 1, _MORE_CASES, dtype=int)])
