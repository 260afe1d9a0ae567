"""The parts of the sites' programmes that are not convex: running one way at a time, and least powers."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from microgrids.planning.program import Matrices
from microgrids.solvers.mixed_integer import solve_mixed
from microgrids.solvers.qp_solvers import solve_qp

_RUNNING = 1e-6  # of a site's size
_MOST_SEARCHED = 200


def rounded_choices(sites: Matrices, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The variables to switch off, and on, so that `x` respects those parts."""
    both = sites.exclusive[(x[sites.exclusive] > _RUNNING).all(axis=1)]
    weaker = both[np.arange(len(both)), x[both].argmin(axis=1)]
    slow = np.flatnonzero((x > _RUNNING) & (x < sites.least_on - _RUNNING))
    off = np.union1d(weaker, slow[x[slow] < sites.least_on[slow] / 2])
    return off, np.setdiff1d(slow, off)


def can_search(sites: Matrices) -> bool:
    """Rounding to a least power can break a rule, so a few such choices are worth a search."""
    return 0 < int(np.count_nonzero(sites.least_on * sites.upper.clip(max=1.0))) <= _MOST_SEARCHED


def searched_choices(
    sites: Matrices, linear: np.ndarray, rows: sp.csr_array, room: np.ndarray, breach_weight: float
) -> tuple[np.ndarray, np.ndarray]:
    """Every choice, by HiGHS, with the further cost ``linear · x`` and the soft limits ``rows x <= room``."""
    count, none = len(room), np.zeros(len(room))
    joined = Matrices(
        linear=np.append(sites.linear + linear, none + breach_weight),
        quadratic=np.append(sites.quadratic, none),
        lower=np.append(sites.lower, none),
        upper=np.append(sites.upper, none + np.inf),
        least_on=np.append(sites.least_on, none),
        rows=sp.block_array([[sites.rows, None], [rows, sp.diags_array(none - 1, shape=(count, count))]], format="csr"),
        row_lower=np.append(sites.row_lower, none - np.inf),
        row_upper=np.append(sites.row_upper, room),
        exclusive=sites.exclusive,
    )
    x, _ = solve_mixed(joined, lambda convex: solve_qp(convex, "piqp", None))
    switched = np.flatnonzero(sites.least_on > 0)
    return switched[x[switched] <= _RUNNING], switched[x[switched] > _RUNNING]
