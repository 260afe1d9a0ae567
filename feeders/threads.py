"""Spread independent work over the cores. The compiled kernels release the GIL, so threads are enough."""

from __future__ import annotations

import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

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


def in_threads(function: Callable[[T], R], items: Sequence[T]) -> list[R]:
    """``[function(item) for item in items]``. Split work by its size, never by the thread count."""
    return list(each_in_threads(function, items))


def each_in_threads(function: Callable[[T], R], items: Sequence[T]) -> Iterator[R]:
    """`in_threads`, with each result as soon as it is there. Work that is in such a thread is not spread again."""
    threads = min(thread_count(), len(items))
    if threads < 2 or getattr(_this_thread, "is_worker", False):
        yield from map(function, items)
        return
    pool = ThreadPoolExecutor(threads, initializer=lambda: setattr(_this_thread, "is_worker", True))
    try:
        yield from pool.map(function, items)
    finally:
        pool.shutdown(cancel_futures=True)
