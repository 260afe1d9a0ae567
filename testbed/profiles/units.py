"""Units of power, energy and price, and their factors to kW, kvar and prices per kWh."""

from __future__ import annotations

import re
from dataclasses import dataclass

from testbed.errors import InputError

_PREFIXES = {"": 1e-3, "k": 1.0, "kilo": 1.0, "m": 1e3, "mega": 1e3, "g": 1e6}
_ELECTRIC = re.compile(
    r"(?<![^\W_])(kilo|mega|[kmg]?)(watts?|w|var|va)[-·. ]?(hours?|hr?)?(?![^\W_])(?![/_ ]?m\^?[2²])"
)
_CENTS = r"(?<![a-z])(c|ct|cts|(euro)?cents?|p|pence|rp|[öø]re|gr)(?![a-z])|¢"
_MONEY = r"[$€£¢]|(?<![a-z])(eur|usd|gbp|aud|chf|dkk|nok|sek|ct|cents?)(?![a-z])|price|preis|prix|precio"
_PLAIN = r"w[/_ ]?m\^?[2²]|/ ?kwp|%|^p\.?u\.?$"
_FOREIGN = r"[(\[](k?[av]|°? ?[cf]|hz|m/s|m3|m³|therms?|[kmg]j|btu)[)\]]|^(therms?|ccf|m3|m³)$"
_KINDS = {"kw": ("power",), "kvar": ("reactive power", "power"), "per_kwh": ("price",)}


@dataclass(frozen=True)
class Unit:
    """`factor` leads to the field's unit, after dividing by the interval's hours if `per_interval`."""

    name: str
    kind: str
    factor: float = 1.0
    per_interval: bool = False


def is_unit(cell: str) -> bool:
    """Whether a cell holds a unit and no name."""
    if re.fullmatch(r"[(\[][^()\[\]]*[)\]]|%|°C|p\.?u\.?|W/m\^?[2²]", cell):
        return True
    return bool(_ELECTRIC.fullmatch(re.sub(r"^(in |\S{1,4} ?/ ?)", "", cell.lower())))


def unit_in(text: str) -> Unit | None:
    """The unit that a heading states. One in brackets comes before one in the name."""
    whole = re.sub(r"(?<=[a-z]{2})(?=(kW|KW|MW|Kw|Mw)h?$)", " ", text[:300]).lower()
    for part in (*re.findall(r"[(\[]([^()\[\]]*)[)\]]", whole)[::-1], whole):
        if re.search(_PLAIN, part):
            return Unit(part, "plain")
        if not (matches := list(_ELECTRIC.finditer(part))):
            continue
        found = matches[-1]
        prefix, base, hours = found.groups()
        if part is whole and found.start() > 0 and not prefix and base in ("var", "va") and not hours:
            continue  # more likely a word
        symbol = {"w": "W", "var": "var", "va": "VA"}.get(base, "W")
        name = f"{prefix[:1].upper().replace('K', 'k')}{symbol}{'h' if hours else ''}"
        before = whole[: whole.rindex(part) + found.start()]
        by_slash = part[: found.start()].rstrip().endswith(("/", "per", "per_"))
        if hours and (by_slash or re.search(_MONEY, before)):
            cents = bool(re.search(rf"({_CENTS})[\s_€]*(/|per|eur)?[\s_]*$", before))
            return Unit(f"{'cents ' if cents else ''}per {name}", "price", (0.01 if cents else 1) / _PREFIXES[prefix])
        if by_slash and re.search(r"[$€£]|eur|usd|gbp|aud|price", before):
            return Unit(f"per {name}", "price of capacity")
        kind = {"W": "power", "var": "reactive power", "VA": "apparent power"}[symbol]
        return Unit(name, kind, _PREFIXES[prefix], bool(hours) and not re.match(r" ?/ ?h\b", part[found.end() :]))
    if other := re.search(_FOREIGN, whole):
        return Unit(re.sub("[av]$", lambda s: s[0].upper(), other[0].strip("()[]")), "other")
    if re.search(r"(?<![a-z])(cents?|ct|pence)(?![a-z])|¢|\(p\)", whole):
        return Unit("cents per kWh", "price", 0.01)
    return None


def checked(unit: Unit, quantity: str, origin: str) -> Unit:
    """The unit, if it can serve a field of this quantity."""
    if unit.kind != "plain" and unit.kind not in _KINDS[quantity]:
        wanted, example = ("a price", "EUR/MWh") if quantity == "per_kwh" else (_KINDS[quantity][0], "kW")
        raise InputError(
            f'{origin} gives the unit "{unit.name}", but this field needs {wanted}; '
            f'choose another column, or set unit, such as "{example}", and scale'
        )
    return unit
