"""Where a sweep's cases run: in this process, on the local cores, or on a Dask cluster."""

from __future__ import annotations

from collections.abc import Generator, Sequence
from contextlib import closing
from typing import Any

import cloudpickle

from testbed.studies.parallel import Finished, cluster_at, core_count, local_calls
from testbed.studies.sweep.inputs import VERSION, Parcel, Work
from testbed.studies.sweep.worker import Keep, Outcome, failure, run_case
from testbed.studies.workers import WorkerDiedError, Workers

Outcomes = Generator[tuple[str, Outcome], None, None]  # each with its work's key, as they finish


def run_all(works: Sequence[Work], keep: Keep, jobs: int | None, scheduler: Any) -> Outcomes:
    if scheduler is not None:
        return _on_cluster(works, keep, scheduler)
    return _here(works, keep) if jobs == 1 else _on_cores(works, keep, jobs)


def _here(works: Sequence[Work], keep: Keep) -> Outcomes:
    for work in works:
        yield work.key, run_case(cloudpickle.dumps(work.scenario), work.parcels, VERSION, keep)


def _on_cores(works: Sequence[Work], keep: Keep, jobs: int | None) -> Outcomes:
    calls = [(VERSION, keep, cloudpickle.dumps(work.scenario), *work.parcels) for work in works]
    with closing(Workers()) as workers:
        yield from _outcomes(works, local_calls(workers, jobs or core_count(), _run, calls))


def _on_cluster(works: Sequence[Work], keep: Keep, scheduler: Any) -> Outcomes:
    with cluster_at(scheduler) as cluster:
        parcels = {parcel.path: parcel for work in works for parcel in work.parcels}
        sent = {path: cluster.send(parcel) for path, parcel in parcels.items()}
        calls = [
            (VERSION, keep, cloudpickle.dumps(work.scenario), *(sent[parcel.path] for parcel in work.parcels))
            for work in works
        ]
        yield from _outcomes(works, cluster.calls(_run, calls))


def _outcomes(works: Sequence[Work], finished: Finished) -> Outcomes:
    with closing(finished):
        for position, outcome in finished:
            if isinstance(outcome, WorkerDiedError):
                outcome = Outcome(summary=None, reason=str(outcome))
            yield works[position].key, failure(outcome) if isinstance(outcome, BaseException) else outcome


def _run(version: str, keep: Keep, scenario: bytes, *parcels: Parcel) -> Outcome:
    return run_case(scenario, parcels, version, keep)
