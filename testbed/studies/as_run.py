"""A study's demand with the exchange that its sites really had."""

from __future__ import annotations

from feeders import Demand
from testbed.building.study import Study
from testbed.results.data import ResultData


def demand_as_run(study: Study, result: ResultData) -> Demand:
    steps = study.clock.steps
    grid_kw = result.read_microgrids(columns=["grid_kw"]).to_numpy().reshape(steps, -1)
    return study.demand[:steps].with_p_kw(grid_kw)
