"""Where to look for a breach on an unbalanced feeder.

Export on one phase lowers the voltage of another, so a constraint's worst corner has some sites importing and some
exporting. Thousands of constraints share a handful of such corners. Those are solved, and what is near its bound there
is followed up.
"""

from __future__ import annotations

import numpy as np

from dms._jit import jit_sums
from dms.constraints import Constraints
from dms.cuts import exchange_kw

_SCREEN = 1.6  # a constraint needs a corner if this many times its linear rise would break it
_DERATE = 0.9  # of a rating, in that screen: a current also rises as the voltage falls
_COVERED = 0.04  # a corner serves a constraint whose own worst corner is within this share of its rise
_SHORTFALL_SAFETY = 1.5
_NEAR, _VERY_NEAR = 0.15, 0.01  # slack as a share of the rise: of the nearest at each corner, and of the others
_MOST_CORNERS, _MOST_SUSPECTS = 64, 6  # for each step, and for each corner


def linear_rise(constraints: Constraints, steps: np.ndarray, box: np.ndarray) -> np.ndarray:
    """The most that each constraint's tangent at zero exchange rises inside each step's box: (steps, constraints)."""
    watchlist, wide = constraints.watchlist, constraints.widened(box[steps])
    up, down = _rises(constraints.base_slopes[1], steps, exchange_kw(wide, 0.0), exchange_kw(wide, 1.0))
    return np.hstack([down, up]).take(watchlist.quantity + up.shape[1] * (watchlist.direction > 0), axis=1)


def lowest_of_rows(score: np.ndarray, most: int) -> tuple[np.ndarray, np.ndarray]:
    """The rows and columns of up to `most` finite scores in each row, the lowest first."""
    column = np.argpartition(score, min(most, score.shape[1] - 1), axis=1)[:, :most]
    column = np.take_along_axis(column, np.take_along_axis(score, column, axis=1).argsort(axis=1), axis=1)
    row, place = np.nonzero(np.isfinite(np.take_along_axis(score, column, axis=1)))
    return row, column[row, place]


def suspects(constraints: Constraints, steps: np.ndarray, box: np.ndarray) -> tuple[np.ndarray, ...]:
    """The step, constraint and position of each suspect; and the steps at which a corner has no solution."""
    watchlist, wide, (active, slope) = constraints.watchlist, constraints.widened(box[steps]), constraints.base_slopes
    every = np.arange(len(box))
    room = constraints.active_slack(every, constraints.base, active, _DERATE * watchlist.voltage_ratio)[steps]
    rise = linear_rise(constraints, steps, box)
    urgency = np.where(_SCREEN * rise > room, room / np.maximum(rise, 1e-30), np.inf)
    lowest, highest = exchange_kw(wide, 0.0), exchange_kw(wide, 1.0)
    corners, counts, served_by, shortfall = _corners(
        slope, steps, watchlist.quantity, watchlist.direction, lowest, highest, rise, urgency, urgency.argsort(axis=1)
    )

    row, number = np.nonzero(np.arange(_MOST_CORNERS) < counts[:, None])
    position = corners[row, number].astype(float)
    flow = constraints.solve(steps[row], exchange_kw(wide[row], position))
    slack, served = constraints.slack(steps[row], flow), served_by[row] == number[:, None]
    risen = constraints.slack(every, constraints.base)[steps[row]] - slack
    nearness = (slack - _SHORTFALL_SAFETY * served * shortfall[row]) / np.maximum(np.maximum(risen, rise[row]), 1e-9)
    nearest = nearness.min(axis=1, keepdims=True)
    followed = (nearness < _VERY_NEAR) | ((nearness == nearest) & ((nearest < _NEAR) | (flow.share < 1)[:, None]))
    corner, constraint = lowest_of_rows(np.where(followed, nearness, np.inf), _MOST_SUSPECTS)

    step = steps[row[corner]]
    own = slope[step, watchlist.quantity[constraint]] * watchlist.direction[constraint, None] > 0
    start = np.where((served[corner, constraint] & (slack[corner, constraint] >= 0))[:, None], own, position[corner])
    return step, constraint, start, steps[row[flow.share < 1]]


@jit_sums
def _rises(
    slope: np.ndarray, steps: np.ndarray, lowest: np.ndarray, highest: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The most that each quantity can rise, and fall."""
    up, down = np.empty((len(steps), slope.shape[1])), np.empty((len(steps), slope.shape[1]))
    for t, step in enumerate(steps):
        for q in range(slope.shape[1]):
            middle = span = 0.0
            for j in range(slope.shape[2]):
                middle += slope[step, q, j] * (highest[t, j] + lowest[t, j])
                span += abs(slope[step, q, j]) * (highest[t, j] - lowest[t, j])
            up[t, q], down[t, q] = (span + middle) / 2, (span - middle) / 2
    return up, down


@jit_sums
def _corners(
    slope: np.ndarray,
    steps: np.ndarray,
    quantity: np.ndarray,
    direction: np.ndarray,
    lowest: np.ndarray,
    highest: np.ndarray,
    rise: np.ndarray,
    urgency: np.ndarray,
    order: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Each step's corners and their number; and for each constraint, the corner that serves it and its shortfall there.

    The first two are all export and all import. Then each constraint in turn takes its own, unless one serves it.
    """
    size = slope.shape[2]
    corners, counts = np.zeros((len(steps), _MOST_CORNERS, size), np.bool_), np.full(len(steps), 2)
    served_by, shortfall, points = np.full(rise.shape, -1), np.zeros(rise.shape), np.empty((_MOST_CORNERS, size))
    for t, step in enumerate(steps):
        for j in range(size):
            points[0, j], points[1, j], corners[t, 1, j] = lowest[t, j], highest[t, j], True
        for k in order[t]:
            if urgency[t, k] == np.inf:
                break
            shortfall[t, k] = np.inf
            for corner in range(counts[t]):
                reached = 0.0
                for j in range(size):
                    reached += slope[step, quantity[k], j] * points[corner, j]
                if rise[t, k] - direction[k] * reached < shortfall[t, k]:
                    served_by[t, k], shortfall[t, k] = corner, rise[t, k] - direction[k] * reached
            covered = max(_COVERED, (urgency[t, k] - 1) / 4)  # one that is further from its bound needs less care
            if shortfall[t, k] > covered * rise[t, k] and counts[t] < _MOST_CORNERS:
                for j in range(size):
                    corners[t, counts[t], j] = direction[k] * slope[step, quantity[k], j] > 0
                    points[counts[t], j] = highest[t, j] if corners[t, counts[t], j] else lowest[t, j]
                served_by[t, k], shortfall[t, k] = counts[t], 0.0
                counts[t] += 1
    return corners, counts, served_by, shortfall
