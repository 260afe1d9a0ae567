"""Rules for sharing the headroom. A new rule is one function, and one line in a table below."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np

from dms.cuts import Cuts, Share
from dms.policy import Outlook
from dms.sharing.lifo import last_in_first_out
from dms.sharing.max_min import max_min
from dms.sharing.max_product import max_product
from dms.sharing.programmes import LeastSquares, max_total

_RELIEF_PASSES = 60
_SAME_ROOM, _NO_ROOM = 1e-7, 1e-9  # in pu, or as a share of a rating


def counting_relief(rule: Callable[[Cuts, np.ndarray], np.ndarray]) -> Share:
    """Make a `Share` of a rule that ignores relief: add its last answer's relief to the room, until that settles."""

    def share(cuts: Cuts, cap_kw: np.ndarray, sure_kw: np.ndarray) -> np.ndarray:
        relieved = cuts.relieved(cap_kw, sure_kw)
        for _ in range(_RELIEF_PASSES):
            box = rule(cuts._replace(room=cuts.room + relieved), cap_kw)
            before, relieved = relieved, np.minimum(relieved, cuts.relieved(box, sure_kw))
            if (before - relieved).max(initial=0.0) <= _SAME_ROOM:
                break
        return box

    return share


equal = counting_relief(partial(max_min, weight=np.ones(1)))
pro_rata = counting_relief(lambda cuts, cap_kw: max_min(cuts, cap_kw, cap_kw))


def served_first(claim_kw: np.ndarray, then: Share, first: Share | None = None) -> Share:
    """Meet the claims, in proportion or by `first` if they do not all fit. What is left goes to `then`."""
    if not claim_kw.any():
        return then
    first = first or counting_relief(partial(max_min, weight=claim_kw))

    def share(cuts: Cuts, cap_kw: np.ndarray, sure_kw: np.ndarray) -> np.ndarray:
        wanted_kw = np.minimum(claim_kw, cap_kw)
        first_kw = first(cuts, wanted_kw, sure_kw)
        left = cuts._replace(room=np.maximum(cuts.room - cuts.net(first_kw, sure_kw), 0.0))
        rest_kw, sure_rest_kw = cap_kw - first_kw, np.maximum(sure_kw - first_kw, 0.0)
        # Only relief that `first` could not count reopens a full cut. Else `then` would be slow to find it shut.
        has_new_relief = ((first_kw >= wanted_kw) & (sure_rest_kw > 0)).any(axis=1)
        is_shut = (left.room <= _NO_ROOM) & ~has_new_relief[left.step]
        open_kw = np.where(left.users(is_shut, len(cap_kw)), 0.0, rest_kw)
        more_kw = then(left, open_kw, np.minimum(sure_rest_kw, open_kw))
        return np.where(more_kw >= rest_kw, cap_kw, first_kw + more_kw)

    return share


def firm_first(outlook: Outlook, floor_kw: np.ndarray, then: Share, also_kw: np.ndarray | float = 0.0) -> Share:
    """Serve firm capacity first, or `also_kw` if that is more. Both count from zero, and so include the floors."""
    claim_kw = np.maximum(outlook.firm_kw, also_kw) - floor_kw
    return served_first(np.maximum(claim_kw, 0.0), then)


def load_first(load_kw: np.ndarray, served_kw: np.ndarray, first: Share, then: Share) -> Share:
    """A site cannot help drawing its load, so that is shared before the rest. It has the box `served_kw` already."""
    claim_kw = np.hstack([load_kw, np.zeros_like(load_kw)]) - served_kw
    return served_first(np.maximum(claim_kw, 0.0), then, first)


def _by_rating(outlook: Outlook) -> Share:
    if np.isinf(outlook.ratings_kw).any():
        raise ValueError('share "proportional" needs import_max_kw and export_max_kw for every site')
    return counting_relief(partial(max_min, weight=outlook.ratings_kw))


def _lifo(outlook: Outlook) -> Share:
    queue = [place if site.queue is None else site.queue for place, site in enumerate(outlook.connections, 1)]
    return counting_relief(partial(last_in_first_out, queue=np.tile(np.array(queue, dtype=float), 2)))


# For limits that may be as wide as the feeder allows.
SHARES: dict[str, Callable[[Outlook], Share]] = {
    "equal": lambda outlook: equal,
    "proportional": _by_rating,
    "impact": lambda outlook: counting_relief(max_product),
    "max_total": lambda outlook: max_total,
    "lifo": _lifo,
}
UP_TO_INSTALLED = ("impact", "lifo")  # capped at installed capacity, or they would give sites room they cannot use

# For limits whose caps are what the sites may really want.
SHARES_OF_NEED: dict[str, Callable[[Outlook], Share]] = {
    **SHARES,
    "proportional": lambda outlook: pro_rata,
    "impact": lambda outlook: LeastSquares(),
}


def check_share(share: str) -> None:
    if share not in SHARES:
        raise ValueError(f"share {share!r} is unknown; use one of {', '.join(SHARES)}")
