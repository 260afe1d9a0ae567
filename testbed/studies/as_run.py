"""What a study's sites really exchanged, for the studies that start from a run."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from dms.policy import CONNECTION, INSTALLED
from dms.support import SUPPORT
from feeders import Demand, Feeder, PowerFlow
from feeders.feeder import Engine
from testbed.building.study import Study
from testbed.loop.recording import recorded_demand
from testbed.loop.totals import ISLANDED
from testbed.results.data import ResultData

NEGLIGIBLE_KW = 1e-3
_CHUNK_VALUES = 2_000_000


def demand_as_run(study: Study, result: ResultData) -> Demand:
    return recorded_demand(study, result, 0, study.clock.steps)


def flows(feeder: Feeder, demand: Demand, engine: Engine = "fast") -> Iterator[tuple[slice, PowerFlow]]:
    """A few steps at a time, and their flow. Taps carry their state along."""
    chunk, start = max(_CHUNK_VALUES // len(feeder.judged), 1), None
    for first in range(0, len(demand), chunk):
        steps = slice(first, min(first + chunk, len(demand)))
        flow = feeder.solve(demand[steps], engine, start=start)
        start = flow.settings[-1]
        yield steps, flow


def at_limits(study: Study, result: ResultData) -> np.ndarray:
    """Flags the steps in which some site stands at a limit that the feeder sets."""
    table = result.read_microgrids(columns=["grid_kw", "p_min_kw", "p_max_kw", "p_min_binding", "p_max_binding"])
    held = np.zeros(len(table), bool)
    for limit in ("p_min", "p_max"):
        is_the_feeders = ~table[f"{limit}_binding"].isin([CONNECTION, INSTALLED, ISLANDED, SUPPORT])
        held |= (is_the_feeders & ((table.grid_kw - table[f"{limit}_kw"]).abs() < NEGLIGIBLE_KW)).to_numpy()
    return np.asarray(held.reshape(study.clock.steps, -1).any(axis=1))
