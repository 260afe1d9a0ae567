"""The networks in a folder and in the folders below it."""

from __future__ import annotations

import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from feeders.errors import FeederError
from feeders.readers import SINGLE_FILES, script_files, tables
from feeders.readers.files import sheet_names
from feeders.readers.opendss.language.files import text_of
from feeders.readers.opendss.script import is_script

_NEW_CIRCUIT = re.compile(r"""(?im)^\s*new\s+(object\s*=\s*)?["']?circuit\.""")
_LITTER = (".", "~$")  # hidden files, and the locks of Excel


@dataclass(frozen=True)
class Found:
    """`stray_scripts` are the .dss files that are no network, and no part of one."""

    networks: list[Path]
    stray_scripts: list[Path]


def networks_in(folder: Path) -> Found:
    """In order of their paths. A file of a network's kind is listed whether or not it can be read."""
    networks, scripts, used = [], [], set[Path]()
    for files in _files_by_folder(folder):
        circuits = _circuits([file for file in files if _may_be_a_master(file)])
        used.update(*circuits.values())
        scripts += [file for file in files if file.suffix.lower() == ".dss"]
        networks += [*circuits, *tables.bus_tables(files)]
        networks += [file for file in files if file.suffix.lower() in SINGLE_FILES]
    return Found(sorted(networks), [file for file in scripts if file not in networks and file.resolve() not in used])


def may_be_a_list(path: Path) -> bool:
    """Whether a file is a spreadsheet that is no network itself, so that it may list some."""
    with suppress(FeederError, OSError):
        if path.suffix.lower() in (".xlsx", ".xlsm"):
            sheets = sheet_names(path)
            return "parameters" not in sheets and not tables.bus_tables([Path(f"{name}.csv") for name in sheets])
        if path.suffix.lower() in tables.TEXT_SUFFIXES:
            return not (tables.is_one_of_a_pair(path) or _may_be_a_master(path))
    return False


def _files_by_folder(folder: Path) -> Iterator[list[Path]]:
    """A folder of results holds JSON files that are no networks, and is passed over."""
    try:
        entries = [path for path in sorted(folder.iterdir()) if not path.name.startswith(_LITTER)]
    except OSError as error:
        raise FeederError(f"{folder} cannot be opened ({error.strerror}); check its access") from None
    if not {"manifest.json", "report.html"} <= {path.name for path in entries}:
        yield [path for path in entries if not path.is_dir()]
        for below in entries:
            if below.is_dir() and not folder.resolve().is_relative_to(below.resolve()):  # a link may lead back up
                yield from _files_by_folder(below)


def _may_be_a_master(file: Path) -> bool:
    is_dss = file.suffix.lower() == ".dss"
    if is_dss and _is_named_master(file):
        return True
    try:
        return (is_dss or file.suffix.lower() == ".txt") and is_script(file)
    except FeederError:
        return is_dss  # reading it will give the reason


def _is_named_master(file: Path) -> bool:
    return "master" in file.stem.lower()


def _circuits(scripts: list[Path]) -> dict[Path, set[Path]]:
    """One folder's masters, each with the files that it reads.

    They are the scripts that are named so, and any other that makes a circuit without running one of those. Of two
    such scripts of which one reads the other, the outer one is the master.
    """
    reads = {script: _files_read(script) for script in scripts}
    masters = {script: files for script, files in reads.items() if _is_named_master(script)}
    for script, files in reads.items():
        is_part = any(script.resolve() in others for other, others in reads.items() if other != script)
        runs_a_master = any(master.resolve() in files for master in reads if _is_named_master(master))
        if not (is_part or runs_a_master) and any(map(_starts_a_circuit, files)):
            masters[script] = files
    return masters


def _files_read(script: Path) -> set[Path]:
    with suppress(FeederError):
        return {script.resolve(), *script_files(script)}
    return {script.resolve()}


def _starts_a_circuit(file: Path) -> bool:
    with suppress(FeederError):
        return bool(_NEW_CIRCUIT.search(text_of(file)))
    return False
