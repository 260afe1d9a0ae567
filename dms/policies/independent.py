"""The rule of Paul et al. (eqs. 32-33): every site is offered the whole voltage headroom."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal

import numpy as np

from dms._jit import jit
from dms.constraints import Watchlist
from dms.policy import CONNECTION, NO_SOLUTION, Limits, Outlook
from dms.sensitivity import weak_and_strong

_NEGLIGIBLE_PU_PER_KW = 1e-14


@dataclass(frozen=True)
class IndependentPolicy:
    """``P_max = P + (V - V_min) / |S|`` and ``P_min = P - (V_max - V) / |S|``.

    P is the site's metered exchange, V a bus's voltage under it and the load expected now, and S
    that voltage's sensitivity to the site. The result holds for the whole horizon and always admits
    zero. It is unsafe when sites act together, and it ignores ratings.

    Parameters
    ----------
    buses
        "all" takes the tightest bus. "weak_strong" is the paper's pair: the weak bus for import and
        the strong bus for export.
    """

    buses: Literal["all", "weak_strong"] = "all"
    feedback = True

    def limits(self, outlook: Outlook) -> Limits:
        watchlist, now, metered_kw = Watchlist.of(outlook), outlook.demand[:1], outlook.metered_kw
        watch = watchlist.watch
        state = watch.solve(now.with_p_kw(metered_kw), retry=True)
        if not state.converged[0]:  # the sites may be the cause: look again without them
            metered_kw, state = np.zeros_like(metered_kw), watch.solve(now, retry=True)
        if not state.converged[0]:
            return Limits(metered_kw, metered_kw, NO_SOLUTION, NO_SOLUTION)

        gauges = len(watch.gauge)
        low = high = np.arange(gauges)
        if self.buses == "weak_strong":
            held = outlook.feeder.circuit.held[outlook.feeder.circuit.gauges.nodes[watch.gauge, 0]]
            low, high = (np.array([place]) for place in weak_and_strong(state.values[0, :gauges], held))
        for_import, for_export = low, gauges + high
        if not outlook.feeder.circuit.balanced:  # power on one phase moves the others the other way
            for_import = for_export = np.concatenate([low, gauges + high])

        room_pu, sites = watchlist.slack(state)[0], watch.sites
        more_kw, tightest = np.empty((2, sites)), np.empty((2, sites), int)
        for block in watch.blocks(sites):
            slope = watch.slopes(state, block)[0][0]
            for way, (sign, constraints) in enumerate(((1.0, for_import), (-1.0, for_export))):
                per_slope = sign * watchlist.direction[constraints]
                more_kw[way, block], row = _tightest(slope, constraints % gauges, per_slope, room_pu[constraints])
                tightest[way, block] = constraints[row]

        box = np.maximum(np.append(metered_kw, -metered_kw) + more_kw.ravel(), 0.0)
        binding = np.array([watchlist.constraints[k].label for k in tightest.ravel().tolist()], dtype=object)
        ratings_kw = outlook.ratings_kw
        binding[ratings_kw <= box] = CONNECTION
        box = np.minimum(box, ratings_kw)
        binding[np.isinf(box)] = ""
        return Limits.of_boxes(box, binding)


@jit
def _tightest(
    slope: np.ndarray, gauge: np.ndarray, per_slope: np.ndarray, room_pu: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """How much more each site may exchange, and which of some constraints sets that.

    Each constraint rises by `per_slope` times the `slope` (gauges, sites) of its `gauge`.
    """
    more_kw, tightest = np.full(slope.shape[1], np.inf), np.zeros(slope.shape[1], np.int64)
    for k in range(len(gauge)):
        for site in range(slope.shape[1]):
            rise = per_slope[k] * slope[gauge[k], site]
            if rise > _NEGLIGIBLE_PU_PER_KW and room_pu[k] / rise < more_kw[site]:
                more_kw[site], tightest[site] = room_pu[k] / rise, k
    return more_kw, tightest
