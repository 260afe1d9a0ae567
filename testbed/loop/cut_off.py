"""The load at the buses and phases that no source reaches: the feeder's own, and that of sites."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from feeders import Demand, Feeder
from feeders.demand import LOAD_TABLES, POWER_COLUMNS, ElementScaling
from feeders.readers.opendss import circuit as opendss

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
    """What the feeder's own loads there would draw at each step. One that would feed in makes up for no other."""
    dead = opendss.dead_shares(feeder.net, feeder.circuit) if opendss.ORIGIN in feeder.net else np.zeros(0)
    if not feeder.unsupplied_buses and not dead.any():
        return np.zeros(len(demand))
    loads = {}
    for table in POWER_COLUMNS:
        elements = feeder.net[table]
        share = np.maximum(elements.bus.isin(feeder.unsupplied_buses), dead if table == "load" and dead.any() else 0.0)
        is_cut_off = (share > 0) & elements.in_service.astype(bool)
        loads[table] = elements.assign(scaling=elements.scaling * share)[is_cut_off & (table in LOAD_TABLES)].copy()

    scaling = ElementScaling(loads, feeder.groups)
    total_kw = np.zeros(len(demand))
    for number, weight in enumerate(scaling.weights(demand).T):
        scaling.apply(loads, np.arange(scaling.size) == number)
        nominal_kw = np.concatenate([_drawn_kw(table, loads[table]) for table in LOAD_TABLES])
        drawing_kw, feeding_kw = nominal_kw[nominal_kw > 0].sum(), nominal_kw[nominal_kw < 0].sum()
        total_kw += weight * np.where(weight > 0, drawing_kw, feeding_kw)
    return total_kw


def _drawn_kw(table: str, loads: pd.DataFrame) -> np.ndarray:
    if loads.empty:
        return np.empty(0)
    p_kw = 1000 * loads[list(POWER_COLUMNS[table]["p"])].sum(axis=1) * loads.scaling
    if table == "motor":  # its power is stated at the shaft
        p_kw *= loads.loading_percent / loads.efficiency_percent
    return p_kw.to_numpy(float)
