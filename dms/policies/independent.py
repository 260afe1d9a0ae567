"""The rule of Paul et al. (eqs. 32-33): every site is offered the whole voltage headroom."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal

import numpy as np

from dms.policy import CONNECTION, NO_SOLUTION, Limits, Outlook
from dms.sensitivity import weak_and_strong
from feeders import Jacobian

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
        feeder, now = outlook.feeder, outlook.demand[:1]
        metered_kw = outlook.metered_kw
        flow = feeder.solve(now.with_p_kw(metered_kw))
        if not flow.converged[0]:  # the sites may be the cause: look again without them
            metered_kw, flow = np.zeros_like(metered_kw), feeder.solve(now)
        if not flow.converged[0]:
            return Limits(metered_kw, metered_kw, NO_SOLUTION, NO_SOLUTION)

        vm_pu = flow.vm_pu[0]
        drop = -Jacobian(feeder, flow, now.buses).voltage_pu_per_kw()[0]
        low = high = np.arange(len(vm_pu))
        if self.buses == "weak_strong":
            low, high = (np.array([bus]) for bus in weak_and_strong(feeder, vm_pu))

        import_kw, import_binding = _tightest(
            metered_kw,
            vm_pu[low] - outlook.v_min_pu,
            drop[low],
            feeder.buses[low],
            "v_min",
            outlook.import_max_kw,
        )
        export_kw, export_binding = _tightest(
            -metered_kw,
            outlook.v_max_pu - vm_pu[high],
            drop[high],
            feeder.buses[high],
            "v_max",
            outlook.export_max_kw,
        )
        return Limits(-export_kw, import_kw, export_binding, import_binding)


def _tightest(
    now_kw: np.ndarray,
    room_pu: np.ndarray,
    drop: np.ndarray,
    buses: np.ndarray,
    bound: str,
    rating_kw: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """One direction's limit for each site, as a magnitude, and what binds it."""
    more_kw = np.divide(room_pu[:, None], drop, out=np.full(drop.shape, np.inf), where=drop > _NEGLIGIBLE_PU_PER_KW)
    limit_kw = np.maximum(now_kw + more_kw.min(axis=0), 0.0)
    binding = np.array([f"bus {bus} {bound}" for bus in buses[more_kw.argmin(axis=0)].tolist()], dtype=object)
    binding[rating_kw <= limit_kw] = CONNECTION
    limit_kw = np.minimum(limit_kw, rating_kw)
    binding[np.isinf(limit_kw)] = ""
    return limit_kw, binding
