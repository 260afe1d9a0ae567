"""The loads at which limits must hold, and the AC power flow at any position inside the limits."""

from __future__ import annotations

from dataclasses import replace
from typing import Literal, NamedTuple

import numpy as np

from dms.constraints import Watchlist
from dms.sizing.ranges import Ranges
from dms.sizing.screen import Screen
from feeders import Demand
from feeders.watch import State

# In pu of voltage, or as a share of a rating.
ROUNDING = 1e-7  # the power flow's own error stays well below this
_RATING_GUARD = 8e-4  # a current has many corners that are nearly the worst, and a search may miss one

_LINEAR_DOUBT = 3.0  # the true rise is assumed to be at most this many times the linear estimate
_HALVINGS = 10

# Where in their bands the taps and capacitors may rest; or their settings at each step.
Devices = Literal["anywhere", "in the middle"] | np.ndarray


class Ends(NamedTuple):
    """The two ends of each coordinate: (cases, sites + devices)."""

    lowest: np.ndarray
    highest: np.ndarray

    def at(self, case: np.ndarray, position: np.ndarray) -> np.ndarray:
        return self.lowest[case] + position * self.width(case)

    def width(self, case: np.ndarray) -> np.ndarray:
        return (self.highest - self.lowest)[case]


class Solved(NamedTuple):
    """Power flows at some positions. Positions that give the same point share a row.

    Attributes
    ----------
    row, first
        Each position's row, and each row's first position.
    slack, floor_slack : (rows, constraints)
        At the position; and at the same position of the floors, or infinite where nothing can break there.
    converged
        If not, `state` is from nearer to the rest, and `slack` is extrapolated from there.
    """

    row: np.ndarray
    first: np.ndarray
    state: State
    slack: np.ndarray
    floor_slack: np.ndarray
    converged: np.ndarray


class Cases:
    """One row of `demand` and of `ranges` for each case, and of `devices` if those are settings to hold them at.

    A case's *rest* is the point of its floors that is nearest to zero exchange, with the devices in mid-band.
    """

    def __init__(
        self, watchlist: Watchlist, screen: Screen, demand: Demand, ranges: Ranges, devices: Devices = "anywhere"
    ) -> None:
        self.watchlist, self.screen, self.ranges = watchlist, screen, ranges
        self._demand, self.sites = demand, watchlist.watch.sites
        self._settings = devices if isinstance(devices, np.ndarray) else None
        self._widest_offset = float(self._settings is None and devices == "anywhere")
        # Then no limits leave a choice of position, and one coordinate stands for all.
        self.is_point = not self._widest_offset and bool((ranges.sure_kw == ranges.most_kw).all())
        self.guard = ROUNDING + _RATING_GUARD * watchlist.is_rating
        self._hash = np.random.default_rng(0).uniform(1, 2, self.sites + watchlist.watch.freedoms)

        self.floors = self.ends(ranges.floor_kw)
        self.rest = np.clip(0.0, *self.floors)
        state = self._flow(np.arange(len(demand)), self.rest, retry=True)
        self.solvable = state.converged
        self.rest_slack = watchlist.slack(state) - self.guard
        self.has_choice = self._choices()
        self._floors_move = np.asarray((self.floors.highest > self.floors.lowest).any(axis=1))
        moved = screen.reach(*self.from_rest(self.floors)) if self._floors_move.any() else 0.0
        self._floors_may_break = np.asarray((self.rest_slack < _LINEAR_DOUBT * moved + 2 * ROUNDING).any(axis=1))

    def __len__(self) -> int:
        return len(self._demand)

    def ends(self, box: np.ndarray) -> Ends:
        """Of each case's `box`. A device's offset runs from -1 to 1, if it may rest anywhere."""
        lowest_kw, highest_kw = self.ranges.ends_kw(box)
        offset = np.full((len(box), self.watchlist.watch.freedoms), self._widest_offset)
        return Ends(np.hstack([lowest_kw, -offset]), np.hstack([highest_kw, offset]))

    def from_rest(self, ends: Ends, case: np.ndarray | slice = slice(None)) -> Ends:
        return Ends(*((end[case] - self.rest[case]) * self.has_choice[case] for end in ends))

    def solve(self, ends: Ends, case: np.ndarray, position: np.ndarray) -> Solved:
        point = ends.at(case, position)
        first, row = self._distinct(case, point)
        case, position = case[first], position[first]
        state, slack, converged = self._towards(case, point[first])
        floor_slack = np.broadcast_to(np.inf, slack.shape)
        if (doubtful := self._floors_may_break[case]).any():
            floor_slack = np.where(doubtful[:, None], self.rest_slack[case], np.inf)
        if len(moved := np.flatnonzero(doubtful & self._floors_move[case])):
            point = self.floors.at(case[moved], position[moved])
            own, twin = self._distinct(case[moved], point)
            _, distinct_slack, _ = self._towards(case[moved][own], point[own])
            floor_slack[moved] = distinct_slack[twin]
        return Solved(row, first, state, slack, floor_slack, converged)

    def _choices(self) -> np.ndarray:
        """Flags the coordinates that can vary in each case: all but capacitors that have only one stable state."""
        has_choice, is_switched = np.ones(self.rest.shape, bool), ~self.watchlist.watch.has_band
        if self._widest_offset and is_switched.any():
            for offset in (-1.0, 1.0):
                point = np.hstack([self.rest[:, : self.sites], np.full((len(self), len(is_switched)), offset)])
                stays = self._flow(np.arange(len(self)), point).per_offset != 0
                has_choice[:, self.sites :] &= stays | ~is_switched
        return has_choice

    def _distinct(self, case: np.ndarray, point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The first of each set of equal points, in the order of the cases, and each point's set."""
        keys = case + 1j * np.einsum("ij,j->i", point, self._hash)
        return np.unique(keys, return_index=True, return_inverse=True)[1:]

    def _towards(self, case: np.ndarray, point: np.ndarray) -> tuple[State, np.ndarray, np.ndarray]:
        """The flow at each point or, where that has no solution, at a share of the way there from the rest."""
        state = self._flow(case, point)
        if (converged := state.converged).all():
            slack = self.watchlist.slack(state)
            slack -= self.guard
            return state, slack, converged
        rest, share = self.rest[case], np.ones((len(case), 1))
        failed = np.flatnonzero(~converged)
        for _ in range(_HALVINGS):
            if len(failed):
                share[failed] /= 2
                nearer = rest[failed] + share[failed] * (point - rest)[failed]
                failed = failed[~self._flow(case[failed], nearer).converged]
        way = np.where(np.isin(np.arange(len(case)), failed)[:, None], 0.0, point - rest)
        state = self._flow(case, rest + share * way, retry=bool(len(failed)))
        rest_slack = self.rest_slack[case]
        slack_change = self.watchlist.slack(state) - self.guard - rest_slack
        return state, rest_slack + slack_change / share, converged

    def _flow(self, case: np.ndarray, point: np.ndarray, retry: bool = False) -> State:
        p_kw, offset = np.hsplit(point, [self.sites])
        demand, watch = self._demand[case].with_p_kw(p_kw), self.watchlist.watch
        if demand.generation_kw is not None:  # a site that is held above its range curtails the difference
            held_kw = np.maximum(p_kw - self.ranges.ends_kw(self.ranges.most_kw)[1][case], 0.0)
            demand = replace(demand, generation_kw=np.maximum(demand.generation_kw - held_kw, 0.0))
        if self._settings is None:
            return watch.solve(demand, offset, retry)
        return watch.solve_held(demand, self._settings[case], retry)
