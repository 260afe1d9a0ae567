"""Units of power, energy and price, and their factors to kW, kvar and prices per kWh."""

from __future__ import annotations

import re
from dataclasses import dataclass

from testbed.errors import InputError

_PREFIXES = {"": 1e-3, "k": 1.0, "kilo": 1.0, "m": 1e3, "mega": 1e3, "g": 1e6, "giga": 1e6, "t": 1e9}
_PREFIXES |= {"tera": 1e9, "p": 1e12, "peta": 1e12}
_ELECTRIC = re.compile(
    r"(?<![^\W_])(kilo|mega|giga|t(?=wh)|[kmg]?)(watts?|w|var|va)(?:(?<=[kmg]w)(?:el?|ac|dc))?[-·*. ]?(hours?|hr?)?"
    r"(?![^\W_])(?![/_ ]?m\^?[2²])"
)
_JOULES = re.compile(r"(?:^|(?<=[_/])|(?<= )(?!j$))(kilo|mega|giga|tera|peta|[kmgtp]?)(?:j|joules?)( ?/ ?hr?)?$")
# As in "kWDelivered", "KWHTOTAL" and "totalkwh".
_IN_A_WORD = r"(?:^|(?<=[a-z]{2}))[kKM][Ww]h?(?=[A-Z][a-z]{2})|(?i:kwh(?!our|rs)(?=[a-z]{3})|(?<=[a-z]{3})kwh\b)"
# As in "k W" and "K Wh". A capital elsewhere may end a name, as in "Block M W".
_PREFIX_APART = r"(\bk|(?<![^(\[/])[KMG]|\bK(?=.Wh)|\b(?i:kilo|mega|giga))[ .-](?=(?i:w|wh|watt\w*|var\w?)\b)"
_BRACKETS = r"[(\[]([^()\[\]]*)[)\]]"
_MULTIPLIED = r"(in )?([x×*] ?)?([0-9][0-9.,'^e ]*|thousands?|millions?|tsd\.?|mio\.?) ?(of |[x×*] ?)?"
_ALTERED = r" ?[x×*] ?10[0-9.,'^e]*| ?[·*]? ?(s|sec)"  # after a unit, these make it another
_MILLS = r"\bmills? ?(/|per) ?$"
# What may follow a slash after an energy, and the hours that it stands for: none for the file's own interval.
_PER_HOURS = {r"h|hr|hour": 1, r"d|day|tag": 24, r"[0-9]+ ?(min\w*|m|h)|hh|half.?hour|interval|period|step": None}
# Words in brackets that say which value a column holds, not in what unit.
_REMARKS = (
    r"avg|average|mean|min|max|sum|total|net|gross|peak|actual|forecast|est|estimated?|measured|raw|real|active"
    r"|-|[ad]c|pv|in|out|import|export|load|(half.?)?hourly|daily|base|old|new"
    r"|[0-9]+ ?(min|h)|[a-z]?[-_ #]?[0-9.]+[a-z]?"
)
_CURRENCIES = r"[$€£]|eur|usd|gbp|aud|cad|nzd|chf|dkk|nok|sek|pln|czk|jpy|inr|zar"
_CENTS = r"(?<![a-z])(c|ct|cts|(euro)?cents?|centimes?|paise|p|pence|rp|rappen|[öø]re|gr)(?![a-z])|¢"
_MONEY = r"[$€£¢]|(?<![a-z])(eur|usd|gbp|aud|chf|dkk|nok|sek|ct|cents?)(?![a-z])|price|preis|prix|precio"
_PLAIN = r"w[/_ ]?m\^?[2²]|/ ?kwp|%|^p\.?u\.?$"
_OTHERS = (
    r"k?[av]|amps?|amperes?|volts?|°? ?[cf]|hz|m/s|m3|m³|(de[ck]a)?therms?|dth|(k|m|mm)?btu\S*|mbh|[kmg]?cal|calories"
    r"|b?hp|ps|horsepower|ah|[cm]cf|[km]?toe|tons?|tonnes?|tr|kg|lbs?|gal|gallons|lit(re|er)s|pulses|counts"
)
_FOREIGN = rf"[(\[]({_OTHERS})[)\]]|(?<![^\W_])(therms?|(k|mm)?btu|[kg]cal|ccf|m3|m³|amps|volts)$"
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
    text = re.sub(r"(?<=[a-z]{2})(?=(kW|KW|MW|Kw|Mw)h?$)", " ", text[:300])
    text = re.sub(_IN_A_WORD, r" \g<0> ", text).strip()
    text = re.sub(_PREFIX_APART, r"\1", text)
    whole, doubtful = text.lower(), None
    for part in re.findall(_BRACKETS, whole)[::-1]:
        unit = _unit_of(part, whole, in_brackets=True)
        if unit and unit.kind != "unknown":
            return _unless_milli(unit, text)
        doubtful = doubtful or unit
    name = re.sub(_BRACKETS, "", whole) if doubtful else whole
    if unit := _unit_of(name, name, in_brackets=False) or doubtful:
        return _unless_milli(unit, text)
    if other := re.search(_FOREIGN, whole):
        return Unit(re.sub("^k?[av]$", lambda s: s[0][:-1] + s[0][-1].upper(), other[0].strip("()[]")), "other")
    if re.search(r"(?<![a-z])(cents?|ct|pence)(?![a-z])|¢|\(p\)", whole):
        return None if "/" in whole else Unit("cents per kWh", "price", 0.01)
    return None


def unknown_unit_in(text: str, quantity: str) -> Unit | None:
    """What stands in a heading's brackets as a unit would. A name, such as (North) or (house 1), does not."""
    for found in re.finditer(_BRACKETS, text):
        part = found[1].strip()
        is_money = bool(re.fullmatch(_CURRENCIES, part, re.IGNORECASE))
        is_name = re.fullmatch(r"\([A-Z]([a-z]{3,}|[A-Z0-9_-]+)\)", found[0]) or (" " in part and "/" not in part)
        is_remark = not part or re.fullmatch(_REMARKS, part, re.IGNORECASE)
        may_be_unit = quantity != "per_kwh" if is_money else not (is_name or is_remark)
        if may_be_unit:
            return Unit(part, "unknown")
    return None


def _unit_of(part: str, whole: str, in_brackets: bool) -> Unit | None:
    if re.search(_PLAIN, part):
        return Unit(part, "plain")
    if matches := list(_ELECTRIC.finditer(part)):
        found = matches[-1]
        prefix, base, hours = found.groups()
        if not in_brackets and found.start() > 0 and not prefix and base in ("var", "va") and not hours:
            return None  # more likely a word
        symbol, factor, is_energy = {"var": "var", "va": "VA"}.get(base, "W"), _PREFIXES[prefix], bool(hours)
        name = f"{symbol}{'h' if hours else ''}"
    elif (joules := _JOULES.search(part)) and (in_brackets or part != "j"):
        found, prefix = joules, joules[1]
        symbol, factor, is_energy = "W", _PREFIXES[prefix] / 3600, not joules[2]
        name = "J" if is_energy else "J/h"
    else:
        return None
    name = prefix[:1].upper().replace("K", "k") + name
    lead, tail = part[: found.start()], part[found.end() :]
    if (in_brackets and re.fullmatch(_MULTIPLIED, lead)) or re.fullmatch(_ALTERED, tail) or re.search(_MILLS, lead):
        return Unit(part, "unknown")

    before = whole[: whole.rindex(part) + found.start()]
    by_slash = lead.rstrip().endswith(("/", "per", "per_"))
    if is_energy and (by_slash or re.search(_MONEY, before)):
        cents = bool(re.search(rf"({_CENTS})[\s_€]*(/|per|eur)?[\s_]*$", before))
        return Unit(f"{'cents ' if cents else ''}per {name}", "price", (0.01 if cents else 1) / factor)
    if by_slash and re.search(r"[$€£]|eur|usd|gbp|aud|price", before):
        return Unit(f"per {name}", "price of capacity")
    kind = {"W": "power", "var": "reactive power", "VA": "apparent power"}[symbol]
    if per := re.match(r" ?(?:/|per[ _]) ?([^()\[\],]+)", tail.lstrip("_")):
        for pattern, hours_long in _PER_HOURS.items():
            if re.match(rf"({pattern})\b", per[1]):
                if is_energy and hours_long:
                    return Unit(f"{name}/{per[1]}", kind, factor / hours_long)
                return Unit(name, kind, factor, is_energy)
        if in_brackets:
            return Unit(part, "unknown")
    return Unit(name, kind, factor, is_energy)


def _unless_milli(unit: Unit, text: str) -> Unit:
    """The unit mW is treated as unknown: it may mean milliwatts, or be a misspelling of MW."""
    milli = unit.kind != "price" and re.search(r"(?<![A-Za-z])mWh?\b", text)
    return Unit(milli[0], "unknown") if milli else unit


def fits(unit: Unit, quantity: str) -> bool:
    return unit.kind in _KINDS[quantity]


def checked(unit: Unit, quantity: str, origin: str) -> Unit:
    """The unit, if it can serve a field of this quantity."""
    if unit.kind == "plain" or fits(unit, quantity):
        return unit
    wanted, example = ("a price", "EUR/MWh") if quantity == "per_kwh" else (_KINDS[quantity][0], "kW")
    if unit.kind == "unknown":
        known = '"EUR/MWh"' if quantity == "per_kwh" else '"kW" for a power or "kWh" for an energy'
        raise InputError(
            f'{origin} gives the unit "{unit.name}", which is not known; set unit to a known one, such as {known}, '
            "and scale to convert to it"
        )
    raise InputError(
        f'{origin} gives the unit "{unit.name}", but this field needs {wanted}; '
        f'choose another column, or set unit, such as "{example}", and scale'
    )
