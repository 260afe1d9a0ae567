"""The files that a script names: where they are, and which may be read."""

from __future__ import annotations

import math
import os
import re
from array import array
from collections.abc import Sequence
from functools import lru_cache
from pathlib import Path

from feeders.errors import FeederError
from feeders.readers.files import read_bytes, read_text
from feeders.readers.opendss.language.notes import Notes
from feeders.readers.opendss.language.syntax import Argument
from feeders.readers.opendss.language.tables import Table

_FULL_PATH = re.compile(r"[/\\]|[a-zA-Z]:[/\\]")
_MAX_PATH_LENGTH = 1000
_BINARY_TYPES = {"sngfile": "f", "dblfile": "d"}


class Files:
    """Finds files from `folder`, which stands for OpenDSS's working folder, and lists those found."""

    def __init__(self, master: Path, notes: Notes, data_folders: Sequence[Path] = ()) -> None:
        self.folder = self._home = master.parent
        self._open_folders = [self._home, *(folder.resolve() for folder in data_folders)]
        self.found = {master: None}
        self.notes = notes
        self._met_full_path = False
        self._tables = lru_cache(maxsize=2)(self._table)  # many shapes may take their columns from one table

    def locate(self, name: str) -> Path:
        """The path that a name stands for, whether or not anything is there."""
        if len(name) > _MAX_PATH_LENGTH:
            raise FeederError(f"{name[:40]}... is too long for a path; correct it")
        name = name.strip().replace("\\", "/")
        if _FULL_PATH.match(name):
            self._met_full_path = True
            name = name if Path(name).is_absolute() else f"/{name}"
        return _in_any_case(Path(os.path.normpath(self.folder / name)))

    def find(self, name: str, usual_suffix: str = "") -> Path:
        path = self.locate(name)
        if usual_suffix and not path.suffix and not _is_file(path):
            path = self.locate(name + usual_suffix)
        if self._met_full_path and not self._may_read(path) and not path.is_relative_to(self._home):
            path = self._moved_home(path)
        if not _is_file(path):
            raise FeederError(f"there is no file {name}; correct the name, or copy the file there")
        if not self._may_read(path):
            raise FeederError(
                f"{name} is outside the master file's folder, and is no .dss file; to let it be read, set "
                f'feeder.data_folders = ["{path.resolve().parent.as_posix()}"]'
            )
        self.found[path] = None
        return path

    def _may_read(self, path: Path) -> bool:
        if not _is_file(path):
            return False
        target = path.resolve()
        return target.suffix.lower() == ".dss" or any(map(target.is_relative_to, self._open_folders))

    def _moved_home(self, path: Path) -> Path:
        """A full path from another computer, as the longest end of it that is in the master's or a data folder."""
        for start in range(1, len(path.parts)):
            for folder in self._open_folders:
                if self._may_read(moved := _in_any_case(folder.joinpath(*path.parts[start:]))):
                    where = "the master file's folder" if folder == self._home else "feeder.data_folders"
                    self.notes.add(f"a file named by a full path is taken from {where} instead")
                    return moved
        return path

    def array(self, reference: Sequence[Argument], most: int | None = None) -> list[float]:
        """The numbers that `file=name col=2 header=yes`, `sngfile=name` or `dblfile=name` stands for."""
        source, *options = reference
        if (form := file_form(source.name)) != "file":
            return self.binary(source.value, form)[:most]
        column, has_header = 1, False
        for option in options:
            if "column".startswith(option.name.lower()):
                column = round(option.number())
            elif "header".startswith(option.name.lower()):
                has_header = option.is_yes()
        if column < 1:
            raise FeederError(f"{source.value} has no column {column}; count the columns from 1")
        return self.table(source.value).columns([column - 1], most, has_header)[0]

    def table(self, name: str) -> Table:
        return self._tables(name, self.find(name))

    def _table(self, name: str, path: Path) -> Table:
        return Table(name, text_of(path), self.notes)

    def binary(self, name: str, form: str) -> list[float]:
        numbers, data = array(_BINARY_TYPES[form]), read_bytes(self.find(name))
        numbers.frombytes(data[: len(data) - len(data) % numbers.itemsize])
        if not all(map(math.isfinite, numbers)):
            raise FeederError(f"{name} is no {form} of finite numbers; export it again")
        return [float(number) for number in numbers]


def file_form(name: str) -> str:
    """Which of "file", "sngfile" and "dblfile" OpenDSS takes this name in an array for, if any."""
    name = name.lower()
    binary = (form for form in _BINARY_TYPES if name and (form.startswith(name) or name.startswith(form)))
    return name if name == "file" else next(binary, "")


def text_of(path: Path) -> str:
    """Exporters leave an empty file for a kind of element that the circuit lacks."""
    try:
        return read_text(path) if path.stat().st_size else ""
    except OSError as error:
        raise FeederError(f"{path.name} cannot be opened ({error.strerror}); check the path and its access") from None


def is_unicode(path: Path) -> bool:
    """False where the reading of the file's accents rests on a guess at its code page."""
    data = read_bytes(path)
    return 0 in data[:4] or data == data.decode("utf-8", "ignore").encode()


def _is_file(path: Path) -> bool:
    return os.path.isfile(path)  # noqa: PTH113  Path.is_file raises on a name that is too long


def _in_any_case(path: Path) -> Path:
    """Scripts written on Windows take no care over letter case."""
    found = Path(path.anchor)
    for part in path.parts[1:]:
        if not os.path.lexists(found / part):
            try:
                part = min(entry.name for entry in found.iterdir() if entry.name.lower() == part.lower())
            except (OSError, ValueError):
                return found.joinpath(*path.parts[len(found.parts) :])
        found /= part
    return found
