"""A table of the conductors that a utility builds with."""

from __future__ import annotations

from pathlib import Path

import numpy as np
import pandas as pd

from feeders.readers.sheet import Header, Sheet, plain

_HEADER = Header(lambda row: {"name", "ratinga"} <= set(map(plain, row)), "the columns name and rating_a")
_KM_PER = {"km": 1.0, "kft": 0.3048, "mi": 1.609344}


def read_conductors(path: Path) -> pd.DataFrame:
    """By name: `r_ohm_per_km`, `x_ohm_per_km` and `rating_a`; and `max_kv`, which is NaN where it is not stated.

    Raises `FeederError`, naming the row.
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
    for name, values in columns.items():
        is_right = values >= 0 if name == "x_ohm_per_km" else ~(values <= 0)
        sheet.require(is_right, f"{name} is not above 0; correct it")
    return pd.DataFrame(columns, names)
