"""Safe boxes for any number of steps on a feeder of any size."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from dms.constraints import Constraints, Watchlist
from dms.cuts import Share, exchange_kw
from dms.policy import CONNECTION, NO_SOLUTION, Outlook
from dms.sharing.shares import equal
from dms.sizing.by_bounds import size_by_bounds
from dms.sizing.by_search import size_by_search
from dms.sizing.corner_bounds import CornerBounds
from dms.sizing.worst_case import breaches
from feeders import Demand
from feeders.engines.lanes import LANES
from feeders.threads import in_threads
from feeders.watch import State

STABILITY = "stability"  # binds a limit that is set by the power flow's solvability, not by a bound

_LARGE = 20_000  # (buses + rated branches) × sites, beyond which corner bounds replace the search
_CHUNK_VALUES, _LARGE_CHUNK = 500_000, 32
_UNBALANCED_CHUNK_VALUES, _UNBALANCED_CHUNK = 2_000_000, 256
_TRANSFER_LIMIT = 0.25  # of V²/|Z|: the most that a line can deliver at any X/R


class Boxes:
    """Works out boxes for an outlook's feeder and sites. `Boxes.of` keeps one for a whole study."""

    def __init__(self, outlook: Outlook) -> None:
        self._outlook, feeder = outlook, outlook.feeder
        self._watchlist = Watchlist.of(outlook)
        self._watch = watch = self._watchlist.watch
        self._labels = np.array([*self._watchlist.labels, STABILITY], dtype=object)
        self._at_source = np.tile(feeder.circuit.held[feeder.nodes_of(outlook.demand.buses)], 2)
        size = (len(watch.gauge) + len(watch.branch)) * max(watch.sites + watch.freedoms, 1)
        self._bounds: CornerBounds | None = None
        self.chunk = max(1, _CHUNK_VALUES // size)
        if not feeder.circuit.balanced:
            self.chunk = int(np.clip(_UNBALANCED_CHUNK_VALUES // size, LANES, _UNBALANCED_CHUNK))
        elif size > _LARGE:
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
            base, count = self.idle(cases), len(cases) // len(part)
            solved = base.converged.reshape(-1, count).all(axis=1)
            if solved.any():
                steps = first + np.flatnonzero(solved)
                if not solved.all():
                    base = self.idle(cases := cases[solved.repeat(count)])
                box[steps], binding[steps] = self.for_cases(cases, base, share_at(steps), count)

        firsts = range(0, len(demand) if box.size else 0, self.chunk)
        if self._outlook.feeder.needs_pandapower:  # runpp holds the GIL, and is not known to be thread-safe
            list(map(fill, firsts))
        else:
            in_threads(fill, firsts)
        return box, binding

    def idle(self, cases: Demand) -> State:
        """The feeder with every site at zero."""
        return self._watch.solve(cases, retry=True)

    def lowest_pu(self, cases: Demand) -> np.ndarray:
        """The lowest voltage then; NaN with no solution."""
        return self.idle(cases).values[:, : len(self._watch.gauge)].min(axis=1)

    def for_cases(self, cases: Demand, base: State, share: Share, count: int) -> tuple[np.ndarray, np.ndarray]:
        """One box for every `count` cases, which have the flows `base`, and what binds it."""
        constraints, rating_kw = Constraints(self._watchlist, cases, base), self._outlook.ratings_kw
        if self._bounds is None:
            cap_kw = self._caps_kw(base, count)
            box, constraint = size_by_search(constraints, share, cap_kw, count)
        else:
            cap_kw = self._cap_kw.repeat(len(cases) // count, axis=0)
            box, constraint = size_by_bounds(constraints, self._bounds, share, cap_kw, count)
        binding = self._labels[np.where(box < cap_kw, constraint, -1)]
        box = np.where(self._at_source, rating_kw, box)
        binding[box >= rating_kw] = CONNECTION
        binding[np.isinf(box)] = ""
        return box, binding

    def unsafe(self, cases: Demand, box: np.ndarray) -> np.ndarray:
        """The cases in which one box (1, 2n) does not hold."""
        constraints, steps = Constraints(self._watchlist, cases, self.idle(cases)), np.arange(len(cases))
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

    def _caps_kw(self, base: State, count: int) -> np.ndarray:
        """The most that each limit may be. A site at a source moves nothing: it is left out, and gets its rating."""
        impedance = self._watch.impedance_pu_per_kw(base)
        impedance = np.tile(impedance.reshape(-1, count, impedance.shape[1]).max(axis=1), 2)
        most_kw = _TRANSFER_LIMIT / np.where(self._at_source, np.inf, impedance)
        return np.minimum(self._outlook.ratings_kw, most_kw)

    def _take_bounds(self) -> None:
        """Linearise at the study's heaviest and lightest steps: first with the sites at zero, then at their widest."""
        outlook, feeder = self._outlook, self._outlook.feeder
        ahead = self.cases(outlook.later or outlook.demand)
        order = np.argsort(feeder.net_demand_kw(ahead))
        ends = [
            next((s for s in steps if self._watch.solve(ahead[s : s + 1]).converged[0]), None)
            for steps in (order[::-1], order)
        ]
        if None in ends:
            return
        extremes = ahead[np.array(ends)]
        base, export_kw = self.idle(extremes), -feeder.net_demand_kw(extremes)[1]
        self._cap_kw, self.chunk = self._caps_kw(base, 1)[:1], _LARGE_CHUNK
        # Export is solved with the devices at the top of their bands, but its currents are largest at the bottom.
        widths_pu = [d.envelope.high - d.envelope.low for d in feeder.circuit.devices if d.envelope]
        self._watchlist.wanted[self._watchlist.is_branch] *= 1 - max(widths_pu, default=0.0)
        constraints = Constraints(self._watchlist, extremes, base)
        first = CornerBounds(self._watch, base, export_kw)
        box = size_by_bounds(constraints, first, equal, self._cap_kw.repeat(2, axis=0), 1)[0].max(axis=0, keepdims=True)
        corners = constraints.solve(np.arange(2), exchange_kw(constraints.widened(box), np.array([[1.0], [0.0]])))
        self._bounds = CornerBounds(
            self._watch, corners.state, export_kw + corners.share[1] * box[0, self._watch.sites :].sum()
        )
