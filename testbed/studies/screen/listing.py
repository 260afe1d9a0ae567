"""The feeders to screen: from paths, folders and tables to one list, with a short name for each."""

from __future__ import annotations

import os
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path, PurePath
from typing import Any

from feeders import FeederError
from feeders.readers.finding import may_be_a_list, networks_in
from testbed.errors import InputError
from testbed.scenario.feeder_table import names_no_file
from testbed.scenario.key_table import read_key_table

SOURCE = "feeder.source"
_PATH_COLUMNS = ("feeder", SOURCE)
# Such a file or folder does not tell one feeder from another.
_USUAL_NAMES = re.compile(r"(?i)master|main|run|(open)?dss|model|net(work)?|circuit|buses|nodes|lines|branches")


@dataclass(frozen=True)
class Entry:
    """`given` is the path as the user wrote it. `keys` are set in the scenario, unless there is a `fault`."""

    given: str
    keys: dict[str, Any] = field(default_factory=dict)
    name: str = ""
    fault: str = ""


@dataclass(frozen=True)
class Listing:
    entries: list[Entry]
    stray_scripts: list[Path]


def list_feeders(paths: Sequence[str | os.PathLike[str]]) -> Listing:
    """A network that is given twice with the same keys is listed once."""
    entries, strays = [], []
    for given in [os.fspath(one) for one in paths]:
        path = Path(given).expanduser()
        try:
            if names_no_file(given) or not os.path.exists(path):  # noqa: PTH110  It raises nothing.
                entries.append(_entry(given, Path()))
            elif path.is_dir():
                found = networks_in(path)
                if not found.networks:
                    raise InputError(f"there is no network in the folder {given}; name each network's file")
                entries += [_entry(str(network), Path()) for network in found.networks]
                strays += found.stray_scripts
            else:
                entries += _rows(path) if may_be_a_list(path) else [_entry(given, Path())]
        except (InputError, FeederError) as error:
            entries.append(Entry(given, fault=str(error)))
    distinct: dict[str, Entry] = {}
    for entry in entries:
        distinct.setdefault(repr((entry.keys, entry.name, entry.fault)), entry)
    return Listing(_named(list(distinct.values())), strays)


def _entry(given: str, folder: Path) -> Entry:
    if names_no_file(given):
        return Entry(given, {SOURCE: given})
    for spelling in (given, given.replace("\\", "/")):  # a table may come from Windows
        if os.path.exists(path := folder / Path(spelling).expanduser()):  # noqa: PTH110
            return Entry(given, {SOURCE: str(path.resolve())})
    return Entry(given, fault=f'there is no file "{given}" (looked for {path.absolute()}); check the path')


def _rows(table: Path) -> Iterator[Entry]:
    """A network's path starts at the table's folder."""
    wanted = 'a column "feeder" for the path of each network'
    for number, row in enumerate(read_key_table(table, lambda keys: any(key in _PATH_COLUMNS for key in keys), wanted)):
        paths, name = [str(row.pop(column)) for column in _PATH_COLUMNS if column in row], row.pop("name", "")
        if len(paths) == 1:
            entry = _entry(paths[0], table.parent)
            yield replace(entry, keys=entry.keys | row, name=name)
        else:
            fault = f"{table.name}: feeder no. {number + 1} has {len(paths)} paths; give it one, in the column feeder"
            yield Entry(str(table), name=name, fault=fault)


def _named(entries: list[Entry]) -> list[Entry]:
    """By the last telling part of its path, and by more parts or a number only where two would share a name.

    The name is in the title of a feeder's report. So it should stay the same when other feeders join the list.
    """
    parts = [[entry.name] if entry.name else _telling_parts(entry.given) for entry in entries]
    names = [own[-1] for own in parts]
    for length in range(2, max(map(len, parts), default=0) + 1):
        longer = ["/".join(own[-length:]) for own in parts]
        for name in {name for name, count in Counter(names).items() if count > 1}:
            sharing = [place for place, own in enumerate(names) if own == name]
            if len({tuple(parts[place]) for place in sharing}) > 1:
                for place in sharing:
                    names[place] = longer[place]
    return [replace(entry, name=name) for entry, name in zip(entries, numbered(names, "{} ({})"), strict=True)]


def _telling_parts(given: str) -> list[str]:
    path = PurePath(given.replace("\\", "/"))
    parts = [*path.parent.parts[bool(path.anchor) :], path.name if names_no_file(given) else path.stem]
    telling = [part for part in parts if not _USUAL_NAMES.fullmatch(part) and part.strip(".")] or parts[-1:]
    if telling[-1].lower().startswith("master"):  # such as Master_withPV, which many circuits have
        telling[-2:] = ["/".join(telling[-2:])]
    return telling


def numbered(names: Sequence[str], form: str) -> list[str]:
    """A repeated name gets a number by `form`. Case does not tell names apart, as it may not for folders."""
    found: dict[str, str] = {}
    for name in names:
        free, number = name, 1
        while free.casefold() in found:
            number += 1
            free = form.format(name, number)
        found[free.casefold()] = free
    return list(found.values())
