"""What a study's sites really exchanged, for the studies that start from a run."""

from __future__ import annotations

import numpy as np

from dms.policy import CONNECTION, INSTALLED
from feeders import Demand
from testbed.building.study import Study
from testbed.loop.totals import ISLANDED
from testbed.results.data import ResultData

NEGLIGIBLE_KW = 1e-3


def demand_as_run(study: Study, result: ResultData) -> Demand:
    steps = study.clock.steps
    grid_kw = result.read_microgrids(columns=["grid_kw"]).to_numpy().reshape(steps, -1)
    return study.demand[:steps].with_p_kw(grid_kw)


def at_limits(study: Study, result: ResultData) -> np.ndarray:
    """Flags the steps in which some site stands at a limit that the feeder sets."""
    table = result.read_microgrids(columns=["grid_kw", "p_min_kw", "p_max_kw", "p_min_binding", "p_max_binding"])
    held = np.zeros(len(table), bool)
    for limit in ("p_min", "p_max"):
        is_the_feeders = ~table[f"{limit}_binding"].isin([CONNECTION, INSTALLED, ISLANDED])
        held |= (is_the_feeders & ((table.grid_kw - table[f"{limit}_kw"]).abs() < NEGLIGIBLE_KW)).to_numpy()
    return np.asarray(held.reshape(study.clock.steps, -1).any(axis=1))
