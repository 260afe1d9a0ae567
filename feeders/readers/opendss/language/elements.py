"""Statements that make and change elements, as commands with every name in full."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Sequence
from contextlib import suppress
from copy import deepcopy

from feeders.errors import FeederError
from feeders.readers.opendss.language.curves import COLUMNS, Curve
from feeders.readers.opendss.language.files import Files
from feeders.readers.opendss.language.notes import Notes
from feeders.readers.opendss.language.properties import as_array, file_reference, is_kept, named, not_finite
from feeders.readers.opendss.language.ratings import RATED, Ratings
from feeders.readers.opendss.language.syntax import Argument
from feeders.readers.opendss.language.vocabulary import PROPERTIES, properties_of

_METERS = ("monitor", "energymeter", "sensor", "fmonitor")
_BUILT_IN = {
    "loadshape": "default",
    "growthshape": "default",
    "spectrum": "default defaultload defaultgen defaultvsource linear pwm6 dc6",
    "tcc_curve": "a d tlink klink uv1547 ov1547 mod_inv very_inv ext_inv definite",
}
_DEFAULT_SHAPE_POINTS = 24
# With no group and two repeats at most, a match cannot take long.
_SIMPLE_PATTERN = re.compile(r"[^(*+?{]*+(?:[*+?][^(*+?{]*+){0,2}")
_MAX_NAME_LENGTH = 255


class Elements:
    """The elements defined so far. Each method returns the commands that stand for one statement."""

    def __init__(self, files: Files, notes: Notes) -> None:
        self._files, self._notes = files, notes
        self._names = defaultdict(set, {kind: set(names.split()) for kind, names in _BUILT_IN.items()})
        default = Curve("loadshape", _DEFAULT_SHAPE_POINTS, lengths={"mult": _DEFAULT_SHAPE_POINTS})
        self._curves = {("loadshape", "default"): default}
        self._curve_origins: dict[tuple[str, str], str] = {}
        self._kind = self._name = ""  # of the element that "~" continues
        self._is_active_in_opendss = self._was_copied = self._is_new = False
        self.ratings = Ratings()

    def has(self, kind: str) -> bool:
        return bool(self._names[kind])

    def new(self, element: str, arguments: Sequence[Argument]) -> list[str]:
        kind, name = _parted(element)
        start = _start("new", kind, name)
        if kind == "circuit":
            kind, name = "vsource", "source"
        if kind in _METERS:
            self._notes.left_out[kind] += 1
        self._names[kind].add(name.lower())
        self.select(f"{kind}.{name}")
        self._is_new = True
        return self._command(start, arguments)

    def edit(self, element: str, arguments: Sequence[Argument]) -> list[str]:
        return self.more(arguments) if self._select_if_there(element) else []

    def assign(self, arguments: Sequence[Argument]) -> list[str]:
        """`Class.name.property=value`, in which the class, or the class and the name, may be left out."""
        element, _, name = arguments[0].name.rpartition(".")
        if element:
            self.select(element if "." in element or not self._kind else f"{self._kind}.{element}")
        return self.more([arguments[0]._replace(name=name), *arguments[1:]])

    def more(self, arguments: Sequence[Argument]) -> list[str]:
        if not self._name:
            raise FeederError("it is not clear which element this line continues; start it with Edit Class.name")
        if self._was_copied:
            self._notes.add("after like=, OpenDSS applies a continued line to the element copied, and so it is here")
        return self._command("~" if self._is_active_in_opendss else _start("edit", self._kind, self._name), arguments)

    def batch_edit(self, elements: str, arguments: Sequence[Argument]) -> list[str]:
        kind, pattern = _parted(elements)
        if kind in COLUMNS:  # each curve has its own count of points, so each gets its own command
            names = _matching(pattern, sorted(self._names[kind]))
            commands = [command for name in names for command in self.edit(f"{kind}.{name}", arguments)]
        else:
            self.deselect()
            self._kind = kind
            commands = []
            if kind != "circuit":
                commands = self._command(_start("batchedit", kind, pattern), arguments, pattern)
        self.deselect()
        return commands

    def switch(self, command: str, element: str, arguments: Sequence[Argument]) -> list[str]:
        """Open, Close, Enable or Disable."""
        kind, name = _parted(element)
        if command in ("open", "close"):
            self.select(element)
        elif name == "*":
            self.deselect()
        elif not self._select_if_there(element):
            return []
        terminal_and_conductor = [str(round(argument.number())) for argument in arguments[:2]]
        return [] if kind in _METERS else [" ".join([_start(command, kind, name), *terminal_and_conductor])]

    def select(self, element: str) -> None:
        kind, name = _parted(element)
        if name.lower() not in self._names[kind]:
            raise FeederError(f"{element[:60]} is not defined above this line; correct the name")
        self.deselect()
        self._kind, self._name = kind, name

    def deselect(self) -> None:
        self._name = ""
        self._is_active_in_opendss = self._was_copied = self._is_new = False

    def unread_shapes(self) -> dict[str, str]:
        """Why each shape in time that has no usable points lacks them. Raises where the snapshot would be wrong."""
        unread = {}
        for (kind, name), curve in self._curves.items():
            if why := curve.why_unusable():
                unread[f"{kind}.{name}"] = message = f"{self._curve_origins[kind, name]}: {kind}.{name}: {why}"
                if curve.is_in_kw or not curve.is_in_time:
                    raise FeederError(message)
        return unread

    def _select_if_there(self, element: str) -> bool:
        kind, name = _parted(element)
        if name.lower() in self._names[kind]:
            self.select(element)
            return True
        self._notes.add("the line names no element that is defined above it, so it does nothing, as in OpenDSS")
        self.deselect()
        return False

    def _command(self, start: str, arguments: Sequence[Argument], pattern: str = "") -> list[str]:
        if self._kind in _METERS:
            return []
        words, copied = [start], ""
        kept = list(filter(is_kept, named(arguments, properties_of(self._kind), self._kind)))
        if self._kind in RATED:
            self._take_ratings(kept, pattern)
        for argument in kept:
            if (word := not_finite(argument)) and not any(word.lower() in names for names in self._names.values()):
                raise FeederError(f"{argument.name} has {word[:20]} for a number; correct it")
            if argument.name == "like":
                copied = argument.value
            for part in self._for_curve(argument) if self._kind in COLUMNS else [argument]:
                words.append(str(self._inlined(part)))
        self._is_active_in_opendss = True
        if copied:
            self._name, self._was_copied = copied, True
        return [" ".join(words)]

    def _take_ratings(self, arguments: Sequence[Argument], pattern: str) -> None:
        with suppress(FeederError):  # under a pattern that is not simple, only what OpenDSS keeps is known
            for name in _matching(pattern, sorted(self._names[self._kind])) if pattern else [self._name]:
                self.ratings.take(self._kind, name, arguments, self._notes.origin, self._is_new)

    def _for_curve(self, argument: Argument) -> list[Argument]:
        key = self._kind, self._name.lower()
        if argument.name == "like" and (original := self._curves.get((self._kind, argument.value.lower()))):
            self._curves[key] = deepcopy(original)
        curve = self._curves.setdefault(key, Curve(self._kind))
        if not curve.fault or key not in self._curve_origins:
            self._curve_origins[key] = self._notes.origin
        return curve.take(argument, self._files)

    def _inlined(self, argument: Argument) -> Argument:
        if not (reference := file_reference(argument)):
            return argument
        if argument.name.endswith("list") or argument.name == "monbus":
            names = self._files.table(reference[0].value).names()
            return as_array(argument.name, [Argument("", name, '"') for name in names])
        return as_array(argument.name, self._files.array(reference))


def _parted(element: str) -> tuple[str, str]:
    kind, _, name = element.partition(".")
    if not name or len(name) > _MAX_NAME_LENGTH:
        raise FeederError(
            f"{element[:40]!r} is not Class.name, with a name of up to {_MAX_NAME_LENGTH} letters; correct it"
        )
    if (kind := kind.lower()) not in PROPERTIES and kind not in ("circuit", *_METERS):
        raise FeederError(f"OpenDSS has no class {kind[:40]!r}; correct or remove the element")
    return kind, name


def _start(command: str, kind: str, name: str) -> str:
    return f"{command} {Argument('', f'{kind}.{name}')}"


def _matching(pattern: str, names: Sequence[str]) -> list[str]:
    try:
        if _SIMPLE_PATTERN.fullmatch(pattern):
            return list(filter(re.compile(pattern, re.IGNORECASE).search, names))
    except re.error:
        pass
    raise FeederError(f"{pattern[:40]!r} is not a simple pattern; pick curves without brackets, as in name.*")
