"""Which of pandapower's tap changers have an effect."""

from __future__ import annotations

import pandas as pd

from feeders.model.columns import flags, numbers, words

_STEPPED_TYPES = ("Ratio", "Symmetrical", "Ideal")


def has_working_tap(trafos: pd.DataFrame, tap: str = "tap") -> pd.Series:
    """Whether each transformer's tap position bears on pandapower's power flow."""
    is_typed = words(trafos, f"{tap}_changer_type").isin(_STEPPED_TYPES)
    return (is_typed & has_steps(trafos, tap)) | flags(trafos, f"{tap}_dependency_table")


def has_steps(trafos: pd.DataFrame, tap: str) -> pd.Series:
    has_side = words(trafos, f"{tap}_side").isin(("hv", "mv", "lv"))
    has_step = (numbers(trafos, f"{tap}_step_percent").abs() > 0) | (numbers(trafos, f"{tap}_step_degree").abs() > 0)
    return has_side & has_step & numbers(trafos, f"{tap}_neutral").notna()
