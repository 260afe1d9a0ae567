"""A case with everything it reads: packed to travel, and hashed so that a change is noticed.

Files are read once, as the sweep starts. Every case runs on that copy, wherever it runs.
"""

from __future__ import annotations

import hashlib
import importlib.util
import os
import re
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from datetime import date, time
from importlib.metadata import version
from pathlib import Path
from typing import Any

import cloudpickle
from pydantic import BaseModel

from testbed.errors import InputError
from testbed.fields import MetersTable, SeriesTable
from testbed.scenario import Scenario
from testbed.scenario.assets import SessionsTable
from testbed.scenario.controls import PythonControl
from testbed.scenario.feeder_table import FeederTable, LineChange
from testbed.scenario.plan import PlanTable
from testbed.scenario.schema import DmsTable
from testbed.text import read_bytes

VERSION = version("grid-testbed")

_PATHS: dict[type, tuple[str, ...]] = {
    SeriesTable: ("file",),
    MetersTable: ("file", "map"),
    SessionsTable: ("file",),
    FeederTable: ("source",),
    DmsTable: ("policy",),
    PythonControl: ("class_",),
    LineChange: ("catalogue",),
    PlanTable: ("conductors", "transformers"),
}
_MIXED_ITEMS = 3  # a series for each phase may be a number or a table; a longer list is of one kind
_TABLES = (".csv", ".tsv", ".txt")
_MAY_BE_SCRIPT = re.compile(rb"circuit\.|redirect|compile|\.dss|\.txt", re.IGNORECASE)


@dataclass(frozen=True)
class Parcel:
    """The file or folder at `path`, with the files that go with it. Names are relative to `root`."""

    path: str
    root: str
    entry: str
    files: Mapping[str, bytes]
    digest: str

    def unpack(self, folder: Path) -> str:
        (folder / self.entry).parent.mkdir(parents=True, exist_ok=True)
        for name, content in self.files.items():
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            (folder / name).write_bytes(content)
        return str(folder / self.entry)


@dataclass(frozen=True)
class Work:
    """One case. Equal `key`s give equal results."""

    key: str
    scenario: Scenario
    parcels: Sequence[Parcel]


class Packer:
    """Reads and hashes what cases share only once."""

    def __init__(self) -> None:
        self._parcels: dict[tuple[str | Path, ...], Parcel] = {}
        self._objects: dict[int, tuple[Any, str]] = {}

    def pack(self, scenario: Scenario) -> Work:
        parcels = {}

        def note(path: str) -> str:
            if Path(path).is_absolute():  # checking has made every path a full one; the rest are names
                if (key := (path, *scenario.feeder.data_folders)) not in self._parcels:
                    self._parcels[key] = _parcel(Path(path), scenario.feeder)
                parcels[path] = self._parcels[key]
            return path

        with_paths(scenario, note)
        described = VERSION, self._described(scenario), [parcel.digest for parcel in parcels.values()]
        return Work(_digest(repr(described).encode()), scenario, list(parcels.values()))

    def _described(self, node: Any) -> Any:
        if isinstance(node, BaseModel):
            named = getattr(node, _PATHS[type(node)][0]) if isinstance(node, DmsTable | PythonControl) else None
            module = named.rpartition(":")[0] if isinstance(named, str) else ""
            return self._described(dict(node)), _module_digest(module)
        if type(node) is dict:
            return [(key, self._described(node[key])) for key in sorted(node, key=str)]
        if type(node) in (list, tuple):
            return [self._described(item) for item in node]
        if node is None or isinstance(node, str | int | float | date | time):
            return node
        if id(node) not in self._objects:
            self._objects[id(node)] = node, _object_digest(node)
        return self._objects[id(node)][1]


def with_paths(node: Any, moved: Callable[[str], str]) -> Any:
    """A copy of a scenario in which `moved` has replaced each text that may be a path."""
    if isinstance(node, list):
        has_tables = any(isinstance(item, BaseModel) for item in node[:_MIXED_ITEMS])
        return [with_paths(item, moved) for item in node] if has_tables else node
    if not isinstance(node, BaseModel):
        return node
    changes = {key: with_paths(getattr(node, key), moved) for key in node.model_fields_set}
    for field in _PATHS.get(type(node), ()):
        if isinstance(text := changes.get(field), str):
            code = re.fullmatch(r"(.*\.py)(:\w+)", text)
            changes[field] = moved(code[1]) + code[2] if code else moved(text)
    return node.model_copy(update=changes)


def _parcel(path: Path, feeder: FeederTable) -> Parcel:
    is_network = str(path) == feeder.source
    paths = _network_files(path, [Path(folder) for folder in feeder.data_folders]) if is_network else [path]
    root = Path(os.path.commonpath([path.parent, *(file.parent for file in paths)]))
    files = {file.relative_to(root).as_posix(): read_bytes(file, most_mb=2000) for file in paths}
    digest = _digest(repr([(name, _digest(content)) for name, content in files.items()]).encode())
    return Parcel(str(path), str(root), path.relative_to(root).as_posix(), files, digest)


def _network_files(path: Path, data_folders: list[Path]) -> list[Path]:
    if circuit := _circuit_files(path, data_folders):
        return circuit
    if path.is_dir() or path.suffix.lower() in _TABLES:
        beside = sorted((path if path.is_dir() else path.parent).iterdir())
        tables = [file for file in beside if file.suffix.lower() in _TABLES and file.is_file()]
        if path.is_dir():
            return tables
        return [file for file in tables if file == path or re.search("bus|node|line|branch", file.stem, re.I)]
    return [path]


def _circuit_files(path: Path, data_folders: list[Path]) -> list[Path]:
    """All the files that a script names; none for another kind of file."""
    suffix = path.suffix.lower() if path.is_file() else ""
    text = read_bytes(path, most_mb=2000).replace(b"\0", b"") if suffix == ".txt" else b""  # UTF-16 too
    if suffix != ".dss" and not _MAY_BE_SCRIPT.search(text):
        return []
    from feeders.readers import script_files  # loads Numba, which other sweeps do without

    return script_files(path, data_folders)


def _object_digest(thing: Any) -> str:
    try:
        state = cloudpickle.dumps(thing)
    except Exception as error:  # an object's own pickling can raise anything
        remedy = 'name its class as "file.py:Class" instead'
        raise InputError(f"the {type(thing).__name__} cannot be copied for each case ({error}); {remedy}") from None
    if type(thing).__name__ == "pandapowerNet":  # its pickle differs from one process to the next
        from pandapower import to_json

        state = to_json(thing).encode()
    return _digest(state) + _module_digest(type(thing).__module__)


def _module_digest(name: str) -> str:
    """Of the file that defines an imported class. A module that is missing is reported when its case runs."""
    if re.fullmatch(r"\w[\w.]*", name):
        with suppress(ImportError, ValueError, OSError):
            if (spec := importlib.util.find_spec(name)) and spec.origin:
                return _digest(Path(spec.origin).read_bytes())
    return ""


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()
