"""Where a sweep's cases run: in this process, on the local cores, or on a Dask cluster."""

from __future__ import annotations

from collections.abc import Generator, Sequence
from contextlib import closing
from typing import Any

import cloudpickle

from testbed.studies.parallel import Finished, cluster_at, core_count, local_calls
from testbed.studies.sweep.inputs import VERSION, Parcel, Work
from testbed.studies.sweep.worker import Outcome, failure, run_case
from testbed.studies.workers import WorkerDiedError, Workers

Outcomes = Generator[tuple[str, Outcome], None, None]  # each with its work's key, as they finish


def run_here(works: Sequence[Work]) -> Outcomes:
    for work in works:
        yield work.key, run_case(cloudpickle.dumps(work.scenario), work.parcels, VERSION)


def run_on_cores(works: Sequence[Work], jobs: int | None) -> Outcomes:
    calls = [(VERSION, cloudpickle.dumps(work.scenario), *work.parcels) for work in works]
    with closing(Workers()) as workers:
        yield from _outcomes(works, local_calls(workers, jobs or core_count(), _run, calls))


def run_on_cluster(works: Sequence[Work], scheduler: Any) -> Outcomes:
    with cluster_at(scheduler) as cluster:
        parcels = {parcel.path: parcel for work in works for parcel in work.parcels}
        sent = {path: cluster.send(parcel) for path, parcel in parcels.items()}
        calls = [
            (VERSION, cloudpickle.dumps(work.scenario), *(sent[parcel.path] for parcel in work.parcels))
            for work in works
        ]
        yield from _outcomes(works, cluster.calls(_run, calls))


def _outcomes(works: Sequence[Work], finished: Finished) -> Outcomes:
    with closing(finished):
        for position, outcome in finished:
            if isinstance(outcome, WorkerDiedError):
                outcome = Outcome(summary=None, reason=str(outcome))
            yield works[position].key, failure(outcome) if isinstance(outcome, BaseException) else outcome


def _run(version: str, scenario: bytes, *parcels: Parcel) -> Outcome:
    return run_case(scenario, parcels, version)
