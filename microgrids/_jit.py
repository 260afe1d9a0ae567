"""Numba settings for this package's kernels, and a cache for them that is never stale.

The cache is the same as that of `feeders`, which this package may not import. One test checks both.
"""

import hashlib
import pickle
import re
import sys
import zlib
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any, TypeVar

import numba
from numba.core.caching import IndexDataCacheFile
from numba.extending import register_jitable

F = TypeVar("F", bound=Callable[..., object])

_IMPORT = r"\n(?:from ([\w.]+) )?import (\([^)]*\)|.*)"
_OPTIONS: dict[str, Any] = {"error_model": "numpy", "no_cfunc_wrapper": True}


def jit(function: F) -> F:
    """Compile on first use, and cache on disk unless no cache folder is writable."""
    return _compile(function, nogil=True, **_OPTIONS)


def inlined(function: F) -> F:
    """A part of a kernel, which must not allocate an array. Called from Python, it runs as Python.

    Numba otherwise counts references to every array passed, which can cost more than the arithmetic.
    """
    return register_jitable(forceinline=True, _nrt=False, **_OPTIONS)(function)


def part(function: F) -> F:
    """As `inlined`, for a part that is large or is called from many places: it is compiled only once."""
    return register_jitable(_nrt=False, **_OPTIONS)(function)


def _compile(function: F, **options: Any) -> F:
    try:
        kernel = numba.njit(function, cache=True, **options)
        if not numba.config.DISABLE_JIT:
            disk, stamp = kernel._cache, _stamp(function.__module__)
            disk._cache_file = _CheckedFiles(disk.cache_path, disk._impl.filename_base, stamp)
    except (RuntimeError, OSError):
        return numba.njit(function, **options)
    return kernel


class _CheckedFiles(IndexDataCacheFile):
    """A kernel's files in Numba's cache. One that is damaged or out of date counts as absent, and is written again."""

    def load(self, key: object) -> object:
        with suppress(Exception):  # a damaged pickle can raise any type
            stamp, checksum, code = super().load(key)
            if (stamp, checksum) == (self._source_stamp, zlib.crc32(code)):
                return pickle.loads(code)
        return None

    def save(self, key: object, data: object) -> None:
        code = self._dump(data)
        with suppress(OSError):  # a full disk need not stop a study
            super().save(key, (self._source_stamp, zlib.crc32(code), code))

    def _load_index(self) -> dict[object, str]:
        with suppress(Exception):
            return super()._load_index()
        return {}


@cache
def _stamp(module: str) -> str:
    """A digest of a module and of all that it imports from the project, directly or not.

    Numba looks only at a kernel's own file, though it compiles in the functions and constants of others.
    """
    packages = {module.partition(".")[0], __package__}
    digests, waiting = {}, [module]
    while waiting:
        if (name := waiting.pop()) not in digests and name.partition(".")[0] in packages:
            digests[name], imports = _source(name)
            waiting += imports
    return hashlib.sha256(repr(sorted(digests.items())).encode()).hexdigest()


@cache
def _source(module: str) -> tuple[str, list[str]]:
    """A module's digest, and the modules that it imports at its top level. A regex is quicker than parsing it."""
    source = Path(str(sys.modules[module].__file__)).read_bytes()
    imports = []
    for origin, names in re.findall(_IMPORT, "\n" + source.decode()):
        for name in re.findall(r"([\w.]+)(?: as \w+)?", re.sub("#.*", "", names)):
            full = f"{origin}.{name}" if origin else name
            imports.append(full if full in sys.modules else origin)
    return hashlib.sha256(source).hexdigest(), [name for name in imports if name in sys.modules]
