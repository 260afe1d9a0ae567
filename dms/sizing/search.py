"""Search the sites' limits for the exchange at which each constraint is worst, under the AC power flow.

1. Solve the screen's shared corners, and the positions that the last search ended at.
2. Probe each constraint that is near its bound: take its slopes where it is worst. One stands for each family.
3. Climb along those slopes. Low voltage and current are close to convex in the exchange, so they end at a corner.
   High voltage is close to concave: behind a large reactance it can peak inside the limits.
4. Where that finds nothing broken, try the sites that have only an indirect effect at their other end.

Only so many probes of a case may climb. The others are charged for the rise that their slopes promise, with a safety
factor. So a small feeder is searched in full, and a large one loses a little room and no time.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from dms._jit import jit, jit_sums
from dms.constraints import Kind
from dms.cuts import merged
from dms.sizing.cases import ROUNDING, Cases, Ends, Solved
from dms.sizing.screen import blocks_of

_GAP_SAFETY = 1.25  # times the rise that a probe's slopes promise
_GIVE_UP = 3.0  # a probe stays where it is if this many times that rise would not break it
_NEAR = 0.1  # of a constraint's reach: with less slack than this, it is probed
_SAG = 0.1  # of a rating: what a current may gain as other sites lower its voltage, which the screen does not show
_CLIMBERS = 8, 64  # of a case: the least and the most
_CLIMBING_WORK = 200_000  # climbers × constraints
_INDIRECT = 1.5  # times its slope at light load: a site with more acts mostly through losses
_LEAST_JOINING = 128  # cuts of a case in one guess; or twice as many as it has
_MOVES = 6  # in one search; the next goes on from there


class Known(NamedTuple):
    """The part of some `Probes` that the next search goes on from."""

    case: np.ndarray
    constraint: np.ndarray
    position: np.ndarray
    climbed: np.ndarray

    def where(self, keep: np.ndarray) -> Known:
        return self if keep.all() else Known(*(column[keep] for column in self))


class Probes(NamedTuple):
    """One row for each constraint that is followed in a case, sorted by case.

    `position` and `slope` have a column for each coordinate, and so are kept in single precision.
    """

    case: np.ndarray
    constraint: np.ndarray
    position: np.ndarray
    climbed: np.ndarray
    is_at_top: np.ndarray
    slope: np.ndarray
    slack: np.ndarray
    floor_slack: np.ndarray

    def where(self, keep: np.ndarray) -> Probes:
        return Probes(*(column[keep] for column in self))

    @property
    def known(self) -> Known:
        return Known(self.case, self.constraint, self.position, self.climbed)


class Found(NamedTuple):
    """What a search found.

    Attributes
    ----------
    left
        Each probe's least slack anywhere inside the limits.
    aggravated
        Flags the probes whose bound is broken at the floors already, and further inside these limits.
    unsafe
        The cases in which a bound breaks, or the power flow has no solution.
    """

    probes: Probes
    left: np.ndarray
    aggravated: np.ndarray
    unsafe: np.ndarray

    def of(self, cases: np.ndarray) -> Found:
        if (keep := np.isin(self.probes.case, cases)).all():
            return self
        return Found(self.probes.where(keep), self.left[keep], self.aggravated[keep], self.unsafe)


def by_screen(cases: Cases, box: np.ndarray, searched: np.ndarray, known: Known | None) -> Found:
    """A first guess, with the screen's slopes from each case's rest in place of the power flow."""
    screen, rest_slack = cases.screen, np.maximum(cases.rest_slack[searched], 2 * ROUNDING)
    rise = screen.rise(*cases.from_rest(cases.ends(box), searched))
    score = rest_slack / np.maximum(rise, ROUNDING) - 1
    chosen = screen.leaders(score)
    is_new = chosen.copy()
    if known is not None:
        place = np.searchsorted(searched, known.case), known.constraint
        chosen[place], is_new[place] = True, False
    most = max(_LEAST_JOINING, 2 * int((chosen & ~is_new).sum(axis=1).max()))
    if is_new.sum(axis=1).max() > most:  # the worst relieve most of the others
        rank = np.argsort(np.argsort(np.where(is_new, score, np.inf), axis=1, kind="stable"), axis=1)
        chosen &= ~is_new | (rank < most)
    row, constraint = np.nonzero(chosen)
    left = rest_slack[row, constraint] - rise[row, constraint]
    never = np.zeros(len(row), bool)
    position = screen.corners[screen.corner_of[constraint]]
    probes = Probes(searched[row], constraint, position, never, never, screen.slopes(constraint), left, left + np.inf)
    return Found(probes, left, never, searched[is_new.any(axis=1)])


def by_power_flow(cases: Cases, box: np.ndarray, searched: np.ndarray, known: Known | None) -> Found:
    """Search the `box` of some cases, going on from the probes that are `known` of them."""
    return _Search(cases, cases.ends(box), searched).run(known)


class _Search:
    def __init__(self, cases: Cases, ends: Ends, searched: np.ndarray) -> None:
        self._cases, self._ends, self._searched = cases, ends, searched
        self._most_climbers = int(np.clip(_CLIMBING_WORK // len(cases.watchlist), *_CLIMBERS))
        self._is_point = not (ends.highest > ends.lowest).any()
        self._is_unsafe = np.zeros(len(cases), bool)
        self._least_margin = np.zeros(len(cases))  # of the breaches that were met on the way
        self._breaches: list[Probes] = []

    def run(self, known: Known | None) -> Found:
        probes = self._first_probes(known)
        if not self._is_point:
            self._climb_all(probes)
            if self._try_other_ends(probes):
                self._climb_all(probes)
        probes = self._with_breaches(probes)

        left, is_excused = self._left(probes, _GAP_SAFETY)
        aggravated = (probes.floor_slack < -self._cases.guard[probes.constraint]) & (left < 0)
        left += is_excused * self._cases.watchlist.tolerance[probes.constraint]
        # The floors may break a bound elsewhere, and not at the probe. Its cut must still mend the breach there.
        left = np.minimum(left, self._margin(probes.slack, probes.floor_slack, probes.constraint))
        self._is_unsafe[probes.case[left < 0]] = True
        return Found(probes, left, aggravated, np.flatnonzero(self._is_unsafe))

    def _first_probes(self, known: Known | None) -> Probes:
        screen, searched = self._cases.screen, self._searched
        corners = np.zeros((1, 1), np.float32) if self._cases.is_point else screen.corners
        case, position = searched.repeat(len(corners)), np.tile(corners, (len(searched), 1))
        shared = len(case)
        if known is not None:
            case = np.append(case, known.case[known.climbed])
            position = np.vstack([position, known.position[known.climbed]])
        solved = self._solve(case, position)

        slack = _past_floors(solved.slack, solved.floor_slack)
        least, worst_row = _least(slack, np.searchsorted(searched, case[solved.first]), len(searched))
        at_corner = least
        if not self._cases.is_point:
            corner_row = solved.row[:shared].reshape(len(searched), -1)[:, screen.corner_of]
            at_corner = slack[corner_row, np.arange(slack.shape[1])]
        chosen = self._suspects(least, at_corner, is_first=known is None)
        has_climbed = np.zeros_like(chosen)
        if known is not None:
            place = np.searchsorted(searched, known.case), known.constraint
            chosen[place], has_climbed[place] = True, known.climbed

        row, constraint = np.nonzero(chosen)
        at = worst_row[row, constraint]
        flags = has_climbed[row, constraint], np.zeros(len(row), bool)
        measured = self._measured(solved, at, constraint)
        return Probes(searched[row], constraint, position[solved.first[at]], *flags, *measured)

    def _suspects(self, least: np.ndarray, at_corner: np.ndarray, is_first: bool) -> np.ndarray:
        """Flags the constraints to probe: (searched cases, constraints)."""
        cases, screen, watchlist = self._cases, self._cases.screen, self._cases.watchlist
        if cases.is_point and not is_first:  # its power flow hides nothing, and the near ones are known by now
            return screen.leaders(least)
        ends = cases.from_rest(self._ends, self._searched)
        reach = screen.reach(*ends) + ROUNDING
        if not (ends.highest > ends.lowest).any():
            return screen.leaders(least / reach - _NEAR)
        likely = np.minimum(least, at_corner - _GAP_SAFETY * screen.gap(*ends) - _SAG * watchlist.is_rating)
        chosen = screen.leaders(likely / reach - _NEAR) | screen.leaders(least / reach)
        # A concave voltage lies under its tangent, and may be low again at every corner.
        under_tangent = (np.maximum(cases.rest_slack[self._searched], 2 * ROUNDING) - screen.rise(*ends)) / reach
        return chosen | screen.leaders(np.where(watchlist.kind == Kind.V_MAX.value, under_tangent, 0.0))

    def _climb_all(self, probes: Probes) -> None:
        """Move the probes that could reach a breach. Earlier climbers come first, then the largest predicted rises."""
        for move in range(_MOVES):
            gap = self._gap(probes, self._ends)
            wants = (gap > ROUNDING) & (self._left(probes, _GIVE_UP)[0] < 0)
            if not len(climbers := self._first_few(probes, wants, -gap)):
                return
            probes.climbed[climbers] = True
            self._climb(probes, climbers, steepest_only=move > 1 and move % 2 == 1)

    def _first_few(self, probes: Probes, wants: np.ndarray, rank_by: np.ndarray) -> np.ndarray:
        """Of each case's probes, as many as may climb. Those that have climbed keep their places."""
        order = np.lexsort((rank_by, ~wants, ~probes.climbed, probes.case))
        rank = np.arange(len(order)) - np.searchsorted(probes.case, probes.case)
        return np.sort(order[(rank < self._most_climbers) & wants[order]])

    def _climb(self, probes: Probes, rows: np.ndarray, steepest_only: bool) -> None:
        """Go towards the corner that the slopes point to (Frank-Wolfe).

        That alone zigzags towards a top inside the limits, so some moves are of the steepest coordinate only.
        """
        case, start, slope = probes.case[rows], probes.position[rows], probes.slope[rows]
        way = np.where(slope == 0, 0.0, (slope > 0) - start)
        rises = slope * self._ends.width(case) * self._cases.has_choice[case] * way
        if steepest_only:
            way, rises = (part * (rises == rises.max(axis=1, keepdims=True)) for part in (way, rises))
        promised = rises.sum(axis=1)
        gained = self._try(probes, rows, start + way)

        # A current is convex. Where it falls short, it has turned round, and the other direction's constraint has it.
        is_rating = self._cases.watchlist.is_rating[probes.constraint[rows]]
        falls_short = gained < promised / 2
        probes.is_at_top[rows[is_rating & (gained <= ROUNDING)]] = True
        if (over := falls_short & ~is_rating).any():  # the top of the parabola through both ends lies between them
            stride = promised[over] / (2 * (promised[over] - gained[over]))
            gained = self._try(probes, rows[over], start[over] + stride[:, None] * way[over])
            probes.is_at_top[rows[over][gained <= 0]] = steepest_only  # its slopes promise what is not there

    def _try_other_ends(self, probes: Probes) -> bool:
        """Move all of a probe's indirect coordinates to one end, and then to the other. Returns whether any gained.

        A site that acts mostly through losses, or through the voltage, can be worst at both of its ends. And a device
        at the end of its travel has no slope that would point the way back.
        """
        margin, is_safe = _past_floors(probes.slack, probes.floor_slack), ~self._is_unsafe[probes.case]
        is_indirect, effect = self._indirect(probes, is_safe)
        could_break = (margin < effect) | is_indirect[:, self._cases.sites :].any(axis=1)
        rows = self._first_few(probes, could_break & is_safe, margin)

        before, start = probes.slack[rows], probes.position[rows]
        for end in (0.0, 1.0):
            position = np.where(is_indirect[rows], end, start)
            if (differs := (position != start).any(axis=1)).any():
                self._try(probes, rows[differs], position[differs], least_gain=ROUNDING)
        gains = rows[probes.slack[rows] < before - ROUNDING]
        probes.climbed[gains], probes.is_at_top[gains] = True, False
        return bool(len(gains))

    def _indirect(self, probes: Probes, wanted: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Flags the indirect coordinates of the `wanted` probes, and gives their effect on each."""
        cases, width = self._cases, self._ends.highest - self._ends.lowest
        is_indirect, effect = np.zeros(probes.slope.shape, bool), np.zeros(len(wanted))
        rows = np.flatnonzero(wanted)
        direct, has_band = cases.screen.slopes(probes.constraint[rows]), cases.watchlist.watch.has_band
        _flag_indirect(rows, probes.case, probes.slope, direct, width, has_band, is_indirect, effect)
        return is_indirect, effect

    def _try(self, probes: Probes, rows: np.ndarray, position: np.ndarray, least_gain: float = -ROUNDING) -> np.ndarray:
        """Move each probe to `position` if its value rises by more than `least_gain`. Returns how much each rose."""
        position = position.astype(np.float32)
        solved, constraint = self._solve(probes.case[rows], position), probes.constraint[rows]
        gained = probes.slack[rows] - solved.slack[solved.row, constraint]
        moves = gained > least_gain
        rows = rows[moves]
        probes.position[rows] = position[moves]
        measured = self._measured(solved, solved.row[moves], constraint[moves])
        probes.slope[rows], probes.slack[rows], probes.floor_slack[rows] = measured
        return gained

    def _solve(self, case: np.ndarray, position: np.ndarray) -> Solved:
        """Every constraint is checked at every point that is solved, and each case's worst breach is kept."""
        cases = self._cases
        solved = cases.solve(self._ends, case, position)
        case, position = case[solved.first], position[solved.first]
        self._is_unsafe[case[~solved.converged]] = True

        row, constraint = np.nonzero(solved.slack < 0)
        margin = self._margin(solved.slack[row, constraint], solved.floor_slack[row, constraint], constraint)
        worse = np.flatnonzero(margin < self._least_margin[case[row]])
        worse = worse[_firsts(case[row[worse]], margin[worse])]
        if len(worse):
            row, constraint = row[worse], constraint[worse]
            self._is_unsafe[case[row]], self._least_margin[case[row]] = True, margin[worse]
            flags = np.ones(len(row), bool), np.zeros(len(row), bool)
            measured = self._measured(solved, row, constraint)
            self._breaches.append(Probes(case[row], constraint, position[row], *flags, *measured))
        return solved

    def _margin(self, slack: np.ndarray, floor_slack: np.ndarray, constraint: np.ndarray) -> np.ndarray:
        """The slack at a point, with the tolerance if the floors break the bound at that same position."""
        is_excused = floor_slack < -self._cases.guard[constraint]
        return _past_floors(slack, floor_slack) + is_excused * self._cases.watchlist.tolerance[constraint]

    def _with_breaches(self, probes: Probes) -> Probes:
        """A breach becomes its constraint's probe, unless that has found a worse one."""
        if not self._breaches:
            return probes
        breaches = Probes(*map(np.concatenate, zip(*self._breaches, strict=True)))
        which = [one.case * len(self._cases.watchlist) + one.constraint for one in (probes, breaches)]
        margin = [self._margin(one.slack, one.floor_slack, one.constraint) for one in (probes, breaches)]
        order = _firsts(np.concatenate(which), np.concatenate(margin))
        if (order < len(probes.case)).all():
            return probes
        return Probes(*(merged(*columns, order) for columns in zip(probes, breaches, strict=True)))

    def _measured(self, solved: Solved, row: np.ndarray, constraint: np.ndarray) -> tuple[np.ndarray, ...]:
        slope = np.empty((len(row), self._ends.lowest.shape[1]), np.float32)
        for rows in blocks_of(slope):
            slope[rows] = self._cases.watchlist.gradients(solved.state, row[rows], constraint[rows])
        if not np.isfinite(slope.sum()):
            np.nan_to_num(slope, copy=False)
        return slope, solved.slack[row, constraint], solved.floor_slack[row, constraint]

    def _left(self, probes: Probes, safety: float) -> tuple[np.ndarray, np.ndarray]:
        """Each probe's slack less its promised rise; and whether the floors break its bound.

        The part of that rise that the limits add to the floors' counts `safety` times.
        """
        gap, floor_gap = self._gap(probes, self._ends), self._gap(probes, self._cases.floors)
        floor_left = probes.floor_slack - floor_gap
        left = probes.slack - gap - (safety - 1) * np.maximum(gap - floor_gap, 0.0)
        return _past_floors(left, floor_left), floor_left < -self._cases.guard[probes.constraint]

    def _gap(self, probes: Probes, ends: Ends) -> np.ndarray:
        width = (ends.highest - ends.lowest) * self._cases.has_choice
        if not width.any():
            return np.zeros(len(probes.case))
        return _gaps(probes.slope, probes.position, probes.case, width) * ~probes.is_at_top


def _firsts(group: np.ndarray, value: np.ndarray) -> np.ndarray:
    """Where each group has its least value, in the order of the groups."""
    order = np.lexsort((value, group))
    return order[np.diff(group[order], prepend=-1) != 0]


def _past_floors(slack: np.ndarray, floor_slack: np.ndarray) -> np.ndarray:
    """A bound that the floors break moves out to their value: no limit could do better."""
    return slack + np.maximum(2 * ROUNDING - floor_slack, 0.0)


@jit
def _least(slack: np.ndarray, group: np.ndarray, groups: int) -> tuple[np.ndarray, np.ndarray]:
    """For each group of rows and each column: the least value, and its row."""
    least, at = np.full((groups, slack.shape[1]), np.inf), np.zeros((groups, slack.shape[1]), dtype=np.int64)
    for row in range(len(slack)):
        for k in range(slack.shape[1]):
            if slack[row, k] < least[group[row], k]:
                least[group[row], k], at[group[row], k] = slack[row, k], row
    return least, at


@jit_sums
def _gaps(slope: np.ndarray, position: np.ndarray, case: np.ndarray, width: np.ndarray) -> np.ndarray:
    """The rise that each probe's slopes promise, from its position to the corner that they point to."""
    gap = np.empty(len(slope))
    for k in range(len(slope)):
        total = 0.0
        for j in range(slope.shape[1]):
            total += width[case[k], j] * (max(slope[k, j], 0.0) - slope[k, j] * position[k, j])
        gap[k] = total
    return gap


@jit_sums
def _flag_indirect(
    rows: np.ndarray,
    case: np.ndarray,
    slope: np.ndarray,
    direct: np.ndarray,
    width: np.ndarray,
    has_band: np.ndarray,
    is_indirect: np.ndarray,
    effect: np.ndarray,
) -> None:
    """`direct` has the slopes of the `rows` at light load. The last coordinates are the devices of `has_band`."""
    sites = slope.shape[1] - len(has_band)
    for place, k in enumerate(rows):
        own_width, total = width[case[k]], 0.0
        for j in range(sites):
            found = (abs(slope[k, j]) > _INDIRECT * abs(direct[place, j])) & (own_width[j] > 0)
            is_indirect[k, j] = found
            total += found * abs(slope[k, j]) * own_width[j]
        for j in range(sites, slope.shape[1]):
            is_indirect[k, j] = has_band[j - sites] and slope[k, j] == 0 and own_width[j] > 0
        effect[k] = total
