"""What counts as worse than today: the one rule for limits, causes and studies.

A bound is *standing* if today's feeder breaks it at some step. It then moves out to today's worst value there, plus a
tolerance. Every other bound stays as it is. Whatever breaks those bounds is worse than today.

Values and bounds are in the order of `constraints_of`, in pu or as a share of a rating. Those of v_min are negated, so
that higher is always worse.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from dms.constraints import Constraint, Kind, constraints_of
from dms.policy import Bounds
from feeders import Demand, Feeder, PowerFlow
from feeders.watch import Watch

BROKEN_FROM = 1e-6  # how far past its bound a value must be to count
_CHUNK_VALUES = 2_000_000
_MOST_MIXED_STEPS, _MOST_MIXES = 16, 48
_NO_GAIN, _SMALL_GAIN = 1e-4, 1e-3  # in pu, or as a share of a rating


@dataclass(frozen=True)
class Baseline:
    """Today's worst values, against which a changed feeder can be judged too.

    Attributes
    ----------
    voltages, branches
        The names of today's judged voltages and branches, to which `worst` belongs.
    """

    voltages: pd.Index
    branches: pd.Index
    worst: np.ndarray
    tolerance_pu: float
    tolerance_pct: float

    @classmethod
    def of(cls, feeder: Feeder, demand: Demand, tolerance_pu: float, tolerance_pct: float) -> Baseline:
        worst = worst_values(feeder, demand)
        return cls(feeder.judged.index, feeder.branches.index, worst, tolerance_pu, tolerance_pct)

    def values(self, feeder: Feeder) -> np.ndarray:
        """For the constraints of `feeder`. One that today's feeder does not have is -inf."""
        low, high, loading = np.split(self.worst, [len(self.voltages), 2 * len(self.voltages)])
        voltages = _by_name(np.column_stack([low, high]), self.voltages, feeder.judged.index)
        return np.append(voltages.T, _by_name(loading[:, None], self.branches, feeder.branches.index))

    def bounds(self, feeder: Feeder, stated: Bounds) -> Bounds:
        """The bounds beyond which `feeder` is worse than today."""
        stated = replace(stated, tolerance_pu=self.tolerance_pu, tolerance_pct=self.tolerance_pct)
        worst = self.values(feeder)
        return _moved(stated, standing(stated, worst), worst + tolerances(stated))

    def standing(self, feeder: Feeder, stated: Bounds) -> list[tuple[Constraint, float]]:
        """The bounds that today's feeder breaks, each with its worst value in the bound's unit. The furthest first."""
        worst = self.values(feeder)
        found = np.flatnonzero(standing(stated, worst))
        found = found[np.argsort(ceilings(stated)[found] - worst[found], kind="stable")]
        constraints = constraints_of(feeder, stated, found)
        return [(one, _in_its_unit(one, value)) for one, value in zip(constraints, worst[found], strict=True)]


def values_of(flow: PowerFlow) -> np.ndarray:
    """(steps, constraints); NaN with no solution, and for a branch with no rating."""
    return np.hstack([-flow.judged_pu, flow.judged_pu, flow.loading_pct / 100])


def ceilings(bounds: Bounds) -> np.ndarray:
    return np.concatenate([-bounds.v_min_pu, bounds.v_max_pu, bounds.most_pct / 100])


def tolerances(bounds: Bounds) -> np.ndarray:
    return np.repeat([bounds.tolerance_pu, bounds.tolerance_pct / 100], [2 * len(bounds.v_min_pu), len(bounds.rated)])


def broken(bounds: Bounds, flow: PowerFlow) -> np.ndarray:
    """Flags the constraints that each step breaks: (steps, constraints)."""
    low = flow.judged_pu < bounds.v_min_pu - BROKEN_FROM
    high = flow.judged_pu > bounds.v_max_pu + BROKEN_FROM
    return np.hstack([low, high, flow.loading_pct > bounds.most_pct + 100 * BROKEN_FROM])


def standing(bounds: Bounds, worst: np.ndarray) -> np.ndarray:
    """Flags the bounds that today's `worst` values break."""
    return worst > ceilings(bounds) + BROKEN_FROM


def exempting(bounds: Bounds, exempt: np.ndarray) -> Bounds:
    """Without the bounds that are flagged."""
    return _moved(bounds, exempt, np.inf)


def worst_values(feeder: Feeder, demand: Demand) -> np.ndarray:
    """Each constraint's worst over the steps, with taps and capacitors wherever their own rules could leave them."""
    watch = Watch(feeder, demand)
    demand, _ = demand.distinct()
    worst = np.full(2 * len(feeder.judged) + len(feeder.branches), -np.inf)
    chunk = max(_CHUNK_VALUES // len(worst), 1)
    for offset in (-1.0, 1.0) if watch.freedoms else (0.0,):
        peak, peak_step = np.full(len(worst), -np.inf), np.zeros(len(worst), int)
        for first in range(0, len(demand), chunk):
            values = _by_constraint(watch, watch.solve(demand[first : first + chunk], offset, retry=True).values)
            highest = values.max(axis=0)
            peak_step[highest > peak] = first + values[:, highest > peak].argmax(axis=0)
            peak = np.maximum(peak, highest)
        worst = np.maximum(worst, peak)
        if watch.freedoms > 1:  # devices at opposite ends of their bands can be a little worse still
            steps = np.argsort(-np.bincount(peak_step), kind="stable")[:_MOST_MIXED_STEPS]
            worst = np.maximum(worst, _with_mixed_offsets(watch, demand[np.intersect1d(steps, peak_step)], offset))
    return worst


def _with_mixed_offsets(watch: Watch, demand: Demand, offset: float) -> np.ndarray:
    """The worst values with some devices flipped to the other end of their band.

    Each device is flipped alone, and small gains are added up. Large gains may all come from one capacitor's
    switching, so the devices that cause them are flipped together and solved again.
    """
    alone = np.vstack([np.zeros(watch.freedoms), np.eye(watch.freedoms)])  # no device flipped, then each one alone
    worst = []

    def solved(step: int, is_flipped: np.ndarray) -> np.ndarray:
        state = watch.solve(demand[np.full(len(is_flipped), step)], offset * (1 - 2 * is_flipped), retry=True)
        return _by_constraint(watch, state.values)

    for step in range(len(demand)):
        values = solved(step, alone)
        with np.errstate(invalid="ignore"):
            gains = np.nan_to_num(values[1:] - values[0], posinf=0.0).clip(min=0.0)
        beside_largest = gains.sum(axis=0) - gains.max(axis=0)
        worst.append(values.max(axis=0) + beside_largest.clip(max=_SMALL_GAIN))
        mixes, count = np.unique(gains[:, beside_largest > _SMALL_GAIN].T > _NO_GAIN, axis=0, return_counts=True)
        if len(mixes):
            worst.append(solved(step, mixes[np.argsort(-count, kind="stable")[:_MOST_MIXES]]).max(axis=0))
    return np.max(worst, axis=0)


def _by_constraint(watch: Watch, quantities: np.ndarray) -> np.ndarray:
    """From a watch's quantities. A branch has its most loaded conductor's value; what is not known is -inf."""
    voltages, conductors = np.split(quantities, np.cumsum([len(watch.gauge), len(watch.branch)]), axis=1)[:2]
    loading = np.full((len(quantities), len(watch.feeder.branches)), -np.inf)
    order = np.argsort(watch.branch, kind="stable")
    branches, first = np.unique(watch.branch[order], return_index=True)
    if len(branches):
        loading[:, branches] = np.fmax.reduceat(conductors[:, order], first, axis=1)
    return np.fmax(np.hstack([-voltages, voltages, loading]), -np.inf)


def _by_name(rows: np.ndarray, names: pd.Index, wanted: pd.Index) -> np.ndarray:
    """The rows of the `wanted` names, and -inf for one that is not among the `names`."""
    row_of = {name: row for row, name in enumerate(names.tolist())}
    with_absent = np.vstack([rows, np.full(rows.shape[1], -np.inf)])
    return with_absent[[row_of.get(name, -1) for name in wanted.tolist()]]


def _in_its_unit(constraint: Constraint, value: float) -> float:
    return float(value * {Kind.V_MIN: -1, Kind.RATING: 100}.get(constraint.kind, 1))


def _moved(bounds: Bounds, which: np.ndarray, to: np.ndarray | float) -> Bounds:
    judged = len(bounds.v_min_pu)
    low, high, loading = np.split(np.where(which, to, ceilings(bounds)), [judged, 2 * judged])
    return replace(bounds, v_min_pu=-low, v_max_pu=high, rated=np.isfinite(loading), loading_pct=100 * loading)
