"""The rule of Paul et al. (eqs. 32-33): every site is offered the whole voltage headroom."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal

import numpy as np

from dms.constraints import Constraint, Watchlist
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

        room_pu = watchlist.slack(state)[0]
        drop = -watch.slopes(state, slice(watch.sites))[0][0, :gauges]
        rise, named = np.vstack([drop, -drop]), watchlist.constraints
        import_kw, import_binding = _tightest(metered_kw, room_pu, rise, for_import, named, outlook.import_max_kw)
        export_kw, export_binding = _tightest(-metered_kw, room_pu, -rise, for_export, named, outlook.export_max_kw)
        return Limits(-export_kw, import_kw, export_binding, import_binding)


def _tightest(
    now_kw: np.ndarray,
    room_pu: np.ndarray,
    rise: np.ndarray,
    constraints: np.ndarray,
    named: list[Constraint],
    rating_kw: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """One direction's limit for each site under some `constraints`, as a magnitude, and what binds it."""
    room_pu, rise = room_pu[constraints, None], rise[constraints]
    more_kw = np.divide(room_pu, rise, out=np.full(rise.shape, np.inf), where=rise > _NEGLIGIBLE_PU_PER_KW)
    limit_kw = np.maximum(now_kw + more_kw.min(axis=0), 0.0)
    binding = np.array([named[k].label for k in constraints[more_kw.argmin(axis=0)].tolist()], dtype=object)
    binding[rating_kw <= limit_kw] = CONNECTION
    limit_kw = np.minimum(limit_kw, rating_kw)
    binding[np.isinf(limit_kw)] = ""
    return limit_kw, binding
