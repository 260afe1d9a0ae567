"""Violation events: unbroken runs of steps with the same kind of trouble."""

from __future__ import annotations

import numpy as np
import pandas as pd

from testbed.report.bands import tightest
from testbed.report.names import Names
from testbed.results.data import OUT_OF_BAND_PU, ResultData

_WHY = {
    "breach": "Site beyond its limits",
    "forecast": "Forecast error",
    "promise": "Promised minimums",
    "zero_exchange": "The feeder, with every site at zero",
    "own_load": "Today's load, with no export",
}
_COLUMNS = ["Start", "Lasts (h)", "What", "Worst", "Where", "Main cause"]


def events(result: ResultData, most: int) -> tuple[pd.DataFrame, int]:
    """The `most` worst events of each kind, in order of time, and the count of all."""
    low, high = tightest(result, "min"), tightest(result, "max")
    feeder = result.feeder.assign(v_min_pu=low.pu, v_min_bus=low.bus, v_max_pu=high.pu, v_max_bus=high.bus)
    unlimited = result.scenario["dms"]["policy"] == "none"
    why = {**_WHY, "limits": "Sites, with no limits" if unlimited else "Limits too wide"}
    kinds = (
        ("Low voltage", low.beyond - OUT_OF_BAND_PU, "{0.v_min_pu:.4f} pu", "v_min_bus"),
        ("High voltage", high.beyond - OUT_OF_BAND_PU, "{0.v_max_pu:.4f} pu", "v_max_bus"),
        ("Overload", feeder.loading_max_pct - 100, "{0.loading_max_pct:.1f}%", "loading_max_branch"),
        ("No power-flow solution", 1.0 - feeder.converged, "", ""),
    )
    rows, count, names = [], 0, Names(result)
    for what, beyond, worst, where in kinds:
        excess = beyond.where(feeder.violation | ~feeder.converged).fillna(0).to_numpy(float)
        runs = _runs_worst_first(excess)
        count += len(runs)
        for first, end in runs[:most]:
            step = feeder.iloc[first + excess[first:end].argmax()]
            cause = next(iter(feeder.violation_cause.iloc[first:end].mode()), "")
            hours = (end - first) * result.summary["step_hours"]
            place = where and (names.branch if what == "Overload" else names.bus)(step[where])
            reason = _feeders_own(what, step) if cause == "feeder" else why.get(cause, "")
            rows.append((feeder.index[first], hours, what, worst.format(step), place, reason))
    return pd.DataFrame(sorted(rows), columns=_COLUMNS), count


def _runs_worst_first(excess: np.ndarray) -> list[tuple[int, int]]:
    """The first step and the end of each run with an excess. Of two that peak alike, the longer is worse."""
    edges = np.flatnonzero(np.diff(excess > 0, prepend=False, append=False)).tolist()

    def severity(run: tuple[int, int]) -> tuple[float, int]:
        first, end = run
        return excess[first:end].max(), end - first

    return sorted(zip(edges[::2], edges[1::2], strict=True), key=severity, reverse=True)


def _feeders_own(what: str, step: pd.Series) -> str:
    """What it is of the feeder's own that breaks a bound. An earlier release did not record its generation."""
    generation_kw = step.get("own_generation_kw", np.nan)
    if what != "Low voltage" and generation_kw > step.get("delivered_kw", np.nan):
        return "Feeder's own generation"
    if generation_kw == 0 and what == "High voltage" and step.v_max_bus == step.v_min_bus and step.v_min_pu < 1:
        return "Unbalanced load"  # which lifts one phase or leg as it pulls another down
    if generation_kw == 0:
        return "Source, taps or capacitors" if what == "High voltage" else "Feeder's own load"
    return "Feeder's own load" if what == "Low voltage" and step.import_kw > 0 else "The feeder itself"
