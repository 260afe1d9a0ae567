"""Numba settings for this package's kernels."""

from collections.abc import Callable
from typing import Any, TypeVar

import numba

F = TypeVar("F", bound=Callable[..., object])

# Only compiled code calls such a function. Its wrapper for Python would take longer to compile than it does.
_INNER = {"_nrt": False, "no_cpython_wrapper": True}


def jit(function: F) -> F:
    """Compile on first use, and cache on disk unless no cache folder is writable."""
    return _compile(function)


def inlined(function: F) -> F:
    """`jit` for a part of an inner loop, which must not allocate an array.

    Numba otherwise counts references to every array passed, which can cost more than the arithmetic.
    """
    return _compile(function, forceinline=True, **_INNER)


def part(function: F) -> F:
    """`inlined` for a part that is too long to copy into each caller."""
    return _compile(function, **_INNER)


def _compile(function: F, **options: Any) -> F:
    options = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True, **options}
    try:
        return numba.njit(function, cache=True, **options)
    except RuntimeError:
        return numba.njit(function, **options)
