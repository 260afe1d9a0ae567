"""A feeder's bounds as records, and as functions of the sites' exchange."""

from __future__ import annotations

from enum import IntEnum
from functools import cached_property
from typing import NamedTuple

import numpy as np

from dms._jit import jit
from dms.policy import Bounds, Outlook
from feeders import Demand, Feeder
from feeders.watch import State, Watch

_OUT_OF_REACH_PU = 10.0  # stands for a bound that binds nothing


class Kind(IntEnum):
    V_MIN = 0
    V_MAX = 1
    RATING = 2
    REVERSE_POWER = 3  # through a regulator that would then change its mode


class Constraint(NamedTuple):
    """`element` is a bus, a branch or a regulator. `bound` is in pu, or in percent of the rating."""

    kind: Kind
    element: str
    phase: str
    bound: float

    @property
    def unit(self) -> str:
        return "%" if self.kind == Kind.RATING else "pu"

    @property
    def label(self) -> str:
        """As results name it, such as "bus 18 v_min", "bus n3.2 v_max" or "line 5 (5-6)"."""
        if self.kind == Kind.RATING:
            return self.element
        if self.kind == Kind.REVERSE_POWER:
            return f"{self.element} reverse power"
        node = f"{self.element}.{self.phase}" if self.phase else self.element
        return f"bus {node} {self.kind.name.lower()}"


def constraints_of(feeder: Feeder, bounds: Bounds, numbers: np.ndarray | slice = slice(None)) -> list[Constraint]:
    """Each judged voltage's v_min, then each one's v_max, and then each branch's rating; or only these `numbers`."""
    values = np.concatenate([bounds.v_min_pu, bounds.v_max_pu, bounds.most_pct])
    voltages, branches = feeder.judged.index.tolist(), feeder.branches.index.tolist()

    def constraint(number: int, bound: float) -> Constraint:
        if number >= 2 * len(voltages):
            return Constraint(Kind.RATING, branches[number - 2 * len(voltages)], "", bound)
        kind, voltage = divmod(number, len(voltages))
        bus, _, phase = voltages[voltage].partition(".")
        return Constraint(Kind(kind), bus, phase, bound)

    return list(map(constraint, np.arange(len(values))[numbers].tolist(), values[numbers].tolist()))


class Watchlist:
    """The constraints that limits must keep, each as ``value <= bound`` in pu or as a share of a rating.

    A rated conductor has one for each direction of flow, so that each constraint has one side on which it is worst.

    Attributes
    ----------
    kind, quantity
        Of each constraint. The quantities are those of `watch`.
    direction
        1 if its value rises with its quantity, or with a conductor's active part; else -1.
    tolerance
        How much the sites may add to it where it is broken whatever their limits.
    """

    def __init__(self, feeder: Feeder, sites: Demand, bounds: Bounds) -> None:
        band = np.clip(np.column_stack([bounds.v_min_pu, bounds.v_max_pu]), -_OUT_OF_REACH_PU, _OUT_OF_REACH_PU)
        self.feeder, self._bounds = feeder, bounds
        self.watch = watch = Watch(feeder, sites, band, bounds.most_pct)
        counts = len(watch.gauge), len(watch.branch), len(watch.regulators)
        gauges, conductors, regulators = np.split(np.arange(sum(counts)), np.cumsum(counts)[:-1])
        rating = bounds.most_pct[watch.branch] / 100
        groups = [  # kind, quantity, direction, bound, tolerance
            (Kind.V_MIN, gauges, -1.0, -band[watch.gauge, 0], bounds.tolerance_pu),
            (Kind.V_MAX, gauges, 1.0, band[watch.gauge, 1], bounds.tolerance_pu),
            (Kind.RATING, conductors, 1.0, rating, bounds.tolerance_pct / 100),
            (Kind.RATING, conductors, -1.0, rating, bounds.tolerance_pct / 100),
            (Kind.REVERSE_POWER, regulators, -1.0, 0.0, 0.0),
        ]
        columns = zip(*(np.broadcast_arrays(*group) for group in groups), strict=True)
        self.kind, self.quantity, self.direction, self.bound, self.tolerance = map(np.concatenate, columns)
        self.is_rating = self.kind == Kind.RATING.value

    @classmethod
    def of(cls, outlook: Outlook) -> Watchlist:
        if cls not in outlook.memo:
            outlook.memo[cls] = cls(outlook.feeder, outlook.demand, outlook.bounds_in_force)
        return outlook.memo[cls]

    def __len__(self) -> int:
        return len(self.kind)

    @cached_property
    def constraints(self) -> list[Constraint]:
        watch, judged = self.watch, len(self.feeder.judged)
        ratings = 2 * judged + watch.branch
        numbers = np.concatenate([watch.gauge, judged + watch.gauge, ratings, ratings])
        watched = constraints_of(self.feeder, self._bounds, numbers)
        return watched + [Constraint(Kind.REVERSE_POWER, name, "", 0.0) for name in watch.regulators]

    def slack(self, state: State) -> np.ndarray:
        """How far inside its bound every constraint is: (steps, constraints). NaN where there is no solution."""
        slack = np.empty((len(state.values), len(self)))
        _write_slack(state.values, state.active, self.quantity, self.direction, self.is_rating, self.bound, slack)
        return slack

    def gradients(self, state: State, step: np.ndarray, constraint: np.ndarray) -> np.ndarray:
        """How each `constraint` rises at its `step`, per kW imported at each site and per unit of each offset."""
        quantity, sign = self.quantity[constraint], self.direction[constraint]
        rated = np.flatnonzero(self.is_rating[constraint])
        active = state.active[step[rated], quantity[rated] - len(self.watch.gauge)]
        sign[rated] = np.where(sign[rated] * active >= 0, 1.0, -1.0)
        slope = self.watch.gradients(state, step, quantity)
        slope *= sign[:, None]
        return slope


@jit
def _write_slack(
    values: np.ndarray,
    active: np.ndarray,
    quantity: np.ndarray,
    direction: np.ndarray,
    is_rating: np.ndarray,
    bound: np.ndarray,
    slack: np.ndarray,
) -> None:
    """Against a conductor's flow, only its active part counts, and is negative."""
    gauges = values.shape[1] - active.shape[1]
    for t in range(len(values)):
        for k in range(len(quantity)):
            value = values[t, quantity[k]]
            if not is_rating[k]:
                value *= direction[k]
            elif direction[k] * active[t, quantity[k] - gauges] < 0:
                value = direction[k] * active[t, quantity[k] - gauges]
            slack[t, k] = bound[k] - value
