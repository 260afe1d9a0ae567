"""Which steps are violations, and whose they are."""

from __future__ import annotations

import numpy as np

from dms import Bounds
from feeders import Demand, PowerFlow
from testbed.building.study import Study
from testbed.results.data import OUT_OF_BAND_PU

OVERLOADED_PCT = 100 + 100 * OUT_OF_BAND_PU


def broken_bounds(bounds: Bounds, flow: PowerFlow) -> np.ndarray:
    """Whether each step has low voltage, high voltage, and an overload: (steps, 3)."""
    low = (flow.judged_pu < bounds.v_min_pu - OUT_OF_BAND_PU).any(axis=1)
    high = (flow.judged_pu > bounds.v_max_pu + OUT_OF_BAND_PU).any(axis=1)
    return np.column_stack([low, high, ((flow.loading_pct > OVERLOADED_PCT) & bounds.rated).any(axis=1)])


def causes(
    study: Study, flow: PowerFlow, violated: np.ndarray, actual: Demand, expected: Demand, allowed_kw: np.ndarray
) -> np.ndarray:
    """Each violation's cause, found by taking the suspects away in turn; None for other steps.

    "feeder": only exempt bounds break, or the same kinds of bound break with every site at zero. "breach": nothing
    else breaks once the exchange is cut back to `allowed_kw`. "forecast": nor once the load is also as the DMS
    expected. "limits": it breaks even then.
    """
    cause, bounds = np.full(len(flow), None, dtype=object), study.dms_bounds
    steps = np.flatnonzero(violated)
    if not len(steps):
        return cause
    idle = study.feeder.solve(actual[steps].with_p_kw(0.0), start=flow.settings[steps])
    theirs = broken_bounds(bounds, flow)[steps] & ~broken_bounds(bounds, idle) & idle.converged[:, None]
    cause[steps] = np.where(theirs.any(axis=1), "limits", "feeder")
    suspects = {
        "breach": (actual, (allowed_kw != actual.p_kw).any(axis=1)),
        "forecast": (expected, expected.load_scale != actual.load_scale),
    }
    for name, (demand, differs) in suspects.items():
        open_ = (cause[steps] == "limits") & differs[steps]
        if open_.any():
            rows = steps[open_]
            tried = study.feeder.solve(demand[rows].with_p_kw(allowed_kw[rows]), start=flow.settings[rows])
            cleared = tried.converged & ~(broken_bounds(bounds, tried) & theirs[open_]).any(axis=1)
            cause[steps[open_][cleared]] = name
    return cause
