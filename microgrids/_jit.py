"""Numba settings for this package's kernels."""

from collections.abc import Callable
from typing import Any, TypeVar

import numba
from numba.extending import register_jitable

F = TypeVar("F", bound=Callable[..., object])

_OPTIONS: dict[str, Any] = {"error_model": "numpy", "no_cfunc_wrapper": True}


def jit(function: F) -> F:
    """Compile on first use, and cache on disk unless no cache folder is writable."""
    try:
        return numba.njit(function, cache=True, nogil=True, **_OPTIONS)
    except RuntimeError:
        return numba.njit(function, nogil=True, **_OPTIONS)


def inlined(function: F) -> F:
    """A part of a kernel, which must not allocate an array. Called from Python, it runs as Python.

    Numba otherwise counts references to every array passed, which can cost more than the arithmetic.
    """
    return register_jitable(forceinline=True, _nrt=False, **_OPTIONS)(function)


def part(function: F) -> F:
    """As `inlined`, for a part that is large or is called from many places: it is compiled only once."""
    return register_jitable(_nrt=False, **_OPTIONS)(function)
