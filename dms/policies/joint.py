"""The policies whose limits hold with every site at its extreme: one box a step, or one for all steps."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from dms.cuts import Share
from dms.policy import INSTALLED, NO_SOLUTION, Limits, Outlook, both_ways_kw
from dms.sharing.shares import SHARES, UP_TO_INSTALLED, check_share, firm_first
from dms.sizing.boxes import Boxes, at_both_ends
from dms.sizing.cases import Cases
from dms.sizing.ranges import Ranges

_MORE_CASES = 8  # unsafe cases added in each round of sizing static limits


@dataclass(frozen=True)
class JointPolicy:
    """Limits on voltage and ratings for every step, verified by AC power flow. Firm capacity is served first.

    Parameters
    ----------
    share
        "equal" is max-min fair in kW, "proportional" is max-min fair as a share of the connection
        rating, and "max_total" makes the sum of the limits as large as it can be. "impact" does that
        for the sum of their logarithms, and "lifo" cuts the last in the queue first. Those two give no
        site more than its installed capacity.
    """

    share: str = "equal"
    feedback = False

    def __post_init__(self) -> None:
        check_share(self.share)

    def limits(self, outlook: Outlook) -> Limits:
        demand, ranges = outlook.demand, self._ranges(outlook, outlook.promised_kw)
        row: np.ndarray | slice = slice(None)
        if (ranges.floor_kw == ranges.floor_kw[0]).all():  # steps with the same load share one calculation
            demand, row = demand.distinct()
            ranges = ranges.at(slice(len(demand)))
        box, binding = Boxes.of(outlook).by_step(
            demand,
            ranges,
            lambda steps: self._share(outlook, ranges.at(steps)),
            outlook.load_band,
            progress=outlook.progress,
        )
        return Limits.of_boxes(*(part[row] for part in self._within_installed(outlook, ranges, box, binding)))

    def _ranges(self, outlook: Outlook, floor_kw: np.ndarray) -> Ranges:
        """Anything that the connection allows, or that the share would give."""
        most_kw = outlook.ratings_kw
        if self.share in UP_TO_INSTALLED:
            most_kw = np.minimum(most_kw, both_ways_kw(outlook.connections, "installed").clip(min=outlook.firm_kw))
        return Ranges(np.maximum(most_kw, floor_kw), np.zeros_like(floor_kw), floor_kw)

    def _share(self, outlook: Outlook, ranges: Ranges) -> Share:
        return firm_first(outlook, ranges.floor_kw, SHARES[self.share](outlook))

    @staticmethod
    def _within_installed(
        outlook: Outlook, ranges: Ranges, box: np.ndarray, binding: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """These policies promise safety whatever a site does, so an uncut limit ends where its range does."""
        at_installed = (box >= ranges.most_kw) & (ranges.most_kw < outlook.ratings_kw)
        return np.minimum(box, ranges.most_kw), np.where(at_installed, INSTALLED, binding)


@dataclass(frozen=True)
class StaticPolicy(JointPolicy):
    """One set of limits: the largest that are safe at every step of the study."""

    whole_study = True

    def limits(self, outlook: Outlook) -> Limits:
        boxes, demand = Boxes.of(outlook), at_both_ends(outlook.demand.distinct()[0], outlook.load_band)
        ranges = self._ranges(outlook, outlook.promised_kw.max(axis=0, keepdims=True))
        share, watch = self._share(outlook, ranges), boxes.watchlist.watch

        def cases(rows: np.ndarray) -> Cases:
            return boxes.cases(demand[rows], ranges.at(np.zeros_like(rows)))

        chunks = np.array_split(np.arange(len(demand)), math.ceil(len(demand) / boxes.chunk))
        lowest_pu = np.concatenate(
            [watch.solve(demand[chunk], retry=True).values[:, : len(watch.gauge)].min(axis=1) for chunk in chunks]
        )
        chunks = [solved for chunk in chunks if len(solved := chunk[np.isfinite(lowest_pu[chunk])])]
        if not chunks:
            return Limits.of_boxes(ranges.floor_kw, np.full(ranges.floor_kw.shape, NO_SOLUTION, dtype=object))

        # A few cases set the limits. Start from the extremes, and add those that the limits then break.
        setting = np.array([np.nanargmin(lowest_pu), np.nanargmax(lowest_pu)])
        while True:
            box, binding = self._within_installed(outlook, ranges, *boxes.for_cases(cases(setting), ranges, share))
            unsafe = np.concatenate([chunk[boxes.unsafe(cases(chunk), box)] for chunk in chunks])
            broken = np.setdiff1d(unsafe, setting)
            if not len(broken):
                return Limits.of_boxes(box, binding)
            broken = broken[np.argsort(lowest_pu[broken])]
            setting = np.union1d(setting, broken[np.linspace(0, len(broken) - 1, _MORE_CASES, dtype=int)])
