"""Joint limits shared by need: sites say what exchange they would like, and nothing else."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from dms._jit import jit
from dms.cuts import Cuts, Share
from dms.policy import Limits, Outlook
from dms.sharing.shares import equal, served_first
from dms.sizing.boxes import Boxes

_BLOCK_VALUES = 10_000_000  # steps × buses × sites of equal shares worked out at once
_SAME_REQUEST = 0.05  # of the largest request at a step
_BATCH_SHARE = 0.25  # of the horizon
_SWEEPS = 300


@dataclass
class _Shared:
    """A run of steps: their boxes, what binds them, and the requests that they were shared for."""

    box: np.ndarray
    binding: np.ndarray
    need_kw: np.ndarray

    def __getitem__(self, steps: slice) -> _Shared:
        return _Shared(self.box[steps], self.binding[steps], self.need_kw[steps])


class RequestedPolicy:
    """Requests that fit together are met, and what is left is shared equally.

    Where they do not fit, they are cut as little as the feeder allows, in the least-squares sense: each
    site gives up a share of its request that grows with its effect on the constraints that bind.

    Every limit issued, in every round, is verified as those of `JointPolicy` are. That is the costly
    part, so a step keeps its limits while its requests stay much the same, and steps that are still
    some way off wait until there are enough of them to share together.

    Parameters
    ----------
    rounds
        In later rounds, sites ask again with their last limits in view.
    """

    feedback = True

    def __init__(self, rounds: int = 2) -> None:
        self.rounds = rounds
        self._first = 0
        self._equal: _Shared | None = None
        self._by_round: dict[int, _Shared] = {}

    def limits(self, outlook: Outlook) -> Limits:
        if outlook.requested_kw is None:
            raise ValueError("RequestedPolicy needs the outlook's requested_kw")
        even, held = self._stretch(outlook)
        need_kw = np.maximum(np.hstack([outlook.requested_kw, -outlook.requested_kw]), 0.0)
        fits_evenly = (need_kw <= even.box).all(axis=1)
        held.box[fits_evenly], held.binding[fits_evenly] = even.box[fits_evenly], even.binding[fits_evenly]
        held.need_kw[fits_evenly] = 0.0
        same = np.abs(need_kw - held.need_kw).max(axis=1) <= _SAME_REQUEST * need_kw.max(axis=1)
        due = np.flatnonzero(~(same | fits_evenly))
        if len(due) and (due[0] < outlook.update_steps or len(due) >= _BATCH_SHARE * len(need_kw)):
            held.need_kw[due] = need_kw[due]
            held.box[due], held.binding[due] = Boxes.of(outlook).by_step(
                outlook.demand[due],
                lambda steps: served_first(outlook.firm_kw, by_need(need_kw[due[steps]] - outlook.firm_kw)),
            )
        return Limits.of_boxes(held.box.copy(), held.binding.copy())

    def _stretch(self, outlook: Outlook) -> tuple[_Shared, _Shared]:
        """The equal shares of the outlook's steps, and what this round holds for them."""
        start, count = outlook.step - self._first, len(outlook.demand)
        new_study = outlook.step == outlook.round == 0 or outlook.later is None
        if self._equal is None or new_study or not 0 <= start <= len(self._equal.box) - count:
            block = max(4 * count, _BLOCK_VALUES // (len(outlook.feeder.buses) * len(outlook.connections)))
            demand, row = (outlook.later or outlook.demand)[:block].distinct()
            box, binding = Boxes.of(outlook).by_step(demand, lambda steps: served_first(outlook.firm_kw, equal))
            self._equal = _Shared(box[row], binding[row], np.zeros_like(box[row]))
            self._first, start, self._by_round = outlook.step, 0, {}
        if outlook.round not in self._by_round:
            self._by_round[outlook.round] = _Shared(*(np.copy(part) for part in vars(self._equal).values()))
        return self._equal[start : start + count], self._by_round[outlook.round][start : start + count]


def by_need(need_kw: np.ndarray) -> Share:
    def share(cuts: Cuts, cap_kw: np.ndarray) -> np.ndarray:
        granted_kw = _nearest(cuts.starts(len(cap_kw)), cuts.use, cuts.room, np.clip(need_kw, 0.0, cap_kw))
        return served_first(granted_kw, equal)(cuts, cap_kw)

    return share


@jit
def _nearest(starts: np.ndarray, use: np.ndarray, room: np.ndarray, need: np.ndarray) -> np.ndarray:
    """Minimise ``Σ (x - need)² / need`` within the cuts, by raising each cut's price in turn (Hildreth's method)."""
    price, cut_share = np.zeros(len(room)), np.zeros(need.shape)
    for t in range(len(need)):
        for _ in range(_SWEEPS):
            moved = 0.0
            for k in range(starts[t], starts[t + 1]):
                over, steepness = -room[k], 0.0
                for j in range(need.shape[1]):
                    over += use[k, j] * need[t, j] * max(1 - cut_share[t, j], 0.0)
                    steepness += use[k, j] ** 2 * need[t, j]
                if steepness > 0:
                    rise = max(over / steepness, -price[k])
                    price[k] += rise
                    moved = max(moved, abs(rise) * steepness)
                    for j in range(need.shape[1]):
                        cut_share[t, j] += rise * use[k, j]
            if moved < 1e-8:
                break
    return need * np.maximum(1 - cut_share, 0.0)
