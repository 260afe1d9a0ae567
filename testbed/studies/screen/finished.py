"""The feeders that a screening has finished, so that it can resume."""

from __future__ import annotations

import re
import zipfile
import zlib
from collections.abc import Collection, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from testbed.errors import InputError
from testbed.results.output import new_file
from testbed.studies.sweep.journal import Journal

_ARCHIVE = re.compile(r"[0-9a-f]{64}\.zip")


class Finished:
    """Kept beside the output folder: each row in a sweep's journal, and each result folder in a zip file."""

    def __init__(self, folder: Path) -> None:
        self._journal, self._archives = Journal(folder), Path(f"{folder.resolve()}.runs")
        try:
            self._archives.mkdir(exist_ok=True)
        except OSError as error:
            fault = f"the finished runs cannot be kept here ({error.strerror}); choose another output folder"
            raise InputError(fault, source=str(self._archives)) from None

    def row(self, key: str) -> dict[str, Any] | None:
        """None unless the feeder's files are there too, and whole."""
        with suppress(OSError, zipfile.BadZipFile, zlib.error), zipfile.ZipFile(self._archive(key)) as archive:
            if archive.testzip() is None:
                return self._journal.summaries.get(_entry(key))
        return None

    def add(self, key: str, row: dict[str, Any], archive: bytes) -> None:
        self._archive(key).unlink(missing_ok=True)
        with new_file(self._archive(key)) as draft:
            draft.write_bytes(archive)
        self._journal.add(_entry(key), row)

    def unpack(self, keys_by_place: Mapping[str, str], folder: Path) -> None:
        for place, key in keys_by_place.items():
            with zipfile.ZipFile(self._archive(key)) as archive:
                archive.extractall(folder / place)

    def keep_only(self, keys: Collection[str]) -> None:
        """Else every change to the scenario would leave a set of results behind."""
        for file in self._archives.iterdir():
            if _ARCHIVE.fullmatch(file.name) and file.stem not in keys:
                file.unlink()

    def _archive(self, key: str) -> Path:
        return self._archives / f"{key}.zip"


def _entry(key: str) -> str:
    """A sweep into the same folder must not take a row for its summary."""
    return f"screen {key}"
