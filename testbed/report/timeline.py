"""A study's time as the report shows it: its labels, its days, and the worst of them."""

from __future__ import annotations

import numpy as np
import pandas as pd

from testbed.report.bands import tightest
from testbed.report.words import when
from testbed.results.data import ResultData

_DETAIL_DAYS = 14  # longer studies are drawn by the day
_TICKS_MINUTES = (1, 5, 15, 30, 60, 120, 180, 360, 720, 1440, 2880, 10080, 20160)
_TICKS_MONTHS = (1, 2, 3, 6, 12, 24, 60, 120)


def is_long(result: ResultData) -> bool:
    return len(result.feeder) * result.summary["step_hours"] > 24 * _DETAIL_DAYS


def day_starts(result: ResultData) -> np.ndarray:
    """The first step of each calendar day."""
    return np.unique(result.feeder.index.tz_localize(None).normalize(), return_index=True)[1]


def period_starts(result: ResultData) -> np.ndarray:
    """The first step of each period that a figure of the whole study draws."""
    return day_starts(result) if is_long(result) else np.arange(len(result.feeder))


def hardest_days(result: ResultData) -> list[tuple[str, slice]]:
    """The days of the lowest voltage, the highest voltage and the highest loading, each with its steps."""
    feeder, edges = result.feeder, np.append(day_starts(result), len(result.feeder))
    strains = {
        "Lowest voltage": tightest(result, "min").beyond,
        "Highest voltage": tightest(result, "max").beyond,
        "Highest loading": feeder.loading_max_pct,
    }
    found = []
    for title, strain in strains.items():
        if strain.notna().any():
            day = np.searchsorted(edges, strain.argmax(), side="right")
            found.append((title, slice(edges[day - 1], edges[day])))
    return found


def span(times: pd.DatetimeIndex, step_hours: float) -> str:
    return f"{when(times[0])} to {when(times[-1] + pd.Timedelta(hours=step_hours).round('s'))}"


def ticks(times: pd.DatetimeIndex, step_hours: float, most: int = 12) -> tuple[np.ndarray, list[str]]:
    """Round clock times, as steps from the start, and their labels. The first always names the month."""
    start, minutes = times[0].tz_localize(None), 60 * step_hours * len(times)
    end = (times[-1] + pd.Timedelta(hours=step_hours).round("s")).tz_localize(None)
    if every := next((n for n in _TICKS_MINUTES if minutes / n <= most), None):
        first = start.ceil(f"{min(every, 1440)}min")
        marks = pd.date_range(first, end, freq=f"{every}min")
    else:
        months = next((n for n in _TICKS_MONTHS if minutes / (n * 31 * 1440) <= most), _TICKS_MONTHS[-1])
        marks = pd.date_range(start.ceil("D"), end, freq=f"{months}MS")
    if times.tz:
        marks = marks.tz_localize(times.tz, ambiguous=np.ones(len(marks), bool), nonexistent="shift_forward")
    labels = []
    for number, mark in enumerate(marks):
        day, clock = f"{mark.day} {mark:%b}", f"{mark:%H:%M}"
        if not every:
            labels.append(f"{mark:%b %Y}" if number == 0 or mark.year != marks[number - 1].year else f"{mark:%b}")
        elif clock == "00:00":
            labels.append(day)
        else:
            labels.append(f"{day} {clock}" if number == 0 else clock)
    return ((marks - times[0]) / pd.Timedelta(hours=step_hours)).to_numpy(), labels
