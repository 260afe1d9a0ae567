"""What the DMS's limits cost each site: its bill, less its bill in a second run with only its ratings."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd

from microgrids import Operation
from testbed.building.study import Study
from testbed.fields import Table
from testbed.loop.link import run_ahead
from testbed.loop.totals import added
from testbed.results.data import Summary
from testbed.scenario.controls import PythonControl

_SITE_STEPS = 1_000_000  # run at once


def limits_cost(study: Study, summary: Summary, held_back: np.ndarray, driven: Sequence[int] = ()) -> pd.Series:
    """NaN for a user's own controller, which may hold state and is never run twice, and for a `driven` site."""
    costs, again = np.zeros(len(study.sites)), []
    costs[list(driven)] = np.nan
    for number in np.flatnonzero(held_back | (study.scenario.dms.policy == "central")).tolist():
        control = study.scenario.microgrid[number].control
        if number in driven or isinstance(control, PythonControl) or not isinstance(control, Table):
            costs[number] = np.nan
        else:
            again.append(number)
    bills = np.array([site["cost"] for site in summary["microgrids"].values()])
    batch = max(_SITE_STEPS // study.clock.reach, 2)
    for first in range(0, len(again), batch):
        numbers = again[first : first + batch]
        costs[numbers] = bills[numbers] - _free_bills(study, numbers, summary["steps"])
    return pd.Series(costs, pd.Index(list(summary["microgrids"]), dtype=object, name="microgrid"), name="limits_cost")


def _free_bills(study: Study, numbers: Sequence[int], steps: int) -> np.ndarray:
    operations = [Operation(study.sites[number]) for number in numbers]
    for number, free in zip(numbers, operations, strict=True):
        connection, reach = study.connections[number], study.clock.reach
        free.set_limits(0, np.full(reach, -connection.export_max_kw), np.full(reach, connection.import_max_kw))
    run_ahead(operations, steps)
    for free in operations:
        free.advance(steps)
    return added(0.0, np.column_stack([free.table()["cost"] for free in operations]))
