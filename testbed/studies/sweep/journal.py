"""The finished cases of a sweep, one line each, so that it can resume."""

from __future__ import annotations

import json
from contextlib import suppress
from pathlib import Path
from typing import Any

from testbed.errors import InputError

_HEADER = b'{"written_by": "grid-testbed", "holds": "the finished cases of a sweep"}\n'


class Journal:
    """Kept beside the output folder, which is only ever written whole. `summaries` are by their case's hash."""

    def __init__(self, folder: Path) -> None:
        self.path = Path(f"{folder.resolve()}.journal")
        self.summaries: dict[str, dict[str, Any]] = {}
        try:
            self.path.parent.mkdir(parents=True, exist_ok=True)
            with suppress(FileExistsError), self.path.open("xb") as new:
                new.write(_HEADER)
            with self.path.open("r+b") as file:
                if file.read(len(_HEADER)) != _HEADER:
                    fault = "is not a sweep's journal, and is left as it is; choose another output folder"
                    raise InputError(fault, source=str(self.path))
                for line in file:
                    with suppress(ValueError, KeyError, TypeError):  # cut short by a crash: its case runs again
                        entry = json.loads(line)
                        self.summaries[entry["case"]] = dict(entry["summary"])
                    if not line.endswith(b"\n"):
                        file.write(b"\n")
        except OSError as error:
            fault = f"the journal cannot be kept here ({error.strerror}); choose another output folder"
            raise InputError(fault, source=str(self.path)) from None

    def add(self, key: str, summary: dict[str, Any]) -> None:
        with self.path.open("ab") as file:
            file.write(json.dumps({"case": key, "summary": summary}).encode() + b"\n")
