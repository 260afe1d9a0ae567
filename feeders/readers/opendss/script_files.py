"""The files that a script names: where they are, which may be read, and the numbers in them."""

from __future__ import annotations

import math
import re
from array import array
from pathlib import Path

from feeders.errors import FeederError
from feeders.readers.files import read_bytes, read_text
from feeders.readers.opendss.syntax import Argument, split, statements


class UnavailableFileError(FeederError):
    """A file that is missing, or lies where a script may not read."""


class ScriptFiles:
    """Finds files from `folder`, OpenDSS's working folder, and keeps a list of those found."""

    def __init__(self, master: Path) -> None:
        self.home = self.folder = master.parent
        self.found = {master: None}

    def locate(self, name: str) -> Path:
        path = Path("/") if name.startswith("/") else self.folder
        for part in re.split(r"[/\\]", name):
            if not (path / part).exists() and path.is_dir():  # scripts from Windows take no care over letter case
                part = min((entry.name for entry in path.iterdir() if entry.name.lower() == part.lower()), default=part)
            path /= part
        return path.resolve()

    def find(self, name: str) -> Path:
        path = self.locate(name)
        if not path.is_file():
            raise UnavailableFileError(f"there is no file {name}; correct the name, or copy the file there")
        if path.suffix.lower() != ".dss" and not path.is_relative_to(self.home):
            raise UnavailableFileError(f"{name} is outside the master file's folder and is no .dss file; copy it in")
        self.found[path] = None
        return path

    def array(self, reference: list[Argument]) -> list[float]:
        """The numbers that `(file=name col=2 header=yes)`, `(sngfile=name)` or `(dblfile=name)` stands for."""
        kind, path = reference[0].name.lower(), self.find(reference[0].value)
        if kind != "file":
            return binary_numbers(path, kind)
        return [row[0] for row in rows(path, 1)]

    def coordinates(self, name: str) -> dict[str, tuple[float, float]]:
        found = {}
        for _, line in statements(read_text(self.find(name))):
            try:
                bus, x, y = (cell.value for cell in split(line)[:3])
                point = float(x), float(y)
            except ValueError:
                continue
            if all(map(math.isfinite, point)):
                found[bus.lower()] = point
        return found


def binary_numbers(path: Path, kind: str) -> list[float]:
    return list(array("f" if kind.startswith("s") else "d", read_bytes(path)))


def rows(path: Path, width: int) -> list[list[float]]:
    return [[float(cell) for cell in line.replace(",", " ").split()[:width]] for _, line in statements(read_text(path))]
