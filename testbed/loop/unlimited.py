"""The sites run a second time, with only their ratings: what the limits cost them, and how much the feeder needed."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from dms import today
from dms.sharing.programmes import max_total
from dms.sizing.trimming import trim_obeying
from feeders import Demand
from microgrids import Operation
from testbed.building.study import Study
from testbed.fields import Table
from testbed.loop.link import run_ahead
from testbed.loop.totals import added
from testbed.progress import Progress
from testbed.results.data import Summary
from testbed.results.step_tables import StepTable
from testbed.scenario.controls import PythonControl

_SITE_STEPS = 500_000  # run at once
_CHUNK_VALUES = 2_000_000
_COLUMNS = ["grid_kw", "curtailed_kw"]


@dataclass(frozen=True)
class Unlimited:
    """`bills` is by site, and NaN for one that was not run again. `needed_kwh` is None if one could not be."""

    bills: np.ndarray
    needed_kwh: float | None


def can_run_again(study: Study, driven: Sequence[int] = ()) -> np.ndarray:
    """Flags the sites. A user's own controller may hold state, and is never run twice; nor is a `driven` site."""
    controls = (table.control for table in study.scenario.microgrid)
    repeatable = np.array([isinstance(one, Table) and not isinstance(one, PythonControl) for one in controls], bool)
    repeatable[list(driven)] = False
    return repeatable


def without_limits(
    study: Study,
    as_run: StepTable,
    steps: int,
    held_back: np.ndarray,
    driven: Sequence[int],
    demand_of: Callable[[slice, np.ndarray, np.ndarray], Demand],
    progress: Progress,
) -> Unlimited:
    """Only the sites that were `held_back` are run again. The others would do as in the microgrid table `as_run`."""
    repeatable = can_run_again(study, driven)
    bills = np.full(len(study.sites), np.nan)
    if (held_back & ~repeatable).any():
        return Unlimited(bills, None)
    numbers = np.flatnonzero(held_back)
    least = _LeastCurtailment(study)
    bills[numbers] = 0.0
    for part, tables in run_again(study, numbers.tolist(), steps):
        progress("what the feeder needed", part.start, steps)
        rows = as_run.read(part, None, _COLUMNS)
        columns = [rows[name].to_numpy().reshape(part.stop - part.start, -1).copy() for name in _COLUMNS]
        if len(numbers):
            bills[numbers] = added(bills[numbers], np.column_stack([table["cost"] for table in tables]))
            for name, column in zip(_COLUMNS, columns, strict=True):
                column[:, numbers] = np.column_stack([table[name] for table in tables])
        least.add(part, demand_of(part, *columns), columns[1])
    return Unlimited(bills, least.total_kwh)


def limits_cost(
    study: Study, summary: Summary, held_back: np.ndarray, driven: Sequence[int] = (), bills: np.ndarray | None = None
) -> pd.Series:
    """Each site's bill, less its bill with only its ratings, which may be known already among `bills`.

    NaN for a site that was held back and cannot be run again, and for a `driven` one.
    """
    bills = np.full(len(study.sites), np.nan) if bills is None else bills.copy()
    if numbers := np.flatnonzero(held_back & can_run_again(study, driven) & np.isnan(bills)).tolist():
        bills[numbers] = 0.0
        for _, tables in run_again(study, numbers, summary["steps"]):
            bills[numbers] = added(bills[numbers], np.column_stack([table["cost"] for table in tables]))
    billed = np.array([site["cost"] for site in summary["microgrids"].values()])
    costs = np.where(held_back, billed - bills, 0.0)
    costs[list(driven)] = np.nan
    return pd.Series(costs, pd.Index(list(summary["microgrids"]), dtype=object, name="microgrid"), name="limits_cost")


def run_again(study: Study, numbers: Sequence[int], steps: int) -> Iterator[tuple[slice, list[dict[str, np.ndarray]]]]:
    """Some steps at a time, and each site's table of them."""
    operations = [Operation(study.sites[number]) for number in numbers]
    stretch = max(_SITE_STEPS // len(study.sites), 1)
    for first in range(0, steps, stretch):
        stop = min(first + stretch, steps)
        for number, free in zip(numbers, operations, strict=True):
            connection = study.connections[number]
            count = min(stop + free.horizon_steps, study.clock.reach) - first
            free.set_limits(first, np.full(count, -connection.export_max_kw), np.full(count, connection.import_max_kw))
        run_ahead(operations, stop)
        for free in operations:
            free.advance(stop)
        yield slice(first, stop), [free.table(first) for free in operations]
        for free in operations:
            free.forget()


class _LeastCurtailment:
    """The least generation that must go, at each step by itself, for the feeder to have no new violation."""

    def __init__(self, study: Study) -> None:
        self._study, self.total_kwh = study, 0.0
        self._settings = study.feeder.engine_for(study.demand).first_settings

    def add(self, steps: slice, demand: Demand, curtailed_kw: np.ndarray) -> None:
        study, chunk = self._study, max(_CHUNK_VALUES // len(self._study.feeder.judged), 1)
        rows, starts = [], []
        for first in range(0, len(demand), chunk):
            flow = study.feeder.solve(demand[first : first + chunk], start=self._settings)
            is_broken = ~flow.converged | today.broken(study.bounds, flow).any(axis=1)
            if is_broken.any():
                is_broken = ~flow.converged | today.broken(study.today.bounds, flow).any(axis=1)
            is_broken &= (demand.p_kw[first : first + chunk] < 0).any(axis=1)
            rows.append(first + np.flatnonzero(is_broken))
            starts.append(np.concatenate([self._settings[None], flow.settings[:-1]])[is_broken])
            self._settings = flow.settings[-1]
        broken, start = np.concatenate(rows), np.concatenate(starts)
        if not len(broken):
            return

        outlook, series = study.outlook_against_today(), study.site_series
        _, today_kw = series.loads_kw(steps)
        available_kw = series.generation_kw(steps) - curtailed_kw
        wanted = demand[broken]
        floor_kw = np.hstack([today_kw[broken], np.zeros_like(wanted.p_kw)])
        box = trim_obeying(outlook, wanted, start, floor_kw, lambda steps, floor_kw: max_total).box
        _, export_kw = np.hsplit(box, 2)
        cut_kw = np.clip(-wanted.p_kw - export_kw, 0.0, available_kw[broken].clip(min=0.0))
        self.total_kwh += study.clock.step_hours * float(cut_kw.sum())
