"""Worker processes: fresh interpreters that speak over their standard streams.

Unlike a process pool's, they need no `__main__` guard, can be started by a Dask worker (a daemon), and take no other
work with them when they die.
"""

from __future__ import annotations

import os
import pickle
import signal
import subprocess
import sys
import threading
from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar

T = TypeVar("T")

_THREADS = ("TESTBED_THREADS", "OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")
_TRIES = 2


class WorkerDiedError(RuntimeError):
    """The same call ended two workers."""


class Workers:
    """As many processes as there are threads that call `call` at once."""

    def __init__(self) -> None:
        self._all: list[subprocess.Popen[bytes]] = []
        self._idle: list[subprocess.Popen[bytes]] = []
        self._lock, self._closed = threading.Lock(), False

    def call(self, function: Callable[..., T], *arguments: Any) -> T:
        """A module's function, in a worker. One death may be an accident; a second raises `WorkerDiedError`."""
        for _ in range(_TRIES):
            worker = self._take()
            assert worker.stdin and worker.stdout
            try:
                pickle.dump((function, arguments), worker.stdin)
                worker.stdin.flush()
                outcome = pickle.load(worker.stdout)
            except (EOFError, OSError, ValueError, pickle.UnpicklingError):
                _end(worker)
            else:
                self._idle.append(worker)
                return outcome
        raise WorkerDiedError("its worker process died twice; it may lack memory, or a user's class may have ended it")

    def close(self) -> None:
        with self._lock:
            self._closed = True
        for worker in self._all:
            _end(worker)

    def _take(self) -> subprocess.Popen[bytes]:
        with self._lock:
            if self._closed:
                raise RuntimeError("the study has ended")
            if self._idle:
                return self._idle.pop()
            own = dict.fromkeys(_THREADS, "1") | {"PYTHONPATH": os.pathsep.join(map(str, sys.path))}
            # Its own session keeps Ctrl-C from it: the study ends its workers itself.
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
    """Answer calls until the other end closes."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # unwinds, so that the call's files are removed
    calls, outcomes = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
    # What a solver or a user's class prints or reads must not reach the two streams.
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(2, 1)
    with suppress(EOFError, BrokenPipeError, KeyboardInterrupt):
        while True:
            function, arguments = pickle.load(calls)
            pickle.dump(function(*arguments), outcomes)
            outcomes.flush()
    sys.stdout.flush()
    os._exit(0)  # unloading the numerical libraries would keep the study waiting
