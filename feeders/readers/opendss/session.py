"""A script's circuit in an OpenDSS engine of its own.

OpenDSS does not check all that it is given, and on some faults it crashes or never returns. Each script is
therefore run once in another process before it is run in ours.
"""

from __future__ import annotations

import hashlib
import re
import subprocess
import sys
import tempfile
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from feeders.errors import FeederError
from feeders.readers.opendss.script import Script

# A short solve meets the faults that show only when elements are used; Clear meets damage done to memory.
_TRIAL_SOLVE = ("set maxiterations=15 maxcontroliter=5", "solve", "clear")
_TRIAL_CPU_S = 10
_TRIAL_CPU_S_PER_MB = 10  # about ten times what the 8500-node feeder takes
_TRIAL_MEMORY_BYTES = 2e9
_TRIAL_MEMORY_PER_BYTE = 200
_WAIT_PER_CPU_S = 10  # on a busy computer

# What a context keeps through Clear.
_FRESH_START = ("clear", "new circuit.fresh", "set earthmodel=deri seasonrating=no", "clear")
_PERMISSIONS = ("AllowChangeDir", "AllowDOScmd", "AllowEditor", "AllowForms")

_lock = threading.RLock()
_idle_contexts: list[Any] = []  # opendssdirect never frees one, so they are used again
_rehearsed: set[bytes] = set()


@contextmanager
def compiled(script: Script, more: Sequence[str] = ()) -> Iterator[Any]:
    """A private `opendssdirect` context in which the script's commands, and then `more`, have run.

    Nothing is solved but what CalcVoltageBases solves. Keep nothing of the context after the block.

    Raises
    ------
    FeederError
        For an error of OpenDSS's, in the block too. It names the planner's file and line where there is one.
    """
    try:
        import opendssdirect
    except ImportError:
        raise FeederError('OpenDSS is an extra; run pip install -e ".[opendss]" in the clone') from None
    if not any(re.match(r"new \W?circuit\.", command) for command in script.commands):
        raise FeederError("the script makes no circuit; give the master file, which has New Circuit")

    with _lock, _without_permissions(opendssdirect.Basic), tempfile.TemporaryDirectory() as folder:
        _rehearse(script, folder)
        dss = _idle_contexts.pop() if _idle_contexts else opendssdirect.NewContext()
        try:
            dss.Basic.DataPath(folder)
            for command in (*_FRESH_START, *script.commands, *more):
                dss.Text.Command(command)
            yield dss
        except opendssdirect.DSSException as error:
            raise FeederError(_in_one_line(str(error.args[-1]))) from None
        finally:
            dss.Text.Command("clear")
            _idle_contexts.append(dss)


@contextmanager
def _without_permissions(basic: Any) -> Iterator[None]:
    """These switches are the whole process's, so a program's own use of OpenDSS gets them back."""
    granted = [switch for name in _PERMISSIONS if (switch := getattr(basic, name))()]
    for switch in granted:
        switch(False)
    try:
        yield
    finally:
        for switch in granted:
            switch(True)


def trust(script: Script) -> None:
    """Take the script as one that OpenDSS survives."""
    _rehearsed.add(hashlib.sha256(_trial(script)).digest())


def _trial(script: Script) -> bytes:
    return "\n".join((*script.commands, *_TRIAL_SOLVE)).encode()


def _rehearse(script: Script, folder: str) -> None:
    text = _trial(script)
    if hashlib.sha256(text).digest() in _rehearsed:
        return
    cpu_s = round(_TRIAL_CPU_S + _TRIAL_CPU_S_PER_MB * len(text) / 1e6)
    memory_bytes = round(_TRIAL_MEMORY_BYTES + _TRIAL_MEMORY_PER_BYTE * len(text))
    program = [sys.executable, "-I", "-S", str(Path(__file__).with_name("rehearsal.py")), str(cpu_s), str(memory_bytes)]
    try:
        run = subprocess.run(
            [*program, *sys.path], input=text, capture_output=True, cwd=folder, timeout=cpu_s * _WAIT_PER_CPU_S
        )
        printed, complaint, survived = run.stdout, run.stderr, run.returncode == 0
    except subprocess.TimeoutExpired as error:
        printed, complaint, survived = error.stdout or b"", b"", False

    dots, _, message = printed.decode(errors="replace").partition("\n")
    if not dots:
        raise FeederError(f"OpenDSS did not start ({complaint.decode(errors='replace')[-200:].strip()}); reinstall it")
    at = len(dots) - 1
    origin = f"{script.origins[at]}: " if at < len(script.origins) else ""
    if message and at < len(script.commands):  # an error of the solve is for the caller's own solve to report
        raise FeederError(origin + _in_one_line(message.replace(script.commands[at], "")))
    if not survived:
        doing = "on this line; correct its values" if origin else "as it solves; look for an incomplete element"
        raise FeederError(f"{origin}OpenDSS crashes, or runs out of time or memory, {doing}")
    trust(script)


def _in_one_line(message: str) -> str:
    cause = re.search(r"Error Description:(.*?)(?:Probable Cause:|$)", message, re.DOTALL)
    said = " ".join((cause[1] if cause else message).split())[:300].rstrip(".")
    return f"OpenDSS says: {said}; correct the script until OpenDSS solves it"
