"""`[feeder.meters]`: each load draws what its meters read."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from feeders import ElementGroup
from feeders.network.model import NetworkModel, Row
from testbed.building.feeder.metering import gaps
from testbed.building.feeder.metering.customers import MeterMap, loads_of, nominal_kw
from testbed.building.inputs import Inputs
from testbed.errors import InputError, listed
from testbed.fields import MetersTable
from testbed.profiles.meters.reading import Readings, read_meters

Follower = tuple[ElementGroup, np.ndarray]

_LEAST_COVER = 0.5  # of the study's steps, below which a meter's gaps are not estimated
_IMPLAUSIBLE = 50  # times the larger of its load's nominal power and the usual meter's peak
_OUT_OF_PROPORTION = 30  # the meters' highest total over their loads' nominal power; W for kW makes it 1,000
_IN_A_NOTE, _IN_CHECK = 5, 100


@dataclass(frozen=True)
class _Listing:
    """Some meters or loads that the user should know of."""

    what: str
    items: list[str]


def metered(network: NetworkModel, table: MetersTable, inputs: Inputs) -> tuple[NetworkModel, list[Follower]]:
    """The network, with its metered loads at constant power; and a group and its scale for each of their powers."""
    on_loads = MeterMap.of(network, table.map)
    readings = read_meters(table, inputs.clock, on_loads.loads, ("kw", "kvar"))
    name = Path(table.file).name
    inputs.reader.admit(name, readings.study_offset_s, readings.notes)
    inputs.notes += on_loads.notes
    loads = _Loads(network, on_loads, readings, inputs)
    try:
        p_kw, q_kvar = loads.powers()
    except InputError as error:
        raise InputError(*error.faults, source=table.file) from None

    measured, hours, steps = inputs.measured, inputs.clock.step_hours, inputs.clock.steps
    measured.metered, measured.with_kvar = set(p_kw), set(q_kvar)
    measured.metered_kw = sum(p_kw.values(), np.zeros(inputs.clock.reach))
    measured.filled_kw = loads.filled_kw
    listings = [listing for listing in loads.listings(table.fill) if listing.items]
    inputs.notes += [f"{name}: {one.what} ({len(one.items):,}): {listed(one.items, _IN_A_NOTE)}" for one in listings]
    inputs.notes += [f"{name}: {doubt}" for doubt in _doubts(network, p_kw, measured.metered_kw)]
    measured.told += ["", "feeder.meters", f"  {name}: {len(readings.names):,} meters, {readings.told[0]}"]
    measured.told += [f"  {line}" for line in readings.told[1:]]
    measured.told.append(
        f"  {len(p_kw):,} of {len(loads.names):,} loads are metered, {len(q_kvar):,} with kvar; in the study: "
        f"total {hours * measured.metered_kw[:steps].sum():,.3f} kWh, peak {measured.metered_kw[:steps].max():,.6g} kW"
    )
    for one in listings:
        measured.told += [f"  {one.what} ({len(one.items):,}):", *(f"    {item}" for item in one.items[:_IN_CHECK])]
        if len(one.items) > _IN_CHECK:
            measured.told.append(f"    and {len(one.items) - _IN_CHECK:,} more")

    network = network.with_measured_loads(p_kw, q_kvar)
    return network, [*_followers(network, p_kw, "p"), *_followers(network, q_kvar, "q")]


def _followers(network: NetworkModel, powers: dict[Row, np.ndarray], quantity: str) -> Iterator[Follower]:
    """Q follows P, at the load's own power factor, unless a later group sets it."""
    nominal = nominal_kw(network, quantity)
    for row, power in powers.items():
        yield ElementGroup(row.table, (row.number,), "pq" if quantity == "p" else "q"), power / nominal[row]


def _doubts(network: NetworkModel, p_kw: dict[Row, np.ndarray], total_kw: np.ndarray) -> Iterator[str]:
    net, nominal = network.tables, nominal_kw(network)
    nominal_total_kw = sum(abs(nominal[row]) for row in p_kw)
    if 0 < _OUT_OF_PROPORTION * nominal_total_kw < np.abs(total_kw).max():
        yield (
            f"the meters add up to {np.abs(total_kw).max():,.0f} kW, and their loads to {nominal_total_kw:,.0f} kW "
            "in the network. Check unit and running_total."
        )
    buses = {net[row.table].bus[row.number] for row in p_kw}
    tables = ("sgen", "asymmetric_sgen", "storage")
    beside = [network.names(t)[net[t].in_service.astype(bool) & net[t].bus.isin(buses)] for t in tables]
    if names := [name for own in beside for name in own]:
        yield (
            f"the network has generation at metered loads' buses ({listed(names, _IN_A_NOTE)}). If it is behind those "
            "meters, it counts twice: give it a [[feeder.profile]] with scale = 0."
        )


class _Loads:
    """Adds meters up to loads, and keeps account of all that is left out or filled in."""

    def __init__(self, network: NetworkModel, on_loads: MeterMap, readings: Readings, inputs: Inputs) -> None:
        self.names, self._nominal_kw = loads_of(network), nominal_kw(network)
        self._map, self._readings, self._clock = on_loads, readings, inputs.clock
        self._time_of_day = gaps.times_of_day(inputs.clock)
        self._left_out = dict(readings.faults)
        self._spikes: list[str] = []
        self._gaps: list[tuple[int, str]] = []
        self._replaced: list[str] = []
        self._unmetered: list[str] = []
        self.filled_kw = np.zeros(inputs.clock.reach)

    def powers(self) -> tuple[dict[Row, np.ndarray], dict[Row, np.ndarray]]:
        """Each metered load's kW and kvar. A load counts as metered only if all its meters are usable."""
        read_kw, read_kvar = self._readings.values["kw"], self._readings.values["kvar"]
        self._refuse_short_file(read_kw)
        self._drop_spikes(read_kw)
        p_kw: dict[Row, np.ndarray] = {}
        q_kvar: dict[Row, np.ndarray] = {}
        for keys in self._customers():
            parts = self._parts(keys, read_kw) if all(key in read_kw for key in keys) else None
            if parts is None:
                for key in keys:
                    self._left_out.setdefault(key, "another meter of its load is left out")
                continue
            kvar_parts = self._parts(keys, read_kvar, is_power=False) if all(key in read_kvar for key in keys) else None
            for powers, own in ((p_kw, parts), (q_kvar, kvar_parts or [])):
                for key, values in own:
                    for row, share in self._shares(self._map.loads[key]).items():
                        powers[row] = powers[row] + share * values if row in powers else share * values
        if not p_kw:
            key, why = next(iter(self._left_out.items()))
            raise InputError(f'no meter can be used: "{self._name(key)}" {why}; check [time] and the map, or set fill')
        self._unmetered = [name for row, name in self.names.items() if row not in p_kw]
        return p_kw, q_kvar

    def listings(self, fill: str | None) -> Iterator[_Listing]:
        readings, hours = self._readings, self._clock.step_hours
        stray = [key for key in readings.names if key not in self._map.loads]
        whys = {key: f" ({why})" for key, why in self._map.lost.items() if why}
        yield _Listing("meters with no load, which are not used", [readings.names[k] + whys.get(k, "") for k in stray])
        absent = [name for key, name in self._map.names.items() if key not in readings.names]
        yield _Listing("meters of the map that are not in the file", absent)
        yield _Listing("meters that are left out", [f"{self._name(k)} ({why})" for k, why in self._left_out.items()])
        yield _Listing("loads with no meter", self._unmetered)
        yield _Listing("meters with readings too large to be true, which are taken as gaps", self._spikes)
        longest_first = [text for _, text in sorted(self._gaps, key=lambda gap: -gap[0])]
        yield _Listing("meters with gaps, filled by their own mean at that time of day", longest_first)
        by_key = [f"{self._name(key)} ({hours * steps.sum():g} h)" for key, steps in readings.filled_steps.items()]
        yield _Listing(f'meters with gaps, filled by "{fill}"', by_key)
        yield _Listing("meters that are taken to have replaced each other", self._replaced)

    def _name(self, key: str) -> str:
        return self._readings.names[key]

    def _customers(self) -> Iterator[list[str]]:
        """The file's meters, in the sets that share loads."""
        meters_of = defaultdict(list)
        for key in self._readings.names:
            for row in self._map.loads.get(key, ()):
                meters_of[row].append(key)
        seen: set[Row] = set()
        for first in meters_of:
            if first in seen:
                continue
            rows = [first]
            for row in rows:  # it grows as it is read
                joined = dict.fromkeys(other for key in meters_of[row] for other in self._map.loads[key])
                rows += [other for other in joined if other not in rows]
            seen.update(rows)
            yield list(dict.fromkeys(key for row in rows for key in meters_of[row]))

    def _parts(
        self, keys: list[str], read: dict[str, np.ndarray], is_power: bool = True
    ) -> list[tuple[str, np.ndarray]] | None:
        """Each meter's series with its gaps filled, or None if one has too few readings."""
        parts = [(key, read[key]) for key in keys]
        series = [read[key] for key in keys]
        has_one_load = len({frozenset(self._map.loads[key]) for key in keys}) == 1
        if len(keys) > 1 and has_one_load and gaps.in_succession(series, self._clock.step_hours):
            parts = [(keys[0], gaps.joined(series))]
            if is_power:
                self._replaced.append(" and ".join(map(self._name, keys)))
        for key, values in parts:
            if (cover := 1 - np.isnan(values).mean()) < _LEAST_COVER:
                if is_power:
                    self._left_out[key] = f"has usable readings for only {cover:.0%} of the study"
                else:
                    self._gaps.append((len(values), f"{self._name(key)} (too few kvar readings, so none is used)"))
                return None
        whole = [(key, gaps.filled(values, self._time_of_day)) for key, values in parts]
        for (key, values), (_, full) in zip(parts, whole, strict=True):
            missing = np.isnan(values)
            self.filled_kw += is_power * (missing | self._readings.filled_steps.get(key, False)) * full
            if count := int(missing.sum()):
                hours, first = count * self._clock.step_hours, self._clock.edges[missing.argmax()]
                what = "" if is_power else "kvar: "
                if is_power or not np.isnan(self._readings.values["kw"][key][missing]).all():
                    self._gaps.append((count, f"{self._name(key)} ({what}{hours:g} h, from {first:%Y-%m-%d %H:%M})"))
        return whole

    def _shares(self, rows: list[Row]) -> dict[Row, float]:
        """The loads of one meter share its reading as they do their nominal power."""
        sizes = np.abs([self._nominal_kw[row] for row in rows])
        return dict(zip(rows, sizes / sizes.sum() if sizes.any() else np.ones(len(rows)) / len(rows), strict=True))

    def _refuse_short_file(self, read_kw: dict[str, np.ndarray]) -> None:
        """If no meter covers the study's start or end, the clock or the period is wrong, and that is an error."""
        has_any = np.zeros(self._clock.reach, bool)
        for values in read_kw.values():
            has_any |= ~np.isnan(values)
        if has_any.any() and not (has_any[0] and has_any[-1]):
            edges, steps = self._clock.edges, np.flatnonzero(has_any)
            spans = [
                f"{edges[a]:%Y-%m-%d %H:%M} to {edges[b]:%Y-%m-%d %H:%M}"
                for a, b in ((steps[0], steps[-1] + 1), (0, -1))
            ]
            raise InputError(
                f"its meters cover only {spans[0]}, but the study needs {spans[1]}; change [time], "
                'check timezone, set stamps = "end" if each stamp closes its interval, or set fill'
            )

    def _drop_spikes(self, read_kw: dict[str, np.ndarray]) -> None:
        """A reading such as 999999 would leave its step without a power flow."""
        peaks_kw = {key: float(np.fmax.reduce(np.abs(values))) for key, values in read_kw.items()}
        drawing_kw = [peak_kw for peak_kw in peaks_kw.values() if peak_kw > 0]
        usual_kw = float(np.quantile(drawing_kw, 0.5, method="lower")) if drawing_kw else np.inf
        for key, peak_kw in peaks_kw.items():
            most_kw = _IMPLAUSIBLE * max(usual_kw, sum(abs(self._nominal_kw[row]) for row in self._map.loads[key]))
            if peak_kw > most_kw:
                spikes = np.abs(read_kw[key]) > most_kw
                read_kw[key][spikes] = np.nan
                self._spikes.append(f"{self._name(key)} ({spikes.sum():,} steps, up to {peak_kw:,.0f} kW)")
            if key in (read_kvar := self._readings.values["kvar"]):
                read_kvar[key][np.abs(read_kvar[key]) > most_kw] = np.nan
