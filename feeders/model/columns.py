"""Columns that a pandapower table may lack, or hold in any type."""

from __future__ import annotations

import numpy as np
import pandas as pd

_MOST_NAMED = 5


def numbers(elements: pd.DataFrame, column: str) -> pd.Series:
    """NaN where there is none."""
    if column not in elements:
        return pd.Series(np.nan, elements.index)
    return pd.to_numeric(elements[column], errors="coerce").astype(float)


def flags(elements: pd.DataFrame, column: str) -> pd.Series:
    """False where there is none."""
    return numbers(elements, column).abs() > 0


def words(elements: pd.DataFrame, column: str) -> pd.Series:
    """None or NaN where there is none."""
    return elements[column].astype(object) if column in elements else pd.Series(None, elements.index, object)


def named(table: str, chosen: pd.Series) -> str:
    """The elements at which `chosen` is true, for a note: "line 1, 2, 3, 4, 5 and 7 more"."""
    index = chosen.index[chosen.to_numpy(bool)]
    more = f" and {len(index) - _MOST_NAMED:,} more" if len(index) > _MOST_NAMED else ""
    return f"{table} {', '.join(map(str, index[:_MOST_NAMED]))}{more}"
