"""Batteries that the utility runs: their power over a horizon, by a linear programme on the feeder's tangents.

In order, a schedule should
1. leave as little violation as it can,
2. spare the other sites from being cut back,
3. and cost least at the batteries' own tariffs.

The programme is solved again on the tangents at its own answer, until the power flow agrees with it.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from dms.constraints import Watchlist
from dms.tangent import Tangent, tightest
from feeders import Demand
from feeders.model.rows import picking

SUPPORT = "support"  # binds the limits of a battery that the DMS dispatches

# The objective's weights for a kWh, relative to the highest price.
_VIOLATION = 1e5
_CUT = 1e2  # of another site's exchange
_FINAL = 1e1  # of a miss of the final state of charge
_REACTIVE = 1e-2
_THROUGHPUT = 1e-4
_DISCOUNT_PER_H = 1e-3  # the near future is more certain, and so weighs more

# In pu, or as a share of a rating.
_MARGIN = 5e-5  # a schedule aims this far inside each bound
_NEAR, _NEAR_WITH_SPREAD = 2e-3, 2e-2  # a constraint with less slack than this joins the programme

_NEW_CONSTRAINTS = 12  # the most that join for each step in one pass
_PASSES = 20
_SETTLED, _RUNNING = 1e-3, 1e-6  # of a battery's power
_FACETS = np.deg2rad(np.arange(11.25, 90, 22.5))  # of a polygon inside an inverter's rating

Term = tuple[Any, np.ndarray]  # factors, and the columns of the variables that they multiply


@dataclass(frozen=True)
class Store:
    """A battery, at the outlook's `site`. Prices are by step. Without `kva`, its reactive power is not ours to set."""

    site: int
    stored_kwh: float
    range_kwh: tuple[float, float]
    final_kwh: float | None
    charge_kw: np.ndarray
    discharge_kw: np.ndarray
    efficiencies: tuple[float, float]
    buy_per_kwh: np.ndarray
    sell_per_kwh: np.ndarray
    wear_per_kwh: float = 0.0
    kva: float = 0.0


def schedule(
    watchlist: Watchlist,
    wanted: Demand,
    least_kw: np.ndarray,
    stores: Sequence[Store],
    step_hours: float,
    start: np.ndarray | None = None,
    spread_kw: np.ndarray | None = None,
) -> np.ndarray:
    """What each store should draw: kW + j kvar, (steps, stores).

    Parameters
    ----------
    wanted
        What the other sites would exchange with no limits. The stores are at rest in it.
    least_kw
        The exchange to which limits could cut each site back.
    start
        The devices' settings before the first step.
    spread_kw : (2, steps, sites)
        How far below and above its exchange each site may end, if the limits must leave room for that.
    """
    programme = _Programme(wanted, least_kw, stores, step_hours, spread_kw)
    sites = [store.site for store in stores]
    near = _NEAR if spread_kw is None else _NEAR_WITH_SPREAD
    here = Tangent(watchlist, wanted, start)
    watched = np.zeros(here.slack.shape, bool)
    drawn_kva = np.full((len(wanted), len(stores)), np.inf + 0j)
    kept: list[_Rows] = []
    for _ in range(_PASSES):
        slack = here.slack
        if spread_kw is not None:
            for end_kw in here.demand.p_kw + spread_kw:
                slack = np.fmin(slack, Tangent(watchlist, here.demand.with_p_kw(end_kw), start).slack)
        watched |= tightest(np.where(watched, np.inf, slack), near, _NEW_CONSTRAINTS)
        rows = programme.rows(here, watched)
        found = [*kept, rows]
        # A current is convex in the powers, so its earlier tangents stay true, and stop the answer from swinging back.
        kept.append(_Rows(*(part[watchlist.is_rating[rows.constraint]] for part in rows)))
        before_kva = drawn_kva
        demand, is_kept = programme.solve(_Rows(*map(np.concatenate, zip(*found, strict=True))))
        drawn_kva = (demand.p_kw + 1j * (demand.q_kvar - wanted.q_kvar))[:, sites]
        here = Tangent(watchlist, demand, start)
        is_settled = (np.abs(drawn_kva - before_kva)[0] <= _SETTLED * programme.size_kw).all()
        if is_settled and not (here.slack[is_kept[:, None] | ~watched] < 0).any():
            break
    return drawn_kva


class _Rows(NamedTuple):
    """Constraints, each as its slopes times the change from what is wanted, which may be at most its `room`."""

    step: np.ndarray
    constraint: np.ndarray
    per_kw: np.ndarray  # by site
    per_kvar: np.ndarray  # by store
    room: np.ndarray


class _Powers(NamedTuple):
    """One store's variables, each by step."""

    charge: np.ndarray
    discharge: np.ndarray
    absorbed: np.ndarray
    injected: np.ndarray


class _Programme:
    """Variables are in kW, kvar and kWh. The stores' part is written once, and the feeder's part for each tangent."""

    def __init__(
        self,
        wanted: Demand,
        least_kw: np.ndarray,
        stores: Sequence[Store],
        step_hours: float,
        spread_kw: np.ndarray | None,
    ) -> None:
        self._spread_kw = spread_kw
        self._wanted, self._stores, self._hours = wanted, stores, step_hours
        self._upper: list[np.ndarray] = []
        self._cost: list[np.ndarray] = []
        self._rows: list[tuple[list[Term], np.ndarray]] = []  # each is at most its bound
        self._weight = step_hours * (1 - _DISCOUNT_PER_H) ** (step_hours * np.arange(len(wanted)))
        self.size_kw = np.array([max(one.charge_kw.max(), one.discharge_kw.max(), one.kva) for one in stores])
        self._price = max(np.abs([one.buy_per_kwh, one.sell_per_kwh]).max() + one.wear_per_kwh for one in stores) or 1.0
        self._powers = [self._add_store(store) for store in stores]
        self._cut_kw = least_kw - wanted.p_kw  # the furthest that each site's exchange can be moved

    def rows(self, here: Tangent, watched: np.ndarray) -> _Rows:
        step, constraint = np.nonzero(watched & np.isfinite(here.slack))
        per_kw, per_kvar = here.per_kw(step, constraint), np.zeros((len(step), len(self._stores)))
        room = here.slack[step, constraint] - _MARGIN
        room += (per_kw * (here.demand.p_kw - self._wanted.p_kw)[step]).sum(axis=1)
        if self._spread_kw is not None:
            room -= (per_kw * self._spread_kw[:, step]).max(axis=0).sum(axis=1)
        for number, store in enumerate(self._stores):
            if store.kva:
                per_kvar[:, number] = here.per_kvar(store.site)[step, constraint]
                room += per_kvar[:, number] * (here.demand.q_kvar - self._wanted.q_kvar)[step, store.site]
        return _Rows(step, constraint, per_kw, per_kvar, room)

    def solve(self, rows: _Rows) -> tuple[Demand, np.ndarray]:
        """The demand under the best schedule, with other sites cut back; and the steps that then keep every bound."""
        step, _, per_kw, per_kvar, room = rows
        cut_step, cut_site = np.nonzero(self._cut_kw * np.isin(np.arange(len(self._wanted)), step)[:, None])
        most_kw = self._cut_kw[cut_step, cut_site]
        row, cut = np.nonzero(step[:, None] == cut_step)
        by_cuts = sp.csr_array(
            (per_kw[row, cut_site[cut]] * np.sign(most_kw[cut]), (row, cut)), (len(step), len(most_kw))
        )
        terms: list[Term] = []
        for store, powers, slope_per_kvar in zip(self._stores, self._powers, per_kvar.T, strict=True):
            slope_per_kw = per_kw[:, store.site]
            terms += [(slope_per_kw, powers.charge[step]), (-slope_per_kw, powers.discharge[step])]
            terms += [(slope_per_kvar, powers.absorbed[step]), (-slope_per_kvar, powers.injected[step])]
        by_stores = self._matrix(terms)
        # Dividing by its steepest slope states each violation as the kW that would end it.
        steepest = np.abs(per_kw).max(axis=1, initial=0.0).clip(min=_RUNNING**2)
        scale = sp.diags_array(1 / steepest, shape=(len(step), len(step)))
        feeder = sp.hstack([scale @ by_stores, scale @ by_cuts, -sp.eye_array(len(step))])
        cost = np.concatenate([_CUT * self._weight[cut_step], _VIOLATION * self._weight[step]])
        x = self._minimise(feeder, scale @ room, cost, np.append(np.abs(most_kw), np.full(len(step), np.inf)))
        cut_kw, violation_kw = np.split(x[self._count :], [len(most_kw)])

        p_kw, q_kvar = self._wanted.p_kw.copy(), self._wanted.q_kvar.copy()
        p_kw[cut_step, cut_site] += np.sign(most_kw) * cut_kw
        for store, powers in zip(self._stores, self._powers, strict=True):
            p_kw[:, store.site] = x[powers.charge] - x[powers.discharge]
            q_kvar[:, store.site] += x[powers.absorbed] - x[powers.injected]
        broken = step[violation_kw > _RUNNING]
        return replace(self._wanted, p_kw=p_kw, q_kvar=q_kvar), ~np.isin(np.arange(len(p_kw)), broken)

    def _minimise(self, feeder: sp.sparray, room: np.ndarray, cost: np.ndarray, upper: np.ndarray) -> np.ndarray:
        """Solve with the feeder's rows added. A battery that would charge and discharge at once keeps the larger."""
        from scipy.optimize import linprog

        own = sp.vstack([self._matrix(terms) for terms, _ in self._rows])
        rows = sp.vstack([sp.hstack([own, sp.csr_array((own.shape[0], len(cost)))]), feeder], format="csr")
        ceiling = np.concatenate([*(bound for _, bound in self._rows), room])
        cost, upper = np.concatenate([*self._cost, cost]), np.concatenate([*self._upper, upper])
        pairs = np.hstack([(powers.charge, powers.discharge) for powers in self._powers])
        while True:
            found = linprog(cost, A_ub=rows, b_ub=ceiling, bounds=np.column_stack([np.zeros(len(upper)), upper]))
            if not found.success:
                raise RuntimeError(f"HiGHS could not schedule the support batteries: {found.message}")
            both = pairs[:, (found.x[pairs] > _RUNNING * self.size_kw.max()).all(axis=0)]
            if not both.size:
                return found.x.clip(0.0, upper)
            upper[np.where(found.x[both[0]] < found.x[both[1]], *both)] = 0.0

    def _add_store(self, store: Store) -> _Powers:
        weight, wear = self._weight, store.wear_per_kwh / self._price + _THROUGHPUT
        most_kvar = store.kva * (store.charge_kw + store.discharge_kw > 0)
        powers = _Powers(
            charge=self._variable(store.charge_kw, weight * (store.buy_per_kwh / self._price + wear)),
            discharge=self._variable(store.discharge_kw, weight * (wear - store.sell_per_kwh / self._price)),
            absorbed=self._variable(most_kvar, weight * _REACTIVE),
            injected=self._variable(most_kvar, weight * _REACTIVE),
        )
        for angle in _FACETS if store.kva else ():
            cos, sin = np.cos(angle), np.sin(angle)
            terms = [(cos, powers.charge), (cos, powers.discharge), (sin, powers.absorbed), (sin, powers.injected)]
            self._rows.append((terms, np.full(len(weight), store.kva * np.cos(_FACETS[0]))))

        charging, discharging = store.efficiencies
        so_far = np.tri(len(weight))  # each row sums the steps up to its own
        gained = [
            (self._hours * charging * so_far, powers.charge),
            (-self._hours / discharging * so_far, powers.discharge),
        ]
        lost = [(-factor, variable) for factor, variable in gained]
        lowest_kwh, highest_kwh = store.range_kwh
        self._rows.append((gained, np.full(len(weight), max(highest_kwh - store.stored_kwh, 0.0))))
        self._rows.append((lost, np.full(len(weight), max(store.stored_kwh - lowest_kwh, 0.0))))
        if store.final_kwh is None:
            return powers
        for terms, sign in ((gained, 1), (lost, -1)):
            missed = self._variable(np.full(1, np.inf), np.full(1, _FINAL))
            last = [(factor[-1:], variable) for factor, variable in terms]
            self._rows.append(([*last, (-1.0, missed)], np.full(1, sign * (store.final_kwh - store.stored_kwh))))
        return powers

    @property
    def _count(self) -> int:
        return sum(map(len, self._upper))

    def _variable(self, upper: np.ndarray, cost: np.ndarray) -> np.ndarray:
        """From zero to `upper`. Returns its columns."""
        first = self._count
        self._upper.append(upper)
        self._cost.append(cost)
        return np.arange(first, self._count)

    def _matrix(self, terms: Iterable[Term]) -> sp.csr_array:
        """The sum of some terms, each a matrix on its variables, or one factor for each of them."""
        parts = []
        for factor, variable in terms:
            if np.ndim(factor) == 2:
                parts.append(sp.csr_array(factor) @ picking(variable, self._count))
            else:
                parts.append(picking(variable, self._count, factor))
        return sum(parts[1:], parts[0])
