"""Joint limits shared by need: sites say what exchange they would like, and nothing else."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from dms.cuts import Share
from dms.policy import Limits, Outlook
from dms.sharing.programmes import LeastSquares
from dms.sharing.shares import equal, firm_first, served_first
from dms.sizing.boxes import Boxes
from dms.sizing.ranges import Ranges
from feeders import Demand

_BLOCK_VALUES = 10_000_000  # steps × buses × sites of equal shares worked out at once
_SAME_REQUEST = 0.05  # of the largest request at a step
_BATCH_SHARE = 0.25  # of the horizon


@dataclass
class _Shared:
    """A run of steps: their boxes, what binds them, and the requests that they were shared for."""

    box: np.ndarray
    binding: np.ndarray
    need_kw: np.ndarray

    def __getitem__(self, steps: slice | np.ndarray) -> _Shared:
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
            new = _shared(outlook, outlook.demand[due], outlook.promised_kw[due], need_kw[due])
            held.box[due], held.binding[due], held.need_kw[due] = new.box, new.binding, new.need_kw
        return Limits.of_boxes(held.box.copy(), held.binding.copy())

    def _stretch(self, outlook: Outlook) -> tuple[_Shared, _Shared]:
        """The equal shares of the outlook's steps, and what this round holds for them."""
        start, count = outlook.step - self._first, len(outlook.demand)
        new_study = outlook.step == outlook.round == 0 or outlook.later is None
        if self._equal is None or new_study or not 0 <= start <= len(self._equal.box) - count:
            block = max(4 * count, _BLOCK_VALUES // (len(outlook.feeder.buses) * len(outlook.connections)))
            if outlook.promised_kw.any():  # it follows the sites' load, which is known only as far as the outlook
                self._equal = _shared(outlook, outlook.demand, outlook.promised_kw)
            else:
                demand, row = (outlook.later or outlook.demand)[:block].distinct()
                self._equal = _shared(outlook, demand, np.zeros((len(demand), len(outlook.ratings_kw))))[row]
            self._first, self._by_round = outlook.step, {}
            start = 0
        if outlook.round not in self._by_round:
            self._by_round[outlook.round] = _Shared(*(np.copy(part) for part in vars(self._equal).values()))
        return self._equal[start : start + count], self._by_round[outlook.round][start : start + count]


def _shared(outlook: Outlook, demand: Demand, floor_kw: np.ndarray, need_kw: np.ndarray | None = None) -> _Shared:
    """Boxes in which `need_kw` comes before the equal shares, and firm capacity before both."""
    need_kw = np.zeros_like(floor_kw) if need_kw is None else need_kw
    claim_kw = np.maximum(need_kw - np.maximum(outlook.firm_kw, floor_kw), 0.0)
    ranges = Ranges(np.broadcast_to(outlook.ratings_kw, floor_kw.shape), np.zeros_like(floor_kw), floor_kw)

    def share_at(steps: np.ndarray) -> Share:
        return firm_first(outlook, floor_kw[steps], served_first(claim_kw[steps], equal, LeastSquares()))

    return _Shared(*Boxes.of(outlook).by_step(demand, ranges, share_at, outlook.load_band), need_kw)
