"""Search the sites' limits for an exchange that breaks a bound under the AC power flow.

Low voltage and current are close to convex in the exchange, so their worst case is a corner of the
box. High voltage is close to concave: behind a large reactance its worst case can lie inside. The
search solves the all-import and all-export corners, screens every constraint with the sensitivities
at both, and climbs from there for those that could break elsewhere. An unbalanced feeder is screened
at its `mixed_corners` instead.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from dms.constraints import TOLERANCE, Constraints
from dms.cuts import Cuts, exchange_kw
from dms.sizing import mixed_corners

_SCREEN = 1.5  # a constraint is followed up if this many times its linear rise would break it
_GIVE_UP = 3.0  # and dropped once this many times the rise that is left would not
_MOVES = 16
_INDIRECT = 0.2  # of a constraint's largest slope
_INDIRECT_UNBALANCED = 0.03  # there, other phases have small slopes whose sign is firm
_NEAR_RATING, _NEAR_VOLTAGE = 0.05, 0.02
_SAME_KIND = 0.3  # indirect sites whose slopes are within this share of each other move together
_DERATE = 0.95  # of a rating, in the screen: allows for the reactive losses that a corner adds
_OWN_HALF = 0.7  # of a constraint's span: a worst case further off than this is nearer to the other corner
_SLOPE_GRADES = 3  # constraints whose slopes round alike to thirds of the largest are one family
_POSITION_GRADES = 8  # starts that round alike to eighths of the box are the same
_KINDS = 6  # of indirect site that are each tried at their other end


class _Suspects(NamedTuple):
    """Where to look for which constraint."""

    step: np.ndarray
    constraint: np.ndarray
    position: np.ndarray


def breaches(constraints: Constraints, steps: np.ndarray, box: np.ndarray) -> tuple[Cuts, np.ndarray]:
    """Cuts for what breaks inside the boxes of `steps`, and the steps that are unsafe."""
    if constraints.watch.feeder.circuit.balanced:
        (low, low_unsolved), (high, high_unsolved) = (_screen(constraints, steps, box, side) for side in (0.0, 1.0))
        suspects, unsolved = _joined(low, high), np.concatenate([low_unsolved, high_unsolved])
    else:
        *found, unsolved = mixed_corners.suspects(constraints, steps, box)
        suspects = _Suspects(*found)
    first = _Search(constraints, box, suspects)
    second = _Search(constraints, box, first.other_starts())
    # A climb follows one constraint for all that resemble it, so check them all where it ended.
    ends = _joined(first.suspects, second.suspects)
    flow = constraints.solve(ends.step, exchange_kw(constraints.widened(box[ends.step]), ends.position))
    slack = constraints.slack(ends.step, flow)
    slack[np.arange(len(slack)), ends.constraint] = np.inf
    broken = slack.min(axis=1) < 0
    third = _Search(constraints, box, _Suspects(ends.step[broken], slack[broken].argmin(axis=1), ends.position[broken]))

    cuts = first.broken().joined(second.broken()).joined(third.broken())
    return cuts, np.unique(np.concatenate([cuts.step, unsolved, ends.step[flow.share < 1]]))


def _joined(first: _Suspects, second: _Suspects) -> _Suspects:
    return _Suspects(*(np.concatenate(pair) for pair in zip(first, second, strict=True)))


def _screen(constraints: Constraints, steps: np.ndarray, box: np.ndarray, side: float) -> tuple[_Suspects, np.ndarray]:
    """The suspects seen from one corner, and the steps at which that corner has no solution."""
    wide = constraints.widened(box[steps])
    corner_kw = exchange_kw(wide, side)
    flow = constraints.solve(steps, corner_kw)
    share = flow.share
    # A current also rises as the voltage falls, which the active power's slope does not show.
    slack, slope = constraints.linearise(steps, flow, derate=_DERATE * constraints.watchlist.voltage_ratio)

    lowest_kw, highest_kw = exchange_kw(wide, 0.0), exchange_kw(wide, 1.0)
    at_import = _times(slope, highest_kw - share[:, None] * corner_kw)
    at_export = _times(slope, lowest_kw - share[:, None] * corner_kw)
    span = _times(np.abs(slope), highest_kw - lowest_kw)
    rise = (at_import + at_export + span) / 2

    mixed = rise - np.maximum(at_import, at_export) > TOLERANCE
    nearer = rise <= _OWN_HALF * span + TOLERANCE  # else the other corner has the better view
    # A concave voltage lies under any of its tangents, so the one at full export is enough.
    concave = (rise > TOLERANCE) & (side == 0)
    unseen = np.select([constraints.is_branch, constraints.is_v_max], [nearer, concave], mixed)
    unseen |= (share < 1)[:, None]
    broken = constraints.slack(steps, flow) < 0
    row, constraint = np.nonzero((unseen & (_SCREEN * rise > slack)) | broken)
    slope, broken = _per_kw(slope[row, constraint], box[steps[row]]), broken[row, constraint]

    # Neighbours on a line answer to the sites alike. Of each such family, follow the one that is nearest
    # its bound here, and the one that seems to get furthest.
    likeness = np.rint(_SLOPE_GRADES * slope / np.abs(slope).max(axis=1, keepdims=True, initial=1e-300))
    family = np.column_stack([row, constraints.is_branch[constraint], likeness])
    slack, rise = slack[row, constraint] - broken, rise[row, constraint]
    suspect = np.union1d(_least(family, slack), _least(family, slack - rise))
    position = np.where((broken | constraints.is_v_max[constraint])[suspect, None], side, slope[suspect] > 0)
    return _Suspects(steps[row[suspect]], constraint[suspect], position), steps[share < 1]


def _per_kw(slope: np.ndarray, box: np.ndarray) -> np.ndarray:
    """The slopes with each device counted as a site of the mean size, so that all can be compared."""
    sites = box.shape[1] // 2
    if slope.shape[1] == sites:
        return slope
    return np.hstack([slope[:, :sites], slope[:, sites:] / np.maximum(box.mean(axis=1, keepdims=True), 1e-9)])


def _times(slope: np.ndarray, change_kw: np.ndarray) -> np.ndarray:
    return (slope @ change_kw[:, :, None])[:, :, 0]


def _least(keys: np.ndarray, value: np.ndarray) -> np.ndarray:
    """For each distinct row of `keys`, the index of its least `value`."""
    order = np.argsort(value, kind="stable")
    rows = np.ascontiguousarray(keys[order], dtype=np.int32)
    return order[np.unique(rows.view(np.dtype((np.void, 4 * rows.shape[1]))), return_index=True)[1]]


class _Search:
    """Climbs from each suspect, and holds the worst position found and the probe there."""

    def __init__(self, constraints: Constraints, box: np.ndarray, suspects: _Suspects) -> None:
        self._constraints, self._box, self.suspects = constraints, box, suspects
        wide = constraints.widened(box[suspects.step])
        self._width_kw = exchange_kw(wide, 1.0) - exchange_kw(wide, 0.0)
        self._worst = constraints.probe(*suspects, box)
        self._climb()

    def broken(self) -> Cuts:
        return self._constraints.cuts(*self.suspects, self._worst, self._box).where(self._worst.slack < 0)

    def other_starts(self) -> _Suspects:
        """For constraints that are nearly broken: the same position with indirect sites at their other end.

        Sites with little direct effect act through reactive losses, which grow with power in either
        direction. Both of their ends can then be hilltops. They are moved all together, and by kind:
        sites with much the same slope sit on the same part of the network.
        """
        step, constraint, position = self.suspects
        slope = _per_kw(self._worst.slope, self._box[step])
        near = self._worst.slack < np.where(self._constraints.is_branch[constraint], _NEAR_RATING, _NEAR_VOLTAGE)
        effect = np.abs(self._worst.slope) * self._width_kw
        balanced, largest = self._constraints.watch.feeder.circuit.balanced, np.abs(slope).max(axis=1, initial=0.0)
        indirect = np.abs(slope) < (_INDIRECT if balanced else _INDIRECT_UNBALANCED) * largest[:, None]
        indirect[:, self._constraints.sites :] = False
        if not balanced:
            near &= self._worst.slack < (effect * indirect).sum(axis=1)
        left = indirect & (effect > TOLERANCE) & near[:, None]
        starts = [np.where(left, side, position) for side in (0.0, 1.0)]
        for _ in range(_KINDS):
            largest = np.take_along_axis(slope, (effect * left).argmax(axis=1)[:, None], axis=1)
            kind = left & (np.abs(slope - largest) <= _SAME_KIND * np.abs(largest))
            starts.append(np.where(kind, position < 0.5, position))
            left = left & ~kind
        which, i = np.nonzero((np.array(starts) != position).any(axis=2))
        start = np.array(starts)[which, i]
        distinct = _least(np.column_stack([i, np.rint(_POSITION_GRADES * start)]), which)
        return _Suspects(step[i[distinct]], constraint[i[distinct]], start[distinct])

    def _climb(self) -> None:
        """Go uphill, towards the corner that the slopes point at (Frank-Wolfe).

        That alone zigzags towards a top inside the box, so every other move is of the steepest site only.
        """
        worst, position = self._worst, self.suspects.position
        for move in range(_MOVES):
            way = (worst.slope > 0) - position
            rises = worst.slope * self._width_kw * way
            total = rises.sum(axis=1)
            i = np.flatnonzero((total > TOLERANCE) & (_GIVE_UP * total > worst.slack) & worst.solved)
            if not len(i):
                return
            start, way, rises = position[i], way[i], rises[i]
            if move % 2:
                steepness = np.abs(_per_kw(worst.slope[i], self._box[self.suspects.step[i]])) * (
                    rises > 0.01 * total[i, None] / way.shape[1]
                )
                way, rises = (x * (steepness == steepness.max(axis=1, keepdims=True)) for x in (way, rises))
            rise, gained = rises.sum(axis=1), self._try(i, start + way)
            over = gained < rise / 2  # the top of the parabola through both ends lies between them
            stride = rise[over] / (2 * (rise[over] - gained[over]))
            self._try(i[over], start[over] + stride[:, None] * way[over])

    def _try(self, i: np.ndarray, position: np.ndarray) -> np.ndarray:
        """Probe suspects `i` at `position`, and move there where it is worse. Returns the rise."""
        probe = self._constraints.probe(self.suspects.step[i], self.suspects.constraint[i], position, self._box)
        gained = self._worst.slack[i] - probe.slack
        worse = gained > 0
        self.suspects.position[i[worse]] = position[worse]
        for mine, new in zip(self._worst, probe, strict=True):
            mine[i[worse]] = new[worse]
        return gained
