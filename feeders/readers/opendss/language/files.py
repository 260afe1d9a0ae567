"""The files that a script names: where they are, which may be read, and the numbers in them."""

from __future__ import annotations

import math
import os
import re
from array import array
from collections.abc import Sequence
from contextlib import suppress
from functools import lru_cache
from pathlib import Path

from feeders.errors import FeederError
from feeders.readers.files import read_bytes, read_text
from feeders.readers.opendss.language.notes import Notes
from feeders.readers.opendss.language.syntax import Argument, split, statements

_FULL_PATH = re.compile(r"[/\\]|[a-zA-Z]:[/\\]")
_PLAIN_ROW = re.compile(r"[ \t]*+(?:[\w.+-]++[ \t]*+,?[ \t]*+)*+")
_DECIMAL_COMMA = re.compile(r"\s*-?\d+(,\d+)?\s*")
_MAX_PATH_LENGTH = 1000
_BINARY_TYPES = {"sngfile": "f", "dblfile": "d"}


class Files:
    """Finds files from `folder`, which stands for OpenDSS's working folder, and lists those found."""

    def __init__(self, master: Path, notes: Notes, data_folders: Sequence[Path] = ()) -> None:
        self.folder = self._home = master.parent
        self._open_folders = [self._home, *(folder.resolve() for folder in data_folders)]
        self.found = {master: None}
        self._notes = notes
        self._met_full_path = False
        self._lines = lru_cache(maxsize=2)(_lines)  # many shapes may take their columns from one table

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
                    self._notes.add(f"a file named by a full path is taken from {where} instead")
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
        return self.columns(source.value, [column - 1], most, has_header)[0]

    def columns(self, name: str, wanted: Sequence[int], most: int | None, header: bool = False) -> list[list[float]]:
        """Columns of a text file, counted from 0, down to row `most`."""
        first = int(header)
        lines = self._lines(self.find(name))[first:][:most]
        if list(wanted) == [0]:
            with suppress(ValueError):  # one number a line is the usual file, and much quicker to read whole
                if math.isfinite(sum(numbers := list(map(float, lines)))):
                    return [numbers]
        rows = [_cells(line) for line in lines]
        if rows and max(map(len, rows)) <= max(wanted):
            raise FeederError(f"{name} has no column {max(wanted) + 1}; separate its columns by commas")
        if rows and list(wanted) == [0] and all(map(_DECIMAL_COMMA.fullmatch, lines)):
            self._notes.add("a comma parts two columns, as in OpenDSS; if it marks decimals, write points", name)
        return [[self._cell(row, at, name, number) for number, row in enumerate(rows, first + 1)] for at in wanted]

    def _cell(self, row: Sequence[str], at: int, name: str, number: int) -> float:
        if at >= len(row) or not row[at]:
            self._notes.add("an empty cell counts as 0, as in OpenDSS", f"{name} line {number}")
            return 0.0
        if (value := _finite(row[at])) is None:
            raise FeederError(f"{name} line {number} has {row[at][:20]!r} for a number; correct or remove it")
        return value

    def binary(self, name: str, form: str) -> list[float]:
        numbers, data = array(_BINARY_TYPES[form]), read_bytes(self.find(name))
        numbers.frombytes(data[: len(data) - len(data) % numbers.itemsize])
        if not all(map(math.isfinite, numbers)):
            raise FeederError(f"{name} is no {form} of finite numbers; export it again")
        return [float(number) for number in numbers]

    def names(self, name: str) -> list[str]:
        return [cells[0] for line in self._lines(self.find(name)) if (cells := _cells(line)) and cells[0]]

    def coordinates(self, name: str) -> dict[str, tuple[float, float]]:
        """The rows that are a bus and two numbers."""
        found, others = {}, []
        for number, line in statements(text_of(self.find(name))):
            bus, first, second = [*_cells(line), "", "", ""][:3]
            if bus and (x := _finite(first)) is not None and (y := _finite(second)) is not None:
                found[bus.lower()] = x, y
            elif number > 1 and (bus or first):  # the first may be a header
                others.append(number)
        if others and not found:
            raise FeederError(f"{name} has no row of a bus and two numbers; separate them by commas")
        for number in others:
            self._notes.add("the row is not a bus and two numbers, so it is left out", f"{name} line {number}")
        return found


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


def _lines(path: Path) -> list[str]:
    text = text_of(path).rstrip()
    return text.split("\n") if text else []


def _cells(line: str) -> list[str]:
    return line.replace(",", " ").split() if _PLAIN_ROW.fullmatch(line) else [cell.value for cell in split(line)]


def _finite(text: str) -> float | None:
    try:
        number = float(text)
    except ValueError:
        return None
    return number if math.isfinite(number) else None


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
