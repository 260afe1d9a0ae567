"""A meter's running total: recognising one, and taking the energy between its readings."""

from __future__ import annotations

import re
from typing import Literal

import numpy as np

from testbed.errors import InputError
from testbed.fields import SeriesTable
from testbed.profiles import repeats
from testbed.profiles.formats.rows import INTERVAL, NATURE, REGISTER
from testbed.profiles.layout import Table
from testbed.profiles.times.stamps import DAY_S, Stamps
from testbed.profiles.times.timeline import Timeline
from testbed.profiles.units.known import unit_in
from testbed.profiles.units.stated import ColumnUnits
from testbed.profiles.values import Values

_SURE_NAME = r"(?i)[ck]umul|running|z(ä|ae)hlerstand|meterstand|today|lifetime|counter|odometer|\bindex\b"
_LIKELY_NAME = r"(?i)tot|meter|reading|register|yield"
_INTERVAL_NAME = r"(?i)\b(interval|delta)\b|(\bper |/ ?)(half.?hour|hh|[0-9]+ ?min)"
_NET_NAME = r"(?i)(?<![a-z])(net|netto|saldo)(?![a-z])"
_MANY_RISES = 12
_STEADY = 0.01  # a column that rises in under this share of its rows may be a steady load
# Thresholds on the first reading divided by the largest rise. The higher that is, the surer a running total.
_SUSPECT, _SURE_IF_LONG, _SURE_IF_ENERGY, _SURE = 20, 50, 100, 500
_OUTLIER_RISES = 20  # a lone reading this many usual rises off its neighbours is a logger's fault
_FASTEST = 3  # across a reset, at most this many times the highest rate seen is believed
_ROLLS_OVER_AFTER_RISES = 500


def declared(table: Table, series: SeriesTable) -> bool | None:
    """Whether the column is a running total, if the user or the file's format says."""
    if series.running_total is not None or not table.channel:
        return series.running_total
    natures = set(table.columns[table.names.index(NATURE)].unique().to_pylist())
    if len(natures) > 1:
        raise InputError(f'holds both intervals and a register; pick one with where = {{ {NATURE} = "{INTERVAL}" }}')
    return {REGISTER: True, INTERVAL: False}.get(natures.pop())


def is_possible(is_total: bool | None, quantity: str, units: ColumnUnits, stamps: Stamps | None) -> bool:
    """Whether the column is declared a running total, or must be looked at."""
    fits = quantity != "per_kwh" and (units.is_energy or not units.is_stated) and (stamps is None or stamps.dated)
    if is_total and not fits:
        raise InputError(
            'a running total needs readings of energy, with dates; set unit = "kWh", or running_total = false'
        )
    return (fits and quantity != "ratio") if is_total is None else is_total


def at_instants(series: SeriesTable, stamps: Stamps | None) -> SeriesTable:
    """A total is read at its stamp, so nothing need be guessed about the interval that the stamp marks."""
    if stamps is None or series.stamps or stamps.marks:
        return series
    return series.model_copy(update={"stamps": "end" if (stamps.clock_s == DAY_S).any() else "start"})


def recognised(line: Timeline, table: Table, values: Values, series: SeriesTable) -> tuple[bool, list[str]]:
    """Whether to read the column as a running total, and what the user should be told."""
    subject = f'"{values.heading}"' if values.heading else "it"
    held = ~np.isnan(values.numbers[line.rows])
    at_s, first = np.unique(line.start_s[held], return_index=True)
    readings = values.numbers[line.rows[held][first]]
    if declared(table, series):
        verdict = "yes"
        if series.running_total is None and not re.search(_NET_NAME, values.heading):
            _refuse_falling(readings, subject)
    else:
        # What all the rows are labelled as is as good as a heading.
        labels = [texts[0] for texts in table.labels.values() if len(texts) == 1 and unit_in(texts[0])]
        verdict = _judge(at_s, readings, " ".join([values.heading, *labels]), values.units.is_energy)
    if verdict == "either":
        raise InputError(
            f"{subject} hardly changes, and never falls: it may be a steady load or an idle meter's running total; "
            "set running_total = false or true"
        )
    if verdict != "yes":
        doubt = f"{subject} hardly ever falls; if it is a meter's running total, set running_total = true"
        return False, [doubt] if verdict == "perhaps" else []
    notes = []
    if not series.running_total:
        notes.append(f"{subject} is read as a meter's running total; set running_total = false if that is wrong")
    if not values.units.is_stated:
        notes.append(f"{subject} states no unit and is taken as kWh; set unit if that is wrong")
    return True, notes


def _refuse_falling(readings: np.ndarray, subject: str) -> None:
    """Some utilities mark the energy of each interval as a register."""
    changes = np.diff(readings)
    if (changes < 0).sum() > max(2, (changes > 0).sum() / 4):
        raise InputError(
            f"{subject} is marked as a meter's running total, but it often falls; set running_total = false if each "
            "value is the energy of its interval, or true if not"
        )


def _judge(
    at_s: np.ndarray, readings: np.ndarray, heading: str, is_energy: bool
) -> Literal["yes", "either", "perhaps", "no"]:
    sound = ~_outliers(readings)
    readings, spaces_s = readings[sound], np.diff(at_s[sound])
    changes = np.diff(readings)
    rises = (changes > 0).sum()
    resets = ((changes < 0) & (readings[1:] <= readings[:-1] / 2)).sum()
    other_falls = (changes < 0).sum() - resets
    if rises < 2 or readings.min() < 0 or resets > max(1, rises / 4) or other_falls > (rises + 40) // 50:
        return "no"

    usual_rises = (changes * np.median(spaces_s) / np.maximum(spaces_s, np.median(spaces_s)))[changes > 0]
    height = readings[0] / usual_rises.max()
    if re.search(_SURE_NAME, heading):
        return "yes"
    if re.search(_INTERVAL_NAME, heading) and rises < _MANY_RISES:
        return "no"
    if height > (_SURE_IF_ENERGY if is_energy else _SURE):
        return "either" if rises < min(_MANY_RISES, _STEADY * len(changes)) else "yes"
    is_likely = is_energy and re.search(_LIKELY_NAME, heading)
    if rises < _MANY_RISES:
        return "perhaps" if height > _SUSPECT or (is_likely and rises > 2) else "no"
    # No real load climbs for this long, but a made-up one does, by equal amounts.
    is_ramp = np.ptp(np.quantile(usual_rises, [0.1, 0.9])) < 0.2 * np.median(usual_rises)
    if height > _SURE_IF_LONG or is_likely:
        return "yes"
    enough_rises = _MANY_RISES * ((1 if resets else 2) if is_energy else 4)
    return "yes" if not is_ramp and rises >= enough_rises else "perhaps"


def differences(line: Timeline, stamps: Stamps, column: Values, duplicates: str | None) -> tuple[Timeline, np.ndarray]:
    """The timeline of the intervals between readings, and each one's energy, at the row of its first reading."""
    values = column.numbers
    is_net = bool(re.search(_NET_NAME, column.heading))
    held = ~np.isnan(values[line.rows])
    rows = line.rows[held]
    at_s, first, of_row, counts = np.unique(
        line.start_s[held], return_index=True, return_inverse=True, return_counts=True
    )
    at_s = at_s + _read_after_s(line, stamps, rows[first])
    readings = repeats.merged(values[rows], first, counts, duplicates)
    sound = np.flatnonzero(~_outliers(readings))
    if len(sound) < 2:
        raise InputError("has fewer than two readings of its running total; choose another column")
    spaces_s = np.diff(at_s[sound])
    energy = _energy(readings[sound], spaces_s, is_net)

    notes = list(line.notes)
    lines = stamps.lines[rows[first]]
    if len(sound) < len(readings):
        skipped = np.setdiff1d(np.arange(len(readings)), sound)
        notes.append(f"{len(skipped)} readings far off the total's course are skipped, from line {lines[skipped[0]]}")
    falls = np.flatnonzero((np.diff(readings[sound]) < 0) & ~(is_net & (energy < 0)))
    if len(falls):
        notes.append(
            f"the total falls on line {lines[sound[falls[0] + 1]]} (falls in all: {len(falls)}). A fall to near zero "
            "is taken as a reset, and a slight one as export"
        )
    if spaces_s.max() > 1.5 * np.median(spaces_s):
        notes.append(f"readings are up to {spaces_s.max() / 3600:.3g} h apart; the energy between is spread evenly")
    if duplicates and (counts > 1).any():
        notes.append(f"{(counts > 1).sum()} repeated times: took the {duplicates}")

    # Rows that disagree about one time all stay, to be refused if the study needs that time.
    kept = np.isin(np.arange(len(rows)), first) | ((values[rows] != readings[of_row]) & (duplicates is None))
    kept &= np.isin(of_row, sound[:-1])
    rows, interval = rows[kept], np.searchsorted(sound, of_row[kept])
    by_row, length_s = np.full(len(values), np.nan), np.full(len(values), np.nan)
    by_row[rows], length_s[rows] = energy[interval], spaces_s[interval]
    between = Timeline(at_s[sound][interval], rows, float(np.median(spaces_s)), line.zone, line.typical)
    between.told = line.told.partition(", stamps")[0]
    between.notes, between.length_s = notes, length_s
    between.blank = "has a running total that jumps back, as when a meter is replaced, and so no value"
    return between, by_row


def _read_after_s(line: Timeline, stamps: Stamps, rows: np.ndarray) -> float:
    """From each row's start to its reading. A row that names an interval holds the total at the end of it."""
    if stamps.length_s is not None and line.step_s < DAY_S:
        stated_s = float(np.median(stamps.length_s[rows]))
        return stated_s if stated_s < line.step_s / 2 else line.step_s
    return line.step_s if stamps.counted or stamps.length_s is not None else line.shift_s


def _outliers(readings: np.ndarray) -> np.ndarray:
    """Readings that the total leaves and comes back from, such as a zero written while a sensor was offline."""
    if len(readings) < 4 or not (np.diff(readings) > 0).any():
        return np.zeros(len(readings), bool)
    is_new = np.diff(readings, prepend=np.nan) != 0
    levels = readings[is_new]
    changes = np.diff(levels)
    far = _OUTLIER_RISES * np.quantile(changes[changes > 0], 0.5, method="lower")
    before, here, after = levels[:-2], levels[1:-1], levels[2:]
    wrong = (after >= before) & ((before - here > far) | (here - after > far))
    return np.pad(wrong, 1)[: len(levels)][np.cumsum(is_new) - 1]


def _energy(readings: np.ndarray, spaces_s: np.ndarray, is_net: bool) -> np.ndarray:
    """The energy between readings; NaN where the total jumps to a value from which nothing follows."""
    before, after, changes = readings[:-1], readings[1:], np.diff(readings)
    believable = _FASTEST * (changes / spaces_s).max(initial=0) * spaces_s
    # A net register runs backwards as readily as forwards, and may pass through zero.
    usual_rate = np.quantile(np.abs(changes) / spaces_s, 0.95, method="lower")
    is_export = is_net & (-changes <= np.maximum(believable, _FASTEST * usual_rate * spaces_s))
    across_the_top = 10 ** np.ceil(np.log10(np.maximum(before, 1))) + changes  # from 99,999 to 00,003
    has_run_long = before > _ROLLS_OVER_AFTER_RISES * believable / _FASTEST
    is_reset = (after >= 0) & (after <= before / 2) & (after <= believable)
    rolls_over = is_reset & has_run_long & (across_the_top <= believable)
    return np.select(
        [(changes >= 0) | is_export, rolls_over, is_reset, -changes <= believable],
        [changes, across_the_top, after, changes],
        np.nan,
    )
