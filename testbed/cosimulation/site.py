"""An example of an external site: one microgrid of a scenario, run with `microgrids` in a process of its own."""

from __future__ import annotations

import json
import math
import time
from collections.abc import Iterator
from typing import Any

import numpy as np

from microgrids import Operation
from testbed.building.inputs import Inputs
from testbed.building.sites import build_site
from testbed.cosimulation.channel import SITE, Channel, load_helics
from testbed.errors import Faults, InputError, nearest
from testbed.loop.readings import reading_of
from testbed.profiles.clock import Clock
from testbed.scenario import Scenario

_IDLE_SECONDS = 3600.0  # so that a site does not outlive a testbed that was killed


def serve(scenario: Scenario, name: str, port: int) -> None:
    """Answer the testbed at `port` until it is done."""
    load_helics()
    tables = {table.name: table for table in scenario.microgrid}
    if name not in tables:
        raise InputError(f'no microgrid is named "{name}"; {nearest(name, list(tables))}', source=scenario.source)
    table, faults = tables[name], Faults(scenario.source)
    site = build_site(table, Inputs(Clock.of(scenario.time), faults))
    faults.raise_any()

    operation, steps = Operation(site), len(site.load_kw)
    export_kw, import_kw = (math.inf if kw is None else kw for kw in (table.export_max_kw, table.import_max_kw))
    operation.set_limits(0, np.full(steps, -export_kw), np.full(steps, import_kw))
    channel = Channel(SITE, port)
    try:
        channel.send(json.dumps({"ready": True}))
        for message in _messages(channel):
            step = message["step"]
            if step >= steps:
                raise InputError("time: the testbed's study is longer; give both the same", source=scenario.source)
            if not table.ignores_limits:
                p_min_kw = np.array([-math.inf if kw is None else kw for kw in message["p_min_kw"]])
                p_max_kw = np.array([math.inf if kw is None else kw for kw in message["p_max_kw"]])
                operation.set_limits(step, p_min_kw[: steps - step], p_max_kw[: steps - step])
            operation.advance(step + 1)
            channel.send(json.dumps({"step": step, **reading_of(operation)}))
    finally:
        channel.close()


def _messages(channel: Channel) -> Iterator[dict[str, Any]]:
    text, heard = "", time.monotonic()
    while time.monotonic() < heard + _IDLE_SECONDS:
        text += channel.receive() or ""
        if text.endswith("}"):
            message, text, heard = json.loads(text), "", time.monotonic()
            if message.get("done"):
                return
            yield message
    raise TimeoutError(f"the testbed has said nothing for {_IDLE_SECONDS:g} s")
