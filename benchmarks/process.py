"""Time a whole `testbed` command in a process of its own."""

from __future__ import annotations

import json
import os
import subprocess
import sys
from pathlib import Path
from typing import Any

# A child inherits its parent's peak memory, so the command is started from a small go-between.
_GO_BETWEEN = """
import resource, subprocess, sys, time
start = time.perf_counter()
status = subprocess.run([sys.executable, "-m", "testbed", *sys.argv[1:]], stdout=subprocess.DEVNULL).returncode
print(status, time.perf_counter() - start, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)
"""


def command(*arguments: str, status: int = 0, **environment: str) -> tuple[float, float]:
    """Its wall time in seconds, and its peak memory in MB. Needs Linux or macOS."""
    done = subprocess.run(
        [sys.executable, "-c", _GO_BETWEEN, *arguments], capture_output=True, text=True, env=os.environ | environment
    )
    ended, seconds, peak = map(float, done.stdout.split())
    if ended != status:
        raise RuntimeError(f"testbed {' '.join(arguments)} ended with status {ended:g}: {done.stderr}")
    return seconds, peak / (1024**2 if sys.platform == "darwin" else 1024)


def run_command(scenario: dict[str, Any], folder: Path, **environment: str) -> tuple[float, float]:
    """`testbed run`, with its result in ``folder / "out"``."""
    (folder / "scenario.json").write_text(json.dumps(scenario))
    return command("run", str(folder / "scenario.json"), "--out", str(folder / "out"), **environment)
