"""The feeder's bounds as functions of the sites' exchange, under the AC power flow."""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import numpy as np

from dms.cuts import Cuts, exchange_kw, use_of
from dms.policy import Bounds, Outlook
from feeders import Demand, Feeder
from feeders.watch import State, Watch

# In pu of voltage, or as a share of a rating.
TOLERANCE = 1e-7  # the power flow's own error stays well below this
_MARGIN = 1e-5  # cuts aim this far inside a bound, so that what is left of the linear error does no harm
_WIDE_MARGIN_VOLTAGE, _WIDE_MARGIN_BRANCH = 1.5e-4, 3e-3  # the same, for limits from corner bounds
_USABLE_RATING = 0.999  # a current has many corners that are nearly the worst, and a search may miss one

_OUT_OF_REACH = 10.0  # stands for a bound that binds nothing
_OFFSET_SAFETY = 3.0  # times the linear effect of the devices' bands

# Power that does not flow through a branch still moves its current a little, by way of the voltage.
_TOUCH_VOLTAGE, _TOUCH_BRANCH = 0.02, 0.10


class Probe(NamedTuple):
    """Constraints measured at one position each."""

    slack: np.ndarray  # negative where broken
    slope: np.ndarray  # (probes, coordinates): the constraint's rise per kW imported, and per unit of each offset
    solved: np.ndarray  # if not, the other two are extrapolated from nearer to zero exchange


class Flow(NamedTuple):
    """Solved at `share` of the exchange that was asked for: less than all, where that has no solution."""

    state: State
    share: np.ndarray
    offset: np.ndarray


class Watchlist:
    """``scale * quantity <= wanted`` for each constraint.

    They are numbered through the watched voltages' v_min, their v_max, each rated conductor in each direction of
    flow, and the regulators whose power must not reverse.
    """

    def __init__(self, feeder: Feeder, sites: Demand, bounds: Bounds, usable_rating: float = _USABLE_RATING) -> None:
        band = np.clip(np.column_stack([bounds.v_min_pu, bounds.v_max_pu]), -_OUT_OF_REACH, _OUT_OF_REACH)
        self.feeder, self.watch = feeder, Watch(feeder, sites, band, bounds.rated)
        low_pu, high_pu = band[self.watch.gauge].T
        gauges, conductors, regulators = len(low_pu), len(self.watch.branch), len(self.watch.regulators)
        counts = [gauges, gauges, conductors, conductors, regulators]
        self.is_v_max = np.repeat([False, True, False, False, False], counts)
        self.is_branch = np.repeat([False, False, True, True, False], counts)
        self.touch = np.where(self.is_branch, _TOUCH_BRANCH, _TOUCH_VOLTAGE)
        self.widest_margin = np.where(self.is_branch, _WIDE_MARGIN_BRANCH, _WIDE_MARGIN_VOLTAGE)
        currents = gauges + np.arange(conductors)
        self.quantity = np.r_[:gauges, :gauges, currents, currents, gauges + conductors + np.arange(regulators)]
        self.scale = np.repeat([-1.0, 1.0, 1.0, 1.0, -1.0], counts)
        self.direction = np.repeat([-1.0, 1.0, 1.0, -1.0, -1.0], counts)  # the same, for a conductor's active part
        self.wanted = np.concatenate([-low_pu, high_pu, np.full(2 * conductors, usable_rating), np.zeros(regulators)])
        lowest, highest = low_pu[low_pu > 0], high_pu[high_pu < _OUT_OF_REACH]
        self.voltage_ratio = lowest.min() / highest.max() if len(lowest) and len(highest) else 1.0

    @classmethod
    def of(cls, outlook: Outlook) -> Watchlist:
        if cls not in outlook.memo:
            bounds = outlook.bounds or Bounds.uniform(outlook.feeder, outlook.v_min_pu, outlook.v_max_pu)
            outlook.memo[cls] = cls(outlook.feeder, outlook.demand, bounds)
        return outlook.memo[cls]

    @cached_property
    def labels(self) -> list[str]:
        names = self.feeder.judged.index[self.watch.gauge]
        voltages = [f"bus {name} {bound}" for bound in ("v_min", "v_max") for name in names]
        reversals = [f"{name} reverse power" for name in self.watch.regulators]
        return voltages + 2 * self.feeder.branches.index[self.watch.branch].tolist() + reversals

    def values(self, state: State) -> np.ndarray:
        return state.values.take(self.quantity, axis=1) * self.scale


class Constraints:
    """A watchlist at some steps, which have the solved `base` with every site at zero.

    A position has a coordinate for each site, and then for each device, which may rest anywhere in its band. Where
    the feeder breaks a bound with all sites at zero and the devices in the same place, the bound moves out to that
    value: the sites may not make it worse.
    """

    def __init__(self, watchlist: Watchlist, demand: Demand, base: State) -> None:
        self.watchlist, self.watch, self.demand = watchlist, watchlist.watch, demand
        self.is_branch, self.is_v_max, self.touch = watchlist.is_branch, watchlist.is_v_max, watchlist.touch
        self.sites, steps = self.watch.sites, len(demand)
        self.base = Flow(base, np.ones(steps), np.zeros((steps, self.watch.freedoms)))
        self._wanted, values = watchlist.wanted - TOLERANCE, watchlist.values(base)
        self._bound = np.maximum(self._wanted, values + TOLERANCE)
        self._may_break = np.zeros(steps, bool)  # by itself, with the devices somewhere in their bands
        if self.watch.freedoms:
            swing = np.abs(self.base_slopes[1][:, :, self.sites :]).sum(axis=2)[:, watchlist.quantity]
            self._may_break = (values + _OFFSET_SAFETY * swing > self._wanted).any(axis=1)
        broken = values > watchlist.wanted
        low = ~(self.is_branch | self.is_v_max)
        self.out_of_band = np.column_stack([broken[:, low].any(axis=1), broken[:, self.is_v_max].any(axis=1)])

    @cached_property
    def base_slopes(self) -> tuple[np.ndarray, np.ndarray]:
        """As `Watch.slopes` gives them."""
        return self.watch.slopes(self.base.state)

    def widened(self, box: np.ndarray) -> np.ndarray:
        """The boxes with a side for each device too: its offset runs from -1 to 1."""
        if not self.watch.freedoms:
            return box
        ones = np.ones((len(box), self.watch.freedoms))
        return np.hstack([box[:, : self.sites], ones, box[:, self.sites :], ones])

    def slack(self, steps: np.ndarray, flow: Flow) -> np.ndarray:
        """How far inside its bound every constraint is: (steps, constraints)."""
        bound = self._bound[steps]
        if len(rows := np.flatnonzero(self._may_break[steps])):
            bound[rows] = self._bound_at(steps[rows], flow.offset[rows])
        return bound - self.watchlist.values(flow.state)

    def active_slack(self, steps: np.ndarray, flow: Flow, active: np.ndarray, derate: float = 1.0) -> np.ndarray:
        """`slack`, but for a conductor that of its `active` part, against what the rest leaves of `derate` times its
        rating. That stays linear where the flow reverses.
        """
        watchlist, slack = self.watchlist, self.slack(steps, flow)
        if self.is_branch.any():
            quantity = watchlist.quantity[self.is_branch]
            loading, active = flow.state.values[:, quantity], active[:, quantity] * watchlist.direction[self.is_branch]
            bound = derate * (slack[:, self.is_branch] + loading)
            slack[:, self.is_branch] = np.sqrt(np.maximum(bound**2 - loading**2 + active**2, 0)) - active
        return slack

    def linearise(self, steps: np.ndarray, flow: Flow, derate: float = 1.0) -> tuple[np.ndarray, np.ndarray]:
        """Every constraint's `active_slack`, and its slopes (steps, constraints, coordinates)."""
        active, slope = self.base_slopes if flow is self.base else self.watch.slopes(flow.state)
        slope = slope.take(self.watchlist.quantity, axis=1)
        slope *= self.watchlist.direction[:, None]
        return self.active_slack(steps, flow, active, derate), slope

    def solve(self, steps: np.ndarray, point: np.ndarray) -> Flow:
        """The power flow at each `point`: the sites' kW, and then the devices' offsets."""
        demand, p_kw, offset = self.demand[steps], point[:, : self.sites], point[:, self.sites :]
        state, share = self.watch.solve(demand.with_p_kw(p_kw), offset), np.ones(len(steps))
        if not len(failed := np.flatnonzero(~state.converged)):
            return Flow(state, share, offset)
        offset = offset.copy()
        while len(failed):  # zero exchange always ends the loop: the base flow converged
            share[failed] = np.where(share[failed] > 1e-3, share[failed] / 2, 0.0)
            offset[share == 0] = 0.0
            failed = failed[share[failed] > 0]
            nearer = demand[failed].with_p_kw(share[failed, None] * p_kw[failed])
            failed = failed[~self.watch.solve(nearer, offset[failed]).converged]
        return Flow(self.watch.solve(demand.with_p_kw(share[:, None] * p_kw), offset, not share.all()), share, offset)

    def probe(self, step: np.ndarray, constraint: np.ndarray, position: np.ndarray, box: np.ndarray) -> Probe:
        """Measure each constraint at its position in its step's box."""
        point = exchange_kw(self.widened(box[step]), position)
        flow, each = self.solve(step, point), np.arange(len(step))
        quantity, scale = self.watchlist.quantity[constraint], self.watchlist.scale[constraint]
        slope = self.watch.gradient(flow.state, quantity) * scale[:, None]
        value = scale * flow.state.values[each, quantity]
        value += (1 - flow.share) * np.einsum("ij,ij->i", slope[:, : self.sites], point[:, : self.sites])
        bound = self._bound[step, constraint]
        if len(rows := np.flatnonzero(self._may_break[step])):
            bound[rows] = self._bound_at(step[rows], flow.offset[rows])[each[: len(rows)], constraint[rows]]
        return Probe(bound - value, slope, flow.share == 1)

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
        use = use_of(probe.slope[:, : self.sites], position[:, : self.sites]) if use is None else use
        cuts = Cuts(step, constraint, position, use, probe.slack, self.touch[constraint])
        return cuts._replace(room=np.maximum(probe.slack - _MARGIN + cuts.used(box), 0.0))

    def linear_cuts(self, step: np.ndarray, constraint: np.ndarray, slack: np.ndarray) -> Cuts:
        """Cuts from the tangents at zero exchange, each at its worst corner. `slack` is the base's `active_slack`."""
        watchlist = self.watchlist
        slope = self.base_slopes[1][step, watchlist.quantity[constraint]] * watchlist.direction[constraint, None]
        slack = slack[step, constraint] - np.abs(slope[:, self.sites :]).sum(axis=1)
        probe, no_box = Probe(slack, slope, np.ones(len(step), bool)), np.zeros((len(self.demand), 2 * self.sites))
        return self.cuts(step, constraint, (slope > 0).astype(float), probe, no_box)

    def _bound_at(self, steps: np.ndarray, offset: np.ndarray) -> np.ndarray:
        places, row = np.unique(np.column_stack([steps, offset]), axis=0, return_inverse=True)
        idle = self.watch.solve(self.demand[places[:, 0].astype(int)], places[:, 1:])
        return np.fmax(self._wanted, self.watchlist.values(idle) + TOLERANCE)[row.ravel()]
