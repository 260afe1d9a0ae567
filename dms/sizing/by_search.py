"""Limits that hold together: whatever each site does inside its own, the feeder stays in bounds.

1. Linearise the feeder at zero exchange. Each constraint at its worst corner is a cut.
2. Share the room that the cuts leave, and correct them with the AC power flow until they are tight.
3. Search the limits for a breach. Add what is found as cuts, and go back to 2.

A box is final only once the search finds nothing. One box may have to hold in several *cases* of the
feeder's load, such as the two ends of an uncertainty band. Here each case counts as a step, and the
cases of one box are neighbours.
"""

from __future__ import annotations

import numpy as np

from dms._jit import jit
from dms.constraints import Constraints
from dms.cuts import Cuts, Share
from dms.sizing.mixed_corners import linear_rise, lowest_of_rows
from dms.sizing.worst_case import breaches

_ROUNDS = 12
_CHOOSY_ROUNDS = 2  # after these, every cut is kept: a share that jumps between sites would break dropped ones again
_CORRECTIONS = 12
_NEW_SLOPES = 4
_NEW_CUTS = 12  # for each step, in each round of the first sharing
_OTHER_DIRECTION = 1e-3  # a cut seldom stops a limit that points the other way
_FULL = 1e-6
_BINDS = 1e-3  # a cut with less room than this may be named as what sets a limit
_SHRINKS = (0.0, 1e-4, 1e-3, 0.003, 0.01, 0.02, 0.05, *[0.1] * 8, *[0.5] * 8)  # shares of a box, tried in turn
_SETTLED = 5e-5  # a correction this small leaves an error well inside the cuts' margin


def size_by_search(
    constraints: Constraints, share: Share, cap_kw: np.ndarray, cases: int
) -> tuple[np.ndarray, np.ndarray]:
    """One box for every `cases` of the constraints' steps, and the constraint that binds each limit, or -1."""
    fit = _Fit(constraints, share, cap_kw, cases)
    unsafe, stalled = np.arange(len(fit.box)), np.arange(0)
    searched = np.full_like(fit.box, np.nan)
    for done in range(_ROUNDS):
        fit.tighten(unsafe)
        if done > _CHOOSY_ROUNDS:  # near voltage collapse a cut may not move its box, and the search would only repeat
            unmoved = (fit.box == searched).reshape(len(cap_kw), -1).all(axis=1).repeat(cases)[unsafe]
            unsafe, stalled = unsafe[~unmoved], np.append(stalled, unsafe[unmoved])
        if not len(unsafe):
            break
        searched[unsafe] = fit.box[unsafe]
        found, unsafe = fit.search(unsafe)
        if not len(found.step):
            break
        fit.add(found, unsafe, only_full=done < _CHOOSY_ROUNDS)
    fit.shrink(np.union1d(unsafe, stalled))
    return fit.box[::cases], np.append(fit.cuts.constraint, -1)[fit.binding_cut(fit.cuts, slack=_BINDS)]


class _Fit:
    """The cuts found so far, and the box that they give each step."""

    def __init__(self, constraints: Constraints, share: Share, cap_kw: np.ndarray, cases: int) -> None:
        self._constraints, self._share, self._cap_kw, self._cases = constraints, share, cap_kw, cases
        self.box = np.zeros((cases * len(cap_kw), cap_kw.shape[1]))
        steps = np.arange(len(self.box))
        slack = constraints.active_slack(steps, constraints.base, constraints.base_slopes[0])
        linear = self._every_cut(slack) if constraints.watch.feeder.circuit.balanced else self._needed_cuts(slack)
        self.cuts = linear.where(np.isin(np.arange(len(linear.step)), self.binding_cut(linear, _FULL)))

    def _every_cut(self, slack: np.ndarray) -> Cuts:
        """Share under the tangents of all constraints, and return their cuts."""
        step, constraint = np.indices(slack.shape).reshape(2, -1)
        linear = self._constraints.linear_cuts(step, constraint, slack)
        linear = linear.where(linear.used(self._cap_kw.repeat(self._cases, axis=0)) > linear.room)
        self._reshare(linear, np.arange(len(self.box)))
        return linear

    def _needed_cuts(self, slack: np.ndarray) -> Cuts:
        """The same, where few of many constraints matter: those that the boxes break most join, until all hold."""
        constraints, steps = self._constraints, np.arange(len(self.box))
        self.box[:] = self._cap_kw.repeat(self._cases, axis=0)
        chosen, linear = np.zeros(slack.shape, bool), constraints.linear_cuts(steps[:0], steps[:0], slack)
        for _ in range(_ROUNDS):
            rise = linear_rise(constraints, steps, self.box)
            fit = np.where(chosen[steps] | (rise <= slack[steps]), np.inf, slack[steps] / np.maximum(rise, _FULL))
            row, constraint = lowest_of_rows(fit, _NEW_CUTS)
            if not len(row):
                break
            chosen[steps[row], constraint] = True
            linear = linear.joined(constraints.linear_cuts(steps[row], constraint, slack))
            self._reshare(linear, steps := self._with_siblings(steps[row]))
        return linear

    def add(self, found: Cuts, steps: np.ndarray, only_full: bool) -> None:
        """Share again with new cuts, and keep them, or only those that are then full."""
        self._reshare(self.cuts.joined(found), steps)
        self.cuts = self.cuts.joined(found.where(found.room - found.used(self.box) <= _FULL) if only_full else found)

    def tighten(self, steps: np.ndarray) -> None:
        """Newton's method: relinearise the cuts where the limits are, and share again."""
        cuts, constraints = self.cuts, self._constraints
        for correction in range(_CORRECTIONS):
            rows = self._flags(steps)[cuts.step]
            if not rows.any():
                return
            place = cuts.step[rows], cuts.constraint[rows], cuts.position[rows]
            probe = constraints.probe(*place, self.box)
            # After a while only the values are renewed: new slopes can flip a share back and forth for ever.
            fresh = constraints.cuts(*place, probe, self.box, None if correction < _NEW_SLOPES else cuts.use[rows])
            cuts.use[rows], cuts.room[rows] = fresh.use, fresh.room
            before = self.box.copy()
            self._reshare(fresh, steps)
            steps = self._with_siblings(fresh.step[fresh.used(np.abs(self.box - before)) > _SETTLED])

    def search(self, steps: np.ndarray) -> tuple[Cuts, np.ndarray]:
        found, unsafe = breaches(self._constraints, steps, self.box)
        return found, self._with_siblings(unsafe)

    def shrink(self, steps: np.ndarray) -> None:
        """The last resort for steps that the cuts did not settle: draw the whole box in until it is safe."""
        for loss in _SHRINKS:
            if not len(steps):
                return
            self.box[steps] *= 1 - loss
            steps = self.search(steps)[1]
        self.box[steps] = 0.0

    def binding_cut(self, cuts: Cuts, slack: float) -> np.ndarray:
        return binding_cuts(cuts._replace(step=cuts.step // self._cases), self.box[:: self._cases], slack)

    def _reshare(self, cuts: Cuts, steps: np.ndarray) -> None:
        """The other steps get no cuts and no room, which costs nothing to share."""
        chosen = self._flags(steps)
        keep = chosen[cuts.step]
        cuts = cuts if keep.all() else cuts.where(keep)
        boxes = self._share(cuts._replace(step=cuts.step // self._cases), self._cap_kw * chosen[:: self._cases, None])
        self.box[steps] = boxes[steps // self._cases]

    def _flags(self, steps: np.ndarray) -> np.ndarray:
        flags = np.zeros(len(self.box), dtype=bool)
        flags[steps] = True
        return flags

    def _with_siblings(self, steps: np.ndarray) -> np.ndarray:
        return np.flatnonzero(self._flags(steps).reshape(-1, self._cases).any(axis=1).repeat(self._cases))


def binding_cuts(cuts: Cuts, box: np.ndarray, slack: float) -> np.ndarray:
    """For each limit of each box, the cut that it weighs on most among those within `slack` of full, or -1."""
    return _heaviest(cuts.step, cuts.use, cuts.room - cuts.used(box), slack, len(box))


@jit
def _heaviest(step: np.ndarray, use: np.ndarray, left: np.ndarray, slack: float, steps: int) -> np.ndarray:
    best = np.full((steps, use.shape[1]), -1)
    score = np.zeros(best.shape)
    for k in range(len(step)):
        if left[k] <= slack:
            half, top = use.shape[1] // 2, use[k].argmax()
            largest = use[k, top]
            # Fuller cuts come first; of two alike, the one at the far end of the line.
            scale = (1 + 1e-6 * largest / (largest + 1e-6)) / (largest * max(left[k], 2e-7))
            for j in range(use.shape[1]):
                weight = use[k, j] * scale * (1.0 if (j >= half) == (top >= half) else _OTHER_DIRECTION)
                if weight > score[step[k], j]:
                    best[step[k], j], score[step[k], j] = k, weight
    return best
