"""OpenADR 3.1: a site's limits as one event, ready to post to a server."""

from __future__ import annotations

import json
import re
import warnings
from datetime import datetime, timedelta
from typing import Any

from testbed.errors import InputError
from testbed.results.operations.schedule import NOT_PLAIN, Control, Envelope, Schedule

_PROGRAM = "grid-testbed"  # stands for the ID that the utility's server gives its program
_LIMITS = ("IMPORT_CAPACITY_LIMIT", "EXPORT_CAPACITY_LIMIT")
_FALLBACK_S = 3650 * 86_400  # the standard's "for ever", P9999Y, overflows some clients' dates
_LONGEST_TARGET = 128
_PLAIN_ONLY = "some OpenADR servers take only letters, digits, _ and - in a target"
_EPOCH = datetime(1970, 1, 1)


def documents(schedule: Schedule) -> dict[str, str]:
    """By the ending of the file's name."""
    if len(schedule.plain_target) > _LONGEST_TARGET:
        raise InputError(f'microgrid "{schedule.target}": the name is too long for OpenADR; give it a meter_id')
    if schedule.plain_target != schedule.target:
        # The same words for every site, so that they are shown once.
        warnings.warn(f"{_PLAIN_ONLY}, so any other in a site's name becomes _; or set meter_id", stacklevel=2)
    elif re.search(NOT_PLAIN, schedule.target):
        warnings.warn(f'{_PLAIN_ONLY}, and may refuse the meter_id "{schedule.target}"; check yours', stacklevel=2)
    event = {
        "programID": _PROGRAM,
        "eventName": f"Limits for {schedule.target}",
        "targets": [schedule.plain_target],
        "payloadDescriptors": [
            {"objectType": "EVENT_PAYLOAD_DESCRIPTOR", "payloadType": kind, "units": "KW"} for kind in _LIMITS
        ],
        "intervals": _intervals(schedule),
    }
    return {".json": json.dumps(event, ensure_ascii=False) + "\n"}


def _intervals(schedule: Schedule) -> list[dict[str, Any]]:
    """OpenADR has no default limits, so the fallback is a last interval of ten years."""
    last = schedule.controls[-1]
    fallback = Control(last.start_s + last.duration_s, _FALLBACK_S, schedule.fallback)
    return [
        {"id": number, "intervalPeriod": _period(control), "payloads": payloads}
        for number, control in enumerate([*schedule.controls, fallback])
        if (payloads := _payloads(control.envelope))
    ]


def _payloads(envelope: Envelope) -> list[dict[str, Any]]:
    limits = zip(_LIMITS, envelope, strict=True)
    return [{"type": kind, "values": [watts / 1000]} for kind, watts in limits if watts is not None]


def _period(control: Control) -> dict[str, str]:
    start = _EPOCH + timedelta(seconds=control.start_s)
    return {"start": f"{start.isoformat()}Z", "duration": f"PT{control.duration_s}S"}
