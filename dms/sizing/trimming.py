"""Trim the exchange that the sites are about to have, and only where the feeder would break a bound under it.

Taps move as the sites are trimmed, and a site may not obey. So each pass solves the feeder under what the sites really
do, with the devices acting, and sizes the limits again for what it finds. The widest limits that held are issued.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from dms.constraints import constraints_of
from dms.cuts import Share
from dms.policy import CONNECTION, Outlook
from dms.sizing.boxes import Boxes, spread_over_cores
from dms.sizing.ranges import Ranges
from dms.today import broken
from feeders import Demand, PowerFlow
from feeders.flow import as_metered

INVERTER = "inverter"  # binds a limit that holds a site where its own inverter had cut it to

_FREE_PASSES = 4  # start from the proposal again; later ones start from what the sites do, so that limits only fall
_PASSES = 16
_SHARES_KEPT = (0.8, 0.6, 0.4, 0.2, 0.0)  # of each exchange beyond its floor, as a last resort
_PIECE_VALUES = 500_000  # steps × judged voltages that are trimmed together
_BEYOND = 1e-6  # of a site's exchange: further than this past its limit, it has not obeyed


class Trimmed(NamedTuple):
    """The boxes and what binds them, and where the devices come to rest inside them. One row a step."""

    box: np.ndarray
    binding: np.ndarray
    settings: np.ndarray


def trim(
    outlook: Outlook,
    respond: Callable[[np.ndarray], Demand],
    start: np.ndarray,
    floor_kw: np.ndarray,
    share_at: Callable[[np.ndarray, np.ndarray], Share],
    is_fixed: np.ndarray | bool = False,
    guess_kw: np.ndarray | None = None,
) -> Trimmed:
    """A site that stays beyond its limit is taken as it is, and the others make up for it.

    Parameters
    ----------
    respond
        From the boxes (steps, 2n), to the feeder's demand with what the sites then do.
    start
        The devices' settings before each step.
    share_at
        The rule for some of the steps, given their floors.
    is_fixed : (sites,) bool
        The sites that no limit reaches.
    guess_kw
        Boxes from much the same trim, at which the first search begins.
    """
    return _Trim(outlook, respond, start, floor_kw, share_at, is_fixed).run(guess_kw)


def trim_obeying(
    outlook: Outlook,
    wanted: Demand,
    start: np.ndarray,
    floor_kw: np.ndarray,
    share_at: Callable[[np.ndarray, np.ndarray], Share],
) -> Trimmed:
    """`trim` for sites that go straight to their limits, at any number of steps that do not depend on each other."""
    count = math.ceil(len(wanted) * len(outlook.feeder.judged) / _PIECE_VALUES)

    def trim_piece(steps: np.ndarray) -> Trimmed:
        respond = _obeying(wanted[steps])
        return trim(outlook, respond, start[steps], floor_kw[steps], lambda rows, kw: share_at(steps[rows], kw))

    pieces = np.array_split(np.arange(len(wanted)), min(count, len(wanted)))
    found = spread_over_cores(outlook.feeder, trim_piece, pieces, outlook.progress)
    return Trimmed(*map(np.concatenate, zip(*found, strict=True)))


class _Trim:
    def __init__(
        self,
        outlook: Outlook,
        respond: Callable[[np.ndarray], Demand],
        start: np.ndarray,
        floor_kw: np.ndarray,
        share_at: Callable[[np.ndarray, np.ndarray], Share],
        is_fixed: np.ndarray | bool,
    ) -> None:
        self._outlook, self._respond, self._start = outlook, respond, start
        self._floor_kw, self._share_at = floor_kw, share_at
        box = np.tile(outlook.ratings_kw, (len(start), 1))
        self._now = Trimmed(box, np.tile(untrimmed(outlook.ratings_kw), (len(start), 1)), start.copy())
        self._is_fixed = np.array(np.broadcast_to(is_fixed, (len(start), len(outlook.connections))))

    def run(self, guess_kw: np.ndarray | None) -> Trimmed:
        now, steps = self._now, np.arange(len(self._start))
        flow, is_safe = self._tried(steps)
        if is_safe.all():
            return now
        best = Trimmed(*(part.copy() for part in now))
        best_kw = np.where(is_safe, np.inf, -np.inf)  # served under `best`; -inf until some limits hold
        proposed, _ = _as_measured(flow)
        steps, flow = steps[~is_safe], flow[~is_safe]
        has_taps = bool(Boxes.of(self._outlook).watchlist.watch.has_band.any())

        for pass_ in range(_PASSES):
            is_middle = has_taps and pass_ == 0  # the taps of an exchange that will not happen are a poor guide
            before_kw, sized_for = now.box[steps], flow.settings
            self._size(steps, flow, proposed[steps] if pass_ < _FREE_PASSES else None, is_middle, guess_kw)
            guess_kw = now.box
            flow, is_safe = self._tried(steps)

            served_kw = np.abs(_as_measured(flow)[0].p_kw).sum(axis=1)
            is_better = (is_safe & (served_kw > best_kw[steps])) | np.isinf(best_kw[steps])
            for kept, part in zip(best, now, strict=True):
                kept[steps[is_better]] = part[steps[is_better]]
            best_kw[steps[is_better & is_safe]] = served_kw[is_better & is_safe]

            is_as_sized = (flow.settings == sized_for).all(axis=(1, 2)) & (not is_middle)
            is_stuck = (now.box[steps] == before_kw).all(axis=1) & (pass_ >= _FREE_PASSES)
            has_enough = np.isfinite(best_kw[steps]) & (pass_ + 1 >= _FREE_PASSES)
            goes_on = ~(is_stuck | has_enough | (is_as_sized & is_safe))
            if not goes_on.any():
                break
            steps, flow = steps[goes_on], flow[goes_on]
        if len(steps := np.flatnonzero(best_kw == -np.inf)):
            self._draw_in(steps, best)
        self._respond(best.box)
        return best

    def _draw_in(self, steps: np.ndarray, best: Trimmed) -> None:
        """Cut every site alike towards its floor, until the feeder holds. A step that never does keeps its `best`.

        Slopes cannot show that a deeper cut would move a tap, and so end a violation that it seems only to worsen.
        """
        now, outlook = self._now, self._outlook
        now.box[:] = best.box
        flow = self._tried(steps)[0]
        most_kw = _exchange_box(flow)
        first_broken = broken(outlook.bounds_in_force, flow).argmax(axis=1)
        constraints = constraints_of(outlook.feeder, outlook.bounds_in_force, first_broken)
        labels = np.array([constraint.label for constraint in constraints], object)
        can_cut = (most_kw > self._floor_kw[steps]) & ~np.tile(self._is_fixed[steps], 2)
        now.box[steps] = np.where(can_cut, self._floor_kw[steps], best.box[steps])
        flow_at_floors, is_open = self._tried(steps)
        is_open &= flow.converged
        least_kw = np.maximum(_exchange_box(flow_at_floors), self._floor_kw[steps])
        can_cut &= most_kw > least_kw * (1 + _BEYOND)  # a site cannot put its load off
        for share in _SHARES_KEPT:
            if not len(rows := np.flatnonzero(is_open)):
                break
            kept_kw = least_kw + share * (most_kw - least_kw)
            now.box[steps] = np.where(can_cut & is_open[:, None], kept_kw, best.box[steps])
            rows = rows[self._tried(steps[rows])[1]]
            is_open[rows] = False
            found = steps[rows]
            best.box[found], best.settings[found] = now.box[found], now.settings[found]
            best.binding[found] = np.where(can_cut[rows], labels[rows, None], best.binding[found])

    def _tried(self, steps: np.ndarray) -> tuple[PowerFlow, np.ndarray]:
        """The flow under what the sites do inside their limits, and whether it holds."""
        flow = self._outlook.feeder.solve(self._respond(self._now.box)[steps], start=self._start[steps])
        self._now.settings[steps] = flow.settings
        return flow, holds(self._outlook, flow)

    def _size(
        self, steps: np.ndarray, flow: PowerFlow, proposed: Demand | None, is_middle: bool, guess_kw: np.ndarray | None
    ) -> None:
        """New limits for the devices of `flow`: from what was `proposed`, or else only lower ones."""
        demand, inverter_cut_kw = _as_measured(flow)
        box = self._now.box[steps]
        exchange_kw = _as_box(demand.p_kw)
        over_import, over_export = np.hsplit(exchange_kw - box > _BEYOND * exchange_kw, 2)
        self._is_fixed[steps] |= over_import | over_export
        stays = np.tile(self._is_fixed[steps], 2)
        if proposed is not None:
            demand, exchange_kw = proposed, np.where(stays, exchange_kw, _as_box(proposed.p_kw))
        floor_kw = np.where(stays, exchange_kw, self._floor_kw[steps].clip(max=exchange_kw))
        ranges = Ranges(most_kw=exchange_kw, sure_kw=exchange_kw, floor_kw=floor_kw)

        new_kw, named = Boxes.of(self._outlook).by_step(
            demand,
            ranges,
            lambda rows: self._share_at(steps[rows], ranges.floor_kw[rows]),
            devices="in the middle" if is_middle else flow.settings,
            guess_kw=None if guess_kw is None else guess_kw[steps],
        )
        changes = ~stays
        if proposed is None:
            is_held = np.hstack([np.zeros_like(inverter_cut_kw), inverter_cut_kw]) > 0  # or volt-watt gives it back
            is_held &= (new_kw >= exchange_kw) & (exchange_kw > ranges.floor_kw)
            new_kw[is_held], named[is_held] = exchange_kw[is_held], INVERTER
            changes &= new_kw < box
        self._now.box[steps] = np.where(changes, new_kw, box)
        self._now.binding[steps] = np.where(changes, named, self._now.binding[steps])


def holds(outlook: Outlook, flow: PowerFlow) -> np.ndarray:
    """Flags the steps that need no trim."""
    return flow.converged & ~broken(outlook.bounds_in_force, flow).any(axis=1)


def untrimmed(ratings_kw: np.ndarray) -> np.ndarray:
    """What binds the limits of a step that needs no trim."""
    return np.array([CONNECTION, ""], object)[np.isinf(ratings_kw).astype(int)]


def _obeying(wanted: Demand) -> Callable[[np.ndarray], Demand]:
    """The response of sites that go straight to their limits, and curtail the export that they give up."""

    def respond(box: np.ndarray) -> Demand:
        import_kw, export_kw = np.hsplit(box, 2)
        demand = wanted.with_p_kw(np.clip(wanted.p_kw, -export_kw, import_kw))
        if wanted.generation_kw is None:
            return demand
        return demand.generating(np.maximum(wanted.generation_kw - np.maximum(demand.p_kw - wanted.p_kw, 0.0), 0.0))

    return respond


def _as_measured(flow: PowerFlow) -> tuple[Demand, np.ndarray]:
    """The demand after the inverters' own control, and the kW that they curtailed."""
    assert flow.demand is not None
    metered, inverter_kva = as_metered(flow.demand, flow)
    if flow.demand.generation_kw is not None:
        metered = metered.generating(flow.demand.generation_kw - inverter_kva.real)
    return metered, inverter_kva.real


def _exchange_box(flow: PowerFlow) -> np.ndarray:
    """The sites' metered exchange, laid out as a box."""
    metered, _ = _as_measured(flow)
    return _as_box(metered.p_kw)


def _as_box(p_kw: np.ndarray) -> np.ndarray:
    return np.hstack([p_kw, -p_kw]).clip(min=0.0) + 0.0
