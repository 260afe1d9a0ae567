"""The network as it is today: the run against which every change is measured."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from feeders import Demand
from testbed.api.running import simulate
from testbed.building.study import Study
from testbed.errors import InputError
from testbed.progress import Progress
from testbed.studies.reconfiguration.estimate import Estimate
from testbed.studies.reconfiguration.links import Links
from testbed.studies.reconfiguration.trials import Bench, Extremes


class Today:
    """Runs the study's sites, and solves its feeder.

    Attributes
    ----------
    summary
        Of that run; empty if there are no sites.
    steps
        Those that have a power flow. `hardest` lists the ones at which something peaks, the worst first.
    """

    def __init__(self, study: Study, links: Links, progress: Progress) -> None:
        self.study, self.links, feeder = study, links, study.feeder
        self.demand = study.demand[: study.clock.steps]
        self.summary: dict[str, Any] = {}
        if study.sites:
            result = simulate(study, progress)
            grid_kw = result.read_microgrids(columns=["grid_kw"]).to_numpy().reshape(study.clock.steps, -1)
            self.demand, self.summary = self.demand.with_p_kw(grid_kw), dict(result.summary)
        self.bench = Bench(study, links, self.demand)

        extremes, solved = Extremes(feeder), []
        for steps, flow in self.bench.flows(feeder, self.demand, np.arange(len(self.demand))):
            extremes.add(flow, steps)
            solved.append(steps[flow.converged])
        self.steps = np.concatenate(solved)
        self.is_solved = len(self.steps) == len(self.demand)
        if not len(self.steps):
            fault = "feeder: it has no power flow at any step, even before a change; check its load and load_scale"
            raise InputError(fault, source=study.scenario.source)
        self.allowance = self.bench.allowance(feeder, extremes)
        self.by_demand = self.steps[np.argsort(feeder.net_demand_kw(self.demand)[self.steps], kind="stable")]
        self.hardest = np.array(list(dict.fromkeys([*self.by_demand[[-1, 0]], *extremes.hardest_steps()])))

    def estimate(self, demand: Demand) -> Estimate:
        """For a few steps."""
        feeder, table = self.study.feeder, self.study.scenario.feeder
        floor_pu, ceiling_pu = self.bench.bands(feeder)
        bands = pd.DataFrame({"floor_pu": floor_pu, "ceiling_pu": ceiling_pu}).groupby(feeder.judged.to_numpy()).first()
        bands = bands.reindex(self.links.buses).fillna({"floor_pu": table.v_min_pu, "ceiling_pu": table.v_max_pu})
        return Estimate(feeder, self.links, demand, feeder.solve(demand), bands)


def one_after_another(first: Demand, second: Demand) -> Demand:
    """The steps of both."""
    rows = {name: rows for name, rows in vars(first).items() if isinstance(rows, np.ndarray)}
    both: dict[str, Any] = {name: np.concatenate([own, getattr(second, name)]) for name, own in rows.items()}
    return replace(first, **both)
