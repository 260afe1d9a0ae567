"""Trim the exchange that the sites are about to have, and only where the feeder would break a bound under it."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from dms.cuts import Share
from dms.policy import CONNECTION, Outlook
from dms.sizing.boxes import Boxes
from dms.sizing.ranges import Ranges
from dms.today import broken
from feeders import Demand, PowerFlow
from feeders.flow import as_metered

INVERTER = "inverter"  # binds a limit that holds a site where its own inverter had cut it to

_PASSES = 12  # one is usual; taps that move, and sites that do not obey, each take another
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
) -> Trimmed:
    """Solve the feeder under what the sites do, cut their limits where it breaks a bound, and repeat until it holds.

    Limits only fall. A site that stays beyond its limit is taken as it is, and the others make up for it.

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
    """
    box = np.tile(outlook.ratings_kw, (len(start), 1))
    binding = np.where(np.isinf(box), "", CONNECTION).astype(object)
    settings, steps = start.copy(), np.arange(len(start))
    for passes_left in range(_PASSES, -1, -1):
        demand = respond(box)[steps]
        flow = outlook.feeder.solve(demand, start=start[steps])
        settings[steps] = flow.settings
        is_broken = ~flow.converged | broken(outlook.bounds_in_force, flow).any(axis=1)
        if not (passes_left and is_broken.any()):
            break
        steps, flow = steps[is_broken], flow[is_broken]
        demand, inverter_cut_kw = _as_measured(flow)
        ranges = _points(demand.p_kw, box[steps], floor_kw[steps], is_fixed)
        new_kw, named = Boxes.of(outlook).by_step(
            demand,
            ranges,
            lambda rows, at=steps, of=ranges: share_at(at[rows], of.floor_kw[rows]),
            settings=flow.settings,
        )
        new_kw[new_kw >= np.minimum(ranges.most_kw, outlook.ratings_kw)] = np.inf
        if passes_left < _PASSES:  # volt-watt would give back what each pass takes
            is_held = np.hstack([np.zeros_like(inverter_cut_kw), inverter_cut_kw]) > 0
            is_held &= np.isinf(new_kw) & (ranges.most_kw > ranges.floor_kw)
            new_kw[is_held], named[is_held] = ranges.most_kw[is_held], INVERTER
        is_lower = new_kw < box[steps]
        box[steps], binding[steps] = np.minimum(box[steps], new_kw), np.where(is_lower, named, binding[steps])
        if not len(steps := steps[is_lower.any(axis=1)]):
            break
    return Trimmed(box, binding, settings)


def obeying(wanted: Demand) -> Callable[[np.ndarray], Demand]:
    """The response of sites that go straight to their limits, and curtail the export that they give up."""

    def respond(box: np.ndarray) -> Demand:
        import_kw, export_kw = np.hsplit(box, 2)
        demand = wanted.with_p_kw(np.clip(wanted.p_kw, -export_kw, import_kw))
        if wanted.generation_kw is None:
            return demand
        return demand.generating(np.maximum(wanted.generation_kw - np.maximum(demand.p_kw - wanted.p_kw, 0.0), 0.0))

    return respond


def _as_measured(flow: PowerFlow) -> tuple[Demand, np.ndarray]:
    """The demand once the sites' inverters have had their say, and what they cut."""
    assert flow.demand is not None
    metered, inverter_kva = as_metered(flow.demand, flow)
    if flow.demand.generation_kw is not None:
        metered = metered.generating(flow.demand.generation_kw - inverter_kva.real)
    return metered, inverter_kva.real


def _points(p_kw: np.ndarray, box: np.ndarray, floor_kw: np.ndarray, is_fixed: np.ndarray | bool) -> Ranges:
    exchange_kw = np.hstack([p_kw, -p_kw]).clip(min=0.0) + 0.0
    stays = np.tile(np.broadcast_to(is_fixed, p_kw.shape), 2) | (exchange_kw - box > _BEYOND * exchange_kw)
    return Ranges(exchange_kw, exchange_kw, np.where(stays, exchange_kw, np.minimum(floor_kw, exchange_kw)))
