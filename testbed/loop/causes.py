"""Which steps are violations, and whose they are."""

from __future__ import annotations

import numpy as np

from feeders import Demand, PowerFlow
from testbed.building.study import Study
from testbed.results.data import OUT_OF_BAND_PU

OVERLOADED_PCT = 100 + 100 * OUT_OF_BAND_PU


def broken_bounds(study: Study, flow: PowerFlow) -> np.ndarray:
    """Whether each step has low voltage, high voltage, and an overload: (steps, 3)."""
    band = study.scenario.feeder
    low = flow.vm_pu.min(axis=1) < band.v_min_pu - OUT_OF_BAND_PU
    high = flow.vm_pu.max(axis=1) > band.v_max_pu + OUT_OF_BAND_PU
    return np.column_stack([low, high, (flow.loading_pct > OVERLOADED_PCT).any(axis=1)])


def causes(study: Study, broken: np.ndarray, actual: Demand, expected: Demand, allowed_kw: np.ndarray) -> np.ndarray:
    """Each violation's cause, found by taking the suspects away in turn; None for other steps.

    "feeder": the same kinds of bound break with every site at zero. "breach": nothing else breaks once
    the exchange is cut back to `allowed_kw`. "forecast": nor once the load is also as the DMS expected.
    "limits": it breaks even then.
    """
    cause = np.full(len(broken), None, dtype=object)
    steps = np.flatnonzero(broken.any(axis=1))
    if not len(steps):
        return cause
    idle = study.feeder.solve(actual[steps].with_p_kw(0.0))
    theirs = broken[steps] & ~broken_bounds(study, idle) & idle.converged[:, None]
    cause[steps] = np.where(theirs.any(axis=1), "limits", "feeder")
    suspects = {
        "breach": (actual, (allowed_kw != actual.p_kw).any(axis=1)),
        "forecast": (expected, expected.load_scale != actual.load_scale),
    }
    for name, (demand, differs) in suspects.items():
        open_ = (cause[steps] == "limits") & differs[steps]
        if open_.any():
            flow = study.feeder.solve(demand[steps[open_]].with_p_kw(allowed_kw[steps[open_]]))
            cleared = flow.converged & ~(broken_bounds(study, flow) & theirs[open_]).any(axis=1)
            cause[steps[open_][cleared]] = name
    return cause
