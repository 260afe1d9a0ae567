"""The testbed's end of an external site: start it, ask it, and give up on it in good time."""

from __future__ import annotations

import atexit
import json
import math
import reprlib
import subprocess
import sys
import time
from contextlib import ExitStack, suppress
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import NamedTuple

import numpy as np

from testbed.cosimulation.channel import TESTBED, Channel, free_port
from testbed.errors import InputError
from testbed.loop.readings import Reading, checked
from testbed.profiles.clock import Clock
from testbed.scenario import Scenario
from testbed.scenario.schema import MicrogridTable

_BUILT_IN = ("{python}", "-m", "testbed", "site", "{scenario}", "--name={name}", "--port={port}")
_MOST_MISSES = 3  # in a row; each may cost a whole wait
_EXIT_SECONDS = 2.0


class Silence(NamedTuple):
    """Why a step has no reading: a word for the table, and a phrase for the notes."""

    cause: str
    detail: str


def connect(scenario: Scenario) -> dict[int, RemoteSite]:
    """Start the external sites, and wait for each to join. They are given by their number."""
    remotes = {}
    with ExitStack() as started:
        for number, table in enumerate(scenario.microgrid):
            if table.external:
                try:
                    remotes[number] = RemoteSite(scenario, table)
                except InputError as error:
                    raise InputError(f'microgrid "{table.name}": external: {error}', source=scenario.source) from None
                started.callback(remotes[number].close)
        for remote in remotes.values():
            remote.await_joining()
        started.pop_all()
    return remotes


class RemoteSite:
    """`gone` says why the site is no longer asked, once that is so."""

    def __init__(self, scenario: Scenario, table: MicrogridTable) -> None:
        assert table.external is not None
        self._settings, self._step, self._misses = table.external, -1, 0
        self.gone: Silence | None = None
        self._process: subprocess.Popen[bytes] | None = None
        port = free_port(self._settings.port)
        with ExitStack() as held:
            self._channel = Channel(TESTBED, port)
            held.callback(self._channel.close)
            if self._settings.command:
                folder = held.enter_context(TemporaryDirectory(prefix="testbed-", ignore_cleanup_errors=True))
                self._process = _start(scenario, table, port, Path(folder))
            held.callback(self._dismiss)
            self._held = held.pop_all()
        self._deadline = time.monotonic() + self._settings.join_seconds
        atexit.register(self.close)  # before HELICS's own handler, which would wait for the site

    def await_joining(self) -> None:
        if self._next_text() is None:
            why = self._ended() or f"it did not join within {self._settings.join_seconds:g} s"
            self.gone = Silence("absent", why)

    def ask(self, step: int, clock: Clock, limits_kw: np.ndarray) -> None:
        if self.gone:
            return
        p_min_kw, p_max_kw = ([kw if math.isfinite(kw) else None for kw in side] for side in limits_kw.tolist())
        when = {"step": step, "time": clock.times[step].isoformat(), "step_hours": clock.step_hours}
        self._channel.send(json.dumps({**when, "p_min_kw": p_min_kw, "p_max_kw": p_max_kw}))
        self._step, self._deadline = step, time.monotonic() + self._settings.reply_seconds

    def answer(self) -> Reading | Silence:
        if self.gone:
            return self.gone
        answer = self._reply()
        self._misses = self._misses + 1 if isinstance(answer, Silence) else 0
        if isinstance(answer, Silence) and answer.cause == "dead":
            self.gone = answer
        elif self._misses == _MOST_MISSES:
            self.gone = Silence("dropped", f"it was not asked again after {_MOST_MISSES} missed steps in a row")
        return answer

    def close(self) -> None:
        atexit.unregister(self.close)
        self._held.close()

    def _reply(self) -> Reading | Silence:
        while (text := self._next_text()) is not None:
            try:
                reply = json.loads(text)
            except (ValueError, RecursionError):
                reply = None
            step = reply.pop("step", None) if isinstance(reply, dict) else None
            if type(step) not in (int, float) or not step <= self._step:  # type: ignore[operator]
                return Silence("invalid", f"its reply {reprlib.repr(text)} is no JSON object with this step's number")
            if step == self._step:
                try:
                    return checked(reply)
                except InputError as error:
                    return Silence("invalid", f"in its reply, {error}")
            if time.monotonic() > self._deadline + self._settings.reply_seconds:  # nothing but old replies
                break
        if why := self._ended():
            return Silence("dead", why)
        return Silence("late", f"it did not reply within {self._settings.reply_seconds:g} s")

    def _next_text(self) -> str | None:
        while (text := self._channel.receive()) is None:
            if self._ended() or time.monotonic() > self._deadline:
                return self._channel.receive()
        return text

    def _ended(self) -> str | None:
        status = self._process.poll() if self._process else None
        return None if status is None else f"its process ended with status {status}"

    def _dismiss(self) -> None:
        self._channel.send(json.dumps({"done": True}))
        if self._process:
            with suppress(subprocess.TimeoutExpired):
                self._process.wait(0 if self.gone else _EXIT_SECONDS)
            self._process.kill()
            self._process.wait()
        else:
            self._channel.await_leaving(_EXIT_SECONDS)


def _start(scenario: Scenario, table: MicrogridTable, port: int, folder: Path) -> subprocess.Popen[bytes]:
    """The process is given a scenario of its site alone: a site never sees the network."""
    assert table.external is not None
    when, site = (
        part.model_dump(mode="json", by_alias=True, exclude_none=True, fallback=repr) for part in (scenario.time, table)
    )
    alone = {"time": when, "feeder": {"source": "ieee33"}, "microgrid": [{**site, "bus": 1}]}
    (path := folder / "site.json").write_text(json.dumps(alone), encoding="utf-8")
    words = list(_BUILT_IN if table.external.command == "built-in" else table.external.command)
    for key, value in {"python": sys.executable, "scenario": path, "port": port, "name": table.name}.items():
        words = [word.replace(f"{{{key}}}", str(value)) for word in words]
    home = Path(scenario.source)
    try:
        return subprocess.Popen(words, cwd=home.parent if home.is_file() else None, stdin=subprocess.DEVNULL)
    except (OSError, ValueError) as error:
        raise InputError(f'cannot start "{words[0]}" ({error}); correct the command') from None
