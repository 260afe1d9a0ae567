"""Folders with every site's documents."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterable, Sequence
from contextlib import ExitStack
from pathlib import Path

from testbed.errors import InputError
from testbed.results.operations.schedule import Schedule
from testbed.results.output import MANIFEST, whole_folder

# From a site's schedule to its documents, by the ending of the file's name.
Format = Callable[[Schedule], dict[str, str]]

_LONGEST_STEM = 50  # letters, of up to four bytes each
_WINDOWS_DEVICES = {"con", "prn", "aux", "nul", *(f"{port}{n}" for port in ("com", "lpt") for n in range(10))}


def write_documents(schedules: Iterable[Schedule], wanted: Sequence[tuple[Format, Path]]) -> None:
    """Write each format to its folder, whole or not at all. Documents may have been sent, so none is replaced."""
    folders = {folder.resolve() for _, folder in wanted}
    for folder in folders:
        if folder.is_dir() and any(folder.iterdir()):
            raise InputError(f"{folder} is not empty, and is left as it is; name a new or empty folder")
        if outer := folders.intersection(folder.parents):
            raise InputError(f"{folder} is inside {outer.pop()}; name one folder for both formats, or two apart")
    taken = {Path(MANIFEST).stem, *_WINDOWS_DEVICES}
    with ExitStack() as stack:
        drafts = {folder: stack.enter_context(whole_folder(folder)) for folder in folders}
        places = [(documents, drafts[folder.resolve()]) for documents, folder in wanted]
        for schedule in schedules:
            stem = _free_stem(schedule.target, taken)
            taken.add(stem.casefold())
            for documents, draft in places:
                for ending, text in documents(schedule).items():
                    (draft / f"{stem}{ending}").write_text(text, encoding="utf-8")
    for folder in folders:
        (folder / MANIFEST).unlink()  # a script that sends every file would take it for a document


def _free_stem(target: str, taken: set[str]) -> str:
    """A file name that any system can hold, even one that ignores case."""
    stem = plain = re.sub(r"^-|[^\w-]", "_", target)[:_LONGEST_STEM]
    number = 1
    while stem.casefold() in taken:
        number += 1
        stem = f"{plain}-{number}"
    return stem
