"""How a long piece of work says where it is."""

import time
from collections.abc import Callable
from functools import partial
from typing import TextIO

Progress = Callable[[str, int, int], None]  # a stage's name, the items done, and the items in all

_FIRST_LINE_S, _NEXT_LINE_S = 10.0, 30.0


def silent(stage: str, done: int, total: int) -> None:
    """For a caller who does not ask."""


def within(progress: Progress | None, part: str) -> Progress:
    """For one part of a study, whose name goes before each stage's."""
    return partial(_prefixed, progress or silent, part)


def _prefixed(progress: Progress, part: str, stage: str, done: int, total: int) -> None:
    progress(f"{part}: {stage}", done, total)


class TimeLeft:
    """Reckons from each stage's pace since it began, so the time of stages that take turns with it counts too."""

    def __init__(self, clock: Callable[[], float] = time.monotonic) -> None:
        self._clock = clock
        self._begun: dict[str, tuple[float, int]] = {}

    def in_words(self, stage: str, done: int, total: int) -> str:
        """Such as "about 5 min left"; "" while there is no pace to go by."""
        now_s = self._clock()
        if stage not in self._begun or done < self._begun[stage][1]:
            self._begun[stage] = now_s, done
        begun_s, done_then = self._begun[stage]
        if not done_then < done < total:
            return ""
        return f"about {_rounded((now_s - begun_s) * (total - done) / (done - done_then))} left"


class ProgressLines:
    """Progress for a pipe or a log: a line now and then, and none for a short run."""

    def __init__(self, file: TextIO, clock: Callable[[], float] = time.monotonic) -> None:
        self._file, self._clock, self._time_left = file, clock, TimeLeft(clock)
        self._due_s = clock() + _FIRST_LINE_S

    def __call__(self, stage: str, done: int, total: int) -> None:
        left = self._time_left.in_words(stage, done, total)
        if self._clock() >= self._due_s:
            self._due_s = self._clock() + _NEXT_LINE_S
            print(f"{stage}: {done:,} of {total:,}{', ' * bool(left)}{left}", file=self._file, flush=True)


def _rounded(seconds: float) -> str:
    if seconds < 90:
        return f"{max(seconds, 1):.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 90 * 60 else f"{seconds / 3600:.1f} h"
