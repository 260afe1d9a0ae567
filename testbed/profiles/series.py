"""Turn a scenario's series into one value a step."""

from __future__ import annotations

from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd

from testbed.clock import Clock
from testbed.errors import InputError, nearest
from testbed.profiles import resampling
from testbed.scenario.fields import SeriesTable

_BUILT_IN = Path(__file__).parent.parent / "data" / "simbench_2016.csv"


class SeriesReader:
    """Reads the series of one study. A file is read once, however many use it."""

    def __init__(self, clock: Clock) -> None:
        self._clock = clock
        self._files: dict[str, pd.DataFrame] = {}
        self.notes: list[str] = []

    def describe(self, series: float | list[float] | SeriesTable, quantity: str = "ratio") -> str:
        return str(series)

    def on_calendar(self, table: pd.DataFrame) -> np.ndarray:
        """A whole year of evenly stepped values on the study's calendar, as (reach, columns)."""
        return resampling.on_calendar(table, self._clock)

    def read(self, series: float | list[float] | SeriesTable, quantity: str = "ratio") -> np.ndarray:
        clock = self._clock
        if isinstance(series, SeriesTable):
            if series.daily is not None:
                return series.scale * resampling.daily(series.daily, clock)
            if series.profile is not None:
                return series.scale * self._built_in(series.profile)
            return series.scale * self._from_file(series)
        if isinstance(series, list) and len(series) != clock.reach:
            raise InputError(
                f"has {len(series)} values, but the study needs {clock.reach}, one a step; "
                "for a pattern that repeats, write { daily = [...] }"
            )
        return np.full(clock.reach, series, dtype=float)

    def _built_in(self, name: str) -> np.ndarray:
        values = _built_in_year()[name].to_numpy()
        edges_ns = np.arange(len(values) + 1) * (366 * resampling.DAY_NS // len(values))
        start_ns = resampling.into_leap_year_ns(self._clock.edges[:-1])
        return resampling.repeating(edges_ns, values, start_ns, self._clock.step.value)

    def _from_file(self, series: SeriesTable) -> np.ndarray:
        path = str(series.file)
        if path not in self._files:
            try:
                table = pd.read_csv(path, index_col=0)
                self._files[path] = table.set_axis(pd.to_datetime(table.index, format="ISO8601"))
            except (OSError, ValueError) as error:
                raise InputError(f"needs ISO times in its first column: {error}", source=path) from None
        table = self._files[path]
        if series.column not in table:
            raise InputError(f"has no such column; {nearest(str(series.column), table)}", source=path)
        values = pd.to_numeric(table[series.column], errors="coerce").to_numpy(float)
        starts_ns, wanted_ns = resampling.wall_ns(table.index), resampling.wall_ns(self._clock.edges)
        gaps = np.unique(np.diff(starts_ns))
        if len(gaps) != 1 or not np.isfinite(values).all():
            raise InputError("needs a number at every one of its evenly spaced times", source=path)
        edges_ns = np.append(starts_ns, starts_ns[-1] + gaps[0])
        if wanted_ns[0] < edges_ns[0] or wanted_ns[-1] > edges_ns[-1]:
            raise InputError(f"covers only {table.index[0]} to {table.index[-1]}; change [time]", source=path)
        return resampling.means(edges_ns, values, wanted_ns[:-1], wanted_ns[1:])


@cache
def _built_in_year() -> pd.DataFrame:
    return pd.read_csv(_BUILT_IN)
