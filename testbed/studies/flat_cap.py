"""The simplest alternative to any policy: one export limit for all sites and all hours."""

from __future__ import annotations

import math
from bisect import bisect_left
from dataclasses import dataclass

import numpy as np

from dms import Limits, Outlook, today
from dms.policy import CONNECTION
from feeders import Demand
from testbed.api.result import Result
from testbed.api.running import run
from testbed.building.study import Study, prepare
from testbed.progress import Progress
from testbed.scenario import Scenario
from testbed.studies.as_run import demand_as_run, flows

FLAT_CAP = "flat export cap"

_CAPS_KW = np.append(np.arange(10) / 10, np.outer(10.0 ** np.arange(7), np.arange(10, 100)) / 10)  # of two figures


@dataclass(frozen=True)
class FlatCap:
    """A policy."""

    export_kw: float
    feedback = False

    def limits(self, outlook: Outlook) -> Limits:
        binding = np.where(self.export_kw < outlook.export_max_kw, FLAT_CAP, CONNECTION).astype(object)
        return Limits(np.array(-self.export_kw), outlook.import_max_kw, binding, CONNECTION)


def best_flat_cap(unlimited: Scenario, result: Result, progress: Progress) -> tuple[float, Result]:
    """The largest cap under which export causes no new violation, and its run. `result` is that of `unlimited`.

    The cap is infinite if none is needed. Batteries plan otherwise under a cap, so each is checked by its own run.
    """
    study, cap_kw = prepare(unlimited), math.inf
    while result.summary["new_violation_steps"] or result.summary["failed_steps"]:
        lower_kw = _largest_kw(study, demand_as_run(study, result))
        if lower_kw >= cap_kw:
            break
        cap_kw, result = lower_kw, run(unlimited, {"dms.policy": FlatCap(lower_kw)}, progress=progress)
    return cap_kw, result


def _largest_kw(study: Study, demand: Demand) -> float:
    """For exports that are simply cut off at the cap. What breaks with no export at all is not theirs."""
    obeys = ~np.array([behaviour.ignores_limits for behaviour in study.link_behaviours])
    generation_kw = study.site_series.generation_kw(slice(0, len(demand)))

    def capped(cap_kw: float) -> Demand:
        p_kw = np.where(obeys, np.maximum(demand.p_kw, -cap_kw), demand.p_kw)
        return demand.with_p_kw(p_kw).generating(np.maximum(generation_kw - (p_kw - demand.p_kw), 0.0))

    anyway = _broken(study, capped(0.0))

    def breaks(cap_kw: float) -> bool:
        return bool(_broken(study, capped(cap_kw)) - anyway)

    if not breaks(math.inf):
        return math.inf
    caps_kw = _CAPS_KW[: np.searchsorted(_CAPS_KW, -demand.p_kw.min())]
    return float(caps_kw[bisect_left(caps_kw, True, lo=1, key=breaks) - 1])


def _broken(study: Study, demand: Demand) -> set[tuple[int, int]]:
    """Each step with a new violation, and its constraint. Past the last constraint comes "no solution"."""
    found: set[tuple[int, int]] = set()
    for steps, flow in flows(study.feeder, demand):
        step, constraint = np.nonzero(np.column_stack([today.broken(study.today.bounds, flow), ~flow.converged]))
        found.update(zip((steps.start + step).tolist(), constraint.tolist(), strict=True))
    return found
