"""A log of charging sessions as visits: when each car came, when it left, and what it took."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from testbed.errors import InputError
from testbed.fields import SeriesTable
from testbed.profiles import sessions
from testbed.profiles.clock import Clock
from testbed.profiles.coverage import Column
from testbed.profiles.files import ProfileFile
from testbed.profiles.times import placing, session_lengths, timeline
from testbed.profiles.values import read_values


@dataclass(frozen=True)
class SessionLog:
    """The sessions that begin in the study, in order. Times are in its steps. `chargers` are all that the log names."""

    arrival: np.ndarray
    departure: np.ndarray
    energy_kwh: np.ndarray
    charger: np.ndarray
    chargers: list[str]
    notes: list[str]
    study_offset_s: float | None


def read_log(file: ProfileFile, series: SeriesTable, charger_column: str | None, clock: Clock) -> SessionLog:
    table, stamps = file.table(series)
    if stamps is None or not stamps.dated or stamps.across or not stamps.clock_s.any():
        raise InputError("gives no date and time for each session's start; add them, or set time_column")
    values = read_values(table, stamps, series, "kw")
    at_starts = series.model_copy(update={"stamps": "start", "step_minutes": 1 / 60})  # a log has no step
    line = timeline.arrange(stamps, ~np.isnan(values.numbers), at_starts, clock)
    lasts_s = session_lengths.stated(table, stamps, line)
    if lasts_s is None or not (lasts_s > 0).any():
        raise InputError('gives no session an end; add a column headed "end" or "duration (min)"')
    line = placing.on_study_years(line, stamps, clock)[0]
    starts_s, stops_s = timeline.study_edges(line, clock)
    column = Column(values.numbers, values.per_interval, values.faults | stamps.faults, str)
    counted = sessions.in_study(line, stamps, column, lasts_s, (starts_s[0], stops_s[-1]), series)

    notes = [*table.notes, *stamps.notes, *values.notes, *line.notes]
    if not values.units.is_stated:
        notes.append(f'"{values.name}" states no unit and is taken as kWh; set unit if that is wrong')
    if (early := counted & (line.start_s < starts_s[0])).any():
        notes.append(f"sessions that began before the study are left out: {early.sum():,}")
    rows, start_s = line.rows[counted & ~early], line.start_s[counted & ~early]
    is_power = values.units.is_stated & ~values.per_interval[rows]
    energy_kwh = series.scale * values.numbers[rows] * np.where(is_power, lasts_s[rows] / 3600, 1.0)
    if (energy_kwh < 0).any():
        raise InputError(f"line {stamps.lines[rows[energy_kwh.argmin()]]} has a negative energy; mend it, or set scale")
    cells = table.columns[table.find(charger_column)].to_pylist() if charger_column else [""] * len(table.lines)
    step_s = clock.step.total_seconds()
    arrival = (start_s - starts_s[0]) / step_s
    departure = arrival + lasts_s[rows] / step_s
    chargers = sorted(set(cells))
    return SessionLog(arrival, departure, energy_kwh, np.array(cells)[rows], chargers, notes, line.study_offset_s)
