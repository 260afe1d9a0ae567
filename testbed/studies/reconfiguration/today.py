"""The network as it is today: the run against which every change is measured."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from dms.today import Baseline
from feeders import Demand
from testbed.api.running import simulate
from testbed.building.study import Study
from testbed.errors import InputError
from testbed.progress import Progress
from testbed.report.names import Names
from testbed.studies.as_run import demand_as_run
from testbed.studies.reconfiguration.estimate import Estimate
from testbed.studies.reconfiguration.links import Links
from testbed.studies.reconfiguration.trials import Bench, Extremes, Trial

LONGEST_LABEL = 44


class Today:
    """Runs the study, and finds the steps and the bounds that a change is judged on.

    Attributes
    ----------
    result
        Of the run.
    baseline
        With the sites as they ran, since it is the switching that is judged.
    steps
        Those that have a power flow. `hardest` lists the ones at which something peaks, the worst first.
    """

    def __init__(self, study: Study, links: Links, progress: Progress) -> None:
        self.study, self.links, feeder = study, links, study.feeder
        self.result = simulate(study, progress)
        self.demand, self.names = demand_as_run(study, self.result), Names(self.result)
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
        dms = study.scenario.dms
        self.baseline = Baseline.of(feeder, self.demand[self.steps], dms.tolerance_pu, dms.tolerance_pct)
        self.by_demand = self.steps[np.argsort(feeder.net_demand_kw(self.demand)[self.steps], kind="stable")]
        self.hardest = np.array(list(dict.fromkeys([*self.by_demand[[-1, 0]], *extremes.hardest_steps()])))

    def in_words(self, labels: str) -> str:
        """Links' labels, as `Links.labels` joins them, by their names."""
        return "; ".join(map(self._name, labels.split("; ")))

    def _name(self, label: str) -> str:
        """An OpenDSS label ends with its two buses. They are left out where they make it too long to read."""
        name = self.names.branch(label)
        if self.result.summary["from_opendss"] and len(name) > LONGEST_LABEL:
            return name.partition(" (")[0]
        return name

    def trouble(self, trial: Trial) -> str:
        """Why a trial has no power flow, or else the bounds that it breaks."""
        words = [f"{self.names.bus(bus)} at {vm_pu:.4f} pu" for bus, vm_pu in trial.outside]
        words += [f"{self._name(label)} at {loading_pct:.1f}%" for label, loading_pct in trial.overloaded]
        return trial.failure or "; ".join(words)

    def estimate(self, demand: Demand) -> Estimate:
        """For a few steps."""
        feeder, table = self.study.feeder, self.study.scenario.feeder
        stated = self.bench.bounds(feeder)
        both, dead_band = (stated, self.baseline.bounds(feeder, stated)), (table.v_min_pu, table.v_max_pu)
        return Estimate(feeder, self.links, demand, feeder.solve(demand), both, dead_band)


def one_after_another(first: Demand, second: Demand) -> Demand:
    """The steps of both."""
    rows = {name: rows for name, rows in vars(first).items() if isinstance(rows, np.ndarray)}
    both: dict[str, Any] = {name: np.concatenate([own, getattr(second, name)]) for name, own in rows.items()}
    return replace(first, **both)
