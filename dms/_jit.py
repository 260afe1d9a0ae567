"""Numba settings for this package's kernels."""

from collections.abc import Callable
from typing import TypeVar

from feeders._jit import _compile, inlined, jit

F = TypeVar("F", bound=Callable[..., object])

__all__ = ["inlined", "jit", "jit_sums"]


def jit_sums(function: F) -> F:
    """As `jit`, but sums may be taken in any order, so that they vectorise. No value may be NaN."""
    return _compile(function, fastmath={"reassoc", "contract", "nsz", "nnan"})
