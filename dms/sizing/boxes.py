"""Safe boxes for any number of steps on a feeder of any size."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from dms.constraints import Constraints, constraint_labels
from dms.cuts import Share, exchange_kw
from dms.policy import CONNECTION, NO_SOLUTION, Outlook
from dms.sharing.shares import equal
from dms.sizing.by_bounds import size_by_bounds
from dms.sizing.by_search import size_by_search
from dms.sizing.corner_bounds import CornerBounds
from dms.sizing.worst_case import breaches
from feeders import Demand, Jacobian, PowerFlow
from feeders.threads import in_threads

STABILITY = "stability"  # binds a limit that is set by the power flow's solvability, not by a bound

_LARGE = 20_000  # (buses + rated branches) × sites, beyond which corner bounds replace the search
_CHUNK_VALUES, _LARGE_CHUNK = 500_000, 32
_TRANSFER_LIMIT = 0.25  # of V²/|Z|: the most that a line can deliver at any X/R


class Boxes:
    """Works out boxes for an outlook's feeder and sites. `Boxes.of` keeps one for a whole study."""

    def __init__(self, outlook: Outlook) -> None:
        self._outlook, feeder = outlook, outlook.feeder
        self._labels = np.array([*constraint_labels(feeder), STABILITY], dtype=object)
        self._at_source = np.tile(np.isin(feeder.nodes_of(outlook.demand.buses), feeder.nodes_of(feeder.sources)), 2)
        size = (len(feeder.buses) + int(feeder.branches.rated.sum())) * max(len(outlook.connections), 1)
        self._bounds: CornerBounds | None = None
        self.chunk = max(1, _CHUNK_VALUES // size)
        if size > _LARGE:
            self._take_bounds()

    @classmethod
    def of(cls, outlook: Outlook) -> Boxes:
        if cls not in outlook.memo:
            outlook.memo[cls] = cls(outlook)
        return outlook.memo[cls]

    def by_step(self, demand: Demand, share_at: Callable[[np.ndarray], Share]) -> tuple[np.ndarray, np.ndarray]:
        """A box for each step, and what binds it. `share_at` gives the rule for some of those steps."""
        box = np.zeros((len(demand), len(self._at_source)))
        binding = np.full(box.shape, NO_SOLUTION, dtype=object)

        def fill(first: int) -> None:
            part = demand[first : first + self.chunk]
            cases = self.cases(part)
            base, count = self._outlook.feeder.solve(cases), len(cases) // len(part)
            solved = base.converged.reshape(-1, count).all(axis=1)
            if solved.any():
                steps, kept = first + np.flatnonzero(solved), slice(None) if solved.all() else solved.repeat(count)
                box[steps], binding[steps] = self.for_cases(cases[kept], base[kept], share_at(steps), count)

        firsts = range(0, len(demand) if box.size else 0, self.chunk)
        if self._outlook.feeder.needs_pandapower:  # runpp holds the GIL, and is not known to be thread-safe
            list(map(fill, firsts))
        else:
            in_threads(fill, firsts)
        return box, binding

    def for_cases(self, cases: Demand, base: PowerFlow, share: Share, count: int) -> tuple[np.ndarray, np.ndarray]:
        """One box for every `count` cases, which have the flows `base`, and what binds it."""
        constraints, rating_kw = Constraints(self._outlook, cases, base), self._outlook.ratings_kw
        if self._bounds is None:
            cap_kw = self._caps_kw(base, count)
            box, constraint = size_by_search(constraints, share, cap_kw, count)
        else:
            cap_kw = self._cap_kw.repeat(len(base) // count, axis=0)
            box, constraint = size_by_bounds(constraints, self._bounds, share, cap_kw, count)
        binding = self._labels[np.where(box < cap_kw, constraint, -1)]
        box = np.where(self._at_source, rating_kw, box)
        binding[box >= rating_kw] = CONNECTION
        binding[np.isinf(box)] = ""
        return box, binding

    def unsafe(self, cases: Demand, box: np.ndarray) -> np.ndarray:
        """The cases in which one box (1, 2n) does not hold."""
        constraints, steps = Constraints(self._outlook, cases, self._outlook.feeder.solve(cases)), np.arange(len(cases))
        boxes = np.where(self._at_source, 0.0, box).repeat(len(cases), axis=0)
        if self._bounds is None:
            return breaches(constraints, steps, boxes)[1]
        slack, solved = self._bounds.slack(constraints, steps, boxes)
        return steps[(slack.min(axis=1) < 0) | ~solved]

    def cases(self, demand: Demand) -> Demand:
        """Each step at both ends of the uncertainty band, or as it is if there is none."""
        if not (band := self._outlook.load_band):
            return demand
        # The top end covers a forecast that is too low by the band, as well as a load that is too high by it.
        both = demand[np.arange(len(demand)).repeat(2)]
        return replace(both, load_scale=both.load_scale * np.tile([1 - band, 1 / (1 - band)], len(demand)))

    def _caps_kw(self, base: PowerFlow, count: int) -> np.ndarray:
        """The most that each limit may be. A site at a source moves nothing: it is left out, and gets its rating."""
        impedance = Jacobian(self._outlook.feeder, base, self._outlook.demand.buses).impedance_pu_per_kw()
        impedance = np.tile(impedance.reshape(-1, count, impedance.shape[1]).max(axis=1), 2)
        most_kw = _TRANSFER_LIMIT / np.where(self._at_source, np.inf, impedance)
        return np.minimum(self._outlook.ratings_kw, most_kw)

    def _take_bounds(self) -> None:
        """Linearise at the study's heaviest and lightest steps: first with the sites at zero, then at their widest."""
        outlook, feeder = self._outlook, self._outlook.feeder
        ahead = self.cases(outlook.later or outlook.demand)
        order = np.argsort(feeder.net_demand_kw(ahead))
        ends = [
            next((s for s in steps if feeder.solve(ahead[s : s + 1], retry=False).converged[0]), None)
            for steps in (order[::-1], order)
        ]
        if None in ends:
            return
        extremes = ahead[np.array(ends)]
        base, steps = feeder.solve(extremes), np.arange(2)
        self._cap_kw, self.chunk = self._caps_kw(base[:1], 1), _LARGE_CHUNK
        constraints = Constraints(outlook, extremes, base)
        box = size_by_bounds(
            constraints, CornerBounds(feeder, base, ahead.buses), equal, self._cap_kw.repeat(2, axis=0), 1
        )[0]
        corners = constraints.solve(steps, exchange_kw(box.max(axis=0), np.array([[1.0], [0.0]])))[0]
        self._bounds = CornerBounds(feeder, corners, ahead.buses)
