"""A table's columns as a reader sees them: words with units, and none that says nothing."""

from __future__ import annotations

import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass

import pandas as pd

from testbed.report.names import capital

_OURS = re.compile(r"[a-z][a-z0-9]*(_[a-z0-9]+)*")  # anything else is already words, or a key of the scenario
_UNITS = {
    **{"kw": "kW", "kwh": "kWh", "kvar": "kvar", "kva": "kVA", "mw": "MW", "mwh": "MWh", "kv": "kV", "ka": "kA"},
    **{"pu": "pu", "pct": "%", "km": "km", "hours": "h", "minutes": "min", "years": "years", "ohm": "Ω"},
}
_MONEY = {"cost", "value", "bill", "saving", "price"}
_PHRASES = {
    "v min": "lowest voltage",
    "v max": "highest voltage",
    "v mean": "mean voltage",
    "loading max": "highest loading",
    "unbalance max": "highest unbalance",
    "loss change": "change in losses",
    "loss cost": "cost of losses",
    "limits cost": "cost of the limits",
    "new violation steps": "steps with a new violation",
    "violation steps": "steps out of limits",
    "failed steps": "steps with no solution",
    "jain index": "Jain's index",
    "device operations": "tap and capacitor operations",
    "unsupplied": "not supplied",
    "loss": "losses",
    "microgrid": "site",
    "soc": "state of charge",
    "pv": "PV",
    "ev": "EV",
}
_PHRASE = re.compile(rf"\b({'|'.join(_PHRASES)})\b")
_ZERO = 1e-9


@dataclass(frozen=True)
class Readable:
    table: pd.DataFrame
    zero: list[str]  # the headings of the columns that were left out for being zero throughout


def heading(column: str, currency: str = "") -> str:
    """Such as "Change in losses (%)" for `loss_change_pct`. A name's last word is its unit."""
    if not _OURS.fullmatch(column):
        return column
    name, _, per = column.partition("_per_")
    words = name.split("_")
    unit = _UNITS[words.pop()] if len(words) > 1 and words[-1] in _UNITS else ""
    if not unit and _MONEY & set(words):
        unit = currency
    if words[0] == "bare":
        words = [*words[1:], "without", "sites"]
    text = _PHRASE.sub(lambda found: _PHRASES[found[0]], " ".join(words))
    if per:
        text += " per " + " ".join(_UNITS.get(word, word) for word in per.split("_"))
    return capital(f"{text} ({unit})" if unit else text)


def readable(table: pd.DataFrame, currency: str, given: Mapping[str, str], verbatim: Collection[object]) -> Readable:
    """Without its empty and its all-zero columns. `given` headings win, and `verbatim` names are users' own."""

    def words(name: object) -> object:
        if not isinstance(name, str) or name in verbatim:
            return name
        return given.get(name) or heading(name, currency)

    filled = table.loc[:, (table.notna() & table.astype(object).ne("")).any()]
    numbers = filled.infer_objects().select_dtypes("number", exclude="timedelta")
    zero = [name for name, column in numbers.items() if column.notna().all() and (column.abs() < _ZERO).all()]
    kept = (
        filled.drop(columns=zero).rename(columns=words).rename_axis(index=[words(name) for name in table.index.names])
    )
    return Readable(kept, [str(words(name)) for name in zero])
