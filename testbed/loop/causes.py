"""The cause of each violation."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dms import ActivePolicy, ForecastPolicy, NoPolicy, today
from dms.policy import both_ways_kw
from feeders import Demand, PowerFlow
from testbed.building.study import Study

_ROUNDING_KW = 1e-6


class Issued(NamedTuple):
    """Each is (steps, sites). An absent limit is NaN. `allowed_kw` is the exchange less any breach of the limits."""

    p_min_kw: np.ndarray
    p_max_kw: np.ndarray
    allowed_kw: np.ndarray

    def at(self, steps: np.ndarray) -> Issued:
        return Issued(*(part[steps] for part in self))


def within(p_kw: np.ndarray, p_min_kw: np.ndarray, p_max_kw: np.ndarray) -> np.ndarray:
    return np.fmin(np.fmax(p_kw, p_min_kw), p_max_kw)


def causes(study: Study, steps: np.ndarray, flow: PowerFlow, actual: Demand, issued: Issued) -> np.ndarray:
    """The cause of the violation at each of some of the study's `steps`.

    It is "feeder" if nothing is worse than today. Otherwise the possible causes are removed one after another, and
    the one whose removal ends the new violations is named. If none does, the cause is one that no limit could
    remove, where the violations are at least as bad with that alone; and "limits" elsewhere.
    """
    cause = np.full(len(steps), "feeder", dtype=object)
    if not (study.sites and len(steps)):
        return cause
    bounds = study.today.bounds
    new = today.broken(bounds, flow)
    cause[new.any(axis=1)] = "limits"
    before = actual
    for name, demand in _suspects(study, steps, actual, issued, cause == "limits"):
        differs = (demand.p_kw != before.p_kw).any(axis=1) | (demand.load_scale != before.load_scale)
        if len(rows := np.flatnonzero((cause == "limits") & differs)):
            tried = study.feeder.solve(demand[rows], start=flow.settings[rows])
            cause[rows[tried.converged & ~(today.broken(bounds, tried) & new[rows]).any(axis=1)]] = name
        before = demand

    if (cause == "limits").any():
        for name, demand in _beyond_limits(study, steps, actual):
            if len(rows := np.flatnonzero(cause == "limits")):
                alone = study.feeder.solve(demand[rows], start=flow.settings[rows])
                worse_by = today.values_of(flow[rows]) - today.values_of(alone)
                is_as_bad = worse_by <= today.tolerances(bounds) + today.BROKEN_FROM
                is_no_better = today.broken(bounds, alone) & is_as_bad
                cause[rows[(is_no_better | ~new[rows]).all(axis=1)]] = name
    return cause


def _beyond_limits(study: Study, steps: np.ndarray, demand: Demand) -> Iterator[tuple[str, Demand]]:
    """Each cause that no limit could remove, with the demand that has no other."""
    yield "zero_exchange", demand.with_p_kw(0.0)
    if isinstance(study.policy, ActivePolicy | ForecastPolicy):
        _, today_kw = _loads_kw(study, steps)
        yield "own_load", demand.with_p_kw(demand.p_kw.clip(0.0, today_kw))


def _loads_kw(study: Study, steps: np.ndarray) -> list[np.ndarray]:
    """What each site's load draws, and the part of that which the customer has today."""
    loads_kw = study.site_series.loads_kw(slice(steps[0], steps[-1] + 1))
    return [series[steps - steps[0]].clip(min=0.0) for series in loads_kw]


def _suspects(
    study: Study, steps: np.ndarray, demand: Demand, issued: Issued, is_new: np.ndarray
) -> Iterator[tuple[str, Demand]]:
    """Each cause, with the demand once it and those before it are taken away."""
    if not is_new.any():
        return
    demand = demand.with_p_kw(issued.allowed_kw)
    yield "breach", demand

    if not isinstance(study.policy, ActivePolicy):  # active management measures the load, and needs no forecast
        demand = replace(demand, load_scale=study.expected.load_scale[steps])
    if isinstance(study.policy, ForecastPolicy):
        p_kw = demand.p_kw.copy()
        for row in np.flatnonzero(is_new):
            update = steps[row] - steps[row] % study.update_steps
            sites = study.site_series.forecast(slice(update, steps[row] + 1))
            p_kw[row] = np.clip(p_kw[row], *(end[-1] for end in study.policy.range_kw(sites)))
        demand = demand.with_p_kw(within(p_kw, issued.p_min_kw, issued.p_max_kw))
    yield "forecast", demand

    import_kw, export_kw = np.split(both_ways_kw(study.connections, "promised"), 2)
    if (import_kw.any() or export_kw.any()) and not isinstance(study.policy, NoPolicy):
        load_kw, today_kw = _loads_kw(study, steps)
        p_kw = np.where(-demand.p_kw <= export_kw + _ROUNDING_KW, np.maximum(demand.p_kw, 0.0), demand.p_kw)
        is_promised = (import_kw > 0) & (p_kw <= load_kw + import_kw + _ROUNDING_KW)
        yield "promise", demand.with_p_kw(np.where(is_promised, np.minimum(p_kw, today_kw), p_kw))
