"""Rules for sharing the headroom. A new rule is one function and one line in `SHARES`."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np

from dms.cuts import Cuts, Share
from dms.policy import Outlook
from dms.sharing.max_min import max_min
from dms.sharing.max_product import max_product
from dms.sharing.max_total import max_total

equal: Share = partial(max_min, weight=np.ones(1))


def _proportional(outlook: Outlook) -> Share:
    if np.isinf(outlook.ratings_kw).any():
        raise ValueError('share "proportional" needs import_max_kw and export_max_kw for every site')
    return partial(max_min, weight=outlook.ratings_kw)


def installed_kw(outlook: Outlook) -> np.ndarray:
    """The installed import capacities, then the installed export capacities."""
    return np.array([[c.installed_import_kw, c.installed_export_kw] for c in outlook.connections], float).T.ravel()


def _by_impact(outlook: Outlook) -> Share:
    usable_kw = np.maximum(installed_kw(outlook) - outlook.firm_kw, 0.0)  # firm capacity has been served already
    return lambda cuts, cap_kw: max_product(cuts, np.minimum(cap_kw, usable_kw))


SHARES: dict[str, Callable[[Outlook], Share]] = {
    "equal": lambda outlook: equal,
    "proportional": _proportional,
    "impact": _by_impact,
    "max_total": lambda outlook: max_total,
}


def served_first(claim_kw: np.ndarray, then: Share, weight: np.ndarray | None = None) -> Share:
    """Meet the claims, in proportion to `weight` or themselves if they do not all fit. What is left goes to `then`."""
    if not claim_kw.any():
        return then

    def share(cuts: Cuts, cap_kw: np.ndarray) -> np.ndarray:
        first_kw = max_min(cuts, np.minimum(claim_kw, cap_kw), claim_kw if weight is None else weight)
        left = cuts._replace(room=np.maximum(cuts.room - cuts.used(first_kw), 0.0))
        rest_kw = cap_kw - first_kw
        more_kw = then(left, rest_kw)
        return np.where(more_kw >= rest_kw, cap_kw, first_kw + more_kw)

    return share
