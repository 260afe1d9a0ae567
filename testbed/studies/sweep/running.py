"""Where a sweep's cases run: in this process, on the local cores, or on a Dask cluster."""

from __future__ import annotations

import os
import uuid
import warnings
from collections.abc import Generator, Sequence
from concurrent.futures import ThreadPoolExecutor, as_completed
from contextlib import ExitStack, suppress
from typing import Any

import cloudpickle

from testbed.errors import InputError
from testbed.studies.sweep.inputs import VERSION, Parcel, Work
from testbed.studies.sweep.worker import Outcome, Workers, failure, run_case

Outcomes = Generator[tuple[str, Outcome], None, None]  # each with its work's key, as they finish

_CONNECT_SECONDS = 10
_workers_by_sweep: dict[str, Workers] = {}  # on a Dask worker


def run_here(works: Sequence[Work]) -> Outcomes:
    for work in works:
        yield work.key, run_case(cloudpickle.dumps(work.scenario), work.parcels, VERSION)


def run_on_cores(works: Sequence[Work], jobs: int | None) -> Outcomes:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    workers, threads = Workers(), ThreadPoolExecutor(jobs or cores or 1)

    def run(work: Work) -> tuple[str, Outcome]:
        return work.key, workers.run(cloudpickle.dumps(work.scenario), work.parcels, VERSION)

    try:
        for future in as_completed([threads.submit(run, work) for work in works]):
            yield future.result()
    finally:
        threads.shutdown(wait=False, cancel_futures=True)
        workers.close()


def run_on_cluster(works: Sequence[Work], scheduler: Any) -> Outcomes:
    """Each thread of a Dask worker drives a process of its own, so no case can bring the cluster down."""
    try:
        import distributed
    except ImportError:
        raise InputError('a scheduler needs Dask; install it with: pip install ".[dask]" in the clone') from None

    with ExitStack() as stack:
        client = scheduler
        if not isinstance(client, distributed.Client):
            try:
                client = distributed.Client(scheduler, timeout=_CONNECT_SECONDS, set_as_default=False)
            except (OSError, ValueError) as error:
                remedy = "give the address that `dask scheduler` printed"
                raise InputError(f"scheduler {scheduler}: cannot connect ({error}); {remedy}") from None
            stack.enter_context(client)
        if not client.nthreads():
            warnings.warn("the scheduler has no workers yet; the sweep waits for one", stacklevel=2)
        sweep = uuid.uuid4().hex
        futures: dict[Any, str] = {}
        stack.callback(_leave, client, sweep, futures)
        # A task, not scattered data: it is sent once, and outlives the workers that hold it.
        parcels = {parcel.path: parcel for work in works for parcel in work.parcels}
        sent = {
            path: client.submit(_unpickled, cloudpickle.dumps(parcel), key=f"input-{sweep}-{number}")
            for number, (path, parcel) in enumerate(parcels.items())
        }
        for work in works:
            case = sweep, VERSION, cloudpickle.dumps(work.scenario), *(sent[parcel.path] for parcel in work.parcels)
            futures[client.submit(_run_for, *case, key=f"case-{sweep}-{work.key}")] = work.key
        for future in distributed.as_completed(futures, loop=client.loop):
            if future.cancelled():
                raise ConnectionError("the scheduler was lost, or cancelled the sweep; run it again to resume")
            raised = future.exception()
            yield futures[future], failure(raised) if raised else future.result()


def _leave(client: Any, sweep: str, futures: dict[Any, str]) -> None:
    if client.status == "running":
        with suppress(OSError):  # a cluster that has gone needs no tidying
            client.cancel(list(futures))
            client.run(_close, sweep, on_error="ignore")


def _unpickled(parcel: bytes) -> Parcel:
    return cloudpickle.loads(parcel)


def _run_for(sweep: str, version: str, scenario: bytes, *parcels: Parcel) -> Outcome:
    return _workers_by_sweep.setdefault(sweep, Workers()).run(scenario, parcels, version)


def _close(sweep: str) -> None:
    _workers_by_sweep.setdefault(sweep, Workers()).close()
