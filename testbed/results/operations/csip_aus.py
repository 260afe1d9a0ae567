"""IEEE 2030.5 with the CSIP-AUS 1.2 extension: a site's `DERControlList` and its `DefaultDERControl`."""

from __future__ import annotations

import hashlib
import time
from xml.sax.saxutils import escape

from testbed.results.operations.schedule import Control, Envelope, Schedule

_DECLARATION = '<?xml version="1.0" encoding="UTF-8"?>\n'
_NAMESPACES = 'xmlns="urn:ieee:std:2030.5:ns" xmlns:csipaus="https://csipaus.org/ns"'
_LIMITS = ("csipaus:opModImpLimW", "csipaus:opModExpLimW")
_LARGEST_VALUE = 32_767
_DESCRIPTION_BYTES = 32
_SCHEDULED, _ACTIVE = 0, 1
_NO_ENTERPRISE = "00000000"  # an mRID ends in its issuer's IANA enterprise number


def documents(schedule: Schedule) -> dict[str, str]:
    """By the ending of the file's name."""
    return {".xml": _control_list(schedule), ".fallback.xml": _default_control(schedule)}


def _control_list(schedule: Schedule) -> str:
    now_s, count = int(time.time()), len(schedule.controls)
    controls = "".join(_control(schedule.target, control, now_s) for control in schedule.controls)
    return (
        f'{_DECLARATION}<DERControlList {_NAMESPACES} all="{count}" results="{count}">\n{controls}</DERControlList>\n'
    )


def _control(target: str, control: Control, now_s: int) -> str:
    return f"""\
  <DERControl>
    {_identity(target, control.start_s, control.duration_s, *control.envelope)}
    <creationTime>{now_s}</creationTime>
    <EventStatus>
      <currentStatus>{_SCHEDULED if control.start_s > now_s else _ACTIVE}</currentStatus>
      <dateTime>{now_s}</dateTime>
      <potentiallySuperseded>false</potentiallySuperseded>
    </EventStatus>
    <interval><duration>{control.duration_s}</duration><start>{control.start_s}</start></interval>
    {_control_base(control.envelope)}
  </DERControl>
"""


def _default_control(schedule: Schedule) -> str:
    return f"""\
{_DECLARATION}<DefaultDERControl {_NAMESPACES}>
    {_identity(schedule.target, *schedule.fallback)}
    {_control_base(schedule.fallback)}
</DefaultDERControl>
"""


def _identity(target: str, *content: int | None) -> str:
    """The same limits keep their mRID from one export to the next, and changed ones get a new one."""
    unique = hashlib.blake2b(repr((target, *content)).encode(), digest_size=12).hexdigest().upper()
    description = "".join(filter(str.isprintable, target)).encode()[:_DESCRIPTION_BYTES].decode(errors="ignore")
    return f"<mRID>{unique}{_NO_ENTERPRISE}</mRID><description>{escape(description)}</description>"


def _control_base(envelope: Envelope) -> str:
    limits = "".join(
        f"\n      <{tag}>{_active_power(watts)}</{tag}>"
        for tag, watts in zip(_LIMITS, envelope, strict=True)
        if watts is not None
    )
    return f"<DERControlBase>{limits}\n    </DERControlBase>"


def _active_power(watts: int) -> str:
    """As ``value × 10^multiplier``, rounded down."""
    value, multiplier = watts, 0
    while value > _LARGEST_VALUE:
        value, multiplier = value // 10, multiplier + 1
    return f"<multiplier>{multiplier}</multiplier><value>{value}</value>"
