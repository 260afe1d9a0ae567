"""What a feeder must carry, and how near it comes to its bounds."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from dms import Bounds, today
from feeders import Demand, Feeder
from testbed.studies.as_run import flows
from testbed.studies.works.work import Works, built_on

_MOST_UNSOLVED_STEPS = 8
_NEW_RATING = 1.0  # the ceiling of a rating that a work brings


def labels_of(feeder: Feeder) -> pd.Index:
    """Each constraint, in the order of `today.values_of`, under a name that no work changes."""
    voltages = [f"bus {name} {side}" for side in ("v_min", "v_max") for name in feeder.judged.index.tolist()]
    return pd.Index([*voltages, *branch_names(feeder)], dtype=object)


def branch_names(feeder: Feeder) -> pd.Index:
    """What stands for a transformer's third winding has no name, and goes by its label."""
    names = feeder.branches.name
    return pd.Index(names.where(names != "", names.index), dtype=object)


class Check(NamedTuple):
    """A power flow of every step.

    Attributes
    ----------
    worst
        By constraint: its worst `value`, the `step` of that, and its `excess` over its ceiling.
    unsolved
        The steps with no solution.
    """

    worst: pd.DataFrame
    unsolved: np.ndarray
    violation_steps: int
    loss_kw: np.ndarray

    @property
    def broken(self) -> pd.Index:
        return self.worst.index[self.worst.excess > today.BROKEN_FROM]

    @property
    def hardest_steps(self) -> np.ndarray:
        """Each constraint's worst, and a few of the unsolved."""
        unsolved = self.unsolved[:: len(self.unsolved) // _MOST_UNSOLVED_STEPS + 1]
        return np.union1d(self.worst.step[np.isfinite(self.worst.excess)], unsolved)


@dataclass(frozen=True, eq=False)
class Case:
    """A feeder without works, a demand, and by constraint the ceiling that `dms.today` gives it."""

    feeder: Feeder
    demand: Demand
    ceilings: pd.Series
    _checks: dict[Works, Check] = field(default_factory=dict, init=False)

    @classmethod
    def of(cls, feeder: Feeder, demand: Demand, bounds: Bounds) -> Case:
        """A branch with no rating may gain one, which it must then keep."""
        ceilings = today.ceilings(bounds)
        voltages = 2 * len(feeder.judged)
        ceilings[voltages:][~feeder.branches.rated.to_numpy()] = _NEW_RATING
        return cls(feeder, demand, pd.Series(ceilings, labels_of(feeder)))

    def excusing(self, labels: pd.Index) -> Case:
        return replace(self, ceilings=self.ceilings.mask(self.ceilings.index.isin(labels), np.inf))

    def ceilings_on(self, built: Feeder) -> pd.Series:
        """A new regulator must keep its rating. Its set point keeps its own bus in the band."""
        labels = labels_of(built)
        if labels.equals(self.ceilings.index):
            return self.ceilings
        new = np.where(np.arange(len(labels)) < 2 * len(built.judged), np.inf, _NEW_RATING)
        return self.ceilings.reindex(labels).fillna(pd.Series(new, labels))

    def check(self, works: Works = frozenset()) -> Check:
        if works not in self._checks:
            self._checks[works] = self._checked(built_on(self.feeder, works))
        return self._checks[works]

    def _checked(self, built: Feeder) -> Check:
        ceilings = self.ceilings_on(built)
        value, step = np.full(len(ceilings), -np.inf), np.zeros(len(ceilings), int)
        converged, loss_kw, violation_steps = [], [], 0
        for steps, flow in flows(built, self.demand):
            values = np.fmax(today.values_of(flow), -np.inf)
            highest = values.max(axis=0)
            is_worse = highest > value
            step[is_worse] = steps.start + values[:, is_worse].argmax(axis=0)
            value[is_worse] = highest[is_worse]
            violation_steps += int((values > ceilings.to_numpy() + today.BROKEN_FROM).any(axis=1).sum())
            converged.append(flow.converged)
            loss_kw.append(flow.loss_kw)
        worst = pd.DataFrame({"value": value, "step": step, "excess": value - ceilings})
        return Check(worst, np.flatnonzero(~np.concatenate(converged)), violation_steps, np.concatenate(loss_kw))
