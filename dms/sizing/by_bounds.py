"""Safe boxes on a large feeder. As in `by_search`, but `CornerBounds` stands in for the Jacobians and the search."""

from __future__ import annotations

import numpy as np

from dms._jit import jit
from dms.constraints import Constraints
from dms.cuts import Cuts, Share
from dms.sizing.by_search import binding_cuts
from dms.sizing.corner_bounds import CornerBounds

_NEW_CUTS = 100  # for each box, in each round
_KEEP = 20  # a cut within this many margins of its bound stays
_TIGHTENINGS, _ROUNDS = 6, 30


def size_by_bounds(
    constraints: Constraints, bounds: CornerBounds, share: Share, cap_kw: np.ndarray, cases: int
) -> tuple[np.ndarray, np.ndarray]:
    """One box for every `cases` of the constraints' steps, and the constraint that binds each limit, or -1."""
    margin = constraints.watchlist.widest_margin
    every_step = np.arange(len(cap_kw) * cases)
    box, safe_box, binding = np.zeros_like(cap_kw), np.zeros_like(cap_kw), np.full(cap_kw.shape, -1)
    open_ = np.arange(len(cap_kw))
    slack = constraints.slack(every_step, constraints.base).reshape(len(cap_kw), cases, -1).min(axis=1)
    nearly_full = slack < _KEEP * margin
    reach = bounds.reach(cap_kw[0])
    chosen = _worst_of_families((slack - margin) / np.maximum(reach, 1e-30) - 1, bounds.family)

    for round_ in range(_ROUNDS):
        row, constraint = np.nonzero(chosen)
        steps = every_step.reshape(-1, cases)[open_].ravel()
        export_kw = box[open_, box.shape[1] // 2 :].sum(axis=1).repeat(cases)
        scales = bounds.gain_scales(constraints, steps, export_kw).reshape(len(open_), cases, -1).max(axis=1)
        use = bounds.use(constraint, scales[row], nearly_full[open_[row], constraint])
        cuts = Cuts(open_[row], constraint, np.empty((len(row), 0)), use, row, constraints.touch[constraint])
        aim = margin[constraint] * max(1, round_ - _TIGHTENINGS) ** 2
        cuts = cuts._replace(room=np.maximum(slack[row, constraint] - aim + cuts.used(box), 0.0))
        only_kw = np.zeros_like(cap_kw)
        only_kw[open_] = cap_kw[open_]
        box[open_] = share(cuts, only_kw)[open_]
        bound_by = binding_cuts(cuts, box, 1e-6)[open_]
        bound_by = np.where(box[open_] < cap_kw[open_], np.append(constraint, -1)[bound_by], -1)
        binds = np.zeros((len(open_), len(margin) + 1), dtype=bool)
        binds[np.arange(len(open_))[:, None], bound_by] = True
        binds = binds[:, :-1]

        slack, solved = bounds.slack(constraints, steps, box[open_].repeat(cases, axis=0))
        slack = slack.reshape(len(open_), cases, -1).min(axis=1)
        safe = (slack.min(axis=1) >= 0) & solved.reshape(-1, cases).all(axis=1)
        safe_box[open_[safe]], binding[open_[safe]] = box[open_[safe]], bound_by[safe]
        loose = (binds & (slack > 2 * margin)).any(axis=1) & (round_ < _TIGHTENINGS)
        again = ~safe | loose
        if not again.any():
            break
        if round_ < 2:  # later, dropping cuts could make the shares cycle
            chosen = binds | (chosen & (slack < _KEEP * margin))
        open_, slack = open_[again], slack[again]
        chosen = chosen[again] | _worst_of_families(slack / margin - 1, bounds.family)
    return safe_box, binding


@jit
def _worst_of_families(score: np.ndarray, family: np.ndarray) -> np.ndarray:
    """Flags, in each row, the lowest negative score of each of the worst families."""
    flags = np.zeros(score.shape, dtype=np.bool_)
    for t in range(len(score)):
        worst = np.full(family.max() + 1, -1)
        for k in range(score.shape[1]):
            if score[t, k] < 0 and (worst[family[k]] < 0 or score[t, k] < score[t, worst[family[k]]]):
                worst[family[k]] = k
        worst = worst[worst >= 0]
        flags[t][worst[np.argsort(score[t][worst])[:_NEW_CUTS]]] = True
    return flags
