"""Spread independent work over the cores. The compiled kernels release the GIL, so threads are enough."""

from __future__ import annotations

import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, nullcontext
from functools import cache
from typing import TypeVar

from threadpoolctl import ThreadpoolController

T = TypeVar("T")
R = TypeVar("R")

_MOST_THREADS = 8  # each holds its own working memory
_this_thread = threading.local()


def thread_count() -> int:
    """The environment variable TESTBED_THREADS, or else the usable cores."""
    if (chosen := os.environ.get("TESTBED_THREADS", "")).isdigit():
        return max(int(chosen), 1)
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return min(cores, _MOST_THREADS)


def one_blas_thread() -> AbstractContextManager[object]:
    """Our products are small. BLAS's own threads would spin between them, on the cores that our threads need."""
    return nullcontext() if _is_worker() else _thread_pools().limit(limits=1, user_api="blas")


def in_threads(function: Callable[[T], R], items: Sequence[T]) -> list[R]:
    """``[function(item) for item in items]``. Split work by its size, never by the thread count."""
    return list(each_in_threads(function, items))


def each_in_threads(function: Callable[[T], R], items: Sequence[T]) -> Iterator[R]:
    """`in_threads`, with each result as soon as it is there. Work that is in such a thread is not spread again."""
    threads = min(thread_count(), len(items))
    if threads < 2 or _is_worker():
        yield from map(function, items)
        return
    pool = ThreadPoolExecutor(threads, initializer=lambda: setattr(_this_thread, "is_worker", True))
    try:
        yield from pool.map(function, items)
    finally:
        pool.shutdown(cancel_futures=True)


def _is_worker() -> bool:
    return getattr(_this_thread, "is_worker", False)


@cache
def _thread_pools() -> ThreadpoolController:
    import scipy.linalg  # noqa: F401  (Numba calls its BLAS, which must be loaded to be found)

    return ThreadpoolController()
