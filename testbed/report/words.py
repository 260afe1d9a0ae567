"""Times, amounts, money and counts, as every page and answer writes them."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

import pandas as pd

from testbed.results.data import ResultData

LEAST_KWH = 1e-4  # the least that `amount` shows
_LEAST_BASE = 0.01  # of what is set against it


def when(time: pd.Timestamp) -> str:
    return f"{time.day} {time:%b %Y %H:%M}"


def amount(value: float) -> str:
    """Whole numbers when large, three significant figures when small."""
    return f"{value:,.0f}" if abs(value) >= 100 else f"{round(value, 4) + 0.0:.3g}"


def in_its_unit(value: float, unit: str) -> str:
    """A voltage in "pu", or a loading in "%"."""
    return f"{value:.4f} pu" if unit == "pu" else f"{value:.1f}%"


def relative_change(energy_kwh: float, base_kwh: float | None) -> float | None:
    """None if the base is next to nothing, in itself or beside the other: a percentage of it would say nothing."""
    if base_kwh is None or not base_kwh >= max(LEAST_KWH, _LEAST_BASE * energy_kwh):
        return None
    return energy_kwh / base_kwh - 1


def money(result: ResultData, value: float) -> str:
    """With the scenario's currency, if it names one."""
    return f"{value:z,.2f} {result.scenario.get('currency', '')}".rstrip()


def in_currency(result: ResultData, heading: str) -> str:
    """A heading for money."""
    return f"{heading} ({result.scenario['currency']})" if result.scenario.get("currency") else heading


def counted(count: int, noun: str, plural: str = "") -> str:
    return f"{count:,} {noun if count == 1 else plural or noun + 's'}"


def joined(items: Sequence[str]) -> str:
    """Such as "a, b and c"."""
    return " and ".join(filter(None, [", ".join(items[:-1]), *items[-1:]]))


def two_figures(value: float, rounding: Callable[[float], int]) -> float:
    """A size as one would order it. `value` is above zero."""
    unit = 10.0 ** (math.floor(math.log10(value)) - 1)
    return round(rounding(round(value / unit, 9)) * unit, 9)
