"""Turn a scenario's series into one value a step."""

from __future__ import annotations

from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd

from testbed.errors import InputError
from testbed.fields import SeriesTable
from testbed.profiles import resampling, windows
from testbed.profiles.clock import Clock
from testbed.profiles.files import ProfileFile, Reading
from testbed.profiles.session_log import SessionLog, read_log
from testbed.profiles.weather.reading import read_pv
from testbed.scenario.assets import SessionsTable

_BUILT_IN = Path(__file__).parent.parent / "data" / "simbench_2016.csv"
_BUILT_IN_LOADS = ("feeder", "homes", "shops")


class SeriesReader:
    """Reads the series of one study. A file is read once, however many use it.

    A `quantity` is "kw", "kvar", "per_kwh" or "ratio" (a plain number, never converted). `notes` gathers
    the assumptions and fills that the user should see. A reader made `like` another shares its open files.
    """

    def __init__(self, clock: Clock, like: SeriesReader | None = None) -> None:
        self._clock = clock
        self._files: dict[tuple[str, str | None], ProfileFile] = like._files if like else {}
        self._readings: dict[str, Reading] = {}
        self._logs: dict[str, SessionLog] = {}
        self._borrowed_offsets: dict[float, str] = {}
        self.notes: list[str] = []

    def read(self, series: float | list[float] | SeriesTable, quantity: str = "ratio") -> np.ndarray:
        """One value for each of the clock's `reach` steps."""
        clock = self._clock
        if isinstance(series, SeriesTable):
            if series.daily is not None:
                return series.scale * resampling.daily(series.daily, clock)
            if series.periods is not None:
                return series.scale * windows.by_period(series.periods, clock)
            if series.profile is not None:
                return series.scale * self._built_in(series.profile)
            return series.scale * self._from_file(series, quantity).values
        if isinstance(series, list) and len(series) != clock.reach:
            raise InputError(
                f"has {len(series)} values, but the study needs {clock.reach}, one a step; "
                "for a pattern that repeats, write { daily = [...] }"
            )
        return np.full(clock.reach, series, dtype=float)

    def describe(self, series: float | list[float] | SeriesTable, quantity: str = "ratio") -> str:
        """How the series is read: one line, or two for a file."""
        if not isinstance(series, SeriesTable):
            return f"a list of {len(series):,} values" if isinstance(series, list) else f"constant {series:g}"
        if series.daily is not None:
            text = f"a daily pattern of {len(series.daily)} values"
        elif series.periods is not None:
            text = f"{len(series.periods)} periods"
        elif series.profile is not None:
            text = f'built-in profile "{series.profile}"'
        else:
            text = f"{Path(str(series.file)).name}: {self._from_file(series, quantity).description}"
        first, newline, second = text.partition("\n")
        return first + (f", times {series.scale:g}" if series.scale != 1 else "") + newline + second

    def on_calendar(self, table: pd.DataFrame) -> np.ndarray:
        """A network's year of profiles, in standard time, on the study's calendar, as (reach, columns).

        Columns whose name starts with "load" keep their weekdays.
        """
        weekly = [str(name).startswith("load") for name in table]
        start_ns = resampling.standard_ns(self._clock.edges[:-1])
        return resampling.on_calendar(table, start_ns, self._clock.step.value, weekly)

    def _built_in(self, name: str) -> np.ndarray:
        """People keep to the week and to the clock on the wall; the weather keeps to neither."""
        is_load, starts = name in _BUILT_IN_LOADS, self._clock.edges[:-1]
        start_ns = resampling.wall_ns(starts) if is_load else resampling.standard_ns(starts)
        return resampling.on_calendar(_built_in_year()[[name]], start_ns, self._clock.step.value, [is_load])[:, 0]

    def _from_file(self, series: SeriesTable, quantity: str) -> Reading:
        key = repr((series.model_dump(exclude={"scale"}), series.scale == 1, quantity))
        if key not in self._readings:
            try:
                self._readings[key] = self._read_file(series, quantity)
            except InputError as error:
                raise InputError(*error.faults, source=str(series.file)) from None
        return self._readings[key]

    def _read_file(self, series: SeriesTable, quantity: str) -> Reading:
        if series.weather and quantity == "per_kwh":
            raise InputError("weather gives PV power, not a price; use it for pv_kw")
        file, name = self._file(series), Path(str(series.file)).name
        reading = read_pv(file, series, self._clock) if series.weather else file.read(series, quantity, self._clock)
        self.admit(name, reading.study_offset_s, reading.notes)
        return reading

    def sessions(self, log: SessionsTable) -> SessionLog:
        """All of a log, whichever charger is wanted of it."""
        series = log.as_series()
        if (key := repr((series, log.charger_column))) not in self._logs:
            try:
                read = read_log(self._file(series), series, log.charger_column, self._clock)
                self.admit(Path(log.file).name, read.study_offset_s, read.notes)
            except InputError as error:
                raise InputError(*error.faults, source=log.file) from None
            self._logs[key] = read
        return self._logs[key]

    def _file(self, series: SeriesTable) -> ProfileFile:
        if (source := (str(series.file), series.encoding)) not in self._files:
            self._files[source] = ProfileFile(*source)
        return self._files[source]

    def admit(self, name: str, study_offset_s: float | None, notes: list[str]) -> None:
        """Take a file's notes. Raises `InputError` if the study has borrowed another file's time zone."""
        if study_offset_s is not None:
            for offset_s, other in self._borrowed_offsets.items():
                if offset_s != study_offset_s:
                    raise InputError(f"is in another time zone than {other}; set timezone in [time]")
            self._borrowed_offsets[study_offset_s] = name
        self.notes += [text for note in dict.fromkeys(notes) if (text := f"{name}: {note}") not in self.notes]


@cache
def _built_in_year() -> pd.DataFrame:
    return pd.read_csv(_BUILT_IN, index_col="time", parse_dates=True)
