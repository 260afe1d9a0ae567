"""Tables of the conductors and transformers that a utility builds with."""

from __future__ import annotations

from pathlib import Path

import numpy as np
import pandas as pd

from feeders.readers.sheet import Header, Sheet, plain

_HEADER = Header(lambda row: {"name", "ratinga"} <= set(map(plain, row)), "the columns name and rating_a")
_TRANSFORMER_HEADER = Header(lambda row: {"kva", "cost"} <= set(map(plain, row)), "the columns phases, kva and cost")
_KM_PER = {"km": 1.0, "kft": 0.3048, "mi": 1.609344}


def read_conductors(path: Path, priced: bool = False) -> pd.DataFrame:
    """By name: `r_ohm_per_km`, `x_ohm_per_km` and `rating_a`; and `max_kv`, which is NaN where it is not stated.

    With `priced`, also `cost_per_km`, and `phases`, which may be NaN too. Raises `FeederError`, naming the row.
    """
    sheet = Sheet.from_csv(path, _HEADER)
    names = pd.Index(sheet.texts(["name"]), name="name")
    sheet.require((names != "") & ~names.duplicated(), "its name is empty, or another row's too; give each its own")
    columns = {
        f"{part}_ohm_per_km": sheet.numbers({f"{part}_ohm_per_{unit}": 1 / km for unit, km in _KM_PER.items()})
        for part in "rx"
    }
    columns["rating_a"] = sheet.numbers({"rating_a": 1.0})
    columns["max_kv"] = sheet.numbers({"max_kv": 1.0}, empty=np.nan)
    if priced:
        columns["cost_per_km"] = sheet.numbers({f"cost_per_{unit}": 1 / km for unit, km in _KM_PER.items()})
        columns["phases"] = phases = sheet.numbers({"phases": 1.0}, empty=np.nan)
        sheet.require(np.isnan(phases) | np.isin(phases, (1, 2, 3)), "phases is not 1, 2 or 3; correct it")
    _require_positive(sheet, columns)
    return pd.DataFrame(columns, names)


def read_transformers(path: Path) -> pd.DataFrame:
    """`phases`, `kva` and `cost` of each. Raises `FeederError`, naming the row."""
    sheet = Sheet.from_csv(path, _TRANSFORMER_HEADER)
    columns = {name: sheet.numbers({name: 1.0}) for name in ("phases", "kva", "cost")}
    sheet.require(np.isin(columns["phases"], (1, 3)), "phases is not 1 or 3; correct it")
    _require_positive(sheet, columns)
    return pd.DataFrame(columns)


def _require_positive(sheet: Sheet, columns: dict[str, np.ndarray]) -> None:
    for name, values in columns.items():
        is_right = values >= 0 if name == "x_ohm_per_km" else ~(values <= 0)
        sheet.require(is_right, f"{name} is not above 0; correct it")
