"""Run one case, here or in a worker process.

A worker is a fresh interpreter that speaks over its standard streams. Unlike a process pool's, it needs no
`__main__` guard, can be started by a Dask worker (a daemon), and takes no other case with it when it dies.
"""

from __future__ import annotations

import os
import pickle
import signal
import subprocess
import sys
import tempfile
import threading
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, TypedDict

from testbed.errors import InputError
from testbed.studies.sweep.inputs import VERSION, Parcel, with_paths

_THREADS = ("TESTBED_THREADS", "OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")
_TRIES = 2


class Outcome(TypedDict):
    """A case's summary, or the reason that it has none."""

    summary: dict[str, Any] | None
    reason: str


def failure(error: BaseException) -> Outcome:
    reason = "; ".join(error.faults) if isinstance(error, InputError) else f"{type(error).__name__}: {error}"
    return Outcome(summary=None, reason=reason)


def run_case(pickled_scenario: bytes, parcels: Sequence[Parcel], version: str) -> Outcome:
    """The scenario comes pickled, so that no case sees what another did to a controller in memory."""
    from testbed.api.running import run

    if version != VERSION:
        return failure(InputError(f"the worker has grid-testbed {VERSION}; install {version} there"))
    with tempfile.TemporaryDirectory(prefix="testbed-", ignore_cleanup_errors=True) as scratch:
        folders = [Path(scratch).resolve() / f"{number}.input" for number in range(len(parcels))]
        try:
            paths = {parcel.path: parcel.unpack(folder) for parcel, folder in zip(parcels, folders, strict=True)}
            scenario = pickle.loads(pickled_scenario)
            moved = with_paths(scenario, lambda path: paths.get(path, path))
            return Outcome(summary=dict(run(moved).summary), reason="")
        except (Exception, SystemExit) as error:  # users' classes can raise anything
            outcome = failure(error)
    for parcel, folder in zip(parcels, folders, strict=True):
        outcome["reason"] = outcome["reason"].replace(str(folder), parcel.root)
    return outcome


class Workers:
    """As many processes as there are threads that call `run` at once."""

    def __init__(self) -> None:
        self._all: list[subprocess.Popen[bytes]] = []
        self._idle: list[subprocess.Popen[bytes]] = []
        self._lock, self._closed = threading.Lock(), False

    def run(self, *case: Any) -> Outcome:
        """`run_case` in a worker. One death may be an accident; a second is laid to the case."""
        for _ in range(_TRIES):
            worker = self._take()
            assert worker.stdin and worker.stdout
            try:
                pickle.dump(case, worker.stdin)
                worker.stdin.flush()
                outcome = pickle.load(worker.stdout)
            except (EOFError, OSError, ValueError, pickle.UnpicklingError):
                _end(worker)
            else:
                self._idle.append(worker)
                return outcome
        reason = "its worker process died twice; it may lack memory, or a user's class may have ended it"
        return Outcome(summary=None, reason=reason)

    def close(self) -> None:
        with self._lock:
            self._closed = True
        for worker in self._all:
            _end(worker)

    def _take(self) -> subprocess.Popen[bytes]:
        with self._lock:
            if self._closed:
                raise RuntimeError("the sweep has ended")
            if self._idle:
                return self._idle.pop()
            own = dict.fromkeys(_THREADS, "1") | {"PYTHONPATH": os.pathsep.join(map(str, sys.path))}
            # Its own session keeps Ctrl-C from it: the sweep ends its workers itself.
            worker = subprocess.Popen(
                [sys.executable, "-P", "-c", f"from {__name__} import serve; serve()"],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                env=os.environ | own,
                start_new_session=True,
            )
            self._all.append(worker)
            return worker


def _end(worker: subprocess.Popen[bytes]) -> None:
    worker.terminate()
    with suppress(subprocess.TimeoutExpired):
        worker.wait(1)
    worker.kill()
    worker.wait()
    for stream in filter(None, (worker.stdin, worker.stdout)):
        with suppress(OSError):
            stream.close()


def serve() -> None:
    """Answer cases until the other end closes."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # unwinds, so that the case's copies are removed
    cases, outcomes = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
    # What a solver or a user's class prints or reads must not reach the two streams.
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(2, 1)
    with suppress(EOFError, BrokenPipeError, KeyboardInterrupt):
        while True:
            pickle.dump(run_case(*pickle.load(cases)), outcomes)
            outcomes.flush()
    sys.stdout.flush()
    os._exit(0)  # unloading the numerical libraries would keep the sweep waiting
