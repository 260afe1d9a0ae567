"""A feeder's constraints at one exchange a step, and their slopes there: what a linear programme needs of it."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from dms.constraints import Kind, Watchlist
from feeders import Demand

_NUDGE_KVAR = 0.1
_RETREAT = (0.7, 0.7, 0.5, 0.5, 0.0)  # of an exchange that has no power flow


class Tangent:
    """Taps and capacitors settle from `start`, step after step, and the slopes hold them where they come to rest.

    Attributes
    ----------
    demand
        As given, but with a smaller exchange at any step that had no power flow.
    slack : (steps, constraints)
        How far inside its bound each constraint is; NaN at a step that has no power flow even so.
    """

    def __init__(self, watchlist: Watchlist, demand: Demand, start: np.ndarray | None = None) -> None:
        feeder, self._watchlist = watchlist.feeder, watchlist
        flow = feeder.solve(demand, start=start)
        for share in _RETREAT:
            if not flow.converged.all():
                demand = demand.with_p_kw(np.where(flow.converged[:, None], demand.p_kw, share * demand.p_kw))
                flow = feeder.solve(demand, start=start)
        first = feeder.engine_for(demand).first_settings
        self.demand, self.flow = demand, flow
        self.settings = np.where(np.isnan(flow.settings), first, flow.settings)
        self._state = watchlist.watch.solve_held(demand, self.settings, retry=True)
        self.slack = watchlist.slack(self._state)
        self.slack[:, watchlist.kind == Kind.REVERSE_POWER] = np.inf  # the flow shows what a reversal does

    def per_kw(self, step: np.ndarray, constraint: np.ndarray) -> np.ndarray:
        """How each `constraint` rises at its `step` with each site's import: (constraints, sites)."""
        return np.nan_to_num(self._watchlist.gradients(self._state, step, constraint)[:, : len(self.demand.buses)])

    def per_kvar(self, site: int) -> np.ndarray:
        """How every constraint rises with the reactive power that one site draws: (steps, constraints)."""
        nudge_kvar = _NUDGE_KVAR * (np.arange(len(self.demand.buses)) == site)
        nudged = replace(self.demand, q_kvar=self.demand.q_kvar + nudge_kvar)
        slack = self._watchlist.slack(self._watchlist.watch.solve_held(nudged, self.settings, retry=True))
        return np.nan_to_num((self.slack - slack) / _NUDGE_KVAR, posinf=0.0)


def tightest(slack: np.ndarray, within: float, most: int) -> np.ndarray:
    """Flags, at each step, up to `most` constraints with the least slack, of those that have less than `within`."""
    slack = np.nan_to_num(slack, nan=np.inf)
    rank = min(most, slack.shape[1]) - 1
    return (slack < within) & (slack <= np.partition(slack, rank, axis=1)[:, rank, None])
