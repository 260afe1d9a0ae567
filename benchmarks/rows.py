"""One comparison with a peer, and the timer behind it."""

from __future__ import annotations

import time
from collections.abc import Callable
from dataclasses import dataclass


@dataclass(frozen=True)
class Row:
    """Our time and a peer's for the same `work`."""

    work: str
    ours_s: float
    peer: str
    peer_s: float
    note: str = ""

    @property
    def ratio(self) -> float:
        return self.peer_s / self.ours_s


def best_of(function: Callable[[], object], repeats: int) -> float:
    """The least processor time of `repeats` calls, in seconds, summed over this process's threads."""
    times_s = []
    for _ in range(repeats):
        start = time.process_time()
        function()
        times_s.append(time.process_time() - start)
    return min(times_s)
