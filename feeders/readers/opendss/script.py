"""A planner's OpenDSS files, as commands that are safe to run.

A script can run programs, load libraries and write files. OpenDSS therefore never sees the planner's
files: it gets commands written anew, with every name in full, from the statements that describe the circuit.
"""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass
from pathlib import Path

from feeders.errors import FeederError
from feeders.readers.files import read_text
from feeders.readers.opendss.script_files import ScriptFiles, UnavailableFileError
from feeders.readers.opendss.syntax import Argument, split, statements
from feeders.readers.opendss.vocabulary import COMMANDS, OPTIONS, PROPERTIES, properties_of

_METERS = ("monitor", "energymeter", "sensor")
_OPTIONS = (
    "voltagebases defaultbasefrequency basefrequency earthmodel controlmode maxcontroliter maxiterations loadmult"
)
_SKIPPED = "clear clearall solve show export plot summary visualize sample"
_UNSAFE = "usermodel shaftmodel dynadll csvfile pqcsvfile sngfile dblfile action"


@dataclass(frozen=True)
class Script:
    """A circuit as `commands` that name no file. `origins` has the file and line of each."""

    commands: tuple[str, ...]
    files: tuple[Path, ...]
    notes: tuple[str, ...]
    coordinates: dict[str, tuple[float, float]]
    sets_voltage_bases: bool
    origins: tuple[str, ...] = ()


def read_script(path: Path) -> Script:
    """Read a master file and all that it names. Nothing is run."""
    reader = _Reader(path.resolve())
    left_out = ", ".join(f"{count} {kind}" for kind, count in reader.left_out.items())
    return Script(
        tuple(reader.commands),
        tuple(reader.files.found),
        (f"Left out: {left_out}.",) if left_out else (),
        reader.coordinates,
        any(command.startswith("set voltagebases=") for command in reader.commands),
        tuple(reader.origins),
    )


class _Reader:
    def __init__(self, master: Path) -> None:
        self.commands = ["set defaultbasefrequency=60"]
        self.origins = [master.name]
        self.files = ScriptFiles(master)
        self.coordinates: dict[str, tuple[float, float]] = {}
        self.left_out: Counter[str] = Counter()
        self._kind = ""
        self._include((master,))

    def _include(self, chain: tuple[Path, ...]) -> None:
        before, self.files.folder = self.files.folder, chain[-1].parent
        for number, line in statements(read_text(chain[-1])):
            origin = f"{chain[-1].name} line {number}"
            try:
                self._add(split("~ " + line[1:] if line[0] == "~" else line), chain)
            except FeederError as error:
                raise FeederError(f"{origin}: {error}") from None
            self.origins += [origin] * (len(self.commands) - len(self.origins))
        self.files.folder = before

    def _add(self, arguments: list[Argument], chain: tuple[Path, ...]) -> None:
        first, *rest = arguments
        command = COMMANDS.in_full(first.value)
        if first.name:
            element, _, name = first.name.rpartition(".")
            self._element("edit", element, [first._replace(name=name), *rest])
        elif command in ("redirect", "compile") and rest:
            if (path := self.files.find(rest[0].value)) in chain:
                raise FeederError(f"{path.name} is redirected to in a loop; merge the files")
            self._include((*chain, path))
        elif command in ("new", "edit", "batchedit") and rest:
            self._element(command, rest[0].value, rest[1:])
        elif command in ("~", "more", "m"):
            self._write("~", rest)
        elif command == "set":
            options = [option._replace(name=OPTIONS.in_full(option.name) or "") for option in rest]
            self.commands += [f"set {option}" for option in options if option.name in _OPTIONS.split()]
        elif command in ("buscoords", "latlongcoords") and rest:
            self.coordinates |= self.files.coordinates(rest[0].value)
        elif command in ("calcvoltagebases", "setkvbase", "open", "close", "enable", "disable"):
            self.commands.append(" ".join([command, *map(str, rest)]))
        elif command not in _SKIPPED.split():
            raise FeederError(f"the command {first.value[:40]!r} is not run; remove it")

    def _element(self, command: str, element: str, arguments: list[Argument]) -> None:
        self._kind = element.partition(".")[0].lower().replace("circuit", "vsource")
        if self._kind not in PROPERTIES:
            raise FeederError(f"{element[:40]!r} is not Class.name; correct it")
        if command == "new" and self._kind in _METERS:
            self.left_out[self._kind] += 1
        self._write(f"{command} {Argument('', element)}", arguments)

    def _write(self, start: str, arguments: list[Argument]) -> None:
        if self._kind in ("", *_METERS):
            return
        words, position, kept = properties_of(self._kind), -1, [start]
        for name, value, quote in arguments:
            position = words.positions.get(name.lower(), len(words.names)) if name else position + 1
            if position >= len(words.names) or words.names[position] in _UNSAFE.split():
                raise FeederError(f"{name}={value[:40]} is not read; remove it")
            if "=" in value:
                try:
                    value, quote = " ".join(map(repr, self.files.array(split(value)))), "["
                except UnavailableFileError:
                    if self._kind != "loadshape":
                        raise
                    self.left_out["loadshape whose file cannot be read"] += 1
                    continue
            if words.names[position] != "debugtrace":
                kept.append(str(Argument(words.names[position], value, quote)))
        self.commands.append(" ".join(kept))
