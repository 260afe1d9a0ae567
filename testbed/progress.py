"""How a long piece of work says where it is."""

from collections.abc import Callable
from functools import partial

Progress = Callable[[str, int, int], None]  # a stage's name, the items done, and the items in all


def silent(stage: str, done: int, total: int) -> None:
    """For a caller who does not ask."""


def within(progress: Progress | None, part: str) -> Progress:
    """For one part of a study, whose name goes before each stage's."""
    return partial(_prefixed, progress or silent, part)


def _prefixed(progress: Progress, part: str, stage: str, done: int, total: int) -> None:
    progress(f"{part}: {stage}", done, total)
