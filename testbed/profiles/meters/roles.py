"""What a column or a row of a meter export measures, by the words in its heading or its labels."""

from __future__ import annotations

import re
from typing import Literal, NamedTuple

from testbed.profiles.units.known import unit_in

Quantity = Literal["kw", "kvar", "volts", "other"]

_EXPORT = r"export(ed)?|received|feed.?in|einspeisung|injecti(on|e)|teruglevering|leading|capacitive|a-|2\.8\.0"
_IMPORT = r"import(ed)?|delivered|consum(ed|ption)|bezug|offtake|afname|lagging|inductive|a\+|1\.8\.0"
_VOLTS = r"volt(s|ages?)?|spannung|[vu](m|rms|avg|[abc123]|l[123])?|kv|p\.?u\.?"
_REACTIVE = r"reactive|blind\w*|q"
_NET = r"net|netto|saldo"
_UNITS = r"[km]?(wh?|varh?)"
_NEM_SUFFIX = r"([EBQK])[0-9]"
_BY_SUFFIX: dict[str, tuple[Quantity, int]] = {"E": ("kw", 1), "B": ("kw", -1), "Q": ("kvar", 1), "K": ("kvar", -1)}


class Role(NamedTuple):
    """`sign` is 1 for import, -1 for export, and 0 if it is not said. Each `register` of a meter adds to the rest."""

    quantity: Quantity | None = None
    sign: int = 0
    register: str = ""

    def over(self, other: Role) -> Role:
        """With what this one leaves unsaid taken from `other`."""
        return Role(self.quantity or other.quantity, self.sign or other.sign, self.register or other.register)


def role_of(text: str) -> Role:
    if suffix := re.fullmatch(_NEM_SUFFIX, text.strip().upper()):
        return Role(*_BY_SUFFIX[suffix[1]], register=suffix[0])
    sign = 0 if is_net(text) else _has(_IMPORT, text) - _has(_EXPORT, text)
    kind = unit.kind if (unit := unit_in(text)) else ""
    if kind == "reactive power" or _has(_REACTIVE, text):
        return Role("kvar", sign)
    if kind == "power":
        return Role("kw", sign)
    if _has(_VOLTS, text):
        return Role("volts")
    return Role(None if kind in ("", "plain", "unknown") else "other", sign)


def is_net(text: str) -> bool:
    return _has(_NET, text)


def names_in(heading: str) -> list[str]:
    """What may be the meter's name in a heading such as "A17 export (kWh)": all of it, and then less and less."""
    words = f"{_EXPORT}|{_IMPORT}|{_VOLTS}|{_REACTIVE}|{_NET}|{_UNITS}|p|in|{_NEM_SUFFIX}"
    tail = rf"(?i)\s*[(\[][^()\[\]]*[)\]]$|[\s_.:/-]+({words})$"
    names = [heading]
    while (shorter := re.sub(tail, "", names[-1], count=1)) and shorter != names[-1]:
        names.append(shorter)
    return names


def _has(pattern: str, text: str) -> bool:
    spaced = re.sub(r"(?<=[a-z]{2})(?=[A-Z][a-z])|(?<=[a-z]{3})(?=k[WV])", " ", text)  # as in "ActiveImportkWh"
    return bool(re.search(rf"(?i)(?<![a-z0-9])({pattern})(?![a-z0-9])", spaced))
