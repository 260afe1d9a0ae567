"""Any table as the text of its cells."""

from __future__ import annotations

import math
import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from testbed.report.words import when

_LONG_TEXT = 30  # characters, beyond which a column wraps
_MONEY = re.compile(r"\b(bill|cost|charge|income)\b(?!.*\b(per|kWh?)\b|.*%)(?<!state of charge)", re.IGNORECASE)


@dataclass(frozen=True)
class Cells:
    headings: list[str]
    kinds: list[str]  # each column's classes in the style sheet
    rows: list[tuple[str, ...]]


def cells(frame: pd.DataFrame, shown: int) -> Cells:
    """The first rows, with the index unless it only counts them. A column's numbers share their decimals."""
    frame = frame.head(shown)
    columns = list(frame.items())
    if frame.index.name is not None or not isinstance(frame.index, pd.RangeIndex):
        levels = [(name, frame.index.get_level_values(n).to_series()) for n, name in enumerate(frame.index.names)]
        columns = levels + columns
    headings, kinds = [], []
    texts: list[list[str]] = []
    for name, column in columns:
        heading, column = _heading(name), column.infer_objects()
        decimals = _decimals(heading, column) if column.dtype.kind == "f" else None
        text = [_text(value, decimals) for value in column]
        if column.dtype.kind == "M" and all(cell.endswith(" 00:00") for cell in text if cell):
            text = [cell.removesuffix(" 00:00") for cell in text]
        is_figure = column.dtype.kind in "iuf" and bool(texts)  # the first column names its row
        headings.append(heading)
        kinds.append("" if is_figure else _kind_of_text(text))
        texts.append(text)
    return Cells(headings, kinds, list(zip(*texts, strict=True)))


def _heading(name: object) -> str:
    if isinstance(name, tuple):
        return " ".join(map(str, name))
    return "" if name is None else str(name)


def _kind_of_text(text: list[str]) -> str:
    return "text long" if max(map(len, text), default=0) > _LONG_TEXT else "text"


def _decimals(heading: str, column: pd.Series) -> int:
    values = column.to_numpy(float, na_value=np.nan)
    values = np.abs(values[np.isfinite(values)])
    if heading.endswith(("_pu", "(pu)")):
        return 4
    if (values == values.round()).all() or values.max() < 1e-9:
        return 0
    if _MONEY.search(heading):
        return 2
    most = max(0, 3 - math.floor(math.log10(values.max())))  # four figures in the largest
    return next((n for n in range(1, most) if np.allclose(values, values.round(n), rtol=1e-12, atol=0)), most)


def _text(value: Any, decimals: int | None) -> str:
    if pd.api.types.is_scalar(value) and pd.isna(value):
        return ""
    if isinstance(value, bool | np.bool_):
        return "yes" if value else "no"
    if isinstance(value, pd.Timestamp):
        return when(value)
    if isinstance(value, float | np.floating):
        if math.isinf(value):
            return "∞" if value > 0 else "-∞"
        if decimals is None:
            decimals = _decimals("", pd.Series([value]))
        return f"{value:z,.{decimals}f}"
    return str(value)
