"""Time a whole `testbed` command in a process of its own."""

from __future__ import annotations

import json
import os
import subprocess
import sys
import time
from pathlib import Path
from typing import Any


def command(*arguments: str, status: int = 0, **environment: str) -> tuple[float, float]:
    """Its wall time in seconds, and its peak memory in MB. Needs Linux or macOS."""
    start = time.perf_counter()
    process = subprocess.Popen(
        [sys.executable, "-m", "testbed", *arguments],
        stdout=subprocess.DEVNULL,
        stderr=subprocess.DEVNULL if status else None,
        env={**os.environ, **environment},
    )
    _, ended, usage = os.wait4(process.pid, 0)
    process.returncode = os.waitstatus_to_exitcode(ended)
    if process.returncode != status:
        raise RuntimeError(f"testbed {' '.join(arguments)} ended with status {process.returncode}")
    return time.perf_counter() - start, usage.ru_maxrss / (1024**2 if sys.platform == "darwin" else 1024)


def run_command(scenario: dict[str, Any], folder: Path, **environment: str) -> tuple[float, float]:
    """`testbed run`, with its result in ``folder / "out"``."""
    (folder / "scenario.json").write_text(json.dumps(scenario))
    return command("run", str(folder / "scenario.json"), "--out", str(folder / "out"), **environment)
