"""Where a plan's years run: here, on the local cores, or on a Dask cluster."""

from __future__ import annotations

import pickle
from collections.abc import Callable, Sequence
from functools import partial
from typing import TypeVar

import cloudpickle

from testbed.scenario import Scenario
from testbed.studies.parallel import Pool
from testbed.studies.sweep.inputs import Packer, Parcel
from testbed.studies.sweep.worker import unpacked

Value = TypeVar("Value")


class Runs:
    """With `sends_files`, a cluster's workers need not see the scenario's files."""

    def __init__(self, pool: Pool, scenario: Scenario, sends_files: bool) -> None:
        self._pool, self.progress = pool, pool.progress
        self._parcels = Packer().pack(scenario).parcels if sends_files else ()

    def map(self, function: Callable[[Scenario], Value], scenarios: Sequence[Scenario], stage: str) -> list[Value]:
        """The later years take longest, so they start first."""
        pickled = [cloudpickle.dumps(scenario) for scenario in reversed(scenarios)]
        return self._pool.map(partial(_on_a_copy, function, self._parcels), pickled, stage)[::-1]


def _on_a_copy(function: Callable[[Scenario], Value], parcels: Sequence[Parcel], pickled: bytes) -> Value:
    """No year sees what another did to a controller in memory."""
    with unpacked(pickle.loads(pickled), parcels) as (scenario, _):
        return function(scenario)
