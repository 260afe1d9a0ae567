"""The last few networks read, so that a study of many runs reads its own once in each process."""

from __future__ import annotations

import copy
import functools
import hashlib
import os
import threading
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any, ParamSpec

from feeders.readers.network import Network

_MOST_KEPT = 3
_Arguments = ParamSpec("_Arguments")
_Digests = dict[str, str | None]  # by path from the source's folder; None for a file that cannot be read


def remembering(read: Callable[_Arguments, Network]) -> Callable[_Arguments, Network]:
    """Wrap a reader whose first argument is `source`. Every caller gets a copy of its own.

    A network is known by its source's name, the other arguments, and the content of its `files`. Where those lie
    does not matter, since each case of a sweep runs on a copy of them. A file whose reader lists none is not kept.
    """
    kept: dict[str, tuple[_Digests, Network]] = {}
    lock = threading.Lock()

    @functools.wraps(read)
    def read_once(*arguments: _Arguments.args, **options: _Arguments.kwargs) -> Network:
        named: dict[str, Any] = dict(options)
        source, *others = arguments or [named.pop("source", None)]
        if not isinstance(source, str | os.PathLike):
            return read(*arguments, **options)
        path = Path(source).absolute()
        is_file = os.path.exists(path)  # noqa: PTH110  It raises nothing: the reader reports a bad path.
        key = repr((path.name if is_file else source, is_file, others, sorted(named.items())))
        with lock:
            digests, network = kept.pop(key, ({}, None))
            if network is None or digests != _digests(path.parent, digests):
                before = _digests(path.parent, [path.name])  # so that a change during the reading shows next time
                network = read(*arguments, **options)
                if is_file and not network.files:
                    return network
                digests = _digests(path.parent, _names(network.files, path.parent.resolve())) | before
            kept[key] = digests, network
            if len(kept) > _MOST_KEPT:
                del kept[next(iter(kept))]
            return copy.deepcopy(network)

    return read_once


def _names(files: Iterable[Path], folder: Path) -> list[str]:
    # Windows has no relative path from one drive to another.
    return [os.path.relpath(file, folder) if file.drive == folder.drive else str(file) for file in files]


def _digests(folder: Path, names: Iterable[str]) -> _Digests:
    def digest(path: Path) -> str | None:
        try:
            if not path.is_file():
                return None
            with path.open("rb") as file:
                return hashlib.file_digest(file, "sha256").hexdigest()
        except OSError:
            return None

    return {name: digest(folder / name) for name in names}
