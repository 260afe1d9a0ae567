"""The feeder's bounds as functions of the sites' exchange, under the AC power flow."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from dms.cuts import Cuts, exchange_kw, use_of
from dms.policy import Outlook
from feeders import Demand, Feeder, Jacobian, PowerFlow

# In pu of voltage, or as a share of a rating.
TOLERANCE = 1e-7  # the power flow's own error stays well below this
_MARGIN = 1e-5  # cuts aim this far inside a bound, so that what is left of the linear error does no harm
_USABLE_RATING = 0.999  # a current has many corners that are nearly the worst, and a search may miss one

# Power that does not flow through a branch still moves its current a little, by way of the voltage.
_TOUCH_VOLTAGE, _TOUCH_BRANCH = 0.02, 0.10


class Probe(NamedTuple):
    """Constraints measured at one position each."""

    slack: np.ndarray  # negative where broken
    slope: np.ndarray  # (probes, n): the constraint's rise per kW imported
    solved: np.ndarray  # if not, the other two are extrapolated from nearer to zero exchange


def constraint_labels(feeder: Feeder) -> list[str]:
    voltages = [f"bus {bus} {bound}" for bound in ("v_min", "v_max") for bus in feeder.buses.tolist()]
    return voltages + 2 * feeder.branches.index[feeder.branches.rated].tolist()


class Constraints:
    """``value <= bound``, numbered through each bus's v_min, each bus's v_max, and each rated branch twice.

    A branch counts once for each direction of flow. Where the feeder breaks a bound with all sites at
    zero, the bound moves out to that value: the sites may not make it worse.
    """

    def __init__(self, outlook: Outlook, demand: Demand, base: PowerFlow) -> None:
        self.feeder, self.demand, self.base = outlook.feeder, demand, base
        self._rated = self.feeder.branches.rated.to_numpy()
        buses, branches = len(self.feeder.buses), int(self._rated.sum())
        counts = [buses, buses, branches, branches]
        self.is_branch = np.repeat([False, False, True, True], counts)
        self.is_v_max = np.repeat([False, True, False, False], counts)
        self.touch = np.where(self.is_branch, _TOUCH_BRANCH, _TOUCH_VOLTAGE)
        self._quantity = np.concatenate([np.tile(np.arange(buses), 2), buses + np.tile(np.arange(branches), 2)])
        self._scale = np.repeat([-1.0, 1.0, 0.01, 0.01], counts)
        wanted = np.repeat([-outlook.v_min_pu, outlook.v_max_pu, _USABLE_RATING, _USABLE_RATING], counts)
        self._bound = np.maximum(wanted - TOLERANCE, self._values(base) + TOLERANCE)
        self.out_of_band = np.column_stack(
            [base.vm_pu.min(axis=1) < outlook.v_min_pu, base.vm_pu.max(axis=1) > outlook.v_max_pu]
        )
        self.voltage_ratio = outlook.v_min_pu / outlook.v_max_pu

    def slack(self, steps: np.ndarray, flow: PowerFlow) -> np.ndarray:
        """How far inside its bound every constraint is: (steps, constraints)."""
        return self._bound[steps] - self._values(flow)

    def linearise(self, steps: np.ndarray, flow: PowerFlow, derate: float = 1.0) -> tuple[np.ndarray, np.ndarray]:
        """Every constraint's slack, and its slopes (steps, constraints, n).

        For a branch these are of the active power, against what the reactive power leaves of `derate`
        times its rating. That stays linear where the flow reverses.
        """
        jacobian = Jacobian(self.feeder, flow, self.demand.buses)
        slack, voltage = self.slack(steps, flow), jacobian.voltage_pu_per_kw()
        slopes = [-voltage, voltage]
        if self._rated.any():
            active_pct, slope_pct = jacobian.active_loading()
            active = np.hstack([active_pct, -active_pct]) / 100
            bound = self._bound[steps][:, self.is_branch]
            reactive_squared = (bound - slack[:, self.is_branch]) ** 2 - active**2
            slack[:, self.is_branch] = np.sqrt(np.maximum((derate * bound) ** 2 - reactive_squared, 0)) - active
            slopes += [slope_pct / 100, slope_pct / -100]
        return slack, np.concatenate(slopes, axis=1)

    def solve(self, steps: np.ndarray, p_kw: np.ndarray) -> tuple[PowerFlow, np.ndarray]:
        """The power flow at `p_kw`, or where that has none at a share of it. Also returns the shares."""
        share = np.ones(len(steps))
        demand = self.demand[steps]
        flow = self.feeder.solve(demand.with_p_kw(p_kw), retry=False)
        while len(failed := np.flatnonzero(~flow.converged)):
            share[failed] = np.where(share[failed] > 1e-3, share[failed] / 2, 0.0)
            nearer = demand[failed].with_p_kw(share[failed, None] * p_kw[failed])
            # Zero exchange always ends the loop: the base flow converged.
            flow.overwrite(failed, self.feeder.solve(nearer, retry=not share[failed].all()))
        return flow, share

    def probe(self, step: np.ndarray, constraint: np.ndarray, position: np.ndarray, box: np.ndarray) -> Probe:
        """Measure each constraint at its position in its step's box."""
        p_kw = exchange_kw(box[step], position)
        flow, share = self.solve(step, p_kw)
        quantity, scale = self._quantity[constraint], self._scale[constraint]
        slope = Jacobian(self.feeder, flow, self.demand.buses).gradient(quantity) * scale[:, None]
        value = scale * self._quantities(flow)[np.arange(len(step)), quantity]
        value += (1 - share) * np.einsum("ij,ij->i", slope, p_kw)
        return Probe(self._bound[step, constraint] - value, slope, share == 1)

    def cuts(
        self,
        step: np.ndarray,
        constraint: np.ndarray,
        position: np.ndarray,
        probe: Probe,
        box: np.ndarray,
        use: np.ndarray | None = None,
    ) -> Cuts:
        """The cuts that meet the constraints where they were probed: tangents, unless `use` is given."""
        use = use_of(probe.slope, position) if use is None else use
        cuts = Cuts(step, constraint, position, use, probe.slack, self.touch[constraint])
        return cuts._replace(room=np.maximum(probe.slack - _MARGIN + cuts.used(box), 0.0))

    def _quantities(self, flow: PowerFlow) -> np.ndarray:
        return np.hstack([flow.vm_pu, flow.loading_pct[:, self._rated]])

    def _values(self, flow: PowerFlow) -> np.ndarray:
        loading = flow.loading_pct[:, self._rated] / 100
        return np.hstack([-flow.vm_pu, flow.vm_pu, loading, loading])
