"""What the DMS's limits cost each site: its bill, less its bill in a second run with only its ratings."""

from __future__ import annotations

import numpy as np
import pandas as pd

from dms.policy import CONNECTION
from microgrids import Operation
from testbed.scenario.controls import PythonControl
from testbed.scenario.fields import Table
from testbed.study import Study


def limits_cost(study: Study, microgrids: pd.DataFrame) -> pd.Series:
    """NaN for a user's own controller, which may hold state and is never run twice."""
    count = len(study.sites)
    costs = pd.Series(
        0.0, pd.Index([site.name for site in study.sites], dtype=object, name="microgrid"), name="limits_cost"
    )
    central = study.scenario.dms.policy == "central"
    for number, (site, connection) in enumerate(zip(study.sites, study.connections, strict=True)):
        run, control = microgrids.iloc[number::count], study.scenario.microgrid[number].control
        if not central and not _held_back(run):
            continue
        if isinstance(control, PythonControl) or not isinstance(control, Table):
            costs.iloc[number] = np.nan
            continue
        free, reach = Operation(site), len(site.load_kw)
        free.set_limits(0, np.full(reach, -connection.export_max_kw), np.full(reach, connection.import_max_kw))
        free.advance(len(run))
        costs.iloc[number] = run.cost.sum() - free.table()["cost"].sum()
    return costs


def _held_back(run: pd.DataFrame) -> bool:
    """Whether the site ever reached a limit that the DMS set."""
    tiny_kw = 1e-4 * run.grid_kw.abs().max()
    reached = (
        (run.p_min_binding, run.grid_kw <= run.p_min_kw + tiny_kw),
        (run.p_max_binding, run.grid_kw >= run.p_max_kw - tiny_kw),
    )
    return any((~binding[at_limit].isin([CONNECTION, "islanded"])).any() for binding, at_limit in reached)
