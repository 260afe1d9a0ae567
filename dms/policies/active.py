"""Active network management: curtail only what the feeder needs at this step."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from dms.cuts import Share
from dms.policies.rolling import rolling, site_forecast
from dms.policy import Limits, Outlook, floors_kw
from dms.sharing.shares import SHARES_OF_NEED, check_share, equal, firm_first, load_first, served_first
from dms.sizing.boxes import Boxes
from dms.sizing.ranges import Ranges
from dms.sizing.screen import at_light_load
from dms.sizing.trimming import Trimmed, trim, trim_obeying
from feeders import Demand


@dataclass(frozen=True)
class ActivePolicy:
    """The sites propose, the DMS solves the feeder there, and it trims them only if something breaks.

    `limits` are for the steps ahead, and only to plan on. Those in force come from `trimmed`.

    Parameters
    ----------
    share
        "impact" has the least ``Σ cut² / wanted``, and "proportional" cuts the same share of what each site wants.
        The others are as for `JointPolicy`.
    """

    share: str = "impact"
    feedback = False

    def __post_init__(self) -> None:
        check_share(self.share)

    def limits(self, outlook: Outlook) -> Limits:
        """Export as it would be trimmed with every battery and car idle, and import with all of them charging."""
        return rolling(outlook, partial(self._ahead, outlook))

    def trimmed(
        self,
        outlook: Outlook,
        respond: Callable[[np.ndarray], Demand],
        start: np.ndarray,
        floor_kw: np.ndarray,
        is_fixed: np.ndarray,
        load_kw: np.ndarray,
        planned_kw: np.ndarray,
    ) -> Trimmed:
        """The limits in force for one step, as `trim` finds them.

        The sites' `load_kw` comes first. Next come the import limits that they have `planned_kw` on, since a car may
        have put off charging because of those.
        """
        claim_kw = np.zeros_like(outlook.ratings_kw)
        import_kw, _ = np.split(planned_kw, 2)
        if (import_kw < outlook.import_max_kw).any():
            claim_kw = np.append(import_kw, np.full(len(import_kw), np.inf))

        def share_at(steps: np.ndarray, floor_kw: np.ndarray) -> Share:
            rule = partial(SHARES_OF_NEED[self.share], outlook)
            served_kw = np.maximum(floor_kw, outlook.firm_kw)
            with_load_kw = np.maximum(served_kw, np.hstack([load_kw, np.zeros_like(load_kw)]))
            as_planned = served_first(np.maximum(claim_kw - with_load_kw, 0.0), rule(), rule())
            return firm_first(outlook, floor_kw, load_first(load_kw, served_kw, rule(), as_planned))

        return trim(outlook, respond, start, floor_kw, share_at, is_fixed, guess_kw=planned_kw[None])

    def for_unknown(
        self, outlook: Outlook, demand: Demand, floor_kw: np.ndarray, is_unknown: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """One step's box, and what binds it, if some sites make no proposal and so may do anything."""
        lowest_kw, highest_kw = (np.where(is_unknown, end, demand.p_kw) for end in (-np.inf, np.inf))
        ranges = Ranges.between(lowest_kw, highest_kw, outlook.ratings_kw, floor_kw)
        return Boxes.of(outlook).by_step(demand, ranges, lambda steps: firm_first(outlook, ranges.floor_kw, equal))

    def _ahead(self, outlook: Outlook, steps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        sites, count = site_forecast(outlook)[steps], len(outlook.connections)
        idle_kw = sites.load_kw - sites.generation_kw
        floor_kw = floors_kw(outlook.connections, sites.load_kw, sites.today_kw)
        charging_kw = np.where(np.isfinite(sites.charging_kw), sites.charging_kw, 0.0)
        busy = np.flatnonzero(charging_kw.any(axis=1))

        # One row for each step with the sites idle, then one for each busy step with all of them charging.
        rows = np.append(np.arange(len(steps)), busy)
        wanted = outlook.demand[steps[rows]].with_p_kw(np.vstack([idle_kw, (idle_kw + charging_kw)[busy]]))
        rule = partial(SHARES_OF_NEED[self.share], outlook)

        def share_at(some: np.ndarray, floor_kw: np.ndarray) -> Share:
            served_kw = np.maximum(floor_kw, outlook.firm_kw)
            return firm_first(outlook, floor_kw, load_first(sites.load_kw[rows[some]], served_kw, rule(), rule()))

        box, binding, _ = trim_obeying(
            outlook,
            wanted.generating(sites.generation_kw[rows]),
            np.tile(_usual_settings(outlook), (len(rows), 1, 1)),
            floor_kw[rows],
            share_at,
        )
        box[busy, :count] = box[len(steps) :, :count]  # the import limits come from the charging rows
        binding[busy, :count] = binding[len(steps) :, :count]
        return box[: len(steps)], binding[: len(steps)]


def _usual_settings(outlook: Outlook) -> np.ndarray:
    """Where the devices are taken to be before a step ahead. A file's own taps may be many moves from any rest."""
    if _usual_settings not in outlook.memo:
        flow = outlook.feeder.solve(at_light_load(outlook.demand))
        as_given = outlook.feeder.engine_for(outlook.demand).first_settings
        outlook.memo[_usual_settings] = flow.settings[0] if flow.converged[0] else as_given
    return outlook.memo[_usual_settings]
