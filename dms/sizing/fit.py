"""The one way to size limits: search them, share the room that the cuts leave, and repeat until both agree.

This is Newton's method on the constraints' worst values. The screen's linear model gives the first guess. A box is
issued only if a search of that very box, under the AC power flow, found nothing broken.

One box may have to hold in several cases, such as the two ends of an uncertainty band. Those cases are neighbours.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from dms._jit import jit, jit_sums
from dms.cuts import Cuts, Share, merged, use_of
from dms.sizing.cases import Cases
from dms.sizing.search import Found, Known, Probes, by_power_flow, by_screen

UNNAMED = -1  # in place of the constraint that binds a limit

# In pu of voltage, and as a share of a rating.
_AIM = 1e-5, 2e-4  # cuts aim this far inside a bound, so that what is left of the linear error does no harm
_TOUCH = 0.02, 0.10  # power that does not flow through a branch still moves its current, by way of the voltage
_MOST_AIM = 0.01  # of all that the sites could add: a stiff source may stand exactly on its bound

_GUESSES = 6
_EXACT_ROUNDS = 4  # then an unsafe box aims twice as far in each round: a share may jump between sites for ever
_FREE_ROUNDS = 7  # after these, limits only fall
_PATIENT_ROUNDS = 10  # after these, all limits are reduced by a share that grows in each round
_FIRST_LOSS, _LOSS_GROWTH, _MOST_LOSS = 1e-3, 4.0, 0.5  # that share
_ROUNDS = 30  # a box that is still unsafe then falls to its floors
_SMALL_GAIN = 1e-3  # of a box's total
_ALIKE = 0.03  # of a cut's largest use
_KEPT, _KEPT_AT_A_POINT = 0.1, 0.02  # of a cut's room: with more than this to spare, it is dropped in the exact rounds
_SAME_WEIGHT = 0.01  # a limit's weights in two cuts are a tie if they differ by less than this share
_LOOSE = 1.5  # times a full cut's aim: a box that left it more room than this can still grow


def fit(
    cases: Cases, share: Share, cap_kw: np.ndarray, guess_kw: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """The boxes up to `cap_kw` (boxes, 2n), and the constraint that binds each limit.

    `guess_kw` are boxes that the same share gave in much the same cases.
    """
    return _Fit(cases, share, cap_kw).run(guess_kw)


class _Bundle(NamedTuple):
    """Cuts, each with the case that it was taken from."""

    cuts: Cuts
    case: np.ndarray

    def where(self, keep: np.ndarray) -> _Bundle:
        return _Bundle(self.cuts.where(keep), self.case[keep])


class _Fit:
    def __init__(self, cases: Cases, share: Share, cap_kw: np.ndarray) -> None:
        self._cases, self._share = cases, share
        self._count = len(cases) // len(cap_kw)  # cases a box
        ranges = cases.ranges.at(slice(None, None, self._count))
        self._floor_kw = ranges.floor_kw
        self._sure_kw = np.maximum(ranges.sure_kw - ranges.floor_kw, 0.0)
        self._is_point = bool((ranges.sure_kw == ranges.most_kw).all())
        self._box, self._cap_kw = cap_kw.copy(), cap_kw.copy()
        self._binding = np.full(cap_kw.shape, UNNAMED)
        self._earlier: _Bundle | None = None

    def run(self, guess_kw: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
        safe_kw, safe_binding = self._floor_kw.copy(), self._binding.copy()
        open_, probes = np.arange(len(self._box)), None
        if guess_kw is not None:
            self._box = guess_kw.clip(self._floor_kw, self._cap_kw)
        elif not self._is_point:
            probes = self._guess()
        for round_ in range(_ROUNDS):
            searched_kw = self._box.copy()
            found = by_power_flow(self._cases, self._by_case(self._box), self._cases_of(open_), probes)
            is_safe = ~np.isin(open_, self._stop_aggravating(found), assume_unique=True)
            is_safe &= ~np.isin(open_, found.unsafe // self._count)
            self._narrow_caps(round_)
            probes, is_tight = self._reshare(found, open_, round_)

            is_final = is_safe & (is_tight[open_] | (round_ >= _FREE_ROUNDS))
            is_wider = searched_kw[open_].sum(axis=1) >= safe_kw[open_].sum(axis=1)
            kept = open_[is_safe & (is_tight[open_] | is_wider)]
            safe_kw[kept], safe_binding[kept] = searched_kw[kept], self._binding[kept]
            open_ = open_[~is_final]
            if not len(open_):
                break
            probes = probes.where(np.isin(probes.case // self._count, open_))
        return safe_kw, np.where(safe_binding == UNNAMED, self._binding, safe_binding)

    def _guess(self) -> Known:
        """Size the boxes on the linear model, adding broken cuts until all hold. Returns the tightest probes."""
        open_, probes, fullest = np.arange(len(self._box)), None, []
        for _ in range(_GUESSES):
            found = by_screen(self._cases, self._by_case(self._box), self._cases_of(open_), probes)
            if probes is not None:
                if not len(open_ := np.unique(found.unsafe // self._count)):
                    break
                found = found.of(self._cases_of(open_))
                fullest[-1] = fullest[-1].where(~np.isin(fullest[-1].case // self._count, open_))
            probes = found.probes.known
            fullest.append(self._reshare(found, open_, 0)[0])
            self._earlier = None  # only the power flow's cuts are kept
        every = Known(*map(np.concatenate, zip(*fullest, strict=True)))
        order = np.argsort(every.case, kind="stable")
        return Known(*(column[order] for column in every))

    def _reshare(self, found: Found, open_: np.ndarray, round_: int) -> tuple[Known, np.ndarray]:
        """Put new shares in the open boxes. Returns the probes to go on with, and flags the boxes that were tight."""
        probes, floor_kw, before_kw = found.probes, self._floor_kw, self._box.copy()
        usable_kw = np.zeros_like(floor_kw)  # the other boxes get no cuts and no room, which costs nothing to share
        usable_kw[open_] = (self._cap_kw - floor_kw)[open_]
        cuts = self._cuts(probes, found.left)
        cuts = cuts._replace(room=found.left + cuts.net(before_kw - floor_kw, self._sure_kw))
        bundle, is_new = self._with_earlier(_Bundle(cuts, probes.case), found.left, open_)

        cuts = bundle.cuts
        left = cuts.room - cuts.net(before_kw - floor_kw, self._sure_kw)
        aim = np.minimum(self._by_kind(_AIM, cuts.constraint), _MOST_AIM * cuts.used(self._cap_kw))
        doublings = np.clip(round_ + 1 - _EXACT_ROUNDS, 0, _PATIENT_ROUNDS - _EXACT_ROUNDS)
        aim[np.isin(cuts.step, found.unsafe // self._count)] *= 2.0**doublings
        cuts = cuts._replace(room=np.maximum(cuts.room - aim, 0.0))
        shared_kw = self._share(cuts, usable_kw, self._sure_kw)
        self._box[open_] = np.where(shared_kw >= usable_kw, self._cap_kw, floor_kw + shared_kw)[open_]

        spare = cuts.room - cuts.net(shared_kw, self._sure_kw)
        is_full = spare <= aim / 2
        is_near = spare <= (_KEPT_AT_A_POINT if self._cases.is_point else _KEPT) * cuts.room + aim
        _name(np.flatnonzero(is_full), cuts.step, cuts.use, cuts.constraint, shared_kw < usable_kw, self._binding)
        is_tight = (self._box - before_kw).sum(axis=1) <= _SMALL_GAIN * before_kw.sum(axis=1)
        is_tight[cuts.step[is_full & (left > _LOOSE * aim)]] = False
        self._earlier = bundle if round_ else bundle.where(is_full)
        return probes.known.where(is_near[is_new] | (round_ >= _EXACT_ROUNDS - 1)), is_tight

    def _with_earlier(self, new: _Bundle, left: np.ndarray, open_: np.ndarray) -> tuple[_Bundle, np.ndarray]:
        """Add the earlier cuts that differ from their constraint's new one, and flag the new.

        A curved constraint, or one with several worst corners, needs several cuts: with one, the shares can swing for
        ever. But no earlier cut may be stricter at the present box than the search has just shown its constraint to be.
        """
        if self._earlier is None or not len(new.case):
            return new, np.ones(len(new.case), bool)
        old, count = self._earlier, len(self._cases.watchlist)
        new_key, old_key = (one.case * count + one.cuts.constraint for one in (new, old))
        twin = np.searchsorted(new_key, old_key).clip(max=len(new_key) - 1)
        has_twin, is_open = new_key[twin] == old_key, np.isin(old.cuts.step, open_)
        stays = is_open & ~_are_alike(old.cuts.use, new.cuts.use, twin, has_twin & is_open)
        if not stays.any():
            return new, np.ones(len(new.case), bool)

        least_room = np.where(has_twin, left[twin], 0.0) + old.cuts.net(self._box - self._floor_kw, self._sure_kw)
        old_cuts = old.cuts._replace(room=np.maximum(old.cuts.room, least_room))
        kept = np.flatnonzero(np.append(np.ones(len(new.case), bool), stays))
        order = kept[np.argsort(merged(new.case, old.case, kept), kind="stable")]
        cuts = Cuts(*(merged(*columns, order) for columns in zip(new.cuts, old_cuts, strict=True)))
        return _Bundle(cuts, merged(new.case, old.case, order)), order < len(new.case)

    def _stop_aggravating(self, found: Found) -> np.ndarray:
        """Where the floors break a bound, its tolerance is for bystanders alone. Returns the boxes that must change."""
        probes = found.probes.where(found.aggravated & (self._cases.watchlist.tolerance[found.probes.constraint] > 0))
        if not len(probes.case):
            return probes.case
        cuts, sites = self._cuts(probes, probes.slack), self._cases.sites
        is_import = np.arange(2 * sites) < sites
        same_way = is_import == is_import[cuts.use.argmax(axis=1), None]
        row, limit = np.nonzero(same_way & (cuts.use > cuts.touch[:, None] * cuts.use.max(axis=1, keepdims=True)))
        place = cuts.step[row], limit
        self._cap_kw[place], self._binding[place] = self._floor_kw[place], probes.constraint[row]
        return np.unique(cuts.step[row][self._box[place] > self._floor_kw[place]])

    def _narrow_caps(self, round_: int) -> None:
        if round_ < _FREE_ROUNDS:
            return
        loss = 0.0
        if round_ >= _PATIENT_ROUNDS:
            loss = min(_FIRST_LOSS * _LOSS_GROWTH ** (round_ - _PATIENT_ROUNDS), _MOST_LOSS)
        self._cap_kw = np.minimum(self._cap_kw, self._box - loss * (self._box - self._floor_kw))

    def _cuts(self, probes: Probes, room: np.ndarray) -> Cuts:
        use = use_of(probes.slope, self._cases.sites)
        return Cuts(probes.case // self._count, use, room, self._by_kind(_TOUCH, probes.constraint), probes.constraint)

    def _by_kind(self, values: tuple[float, float], constraint: np.ndarray) -> np.ndarray:
        for_voltage, for_rating = values
        return np.where(self._cases.watchlist.is_rating[constraint], for_rating, for_voltage)

    def _by_case(self, box: np.ndarray) -> np.ndarray:
        return box.repeat(self._count, axis=0)

    def _cases_of(self, boxes: np.ndarray) -> np.ndarray:
        return (self._count * boxes[:, None] + np.arange(self._count)).ravel()


@jit_sums
def _are_alike(use: np.ndarray, others: np.ndarray, twin: np.ndarray, compared: np.ndarray) -> np.ndarray:
    """Flags those of the `compared` rows of `use` that differ little from their `twin` among the `others`."""
    alike = compared.copy()
    for k in range(len(use)):
        if compared[k]:
            change = largest = 0.0
            for j in range(use.shape[1]):
                change = max(change, abs(use[k, j] - others[twin[k], j]))
                largest = max(largest, use[k, j])
            alike[k] = change <= _ALIKE * largest
    return alike


@jit
def _name(
    full: np.ndarray, step: np.ndarray, use: np.ndarray, constraint: np.ndarray, is_cut: np.ndarray, binding: np.ndarray
) -> None:
    """Write each reduced limit's binding constraint: the full cut in which it weighs most. The steeper wins a tie."""
    weight, steepness = np.zeros(binding.shape), np.zeros(binding.shape)
    for k in full:
        t, largest = step[k], 0.0
        for j in range(use.shape[1]):
            largest = max(largest, use[k, j])
        for j in range(use.shape[1]):
            if is_cut[t, j] and use[k, j] > 0:
                share = use[k, j] / largest
                is_tie = abs(share - weight[t, j]) < _SAME_WEIGHT * share
                wins = use[k, j] > steepness[t, j] if is_tie else share > weight[t, j]
                if wins:
                    binding[t, j], weight[t, j], steepness[t, j] = constraint[k], share, use[k, j]
