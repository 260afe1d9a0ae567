"""Refuse a study that cannot fit in memory, before its work starts if that can be told."""

from __future__ import annotations

import math
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from testbed.building.study import Study
from testbed.errors import InputError

_SIZED_POLICIES = "active", "forecast", "joint", "static"
_BYTES_A_SITE_AND_NODE = 8  # the screen's slopes: a voltage and a current for each node that is solved for
_BYTES_A_PAIR_OF_SITES = 32  # one step's cuts, if each site has one: position, slopes, use, and the shares' copy
_CONTAINER_LIMITS = "/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"
_ADVICE = "study one feeder at a time, or join neighbouring sites into one"


def check_memory(study: Study) -> None:
    """Raises `InputError` if the least that the limits need is more than there is."""
    if study.scenario.dms.policy not in _SIZED_POLICIES or not (sites := len(study.sites)):
        return
    nodes = study.feeder.engine_for(study.demand).system.places
    needed, usable = sites * (_BYTES_A_SITE_AND_NODE * nodes + _BYTES_A_PAIR_OF_SITES * sites), usable_bytes()
    if needed > usable:
        raise InputError(
            f"limits for {sites:,} sites on this feeder need at least {needed / 1e9:.2g} GB of memory, "
            f"and there is {usable / 1e9:.2g} GB; {_ADVICE}"
        )


@contextmanager
def advising_on_memory() -> Iterator[None]:
    """For what `check_memory` could not foresee."""
    try:
        yield
    except MemoryError as error:
        raise InputError(
            f"the study ran out of memory; set TESTBED_THREADS=1, since each thread has its own tables, {_ADVICE}"
        ) from error


def usable_bytes() -> float:
    """The least of the machine's memory, its container's and this process's; infinite if none is known."""
    limits = [math.inf]
    with suppress(AttributeError, ValueError):  # Windows has no sysconf
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    with suppress(ImportError):
        import resource

        limits.append(resource.getrlimit(resource.RLIMIT_AS)[0])
    for path in _CONTAINER_LIMITS:
        with suppress(OSError, ValueError):  # absent, or "max"
            limits.append(int(Path(path).read_text()))
    return min(limit for limit in limits if limit > 0)  # -1 stands for no limit
