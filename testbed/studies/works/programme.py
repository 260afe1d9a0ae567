"""The cheapest works under a linear model, as an integer programme.

    minimise    the cost of the chosen works
    subject to  each row's excess, with their effects added, is at most 0
                each slot takes at most one work, and one that is filled stays filled

Of thousands of rows few bind, so rows join only as a solution breaks them. A row that no works can mend is given up.
"""

from __future__ import annotations

import os
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from itertools import compress
from pathlib import Path

import numpy as np
import pandas as pd
import scipy.sparse as sp
from scipy.optimize import Bounds, LinearConstraint, milp

from dms.today import BROKEN_FROM
from testbed.studies.works.linear import Model
from testbed.studies.works.work import Effect, Lever, Work, Works, in_order

Menu = Callable[[Lever], Iterable[Work]]  # the works that may move a lever

_FIRST_ZONES = 32  # whose worst voltages join in the first round
_GROWTH = 4  # of the rows that join, from round to round
_GIVEN_UP_PU, _GIVEN_UP_LOADING = 0.005, 1.0  # how much worse a row that is given up may get
_FEW_WORKS, _OVER_ITS_WORTH = 300, 2.0
_HARM_PU = 0.002
_PER_PU = 100.0  # the solver's tolerances suit rows in percent
_OPTIONS = {"mip_rel_gap": 1e-3, "node_limit": 200}  # a limit in time would make results vary
_INFEASIBLE = 2  # scipy's status
_STANDARD_OUTPUT = 1
_PER_SHIFT = 1e-3  # of a work's cost: of two settings that cost the same, the smaller shift wins


def cheapest(model: Model, menu: Menu, start: Works = frozenset()) -> Works:
    """The slots of `start` stay filled, by its works or by others that the menu has for them."""
    is_rating, at_start = model.rows.is_rating.to_numpy(), model.excess(start)
    if_given_up = at_start.clip(min=0.0) + np.where(is_rating, _GIVEN_UP_LOADING, _GIVEN_UP_PU)
    limit, need = np.zeros((2, len(model)))  # a row's need is how far it was broken when it joined
    works, zones, per_zone = start, _FIRST_ZONES, 1
    while True:
        excess = np.where(need > 0, 0.0, model.excess(works) - limit)
        if not len(joining := _worst(model, excess, zones, per_zone)):
            return _without_needless(model, works, start, limit)
        need[joining], zones = excess[joining], _GROWTH * zones
        rows = np.flatnonzero(need)
        programme = _Programme.of(model[rows], menu, start)
        found = programme.promising(need[rows], is_rating[rows]).cheapest(limit[rows])
        if found is None:
            limit[rows] = programme.least_given_up(limit[rows], if_given_up[rows])
            found = programme.cheapest(limit[rows])
            per_zone *= _GROWTH  # the neighbours of a row that is given up will be broken too
        works = start if found is None else found


def _worst(model: Model, excess: np.ndarray, zones: int, per_zone: int) -> np.ndarray:
    """The worst few rows of each broken rating, and of each of the worst zones of voltage."""
    broken = model.rows.assign(excess=excess).query("excess > @BROKEN_FROM").sort_values("excess", ascending=False)
    worst_zones = broken.zone[~broken.is_rating].unique()[:zones]
    return broken[broken.is_rating | broken.zone.isin(worst_zones)].groupby("zone").head(per_zone).index.to_numpy()


def _without_needless(model: Model, works: Works, start: Works, limit: np.ndarray) -> Works:
    """The solver stops near the optimum, and may leave a cheap work that nothing needs."""
    filled, allowed = {work.slot for work in start}, np.maximum(limit, model.excess(works)) + BROKEN_FROM / 2
    dearest_first = sorted(in_order(works), key=lambda work: -work.cost)
    excess, effects = model.excess(works), model.effects(dearest_first)
    for column, work in enumerate(dearest_first):
        without = excess - effects[:, [column]].toarray().ravel()
        if work.slot not in filled and (without <= allowed).all():
            works, excess = works - {work}, without
    return works


@dataclass(frozen=True)
class _Programme:
    """`effects` is (rows, works). The first `filled` works are those of the start."""

    works: Sequence[Work]
    effects: sp.csc_array
    excess: np.ndarray
    filled: int

    @classmethod
    def of(cls, model: Model, menu: Menu, start: Works) -> _Programme:
        offered = (work for lever in model.levers() for work in menu(lever))
        works = list(dict.fromkeys([*in_order(start), *model.measured, *offered]))
        return cls(works, model.effects(works), model.rows.excess.to_numpy(), len(start))

    def promising(self, need: np.ndarray, is_rating: np.ndarray) -> _Programme:
        """Of many works, without the new lines and transformers that cost far more than the relief they give is worth.

        A voltage's relief is worth the price of the cheapest work that mends it alone, and harms no other.
        """
        if len(self.works) <= _FEW_WORKS:
            return self
        effects, costs = self.effects.tocoo(), np.array([work.cost for work in self.works])
        helps = effects.data < 0
        row, column = effects.row[helps], effects.col[helps]
        share = np.minimum(-effects.data[helps] / need[row], 1.0)
        harms = np.zeros(len(costs), bool)
        harms[effects.col[(effects.data > _HARM_PU) & ~is_rating[effects.row]]] = True
        mends = (share == 1) & ~is_rating[row] & ~harms[column]
        price = np.full(len(need), np.inf)
        np.minimum.at(price, row[mends], costs[column[mends]])
        worth = np.bincount(column, share * price[row], len(costs))
        is_size = np.array([work.is_a_size for work in self.works])
        kept = (costs <= _OVER_ITS_WORTH * worth) | ~is_size | (np.arange(len(costs)) < self.filled)
        return replace(self, works=list(compress(self.works, kept)), effects=self.effects[:, np.flatnonzero(kept)])

    def cheapest(self, limit: np.ndarray) -> Works | None:
        """None if no works keep every row within its `limit`."""
        if not self.works:
            return frozenset() if (self.excess <= limit).all() else None
        costs = np.array([_weight(work) for work in self.works])
        chosen = self._solved(costs / np.median(costs), self.effects, limit)
        return None if chosen is None else frozenset(compress(self.works, chosen))

    def least_given_up(self, limit: np.ndarray, if_given_up: np.ndarray) -> np.ndarray:
        """Limits that can be kept, with as few rows as possible given up."""
        room = sp.diags_array(if_given_up - limit, format="csr")
        counts = np.concatenate([np.zeros(len(self.works)), np.ones(len(limit))])
        chosen = self._solved(counts, sp.hstack([self.effects, -room]), limit)
        return if_given_up if chosen is None else np.where(chosen[len(self.works) :], if_given_up, limit)

    def _solved(self, costs: np.ndarray, effects: sp.csc_array, limit: np.ndarray) -> np.ndarray | None:
        """Flags what is chosen. The first variables are the works."""
        slot, slots = pd.factorize(pd.Series([work.slot for work in self.works], dtype=object))
        in_slot = sp.csr_array((np.ones(len(slot)), (slot, np.arange(len(slot)))), (len(slots), len(costs)))
        constraints = [
            LinearConstraint(_PER_PU * effects, ub=_PER_PU * (limit - self.excess)),
            LinearConstraint(in_slot, (np.arange(len(slots)) < self.filled).astype(float), 1.0),
        ]
        with _no_printing():
            found = milp(costs, constraints=constraints, integrality=1, bounds=Bounds(0, 1), options=dict(_OPTIONS))
        if found.x is None and found.status != _INFEASIBLE:
            warnings.warn(f"The search for works may miss some, as its solver gave up: {found.message}", stacklevel=2)
        return None if found.x is None else found.x > 0.5


@contextmanager
def _no_printing() -> Iterator[None]:
    """Some releases of HiGHS print a debugging line from C++, which would land in a command's answer."""
    try:
        kept = os.dup(_STANDARD_OUTPUT)
    except OSError:  # there is none
        yield
        return
    try:
        with Path(os.devnull).open("w") as nowhere:
            os.dup2(nowhere.fileno(), _STANDARD_OUTPUT)
        yield
    finally:
        os.dup2(kept, _STANDARD_OUTPUT)
        os.close(kept)


def _weight(work: Work) -> float:
    shift = max((abs(by) for (effect, _), by in work.levers.items() if effect == Effect.RATIO), default=0.0)
    return (work.cost or _PER_SHIFT) * (1 + _PER_SHIFT * _PER_PU * shift)
