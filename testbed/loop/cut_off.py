"""The load at the buses and phases that no source reaches: the feeder's own, and that of sites."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np
import scipy.sparse as sp

from feeders import Demand, Feeder
from feeders.demand import LOAD_TABLES

if TYPE_CHECKING:
    from testbed.building.study import Study
    from testbed.results.data import MicrogridSummary


def cut_off_sites(study: Study) -> list[str]:
    return [study.sites[number].name for number in study.cut_off_sites]


def unsupplied_load_kw(study: Study) -> float:
    """The nominal load that is cut off, whether or not a site stands in its place; and the peak of any other site."""
    tables = study.scenario.microgrid
    added = [n for n in study.cut_off_sites if tables[n].at_load is None and not tables[n].replaces_load]
    sites_kw = sum(study.sites[number].load_kw[: study.clock.steps].max(initial=0) for number in added)
    return float(cut_off_kw(study.bare_feeder, study.bare_feeder.nominal())[0] + sites_kw)


def unsupplied_kwh(study: Study, steps: int, sites: Mapping[str, MicrogridSummary]) -> float:
    """In the first `steps`. Of a site that is cut off, only what it could not serve as an island counts."""
    own_kwh = study.clock.step_hours * cut_off_kw(study.feeder, study.demand[:steps]).sum()
    return float(own_kwh + sum(sites[name]["unserved_kwh"] for name in cut_off_sites(study)))


def cut_off_kw(feeder: Feeder, demand: Demand) -> np.ndarray:
    """What the feeder's own unsupplied loads would draw at each step. One that would generate counts as zero."""
    tables, total_kw = feeder.network.tables, np.zeros(len(demand))
    for table in LOAD_TABLES:
        is_cut_off = tables[table].bus.isin(feeder.unsupplied_buses)
        share = feeder.network.dead_shares(feeder.circuit) if table == "load" else is_cut_off
        if share.any():
            dead_kw = sp.diags_array(1000 * share.to_numpy(float)) @ feeder.scaling.total_mva(tables, table).real
            drawing_kw, feeding_kw = dead_kw.maximum(0).sum(axis=0), dead_kw.minimum(0).sum(axis=0)
            weights = feeder.scaling.weights(demand)
            total_kw += (weights * np.where(weights > 0, drawing_kw, feeding_kw)).sum(axis=1)
    return total_kw
