"""What a fixed export cap costs each site: its bill under its ratings, less its bill with no `export_max_kw`."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from microgrids import Microgrid
from testbed.building.study import Study
from testbed.loop.unlimited import limits_cost
from testbed.results.data import Summary
from testbed.scenario.schema import MicrogridTable


def export_cap_cost(study: Study, summary: Summary, of_limits: pd.Series, driven: Sequence[int] = ()) -> pd.Series:
    """Neither bill has the DMS's limits, whose cost is `of_limits`. NaN for a site that is never run twice."""
    capped = np.array([site.export_max_kw < site.installed_export_kw for site in study.connections], bool)
    if not capped.any():
        return pd.Series(0.0, of_limits.index)
    tables = study.scenario.microgrid
    if any(table.inverter for table in tables):
        study = replace(study, sites=tuple(map(_within_rating, study.sites, tables)))
        of_limits = limits_cost(study, summary, capped, driven)
    uncapped = replace(study, connections=tuple(replace(site, export_max_kw=math.inf) for site in study.connections))
    return (limits_cost(uncapped, summary, capped, driven) - of_limits).where(capped, 0.0)


def _within_rating(site: Microgrid, table: MicrogridTable) -> Microgrid:
    """PV that the inverter could not pass is not lost to the cap."""
    if table.inverter is None or table.inverter.kva is None:
        return site
    most_kw = table.inverter.kva * abs(table.inverter.power_factor or 1.0)
    return replace(site, pv_kw=np.minimum(np.asarray(site.pv_kw), most_kw))
