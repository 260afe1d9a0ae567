"""Map a function over many items: in this process, on the local cores, or on a Dask cluster."""

from __future__ import annotations

import os
import pickle
import time
import uuid
import warnings
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, as_completed
from contextlib import ExitStack, closing, contextmanager, suppress
from functools import lru_cache
from numbers import Integral
from typing import Any, Self, TypeVar

import cloudpickle

from testbed.errors import InputError
from testbed.progress import Progress, silent
from testbed.studies.workers import Workers

Item = TypeVar("Item")
Value = TypeVar("Value")
Finished = Generator[tuple[int, Any], None, None]  # each item's position and value, as they finish

_CONNECT_SECONDS = 10
_WORTH_SPREADING_SECONDS = 25  # a worker takes several seconds to load the numerical libraries
_workers_by_study: dict[str, Workers] = {}  # on a Dask worker


class Pool:
    """Where a study's work runs. Use it in a `with` block; its workers last from one `map` to the next.

    Parameters
    ----------
    jobs
        Worker processes. With 1, all runs in this process. By default work begins here, and spreads over the cores
        once enough of it seems left.
    scheduler
        A Dask scheduler's address, or a client, to use in place of the local cores.
    progress
        Called with a stage's name, the items done and the items in all.
    """

    def __init__(self, jobs: int | None = None, scheduler: Any = None, progress: Progress | None = None) -> None:
        check_jobs(jobs, scheduler)
        self.progress = progress or silent
        self._jobs, self._scheduler = jobs or core_count(), scheduler
        self._spread = scheduler is not None or (jobs or 1) > 1
        self._stack, self._workers = ExitStack(), Workers()
        self._cluster: Cluster | None = None

    def __enter__(self) -> Self:
        self._stack.callback(self._workers.close)
        if self._scheduler is not None:
            self._cluster = self._stack.enter_context(cluster_at(self._scheduler))
        return self

    def __exit__(self, *raised: object) -> None:
        self._stack.close()

    def map(self, function: Callable[[Item], Value], items: Sequence[Item], stage: str) -> list[Value]:
        """`function` of each item, in their order. What it raises is raised here.

        The function may be a closure, and hold large data: a worker unpickles it once. It must keep no state.
        """
        values: dict[int, Value] = {}
        self.progress(stage, 0, len(items))
        with closing(self._finished(function, items)) as finished:
            for position, value in finished:
                values[position] = value
                self.progress(stage, len(values), len(items))
        return [values[position] for position in range(len(items))]

    def _finished(self, function: Callable[[Any], Any], items: Sequence[Any]) -> Finished:
        done, spent_seconds = 0, 0.0
        while done < len(items) and not self._spread:
            started = time.perf_counter()
            yield done, function(items[done])
            done, spent_seconds = done + 1, spent_seconds + time.perf_counter() - started
            left = len(items) - done
            self._spread = min(self._jobs, left) > 1 and left * spent_seconds / done > _WORTH_SPREADING_SECONDS
        if done == len(items):
            return

        pickled, left_items = cloudpickle.dumps(function), [cloudpickle.dumps(item) for item in items[done:]]
        if self._cluster:
            sent = self._cluster.send(pickled)
            running = self._cluster.calls(_apply, [(sent, item) for item in left_items])
        else:
            running = local_calls(self._workers, self._jobs, _apply, [(pickled, item) for item in left_items])
        with closing(running):
            for position, outcome in running:
                value, error = (None, outcome) if isinstance(outcome, BaseException) else pickle.loads(outcome)
                if error is not None:
                    raise error
                yield done + position, value


def check_jobs(jobs: int | None, scheduler: Any) -> None:
    if jobs is not None and (not isinstance(jobs, Integral) or jobs < 1):
        raise InputError(f"jobs should be a whole number of 1 or more, not {jobs!r}")
    if jobs is not None and scheduler is not None:
        raise InputError("give jobs or a scheduler, not both: a cluster's workers set their own number")


def core_count() -> int:
    return (len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()) or 1


def local_calls(workers: Workers, jobs: int, function: Callable[..., Any], calls: Sequence[Sequence[Any]]) -> Finished:
    """A module's function with each of `calls` as its arguments. A call that is lost gives its exception."""
    threads = ThreadPoolExecutor(jobs)
    try:
        futures = {threads.submit(workers.call, function, *call): position for position, call in enumerate(calls)}
        for future in as_completed(futures):
            yield futures.pop(future), future.exception() or future.result()  # a large value is not held on to
    finally:
        threads.shutdown(wait=False, cancel_futures=True)


class Cluster:
    """One study's use of a Dask cluster. Each thread there drives a process, so no call can bring the cluster down."""

    def __init__(self, client: Any) -> None:
        self._client, self._study = client, uuid.uuid4().hex
        self._futures: list[Any] = []

    def send(self, value: Any) -> Any:
        """An argument that many calls share. As a task it travels once, and outlives the workers that hold it."""
        return self._submit("input", _unpickled, cloudpickle.dumps(value))

    def calls(self, function: Callable[..., Any], calls: Sequence[Sequence[Any]]) -> Finished:
        """As `local_calls`."""
        import distributed

        futures = {self._submit("case", _call_for, self._study, function, *call): k for k, call in enumerate(calls)}
        for future in distributed.as_completed(futures, loop=self._client.loop):
            if future.cancelled():
                raise ConnectionError("the scheduler was lost, or cancelled the study; run it again (a sweep resumes)")
            yield futures[future], future.exception() or future.result()

    def leave(self) -> None:
        if self._client.status == "running":
            with suppress(OSError):  # a cluster that has gone needs no tidying
                self._client.cancel(self._futures)
                self._client.run(_close, self._study, on_error="ignore")

    def _submit(self, kind: str, *call: Any) -> Any:
        self._futures.append(self._client.submit(*call, key=f"{kind}-{self._study}-{len(self._futures)}"))
        return self._futures[-1]


@contextmanager
def cluster_at(scheduler: Any) -> Iterator[Cluster]:
    """`scheduler` is an address, or a client, which is left open."""
    try:
        import distributed
    except ImportError:
        raise InputError('a scheduler needs Dask; install it with: pip install -e ".[dask]" in the clone') from None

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
            warnings.warn("the scheduler has no workers yet; the study waits for one", stacklevel=3)
        cluster = Cluster(client)
        stack.callback(cluster.leave)
        yield cluster


def _apply(function: bytes, item: bytes) -> bytes:
    """In a worker: the value and None, or None and what was raised."""
    try:
        return cloudpickle.dumps((_function_of(function)(pickle.loads(item)), None))
    except Exception as error:  # raised again where the study runs
        return cloudpickle.dumps((None, error))


@lru_cache(maxsize=1)
def _function_of(pickled: bytes) -> Callable[[Any], Any]:
    return pickle.loads(pickled)


def _unpickled(pickled: bytes) -> Any:
    return pickle.loads(pickled)


def _call_for(study: str, function: Callable[..., Any], *arguments: Any) -> Any:
    return _workers_by_study.setdefault(study, Workers()).call(function, *arguments)


def _close(study: str) -> None:
    _workers_by_study.setdefault(study, Workers()).close()
