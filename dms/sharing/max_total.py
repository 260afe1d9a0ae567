"""The shares with the largest sum, by linear programming. Sites far from the source may get nothing."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from dms.cuts import Cuts


def max_total(cuts: Cuts, cap_kw: np.ndarray) -> np.ndarray:
    """The boxes (steps, 2n) with the most import plus export, up to `cap_kw`."""
    from scipy.optimize import linprog

    steps, size = cap_kw.shape
    cuts = cuts.where(cuts.used(cap_kw) > cuts.room)
    if not len(cuts.step):
        return cap_kw.copy()
    largest = cuts.use.max(axis=1)
    row, column = np.nonzero(cuts.use)
    use = sp.csr_array(
        (cuts.use[row, column] / largest[row], (row, cuts.step[row] * size + column)),
        (len(largest), cap_kw.size),
    )
    bounds = np.column_stack([np.zeros(cap_kw.size), cap_kw.ravel()])
    result = linprog(-np.ones(cap_kw.size), A_ub=use, b_ub=cuts.room / largest, bounds=bounds)
    if not result.success:
        raise RuntimeError(f"HiGHS could not share the headroom: {result.message}")
    return np.clip(result.x.reshape(steps, size), 0.0, cap_kw)
