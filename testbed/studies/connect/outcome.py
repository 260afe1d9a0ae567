"""One way of connecting the site, run in full, and what held the site back."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from dms.today import Baseline, broken
from feeders import FeederError
from feeders.trip import trip_step_pu
from microgrids import Microgrid
from testbed.api.running import simulate
from testbed.building.study import Study, prepare
from testbed.loop.summary import stored_kwh
from testbed.loop.totals import ISLANDED
from testbed.progress import Progress, silent
from testbed.results.data import ResultData, Summary
from testbed.scenario import Scenario
from testbed.studies.as_run import NEGLIGIBLE_KW, demand_as_run, flows


@dataclass(frozen=True)
class Outcome:
    """What is kept of a run.

    Attributes
    ----------
    steps
        The site's rows of the microgrid table.
    stored_kwh, stored_value
        The energy that its battery has gained, as it would deliver it, and what that is worth to this site.
    worse_than_today : (steps,) bool
        Where the feeder has a new violation, or no power flow.
    trips
        By step, the largest voltage step if the site trips: `step_pct` of nominal, and the `voltage` that takes it.
        The step is inf where the feeder then has no power flow. None if it was not, or cannot be, found.
    """

    name: str
    summary: Summary
    steps: pd.DataFrame
    stored_kwh: float
    stored_value: float
    worse_than_today: np.ndarray
    trips: pd.DataFrame | None = None

    @classmethod
    def of(
        cls, study: Study, result: ResultData, name: str, trips: bool = True, before: Baseline | None = None
    ) -> Outcome:
        found = _trips(study, result, name) if trips else None
        steps, site = result.read_microgrids(name), next(site for site in study.sites if site.name == name)
        gained_kwh = stored_kwh(site.battery, steps.soc.iloc[-1])
        stored_value = gained_kwh * _worth_per_kwh(site, steps)
        is_worse = worse_than_today(result) | _worse_than(before, study, result)
        return cls(name, result.summary, steps, gained_kwh, stored_value, is_worse, found)

    @property
    def site(self) -> Mapping[str, Any]:
        return self.summary["microgrids"][self.name]

    @property
    def short_kwh(self) -> float:
        """What the site needed beyond its limits: shed, taken all the same, or missing from its cars."""
        return self.site["shed_kwh"] + self.site["limit_exceeded_kwh"] + self.site["ev_short_kwh"]

    @property
    def forgone_kwh(self) -> float:
        return self.site["curtailed_kwh"] + self.short_kwh

    @property
    def forgone_kw(self) -> pd.Series:
        return self.steps.curtailed_kw + self.steps.shed_kw + self.steps.limit_exceeded_kw

    @property
    def net_cost(self) -> pd.Series:
        """By step. The worth of the energy that the battery has gained falls on the last."""
        cost = self.steps.cost.copy()
        cost.iloc[-1] -= self.stored_value
        return cost

    @property
    def step_pct(self) -> float:
        return np.nan if self.trips is None else float(self.trips.step_pct.max())

    def held(self, unlimited: Outcome) -> pd.DataFrame:
        """The steps, by number, in which the site stood at a limit and wanted more.

        The columns are the `constraint` that set the limit, the `direction` ("export" or "import"), the exchange that
        was `wanted_kw`, and the power `forgone_kw`.
        """
        steps, free_kw = self.steps.reset_index(drop=True), unlimited.steps.grid_kw.to_numpy()
        forgone_kw, parts = self.forgone_kw.to_numpy(), []
        for direction, sign, limit, lost in (
            ("export", -1, "p_min", "curtailed_kw"),
            ("import", 1, "p_max", "shed_kw"),
        ):
            limit_kw, flow_kw = sign * steps[f"{limit}_kw"], sign * steps.grid_kw
            wanted_kw = np.maximum(flow_kw + steps[lost], sign * free_kw)
            held = (flow_kw > limit_kw - NEGLIGIBLE_KW) & (wanted_kw > limit_kw + NEGLIGIBLE_KW)
            constraint = steps[f"{limit}_binding"].astype(object).fillna("")
            columns = {"direction": direction, "wanted_kw": sign * wanted_kw, "forgone_kw": forgone_kw}
            parts.append(pd.DataFrame({"constraint": constraint, **columns})[held & (constraint != ISLANDED)])
        return pd.concat(parts).sort_index()

    def binding(self, unlimited: Outcome) -> pd.DataFrame:
        """By constraint and direction, the `hours` and the energy `forgone_kwh`, the most first."""
        groups = self.held(unlimited).groupby(["constraint", "direction"]).forgone_kw
        table = self.summary["step_hours"] * pd.DataFrame({"hours": groups.size(), "forgone_kwh": groups.sum()})
        return table.sort_values(["forgone_kwh", "hours"], ascending=False).reset_index("direction")


def run_option(
    scenario: Scenario, name: str, progress: Progress | None = None, trips: bool = True, before: Baseline | None = None
) -> Outcome:
    """`before` is today's feeder, for a scenario in which a remedy has changed it."""
    study = prepare(scenario)
    return Outcome.of(study, simulate(study, progress or silent), name, trips, before)


def worse_than_today(result: ResultData) -> np.ndarray:
    return (result.feeder.new_violation | ~result.feeder.converged).to_numpy()


def _worse_than(before: Baseline | None, study: Study, result: ResultData) -> np.ndarray:
    """A run takes what its remedy breaks for standing. The request must answer for that too."""
    is_broken = result.feeder.violation.to_numpy()
    if before is None or not is_broken.any():
        return np.zeros_like(is_broken)
    bounds, solved = before.bounds(study.feeder, study.bounds), flows(study.feeder, demand_as_run(study, result))
    return is_broken & np.concatenate([broken(bounds, flow).any(axis=1) for _, flow in solved])


def _worth_per_kwh(site: Microgrid, steps: pd.DataFrame) -> float:
    """The selling price for a site that only has surplus, the buying price for one that only lacks, or between.

    The summary's mean of the two would let a solar park gain by ending the study with a full battery.
    """
    lacking_kw = (steps.load_kw - steps.pv_kw - steps.get("wind_kw", 0.0)).to_numpy()
    buy, sell = site.tariff.terms(len(site.load_kw))[:2, : len(steps)]
    if not lacking_kw.any():
        return float(np.mean([buy, sell]))
    return float(np.average(np.where(lacking_kw > 0, buy, sell), weights=np.abs(lacking_kw)))


def _trips(study: Study, result: ResultData, name: str) -> pd.DataFrame | None:
    feeder, demand, site = study.feeder, demand_as_run(study, result), list(result.summary["microgrids"]).index(name)
    parts = []
    for _, flow in flows(feeder, demand):
        try:
            step_pct = np.nan_to_num(100 * np.abs(trip_step_pu(feeder, flow, site)), nan=np.inf)
        except FeederError:  # the answer says that the step is not known
            return None
        largest_pct = np.where(flow.converged, step_pct.max(axis=1), np.nan)
        parts.append(pd.DataFrame({"step_pct": largest_pct, "voltage": feeder.judged.index[step_pct.argmax(axis=1)]}))
    return pd.concat(parts).set_axis(study.clock.times)
