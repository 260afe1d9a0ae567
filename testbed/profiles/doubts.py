"""Signs that a column of power or energy is not what the user takes it for."""

from __future__ import annotations

import re
from collections.abc import Collection

import numpy as np

from testbed.errors import InputError, listed
from testbed.profiles.layout import Table
from testbed.profiles.numbers import having

_MONEY_NAME = r"(?i)(?<![a-z])(costs?|kosten|price|preis)(?![a-z])"
_DRAWN = r"(?i)^(delivered|import(ed)?|consum(ed|ption)|bezug|offtake|afname|prélèvement)\b"
_FED_IN = r"(?i)^(received|export(ed)?|generat(ed|ion)|einspeisung|injecti(on|e))\b"
_SERIES_LABEL = r"(?i)(entity|sensor|meter|device|series|statistic)([ _]?(id|name))?|tag[ _]?name"
_SPIKE_RATIO = 1000


def refuse_money(table: Table, index: int) -> None:
    """A file's units column speaks of its readings, not of the bill beside them."""
    name = table.names[index]
    if re.search(_MONEY_NAME, name) or having(table.columns[index][:500], "[$€£]").any():
        raise InputError(f'column "{name}" seems to hold money, not power; choose another column, or set unit')


def mixed_directions(table: Table, values: np.ndarray, duplicates: str | None) -> list[str]:
    """Import and export are both written as positive, so they must not be merged."""
    notes = []
    for name, cells in zip(table.names, table.columns, strict=True):
        if having(cells[:1], f"{_DRAWN}|{_FED_IN}").any() and all(
            having(cells, way).any() for way in (_DRAWN, _FED_IN)
        ):
            drawn = cells[int(having(cells, _DRAWN).argmax())].as_py().split()[0]
            where = f'where = {{ "{name}" = "{drawn}*" }}'
            if duplicates in ("sum", "mean") and not (values < 0).any():
                raise InputError(f'duplicates = "{duplicates}" would add export to import; keep one, as with {where}')
            notes.append(
                f'column "{name}" marks rows of both directions, and all are read alike; to keep one, set {where} '
                'and fill = "zero"'
            )
    return notes


def refuse_interleaved(table: Table, chosen: Collection[str]) -> None:
    """Logs of several sensors, each on its own stamps, look like one uneven log."""
    for name, cells in zip(table.names, table.columns, strict=True):
        if name not in chosen and re.fullmatch(_SERIES_LABEL, name) and len(labels := cells.unique().to_pylist()) > 1:
            raise InputError(
                f'holds several series; pick one with where = {{ "{name}" = "{labels[0]}" }}, among {listed(labels, 8)}'
            )


def spike(values: np.ndarray, lines: np.ndarray) -> list[str]:
    """Loggers write numbers such as 999999 for a bad reading."""
    sizes = np.nan_to_num(np.abs(values))
    if not sizes.any() or sizes.max() < _SPIKE_RATIO * np.quantile(sizes[sizes > 0], 0.95, method="lower"):
        return []
    at = sizes.argmax()
    remedy = "if it is no reading, empty the cell"
    return [f"line {lines[at]}: {values[at]:,g} dwarfs the other values (in kW or kWh) and is kept; {remedy}"]
