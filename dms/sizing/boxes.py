"""Safe boxes for any number of steps on a feeder of any size."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from threading import Lock
from typing import TypeVar

import numpy as np

from dms.constraints import Watchlist
from dms.cuts import Share
from dms.policy import CONNECTION, NO_SOLUTION, Outlook
from dms.sizing.cases import Cases, Devices
from dms.sizing.fit import UNNAMED, fit
from dms.sizing.ranges import Ranges
from dms.sizing.screen import Screen
from dms.sizing.search import by_power_flow
from feeders import Demand, Feeder
from feeders.threads import each_in_threads, one_blas_thread

T = TypeVar("T")
R = TypeVar("R")

STABILITY = "stability"  # binds a limit that is set by the power flow's solvability, not by a bound

_CHUNK_VALUES, _MOST_CHUNK = 3_000_000, 1024
_USUAL_PROBES = 200  # of a case, on a large feeder
_BUILDING = Lock()


class Boxes:
    """Works out boxes for an outlook's feeder and sites. `Boxes.of` keeps one for a whole study.

    A limit that cuts nothing from its site's range is issued as the connection's rating.
    """

    def __init__(self, outlook: Outlook) -> None:
        feeder, self._ratings_kw = outlook.feeder, outlook.ratings_kw
        self.watchlist = Watchlist.of(outlook)
        self._screen = screen = Screen(self.watchlist, outlook.demand)
        self._labels = np.array([*(constraint.label for constraint in self.watchlist.constraints), STABILITY], object)
        self._at_source = np.tile(feeder.circuit.held[feeder.nodes_of(outlook.demand.buses)], 2)
        self._transfer_kw = np.where(self._at_source, 0.0, np.tile(screen.transfer_kw, 2))  # there, nothing moves
        probes = min(screen.family.max() + 1, _USUAL_PROBES)
        values_a_case = len(self.watchlist) * len(screen.corners) + probes * len(self._ratings_kw)
        self.chunk = int(np.clip(_CHUNK_VALUES // values_a_case, 1, _MOST_CHUNK))

    @classmethod
    def of(cls, outlook: Outlook) -> Boxes:
        with _BUILDING:
            if cls not in outlook.memo:
                with one_blas_thread():
                    outlook.memo[cls] = cls(outlook)
        return outlook.memo[cls]

    def by_step(
        self,
        demand: Demand,
        ranges: Ranges,
        share_at: Callable[[np.ndarray], Share],
        load_band: float = 0.0,
        devices: Devices = "anywhere",
        guess_kw: np.ndarray | None = None,
        progress: Callable[[float], None] | None = None,
    ) -> tuple[np.ndarray, np.ndarray]:
        """A box for each step, and what binds it. `share_at` gives the rule for some of those steps.

        `guess_kw` is as for `fit`, and `progress` as in an `Outlook`.
        """
        box, binding = ranges.floor_kw.copy(), np.full(ranges.floor_kw.shape, NO_SOLUTION, dtype=object)
        count = 2 if load_band else 1  # cases a step

        def cases_at(steps: np.ndarray) -> Cases:
            rows = steps.repeat(count)
            own = devices[rows] if isinstance(devices, np.ndarray) else devices
            return self.cases(at_both_ends(demand[steps], load_band), ranges.at(rows), own)

        def fill(first: int) -> None:
            steps = np.arange(first, min(first + self.chunk, len(demand)))
            cases = cases_at(steps)
            if not cases.solvable.all():
                steps = steps[cases.solvable.reshape(-1, count).all(axis=1)]
                if not len(steps):
                    return
                cases = cases_at(steps)
            own_guess_kw = None if guess_kw is None else guess_kw[steps]
            box[steps], binding[steps] = self.for_cases(cases, ranges.at(steps), share_at(steps), own_guess_kw)

        spread_over_cores(self.watchlist.feeder, fill, range(0, len(demand) if box.size else 0, self.chunk), progress)
        return box, binding

    def cases(self, demand: Demand, ranges: Ranges, devices: Devices = "anywhere") -> Cases:
        return Cases(self.watchlist, self._screen, demand, ranges, devices)

    def for_cases(
        self, cases: Cases, ranges: Ranges, share: Share, guess_kw: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """One box for each row of `ranges`, and what binds it. Each row has an equal run of consecutive `cases`."""
        cap_kw = self._cap_kw(ranges)
        with one_blas_thread():
            box, constraint = fit(cases, share, cap_kw, guess_kw)
        binding = self._labels[np.where(box < cap_kw, constraint, UNNAMED)]
        is_uncut = (box >= ranges.most_kw) | self._at_source
        box = np.where(is_uncut, self._ratings_kw, box)
        binding[is_uncut] = CONNECTION
        binding[np.isinf(box)] = ""
        return box, binding

    def unsafe(self, cases: Cases, box: np.ndarray) -> np.ndarray:
        """The cases in which one box (1, 2n) does not hold."""
        box = np.minimum(box, self._cap_kw(cases.ranges))
        with one_blas_thread():
            return by_power_flow(cases, box, np.arange(len(cases)), None).unsafe

    def _cap_kw(self, ranges: Ranges) -> np.ndarray:
        return np.maximum(np.minimum(ranges.most_kw, self._transfer_kw), ranges.floor_kw)


def spread_over_cores(
    feeder: Feeder, function: Callable[[T], R], items: Sequence[T], progress: Callable[[float], None] | None
) -> list[R]:
    """In threads, unless `runpp` solves the feeder: that holds the GIL, and is not known to be thread-safe."""
    results = []
    with one_blas_thread():
        for result in map(function, items) if feeder.needs_pandapower else each_in_threads(function, items):
            results.append(result)
            if progress:
                progress(len(results) / len(items))
    return results


def at_both_ends(demand: Demand, load_band: float) -> Demand:
    """Each step at both ends of the uncertainty band, or as it is if there is none."""
    if not load_band:
        return demand
    # The top end covers a forecast that is too low by the band, as well as a load that is too high by it.
    both = demand[np.arange(len(demand)).repeat(2)]
    return replace(both, load_scale=both.load_scale * np.tile([1 - load_band, 1 / (1 - load_band)], len(demand)))
