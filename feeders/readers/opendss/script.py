"""A planner's OpenDSS files, as commands that are safe to run.

A script can run programs, load libraries and write files. OpenDSS therefore never sees the planner's
files: it gets commands written anew, with every name in full, from the statements that describe the circuit.
"""

from __future__ import annotations

import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import takewhile
from pathlib import Path

from feeders.errors import FeederError
from feeders.readers.opendss.language.elements import Elements
from feeders.readers.opendss.language.files import Files, is_unicode, text_of
from feeders.readers.opendss.language.notes import Notes
from feeders.readers.opendss.language.properties import named
from feeders.readers.opendss.language.ratings import Rating
from feeders.readers.opendss.language.solves import CONTROLS_OFF, superseded
from feeders.readers.opendss.language.syntax import Argument, Variables, split, statements
from feeders.readers.opendss.language.vocabulary import COMMANDS, OPTIONS, Words

_SOLVES = "solve solveall _solvenocontrol _solvedirect _solvepflow".split()
_PASSED_ON = "calcvoltagebases makebuslist makeposseq setloadandgenkv".split()
_PICK_AN_ELEMENT = "? dump show export plot visualize".split()
_SKIPPED = """
    reset help quit next panel sample about buildy get init fileedit voltages currents powers seqvoltages seqcurrents
    seqpowers losses phaselosses cktlosses formedit totals classes userclasses zsc zsc10 zscrefresh ysc puvoltages
    varvalues varnames interpolate top rotate vdiff summary di_plot comparecases yearlycurves closedi _initsnap
    _samplecontrols _docontrolactions _showcontrolqueue addbusmarker uuids nodediff updatestorage pstcalc variable
    reprocessbuses clearbusmarkers relcalc cleanup finishtimestep nodelist calcincmatrix calcincmatrix_o
    refine_buslevels calclaplacian exportoverloads exportvviolations zsc012 allpceatbus allpdeatbus totalpowers
    giscoords comhelp wait
""".split()
_NEED_A_RUN = "allocateloads capacity estimate reconductor reduce remove rephase".split()
_KEPT_OPTIONS = """
    year frequency tolerance loadmodel loadmult normvminpu normvmaxpu emergvminpu emergvmaxpu %growth allowduplicates
    voltagebases algorithm controlmode genmult defaultdaily defaultyearly allocationfactors cktmodel pricesignal
    pricecurve basefrequency %normal cfactors defaultbasefrequency earthmodel neglectloady longlinecorrection
""".split()
_ITERATION_OPTIONS = ("maxiterations", "maxcontroliter")
_FLAT = "npts=1 interval=1 mult=[1] qmult=[1]"
_BUS_AND_POINT = Words("bus x y")
_BUS_AND_BASE = Words("bus kvll kvln")
_NOT_TEXT = re.compile(r"[\x00-\x08\x0a-\x1f\ufffd]")

_MAX_ITERATIONS = 10_000
_MAX_DEPTH = 20
_MAX_REPEATED_LINES = 100_000
_MAX_COMMANDS_MB = 500


@dataclass(frozen=True)
class Script:
    """A circuit, as commands that name no file and solve nothing.

    Attributes
    ----------
    commands
        The lines of a script that stands alone.
    files
        Every file that was read, the master first.
    coordinates
        x and y, or longitude and latitude, by the bus's name in lower case.
    sets_voltage_bases
        Whether the commands give the buses their base voltages from a list or figures of the script's own.
    origins
        The file and line that each command is from.
    unread_shapes
        For each shape whose points cannot be read, such as "loadshape.day", the error to raise if it is needed.
        Such a load shape is flat at 1.
    ratings
        Those that the script states, by the element's label.
    based_buses
        The buses that SetkVBase gives their base.
    """

    commands: tuple[str, ...]
    files: tuple[Path, ...]
    notes: tuple[str, ...]
    coordinates: dict[str, tuple[float, float]]
    sets_voltage_bases: bool
    origins: tuple[str, ...] = ()
    unread_shapes: dict[str, str] = field(default_factory=dict)
    ratings: dict[str, Rating] = field(default_factory=dict)
    based_buses: frozenset[str] = frozenset()

    @property
    def circuit_name(self) -> str:
        for command in self.commands:
            if command.startswith("new ") and (element := split(command)[1].value).startswith("circuit."):
                return element.removeprefix("circuit.")
        return ""


def read_script(path: Path, data_folders: Sequence[Path] = ()) -> Script:
    """Read a master file and all that it names. Nothing is run. Data files may also be in `data_folders`.

    Raises
    ------
    FeederError
        Naming the file and line that cannot be used, and the remedy.
    """
    return _Reader(path.resolve(), data_folders).read()


def files_of(path: Path, data_folders: Sequence[Path] = ()) -> tuple[Path, ...]:
    """`Script.files`, or for a script with a fault, the files that it takes to meet that fault again."""
    reader = _Reader(path.resolve(), data_folders)
    with suppress(FeederError):
        reader.read()
    return tuple(reader.files.found)


def is_script(path: Path) -> bool:
    """Whether a text file starts a circuit, or redirects to a file that may."""
    for _, line in statements(text_of(path)):
        if line[0] in "NnRrCc" and len(arguments := split(line)) > 1:
            word, target = arguments[0].value.lower(), arguments[1].value.lower()
            command = COMMANDS.in_full(word)
            if command == "new" and target.startswith("circuit."):
                return True
            if command in ("redirect", "compile") and (word == command or target.endswith((".dss", ".txt"))):
                return True
    return False


class _Reader:
    def __init__(self, master: Path, data_folders: Sequence[Path]) -> None:
        self._notes = Notes()
        self.files = Files(master, self._notes, data_folders)
        self._master = master
        self._open: list[Path] = []
        self._read: set[Path] = set()
        self._repeated_lines = self._characters = 0
        self._frequency = "set defaultbasefrequency=60"  # this one setting outlives Clear
        self._clear()

    def read(self) -> Script:
        self._include(self._master)
        unread = self._elements.unread_shapes()
        for shape, why in unread.items():
            self._notes.origin = why.partition(": ")[0]
            self._notes.left_out[f"{shape.partition('.')[0]} whose points cannot be read"] += 1
            self._write(f"edit {Argument('', shape)} {_FLAT if shape.startswith('loadshape') else 'npts=0'}")
        if self._bases_are_pending:
            self._write("calcvoltagebases")

        left_out: set[int] = set()
        if self._controls_acted_at is not None:
            left_out = superseded(self._commands, self._origins, self._controls_acted_at, self._notes)
        return Script(
            commands=tuple(command for at, command in enumerate(self._commands) if at not in left_out),
            files=tuple(self.files.found),
            notes=(*self._notes.sentences(), *(f"{why}." for why in list(unread.values())[:1])),
            coordinates=self._coordinates,
            sets_voltage_bases=any(line.startswith(("set voltagebases=", "setkvbase")) for line in self._commands),
            origins=tuple(origin for at, origin in enumerate(self._origins) if at not in left_out),
            unread_shapes=unread,
            ratings=self._elements.ratings.stated,
            based_buses=frozenset(self._based_buses),
        )

    def _clear(self) -> None:
        self._commands = ["clear", self._frequency]
        self._origins = [self._master.name] * 2
        self._elements = Elements(self.files, self._notes)
        self._variables = Variables()
        self._coordinates: dict[str, tuple[float, float]] = {}
        self._based_buses: set[str] = set()
        self._notes.left_out.clear()
        self._bases_are_pending = self._controls_are_off = False
        self._controls_acted_at: int | None = None

    def _write(self, *commands: str) -> None:
        self._characters += sum(map(len, commands))
        if self._characters > _MAX_COMMANDS_MB * 1e6:
            raise FeederError(f"the circuit and its shapes come to over {_MAX_COMMANDS_MB} MB; shorten the shapes")
        self._commands += commands
        self._origins += [self._notes.origin] * len(commands)

    def _include(self, path: Path) -> None:
        text = text_of(path)
        if (target := path.resolve()) in self._read:
            self._repeated_lines += 1 + max(text.count("\n"), len(text) // 100)
        if target in self._open or len(self._open) > _MAX_DEPTH or self._repeated_lines > _MAX_REPEATED_LINES:
            raise FeederError(f"{path.name} is redirected to in a loop, or too often; merge the files")
        self._read.add(target)
        self._open.append(target)
        self.files.folder = path.parent
        code_page_is_guessed = not text.isascii() and not is_unicode(path)
        for number, line in statements(text):
            self._notes.origin = origin = f"{path.name} line {number}"
            try:
                arguments = self._arguments(line)
                if code_page_is_guessed and not all(argument.value.isascii() for argument in arguments):
                    self._notes.add("a name is read as Windows-1252; if it looks wrong, save the file as UTF-8")
                if arguments:
                    self._statement(arguments)
            except FeederError as error:
                raise FeederError(f"{origin}: {error}") from None
        self._open.pop()

    def _arguments(self, line: str) -> list[Argument]:
        found = split(f"~ {line[1:]}" if line[0] == "~" else line)
        if _NOT_TEXT.search(line) and any(_NOT_TEXT.search(value) for _, value, _ in found):
            raise FeederError("the line holds a control character or an unknown letter; save the file as UTF-8 text")
        arguments = list(takewhile(lambda argument: argument.value, found))
        if any(argument.value for argument in found[len(arguments) :]):
            self._notes.add("the rest of the line after an empty value or a stray comma is ignored, as in OpenDSS")
        if "@" in line and arguments and COMMANDS.in_full(arguments[0].value) not in ("var", *_PICK_AN_ELEMENT):
            return [self._variables.fill(argument) for argument in arguments]
        return arguments

    def _statement(self, arguments: list[Argument]) -> None:
        (key, word, _), *rest = arguments
        command = COMMANDS.in_full(word)
        if key:
            self._write(*self._elements.assign(arguments))
        elif command in ("~", "more", "m"):
            self._write(*self._elements.more(rest))
        elif command in ("new", "edit", "batchedit", "select", "open", "close", "enable", "disable"):
            self._element(command, _first(command, rest, "Class.name").value, rest[1:])
        elif command in ("redirect", "compile", "cd", "buscoords", "latlongcoords"):
            self._file(command, _first(command, rest, "path").value)
        elif command == "set":
            self._set(rest)
        elif command in _SOLVES:
            self._solve(rest)
        elif command == "var":
            for argument in rest:
                if argument.name:  # without one, it only prints the variable
                    self._variables.define(argument)
        elif command in ("clear", "clearall"):
            self._clear()
        elif command in ("setbusxy", "setkvbase"):
            self._bus(command, rest)
        elif command in _PASSED_ON:
            self._bases_are_pending &= command != "calcvoltagebases"
            if command == "calcvoltagebases":
                self._based_buses.clear()
            self._write(command)
        elif command in _PICK_AN_ELEMENT:
            self._elements.deselect()
        elif command in _NEED_A_RUN:
            remedy = "run the script in OpenDSS, end it with Save Circuit, and give the saved master file"
            raise FeederError(f"{word} changes the circuit by its meters or solutions, which are not read; {remedy}")
        elif command not in _SKIPPED:
            raise FeederError(f"the command {word[:40]!r} is not run, as it does not describe the network; remove it")

    def _element(self, command: str, element: str, arguments: Sequence[Argument]) -> None:
        if command == "new":
            self._write(*self._elements.new(element, arguments))
        elif command == "edit":
            self._write(*self._elements.edit(element, arguments))
        elif command == "batchedit":
            self._write(*self._elements.batch_edit(element, arguments))
        elif command == "select":
            self._elements.select(element)
        else:
            self._write(*self._elements.switch(command, element, arguments))

    def _file(self, command: str, name: str) -> None:
        if command == "cd":
            self.files.folder = self.files.locate(name)
        elif command in ("redirect", "compile"):
            folder, path = self.files.folder, self.files.find(name, usual_suffix=".dss")
            self._include(path)
            self.files.folder = folder if command == "redirect" else path.parent
        else:
            try:
                points = self.files.table(name).coordinates()
            except FeederError as error:
                self._notes.add(f"the coordinates are left out, as {error}")
            else:
                swapped = command == "latlongcoords"
                self._coordinates |= {bus: (y, x) if swapped else (x, y) for bus, (x, y) in points.items()}

    def _bus(self, command: str, arguments: Sequence[Argument]) -> None:
        words = _BUS_AND_POINT if command == "setbusxy" else _BUS_AND_BASE
        given = {argument.name: argument for argument in named(arguments, words, command)}
        if "bus" not in given or len(given) != (3 if command == "setbusxy" else 2):
            raise FeederError(f"{command} lacks a value; write it as SetBusXY bus x y, or SetkVBase bus kVLL")
        bus = given.pop("bus")
        if command == "setbusxy":
            self._coordinates[bus.value.lower()] = given["x"].number(), given["y"].number()
        else:
            self._write("calcvoltagebases" if self._bases_are_pending else "makebuslist")
            self._bases_are_pending = False
            self._based_buses.add(bus.value.lower().partition(".")[0])
            self._write(" ".join(map(str, [command, bus, *given.values()])))

    def _set(self, arguments: Sequence[Argument]) -> None:
        unknown = [argument for argument in arguments if argument.name and not OPTIONS.in_full(argument.name)]
        self._notes.left_out.update(f"unknown setting {argument.name[:40]}" for argument in unknown)
        for option in named([argument for argument in arguments if argument not in unknown], OPTIONS, "set"):
            if option.name in _KEPT_OPTIONS:
                self._write(command := f"set {option}")
                self._bases_are_pending |= option.name == "voltagebases"
                if option.name == "defaultbasefrequency":
                    self._frequency = command
                elif option.name == "controlmode":
                    self._controls_are_off = bool(CONTROLS_OFF.fullmatch(command))
            elif option.name in _ITERATION_OPTIONS:
                self._write(f"set {option.name}={min(round(option.number()), _MAX_ITERATIONS)}")
            elif option.name == "datapath":
                self.files.folder = self.files.locate(option.value)
            elif option.name in ("object", "element"):
                self._elements.select(option.value)
            elif option.name == "mode" and not option.value.lower().startswith("s"):
                self._notes.add("the script's solution mode is not used: the scenario sets the times that are solved")
            elif option.name == "seasonrating" and option.is_yes():
                self._notes.add("seasonal ratings are not used: each element keeps its normal rating")

    def _solve(self, options: Sequence[Argument]) -> None:
        self._set(options)
        has_controls = self._elements.has("regcontrol") or self._elements.has("capcontrol")
        if has_controls and not self._controls_are_off and self._controls_acted_at is None:
            self._controls_acted_at = len(self._commands)


def _first(command: str, arguments: Sequence[Argument], what: str) -> Argument:
    if not arguments or (what == "Class.name" and not "object".startswith(arguments[0].name.lower())):
        raise FeederError(f"{command} is not followed by a {what}; add it")
    return arguments[0]
