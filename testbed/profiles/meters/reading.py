"""Read each meter of an export onto a study's steps. A bad meter is set aside, and a gap is left as one."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from testbed.errors import InputError, listed
from testbed.fields import MetersTable, SeriesTable
from testbed.profiles import coverage, totals
from testbed.profiles.clock import Clock
from testbed.profiles.meters.channels import Channel, lay_out
from testbed.profiles.meters.names import key_of
from testbed.profiles.meters.opening import open_exports
from testbed.profiles.meters.roles import Quantity, Role, is_net, role_of
from testbed.profiles.times import placing, timeline
from testbed.profiles.times.stamps import Stamps
from testbed.profiles.times.timeline import Timeline
from testbed.profiles.units import unstated
from testbed.profiles.units.stated import units_of
from testbed.profiles.values import Values

_JUDGED_METERS = 25  # for whether a channel holds running totals
_MANY_RISES, _EVEN = 24, 1e-9  # no real load climbs for so long, but a made-up one does, by equal amounts
_NO_READINGS = "has no readings"
_ON_REPEATS = 'set duplicates = "first", "last", "mean" or "sum", or pick rows with where'
_ON_CLOCK_CHANGES = "if the clocks change then, set timezone in [time]; otherwise "
_WORDS = {("kw", 1): "import", ("kw", -1): "export", ("kvar", 1): "kvar", ("kvar", -1): "kvar injected"}


@dataclass
class Readings:
    """All is by the key of a meter's name.

    Attributes
    ----------
    names
        Of every meter in the file, as it is written there.
    values
        By quantity, each meter's mean at each step: import less export. NaN is a gap.
    filled_steps
        Flags the steps that had a gap which `fill` has filled.
    faults
        Why a meter could not be read.
    told
        How the file was read, in a few lines.
    """

    names: dict[str, str] = field(default_factory=dict)
    values: dict[Quantity, dict[str, np.ndarray]] = field(default_factory=lambda: defaultdict(dict))
    filled_steps: dict[str, np.ndarray] = field(default_factory=dict)
    faults: dict[str, str] = field(default_factory=dict)
    told: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    study_offset_s: float | None = None


def read_meters(keys: MetersTable, clock: Clock, known: Collection[str], wanted: Sequence[Quantity]) -> Readings:
    """The meters whose keys are `known`. Raises `InputError` if most of them lack the first quantity `wanted`."""
    try:
        return _read(keys, clock, known, wanted)
    except InputError as error:
        raise InputError(*error.faults, source=keys.file) from None


def _read(keys: MetersTable, clock: Clock, known: Collection[str], wanted: Sequence[Quantity]) -> Readings:
    readings, by_role = Readings(), defaultdict(list)
    for export in open_exports(keys):
        layout = lay_out(export, keys, known, wanted)
        readings.names |= {key_of(name): name for name in layout.meters}
        readings.told[:1] = [layout.told]
        readings.notes += layout.notes
        for channel in layout.channels:
            by_role[channel.role].append(channel)
    if not (found := [key for key in readings.names if key in known]):
        remedy = "give map, a file with the columns meter and load" if keys.map is None else "check the map"
        raise InputError(
            f"none of its meters ({listed(list(readings.names.values()), 3)}) is that of a load, "
            f"such as {listed(list(known), 3)}; {remedy}, or set meter_column"
        )

    drawn: set[str] = set()
    for role, channels in by_role.items():
        read = _ChannelReader(role, keys.as_series(), clock, readings).read(channels)
        if role.quantity == wanted[0]:
            drawn |= read
    for key in found:
        if key not in drawn:
            readings.faults.setdefault(key, _NO_READINGS)
    for values in readings.values.values():
        for key in readings.faults:
            values.pop(key, None)
    # If most meters have a fault, the file is being misread, which a key can correct.
    shared = [key for key, fault in readings.faults.items() if fault != _NO_READINGS]
    if 2 * len(shared) > len(found) or len(readings.faults) == len(found):
        key = next(iter(shared or readings.faults))
        raise InputError(f'meter "{readings.names[key]}", like most: {readings.faults[key]}')
    return readings


class _ChannelReader:
    """Reads one kind of reading of every meter, and adds it to `readings`."""

    def __init__(self, role: Role, series: SeriesTable, clock: Clock, readings: Readings) -> None:
        self._role, self._series, self._clock, self._readings = role, series, clock, readings
        self._quantity = {"kw": "kw", "kvar": "kvar"}.get(role.quantity or "", "ratio")
        self._noted: dict[str, list[tuple[str, str]]] = defaultdict(list)
        self._last: tuple[tuple[np.ndarray | None, ...], Timeline, tuple[np.ndarray, np.ndarray]] | None = None

    def read(self, channels: list[Channel]) -> set[str]:
        """Returns the keys of the meters that have this channel."""
        readings, read, example = self._readings, {}, None
        is_total = self._holds_totals(channels)
        for channel, name, stamps, values in self._meters(channels):
            try:
                read[key_of(name)], line = self._on_steps(name, stamps, values, is_total)
                example = example or (channel, values, line)
                if example[1].units.is_stated and not values.units.is_stated:
                    self._note(name, "states no unit, unlike other meters, and is taken as power; state its unit")
            except InputError as fault:
                self._fault(name, fault)
        if example:
            self._tell(*example, read, is_total)
        # Export is counted as positive by most, and as negative by some.
        is_signed = self._role.sign < 0 and not any((values > 0).any() for values in read.values())
        factor = self._series.scale * (1 if is_signed else self._role.sign)
        sums = readings.values[self._role.quantity or "other"]
        for key, laid in read.items():
            laid *= factor
            sums[key] = sums[key] + laid if key in sums else laid
        return set(read)

    def _fault(self, name: str, fault: InputError) -> None:
        """Without its kvar, a meter still serves."""
        if self._role.quantity == "kvar":
            self._note(name, f"its kvar is not used: {fault}")
        else:
            self._readings.faults.setdefault(key_of(name), str(fault))

    def _note(self, name: str, note: str) -> None:
        self._noted[re.sub(r'[0-9][0-9.,]*|"[^"]*"', "", note)].append((name, note))

    def _meters(self, channels: list[Channel], most: int = 0) -> Iterator[tuple[Channel, str, Stamps, Values]]:
        """Each meter that has a number, with its values in kW or kWh; or at `most` so many, from all over the file."""
        for channel in channels[:: len(channels) // most + 1 if most else 1]:
            try:
                whole = self._values(channel)
            except InputError as fault:
                if len(channel.rows) > 1:
                    raise
                self._fault(next(iter(channel.rows)), fault)
                continue
            for name, rows in list(channel.rows.items())[:: len(channel.rows) // most + 1 if most else 1]:
                numbers, label = whole.numbers[rows], whole.units.of_row[channel.label_of_row[rows]]
                if not np.isnan(numbers).all():
                    factors = np.array([unit.factor for unit in whole.units.units])[label]
                    per_interval = np.repeat(whole.per_interval[label], len(channel.columns))
                    own = replace(whole, numbers=(numbers * factors[:, None]).ravel(), per_interval=per_interval)
                    yield channel, name, channel.times.of(rows, channel.export.lines), own

    def _values(self, channel: Channel) -> Values:
        """With a row of numbers for each of the export's rows, and `per_interval` for each of its units."""
        labels, series = channel.labels, self._series
        columns = [channel.export.numbers(index, series.decimal) for index in channel.columns]
        for fault in [fault for _, faults in columns for fault in faults][:1]:
            self._note("", f"cells that are no numbers are gaps, as at {fault}")
        numbers = columns[0][0][:, None] if len(columns) == 1 else np.column_stack([own for own, _ in columns])

        index = None if channel.times.stamps.across else channel.columns[0] * (len(labels.names) > 1)
        is_used = np.ones(len(labels.lines), bool)
        if len(is_used) > 1:
            is_used = np.isin(np.arange(len(is_used)), channel.label_of_row[np.concatenate([*channel.rows.values()])])
        heading = "" if index is None else " ".join(labels.headings[index]).strip()
        if self._quantity == "kvar" and series.unit and role_of(series.unit).quantity == "kw":
            unset = series.model_copy(update={"unit": None})  # the key is of the active power, unless nothing else says
            series = unset if units_of(labels, index, is_used, unset, "kvar").is_stated else series
        units = units_of(labels, index, is_used, series, self._quantity)
        if units.faults:
            raise units.faults[min(units.faults)]
        for note in units.notes:
            self._note("", note)
        name = "" if index is None else labels.names[index]
        per_interval = [unit.per_interval for unit in units.units]
        return Values(channel.columns, name, heading, numbers, np.array(per_interval), units, {}, [])

    def _holds_totals(self, channels: list[Channel]) -> bool:
        """It is judged for all meters at once: an idle register, taken alone, looks like a large steady load."""
        verdicts, series = [], self._series
        for channel, _, stamps, values in self._meters(channels, _JUDGED_METERS) if self._quantity != "ratio" else ():
            declared = totals.declared(channel.labels, series)
            if not totals.is_possible(declared, self._quantity, values.units, stamps):
                return False
            if np.nanmin(values.numbers) < np.nanmax(values.numbers):
                try:
                    line = self._placed(stamps, values, totals.at_instants(series, stamps))[0]
                    verdicts.append(totals.recognised(line, channel.labels, values, series))
                except InputError:  # too little to judge by, or a fault that is reported when the meter is read
                    continue
        is_total = series.running_total or 2 * sum(verdict for verdict, _ in verdicts) > len(verdicts)
        told = [notes for verdict, notes in verdicts if notes and (verdict or not is_total)]
        if told and (is_total or 4 * len(told) > len(verdicts)):
            if not is_total and any(verdict for verdict, _ in verdicts):
                raise InputError("some of its meters look like running totals; set running_total = true or false")
            for note in told[0]:
                self._note("", note)
        self._last = None
        return bool(is_total) and self._quantity != "ratio"

    def _placed(
        self, stamps: Stamps, values: Values, series: SeriesTable
    ) -> tuple[Timeline, tuple[np.ndarray, np.ndarray]]:
        """The timeline, and the study's steps on it. Most meters have the same times as the one before."""
        valued = ~np.isnan(values.numbers)
        given = stamps.day, stamps.clock_s, stamps.offset_s, valued
        if not (self._last and all(map(np.array_equal, given, self._last[0]))):  # type: ignore[arg-type]
            line = placing.on_study_years(timeline.arrange(stamps, valued, series, self._clock), stamps, self._clock)[0]
            self._last = given, line, timeline.study_edges(line, self._clock)
        line = self._last[1]
        return replace(line, notes=list(line.notes)), self._last[2]

    def _on_steps(self, name: str, stamps: Stamps, values: Values, is_total: bool) -> tuple[np.ndarray, Timeline]:
        series, readings = self._series, self._readings
        line, steps_s = self._placed(stamps, values, totals.at_instants(series, stamps) if is_total else series)
        readings.study_offset_s = line.study_offset_s
        numbers, per_interval = values.numbers, values.per_interval
        if series.running_total is None and self._quantity != "ratio":
            _refuse_other_nature(values, line, is_total)
        if is_total:
            line, numbers = totals.differences(line, stamps, values, series.duplicates)
            per_interval = np.ones(len(numbers), bool)
        remedy = _ON_CLOCK_CHANGES + _ON_REPEATS if line.zone is None else _ON_REPEATS
        column = coverage.Column(numbers, per_interval, {}, lambda: remedy, leaves_gaps=True)
        laid = coverage.on_steps(line, stamps, column, steps_s, series.model_copy(update={"fill": None}))
        if series.fill and (gaps := np.isnan(laid)).any():
            readings.filled_steps[key_of(name)] = gaps | readings.filled_steps.get(key_of(name), False)
            laid = coverage.on_steps(replace(line, notes=[]), stamps, column, steps_s, series)
        for note in line.notes:
            self._note(name, note)
        return laid, line

    def _tell(
        self, channel: Channel, values: Values, line: Timeline, read: dict[str, np.ndarray], is_total: bool
    ) -> None:
        readings, units, role = self._readings, values.units, self._role
        words = _WORDS.get((role.quantity or "", role.sign), "voltage")
        how = [channel.told, "running totals" * is_total, units.told * (self._quantity != "ratio")]
        readings.told.append(
            f"{words}: {', '.join(filter(None, how))}; "
            f"{len(read):,} meters, the first at {line.step_s / 60:g} min; {line.told}"
        )
        if self._quantity != "ratio" and not units.is_stated and not is_total:
            as_power = sum(map(np.nan_to_num, read.values()), np.zeros(self._clock.reach))
            laid = as_power, as_power * 3600 / line.step_s
            readings.notes += unstated.notes(
                channel.labels, values, laid, self._series.scale, self._quantity, self._clock
            )
        for noted in self._noted.values():
            names, note = list(dict.fromkeys(name for name, _ in noted)), noted[0][1]
            others = f" (and {len(names) - 1:,} more like it)" if len(names) > 1 else ""
            is_general = not names[0] or (len(names) == len(read) > 1 and all(own == note for _, own in noted))
            readings.notes.append(note if is_general else f'meter "{names[0]}"{others}: {note}')


def _refuse_other_nature(values: Values, line: Timeline, is_total: bool) -> None:
    """A running total among intervals, or the other way round, would be wrong a thousandfold."""
    changes = np.diff(values.numbers[line.rows])
    rises, falls = np.count_nonzero(changes > 0), np.count_nonzero(changes < 0)
    if is_total and falls > max(2, rises / 4) and not is_net(values.heading):
        raise InputError("often falls, unlike the other meters' running totals; export all in one way")
    may_be_total = values.units.is_energy or not values.units.is_stated
    if not is_total and may_be_total and not falls and rises >= _MANY_RISES and np.ptp(changes[changes > 0]) > _EVEN:
        raise InputError("only rises, as a running total does; set running_total, or export all meters in one way")
