"""The properties of an element: their names in full, and which values may reach OpenDSS."""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator

from feeders.errors import FeederError
from feeders.readers.opendss.language.files import file_form
from feeders.readers.opendss.language.syntax import Argument, split
from feeders.readers.opendss.language.vocabulary import Words

# OpenDSS sizes its memory by these counts, unchecked. Its buffer for a terminal's nodes holds 50.
_MAX_CONDUCTORS = 48
_MAX_POINTS = 10_000_000
_COUNT_RANGES = {
    **dict.fromkeys(("phases", "nphases", "nconds", "cond", "windings", "wdg", "ndc"), (1, _MAX_CONDUCTORS)),
    **dict.fromkeys(("numsteps", "seasons", "shots", "nvariables", "numharm"), (0, 1000)),
    "npts": (0, _MAX_POINTS),
}
_LIBRARIES = {"usermodel", "shaftmodel", "dynadll"}
_DROPPED = {"debugtrace", "memorymapping", "userdata", "shaftdata", "dynadata", *_LIBRARIES}
_TOO_MANY_NODES = re.compile(rf"\.(?:[^.,]*+\.){{{_MAX_CONDUCTORS}}}")
_NOT_FINITE = re.compile(r"(?<![^\s,|])[+-]?+(?:nan|inf(?:inity)?|[\d.]++e\+?0*+[1-9]\d{2,})(?![^\s,|])", re.I)


def named(arguments: Iterable[Argument], words: Words, owner: str) -> Iterator[Argument]:
    """Each argument under its full name. One without a name is for the word after the previous one's."""
    position = -1
    for name, value, quote in arguments:
        position = words.positions.get(name.lower(), len(words.names)) if name else position + 1
        if position >= len(words.names):
            wrong = f"has no property {name[:40]!r}" if name else f"has no place for the value {value[:40]!r}"
            raise FeederError(f"{owner} {wrong}; correct or remove it")
        yield Argument(words.names[position], value, quote)


def is_kept(argument: Argument) -> bool:
    """False for what only writes or maps a file. Raises for what would load a library or overrun OpenDSS's memory."""
    name, value, _ = argument
    if name in _LIBRARIES and value.lower() != "none":
        raise FeederError(f"{name}={value[:40]} would load a library, which is not allowed; use a built-in model")
    if name in _COUNT_RANGES:
        least, most = _COUNT_RANGES[name]
        if not least <= argument.number() <= most:
            raise FeederError(f"{name}={value[:40]} is not from {least} to {most:,}; correct it")
    elif "bus" in name and value.count(".") > _MAX_CONDUCTORS and _TOO_MANY_NODES.search(value):
        raise FeederError(f"{name}={value[:40]}... has over {_MAX_CONDUCTORS} nodes; correct it")
    return name not in _DROPPED


def not_finite(argument: Argument) -> str:
    """The first word of a value that OpenDSS would take for a number beyond use, if there is one."""
    found = (
        None if "bus" in argument.name or argument.name in ("bank", "subname") else _NOT_FINITE.search(argument.value)
    )
    return found[0] if found else ""


def file_reference(argument: Argument) -> list[Argument]:
    """The parts of a value such as `(file=day.csv col=2)`; none if OpenDSS would open no file for it."""
    parts = split(argument.value) if "=" in argument.value else []
    return parts if parts and file_form(parts[0].name) else []


def as_array(name: str, values: Iterable[object]) -> Argument:
    return Argument(name, " ".join(map(str, values)), "[")
