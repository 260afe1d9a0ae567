"""OpenDSS circuits, as the balanced equivalent that pandapower's converter makes.

A script can run programs, load libraries and write files. OpenDSS therefore never sees the planner's
files: it gets one script, written anew from the statements that describe the network.
"""

from __future__ import annotations

import re
import tempfile
from collections import Counter
from collections.abc import Iterator
from pathlib import Path

from feeders.errors import FeederError
from feeders.readers.files import read_text, reading_as
from feeders.readers.network import Network

_CLASSES = re.compile(
    "circuit|vsource|line|linecode|linegeometry|linespacing|wiredata|cndata|tsdata|transformer|xfmrcode"
    "|load|capacitor|reactor|regcontrol"
)
_OPTIONS = re.compile("voltagebases|(default)?basefreq(uency)?|earthmodel|controlmode|max(control)?iter(ations)?")
_SKIPPED_COMMANDS = re.compile("clear(all)?|solve|show|export|plot|summary|buscoords|latlongcoords|visualize|sample")
_SKIPPED_PROPERTIES = ("yearly", "daily", "duty", "growth", "spectrum", "debugtrace")
_WORD = r"""\[[^]]*\]|\([^)]*\)|\{[^}]*\}|"[^"]*"|'[^']*'|[^\s,=]+"""
_ARGUMENT = re.compile(rf"(?:([\w%.-]+)\s*=\s*)?({_WORD})")
_PLAIN_VALUE = re.compile(r"""[\w.+$#-]+|[\[("'{][\w \t.,|+*/^-]*[])"'}]""", re.ASCII)
_MAX_FILES = 1000

_Arguments = list[tuple[str, str]]


def read(path: Path) -> Network:
    script = _Script(path.resolve())
    try:
        import opendssdirect
        from pandapower.converter.opendss import from_opendss
    except ImportError:
        raise FeederError('OpenDSS is an extra; run pip install ".[opendss]" in the clone') from None
    with tempfile.TemporaryDirectory() as folder, reading_as("an OpenDSS circuit; check that it solves in OpenDSS"):
        master = Path(folder) / "master.dss"
        master.write_text("\n".join(script.lines) + "\n", encoding="ascii")
        net = from_opendss(str(master))
        net.f_hz = opendssdirect.Solution.Frequency()
    notes = [
        "The OpenDSS circuit is solved as a balanced equivalent: single-phase parts count as three-phase, loads "
        "draw constant power, regulators keep their solved taps and the source has no impedance."
    ]
    if script.left_out:
        notes.append(f"Left out: {', '.join(f'{count} {kind}' for kind, count in script.left_out.items())}.")
    warnings = net.pop("opendss_import")["warnings"]
    notes += [f"Converter: {warning}" for warning in warnings[:5]]
    if len(warnings) > 5:
        notes.append(f"The converter made {len(warnings) - 5} more such approximations.")
    return Network(net, notes)


class _Script:
    """The statements of a master file, and of those it redirects to, that are safe to give to OpenDSS."""

    def __init__(self, master: Path) -> None:
        self.lines = ["set defaultbasefrequency=60"]  # or the last circuit's would hold
        self.left_out: Counter[str] = Counter()
        self._files = 0
        self._kind = ""  # of the element that "~" continues
        self._include((master,))

    def _include(self, chain: tuple[Path, ...]) -> None:
        self._files += 1
        for number, arguments in _statements(read_text(chain[-1])):
            try:
                self._add(arguments, chain)
            except FeederError as error:
                raise FeederError(f"{chain[-1].name} line {number}: {error}") from None

    def _add(self, arguments: _Arguments, chain: tuple[Path, ...]) -> None:
        (key, word), rest = arguments[0], arguments[1:]
        command = word.lower()
        if key.count(".") == 2:  # Class.name.property=value
            element, _, name = key.rpartition(".")
            self._element("edit", element, [(name, word), *rest])
        elif key:
            raise FeederError(f"{key}= names no element; write it as Edit Class.name {key}=...")
        elif command in ("redirect", "compile") and rest:
            self._include((*chain, self._find(rest[0][1], chain)))
        elif command in ("new", "edit", "open", "close", "enable", "disable") and rest:
            self._element(command, rest[0][1].strip("\"'"), rest[1:])
        elif command in ("~", "more", "m") and self._kind:
            self._write("~", rest)
        elif command == "set":
            self._kind = ""
            self.left_out.update(f"setting {name}" for name, _ in rest if not _OPTIONS.fullmatch(name))
            self.lines += [f"set {_joined([option])}" for option in rest if _OPTIONS.fullmatch(option[0])]
        elif command in ("calcv", "calcvoltagebases", "setkvbase"):
            self._kind = ""
            self.lines.append(f"{command} {_joined(rest)}")
        elif not _SKIPPED_COMMANDS.fullmatch(command):
            raise FeederError(f"the command {word[:40]!r} is not run, as it does not describe the network; remove it")

    def _element(self, command: str, element: str, arguments: _Arguments) -> None:
        if not re.fullmatch(r"\w+\.[\w.+$#-]+", element, re.ASCII):
            raise FeederError(f"{element[:40]!r} is not Class.name; use letters, digits and _ in names")
        self._kind = element.partition(".")[0].lower()
        if command == "new" and not _CLASSES.fullmatch(self._kind):
            self.left_out[self._kind] += 1
        self._write(f"{command} {element}", arguments)

    def _write(self, start: str, arguments: _Arguments) -> None:
        if not _CLASSES.fullmatch(self._kind):
            return
        if self._kind == "regcontrol" and not all(name for name, _ in arguments):  # one of them writes a file
            raise FeederError("a RegControl value has no name; write each as name=value")
        kept = [(n, v) for n, v in arguments if not (n and any(full.startswith(n) for full in _SKIPPED_PROPERTIES))]
        self.lines.append(f"{start} {_joined(kept)}")

    def _find(self, name: str, chain: tuple[Path, ...]) -> Path:
        path = chain[-1].parent
        for part in re.split(r"[/\\]", name.strip("\"'()[]")):
            # Scripts written on Windows take no care over letter case.
            entries = sorted(path.iterdir()) if path.is_dir() else []
            matches = [entry for entry in entries if entry.name.lower() == part.lower()]
            path = matches[0] if matches and path / part not in matches else path / part
        if not path.is_file():
            raise FeederError(f"there is no file {name}; correct the name, or copy the file there")
        path = path.resolve()
        if path.suffix.lower() != ".dss" and not path.is_relative_to(chain[0].parent):
            raise FeederError(f"{name} is outside the master file's folder and is no .dss file; copy it in")
        if path in chain or len(chain) > 20 or self._files >= _MAX_FILES:
            raise FeederError(f"{name} is redirected to in a loop, or after {_MAX_FILES} files; merge the files")
        return path


def _statements(text: str) -> Iterator[tuple[int, _Arguments]]:
    in_comment = False
    for number, line in enumerate(text.split("\n"), 1):
        if in_comment or line.lstrip().startswith("/*"):
            in_comment = "*/" not in line
        elif found := _ARGUMENT.findall(re.sub(r"^\s*~", "~ ", re.split("!|//", line)[0])):
            yield number, [(name.lower(), value) for name, value in found]


def _joined(arguments: _Arguments) -> str:
    for name, value in arguments:
        # OpenDSS ends a value at its own closing mark; any other would swallow the next value's opening.
        closing = {"[": "]", "(": ")", "{": "}", '"': '"', "'": "'"}.get(value[0], value[-1])
        if not _PLAIN_VALUE.fullmatch(value) or value[-1] != closing or not name.isascii():
            raise FeederError(f"{name}={value[:40]} is not a plain value; write the numbers or the name in its place")
    return " ".join(f"{name}={value}" if name else value for name, value in arguments)
