"""The works that a catalogue allows on each asset of a feeder."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from feeders import Feeder
from feeders.model.branches import UNRATED_FROM_MVA
from feeders.model.taps import has_working_tap
from feeders.model.wiring import ROOT_3
from feeders.network.model import Row
from testbed.report.words import amount
from testbed.studies.works.catalogue import Catalogue, Wire
from testbed.studies.works.work import Effect, Kind, Lever, Work

_MOST_SIDE_BY_SIDE = 4  # circuits or transformers
_UNRATED_A = 1e4  # stands for no rating, so that gaining one is a share of it
_MOST_SHIFT_PU, _SHIFT_STEP_PU = 0.05, 0.005
SHIFTS_PU = [way * _SHIFT_STEP_PU * k for k in range(1, round(_MOST_SHIFT_PU / _SHIFT_STEP_PU) + 1) for way in (-1, 1)]
_UNSTATED_TAPS = (0.625, -16, 16)  # OpenDSS's default: percent a step, the lowest and the highest
_OFF_LOAD_TAP_PCT = 2.5  # the usual step, which takes the place of those
_BAND_PU = 0.02  # of a new regulator
_CAPACITOR_BAND_PU = 0.04
_CLEARLY_BETTER = 1.25
_ROUNDING = 1e-6


class _Stringing(NamedTuple):
    """What a line could become. With no `wire` it keeps its own conductor."""

    cost_per_km: float
    rating_a: float
    ohm_per_km: complex
    wire: Wire | None
    circuits: int


class Offers:
    """Branches go by their place in `feeder.branches`. The source's place is `source`, one past the last.

    Parameters
    ----------
    band_pu
        The feeder's own lowest and highest voltage, between which a new control is set.
    source_varies
        Whether the source follows a series, which one setting would replace.
    """

    def __init__(self, feeder: Feeder, catalogue: Catalogue, band_pu: tuple[float, float], source_varies: bool) -> None:
        self._feeder, self._network, self._tables = feeder, feeder.network, feeder.network.tables
        self._catalogue, self._band_pu, self._source_varies = catalogue, band_pu, source_varies
        self._branches = list(feeder.branches.itertuples())
        self.source = len(self._branches)
        self.prices_regulators = catalogue.regulator_cost is not None
        self._known: dict[tuple[bool, int], list[Work]] = {}

    def moving(self, lever: Lever) -> list[Work]:
        """The works that move a lever, but for new regulators."""
        effect, place = lever
        is_shift = effect == Effect.RATIO
        if (is_shift, place) not in self._known:
            self._known[is_shift, place] = list(self._shifts(place) if is_shift else self._sizes(place))
        return self._known[is_shift, place]

    def regulators(self, place: int) -> list[Work]:
        """A new one at the head of a line, at each set point. The first holds the middle of the band."""
        branch, cost = self._branches[place], self._catalogue.regulator_cost
        if cost is None or branch.table != "line" or self._feeder.is_dc:
            return []
        middle_pu, room_pu = np.mean(self._band_pu), (np.ptp(self._band_pu) - _BAND_PU) / 2
        works = []
        for shift_pu in [0.0, *(shift_pu for shift_pu in SHIFTS_PU if abs(shift_pu) < room_pu + _ROUNDING)]:
            v_pu = round(float(middle_pu + shift_pu), 4)
            table = self._picking("line", branch.element) | {"regulator": {"v_pu": v_pu, "band_pu": _BAND_PU}}
            words, levers = f"a new regulator, holding {v_pu:g} pu", {(Effect.RATIO, place): shift_pu}
            works.append(Work(branch.name, Kind.REGULATOR, words, cost, (table,), _ends(branch), levers))
        return works

    @cached_property
    def capacitors(self) -> list[Work]:
        """Each is taken out of service, or switched by its own voltage around the middle of the band."""
        shunts, cost = self._tables.shunt, self._catalogue.setting_cost
        if cost is None:
            return []
        on_pu, off_pu = (round(float(np.mean(self._band_pu)) + way * _CAPACITOR_BAND_PU / 2, 4) for way in (-1, 1))
        changes: dict[str, dict[str, Any]] = {
            f"on below {on_pu:g} pu, and off above {off_pu:g} pu": {"on_pu": on_pu, "off_pu": off_pu},
            "out of service": {"in_service": False},
        }
        works = []
        for number, bus in shunts.bus[shunts.in_service.astype(bool) & (shunts.q_mvar < 0)].items():
            name, picking = self._network.names("shunt")[number], self._picking("shunt", number)
            works += [
                Work(name, Kind.CAPACITOR, words, cost, (picking | keys,), (bus,)) for words, keys in changes.items()
            ]
        return works

    def _sizes(self, place: int) -> Iterator[Work]:
        table = self._branches[place].table if place < self.source else ""
        if table == "line":
            yield from self._lines(place)
        elif table == "trafo":
            yield from self._transformers(place)

    def _lines(self, place: int) -> Iterator[Work]:
        branch = self._branches[place]
        if branch.name.startswith("reactor."):
            return
        line = self._line_rows[branch.element]
        rating_a = 1000 * min(branch.from_ka, branch.to_ka) * (ROOT_3 if self._is_dc else 1)
        now = _Stringing(
            0.0, rating_a, complex(line.r_ohm_per_km, line.x_ohm_per_km) / line.parallel, None, line.parallel
        )
        length = f"{amount(1000 * line.length_km)} m" if line.length_km < 1 else f"{amount(line.length_km)} km"
        length_of = f"{length} of " if self._has_length[branch.element] else ""
        for new in _undominated(self._stringings(branch, now)):
            table = self._picking("line", branch.element) | dict(new.wire.keys(new.circuits) if new.wire else {})
            if new.circuits != now.circuits:
                table["parallel"] = new.circuits
            if new.wire:
                kind, words = Kind.CONDUCTOR, f"{length_of}{_times(new.circuits)}{new.wire.name}"
            else:
                more = new.circuits - now.circuits
                kind, words = Kind.CIRCUIT, f"{length_of}{_times(more)}parallel circuit"
            levers = {
                (Effect.IMPEDANCE, place): new.ohm_per_km / now.ohm_per_km - 1,
                (Effect.RATING, place): min(new.rating_a, _UNRATED_A) / min(now.rating_a, _UNRATED_A) - 1,
            }
            yield Work(branch.name, kind, words, new.cost_per_km * line.length_km, (table,), _ends(branch), levers)

    def _stringings(self, branch: Any, now: _Stringing) -> Iterator[_Stringing]:
        """Each has more rating or less resistance, and none has less rating."""
        is_rated, vn_kv = math.isfinite(now.rating_a), self._tables.bus.vn_kv[branch.from_bus]
        phases = self._phases(branch)
        wires = [wire for wire in self._catalogue.wires if wire.fits(branch.element, phases, vn_kv)]
        if self._is_dc:
            wires = [wire._replace(ohm_per_km=complex(wire.ohm_per_km.real)) for wire in wires]
        for wire in wires:
            for count in [now.circuits] if wire.lines is not None else range(1, _MOST_SIDE_BY_SIDE + 1):
                new = _Stringing(count * wire.cost_per_km, count * wire.rating_a, wire.ohm_per_km / count, wire, count)
                is_heavier = new.ohm_per_km.real < (1 - _ROUNDING) * now.ohm_per_km.real
                gain = new.rating_a / now.rating_a - 1 if is_rated else 0.0
                if gain > _ROUNDING or (is_heavier and gain > -_ROUNDING):
                    yield new

        def is_like(wire: Wire) -> bool:
            if is_rated:
                return wire.rating_a >= (1 - _ROUNDING) * now.rating_a / now.circuits
            return wire.ohm_per_km.real <= (1 + _ROUNDING) * now.ohm_per_km.real * now.circuits

        like_per_km = min((wire.cost_per_km for wire in wires if is_like(wire)), default=None)
        if (cost_per_km := self._catalogue.circuit_cost_per_km or like_per_km) is not None:
            for more in range(1, _MOST_SIDE_BY_SIDE):
                growth = 1 + more / now.circuits
                yield _Stringing(
                    more * cost_per_km, growth * now.rating_a, now.ohm_per_km / growth, None, now.circuits + more
                )

    def _transformers(self, place: int) -> Iterator[Work]:
        """Past the catalogue's largest, several stand side by side. A step regulator has its own price."""
        branch, catalogue = self._branches[place], self._catalogue
        trafo = self._tables.trafo.loc[branch.element]
        if trafo.sn_mva >= UNRATED_FROM_MVA:
            return
        now_kva, phases = 1000 * trafo.sn_mva, 1 if self._phases(branch) == 1 else 3
        if np.isclose(*self._tables.bus.vn_kv[[trafo.hv_bus, trafo.lv_bus]]):
            sizes = [(now_kva, catalogue.regulator_cost)] if catalogue.regulator_cost is not None else []
        else:
            sizes = [(size.kva, size.cost) for size in catalogue.sizes if size.phases == phases]
        largest_kva = max((kva for kva, _ in sizes), default=0.0)
        for unit_kva, cost in sizes:
            for count in range(1, _MOST_SIDE_BY_SIDE + 1 if unit_kva == largest_kva else 2):
                if (growth := count * unit_kva / now_kva) > 1 + _ROUNDING:
                    words = f"from {amount(now_kva)} to {_times(count)}{amount(unit_kva)} kVA"
                    table = self._picking("trafo", branch.element) | {"sn_kva": count * unit_kva}
                    levers = {(Effect.IMPEDANCE, place): 1 / growth - 1, (Effect.RATING, place): growth - 1}
                    whole_cost = float(count * cost * trafo.parallel)
                    yield Work(branch.name, Kind.TRANSFORMER, words, whole_cost, (table,), _ends(branch), levers)

    def _shifts(self, place: int) -> Iterator[Work]:
        if place == self.source:
            yield from self._source_voltages()
        elif self._catalogue.setting_cost is not None and (bank := self._banks.get(place)):
            numbers = [self._branches[unit].element for unit in bank]
            held_pu = [self._network.set_point_pu(Row("trafo", number)) for number in numbers]
            names = {self._network.device_name(Row("trafo", number)) for number in numbers}
            if not names & self._controlled:
                yield from self._taps(bank, self._tables.trafo.loc[numbers])
            elif None not in held_pu:
                yield from self._set_points(bank, np.array(held_pu, float))

    def _source_voltages(self) -> Iterator[Work]:
        grids, gens, cost = self._tables.ext_grid, self._tables.gen, self._catalogue.source_voltage_cost
        now = {*grids.vm_pu[grids.in_service.astype(bool)], *gens.vm_pu[(gens.slack & gens.in_service).astype(bool)]}
        if cost is None or len(now) > 1 or self._source_varies:
            return
        now_pu, buses = float(now.pop()), tuple(self._feeder.sources[:1])
        for shift_pu in SHIFTS_PU:
            v_pu = round(now_pu + shift_pu, 4)
            words, levers = (
                f"at {v_pu:g} pu, in place of {now_pu:g} pu",
                {(Effect.RATIO, self.source): shift_pu / now_pu},
            )
            yield Work("the source", Kind.SOURCE, words, cost, ({"source_pu": v_pu},), buses, levers)

    def _taps(self, bank: Sequence[int], trafos: pd.DataFrame) -> Iterator[Work]:
        if not (self._has_taps[trafos.index]).all():
            return
        first, now = trafos.iloc[0], trafos.tap_pos.fillna(trafos.tap_neutral).to_numpy(float)
        is_assumed = bool(np.allclose([first.tap_step_percent, first.tap_min, first.tap_max], _UNSTATED_TAPS))
        stride = round(_OFF_LOAD_TAP_PCT / first.tap_step_percent) if is_assumed else 1
        tap_pu = trafos.tap_step_percent.to_numpy(float) / 100
        feeds_lv = self._parents.get(first.hv_bus) != first.lv_bus
        exponents = np.where((trafos.tap_side == "lv") == feeds_lv, 1, -1)
        most = max(int(_MOST_SHIFT_PU / abs(stride * tap_pu[0]) + _ROUNDING), 1)
        for count in (way * k for k in range(1, most + 1) for way in (-1, 1)):
            positions = now.round() + count * stride
            if ((positions < trafos.tap_min) | (positions > trafos.tap_max)).any():
                continue
            turns, turns_now = (1 + (at - trafos.tap_neutral.to_numpy(float)) * tap_pu for at in (positions, now))
            shifts = (turns / turns_now) ** exponents - 1
            more = f"{100 * abs(shifts[0]):.1f}% {'more' if shifts[0] > 0 else 'less'}"
            words = f"from tap {now[0]:g} to {positions[0]:z.0f}, for {more} voltage"
            yield self._on_bank(bank, Kind.TAP, words, "tap_pos", positions.astype(int), shifts, is_assumed)

    def _set_points(self, bank: Sequence[int], now_pu: np.ndarray) -> Iterator[Work]:
        for shift_pu in SHIFTS_PU:
            new_pu = (now_pu + shift_pu).round(4)
            then, now = (" and ".join(f"{v_pu:.4g}" for v_pu in np.unique(values)) for values in (new_pu, now_pu))
            words = f"holding {then} pu, in place of {now} pu"
            yield self._on_bank(bank, Kind.SET_POINT, words, "set_point_pu", new_pu, shift_pu / now_pu)

    def _on_bank(
        self,
        bank: Sequence[int],
        kind: Kind,
        words: str,
        key: str,
        values: np.ndarray,
        shifts: np.ndarray,
        is_assumed: bool = False,
    ) -> Work:
        units = [self._branches[place] for place in bank]
        tables = [
            self._picking("trafo", unit.element) | {key: value}
            for unit, value in zip(units, values.tolist(), strict=True)
        ]
        levers = {(Effect.RATIO, place): shift for place, shift in zip(bank, shifts.tolist(), strict=True)}
        asset, cost = ", ".join(unit.name for unit in units), len(units) * (self._catalogue.setting_cost or 0.0)
        return Work(asset, kind, words, cost, tuple(tables), _ends(units[0]), levers, is_assumed)

    def _picking(self, table: str, number: int) -> dict[str, Any]:
        return (
            {"name": self._network.names(table)[number]} if self._network.buses_go_by_name else {"index": int(number)}
        )

    def _phases(self, branch: Any) -> int:
        conductors = self._network.conductors(branch.name, branch.from_bus, branch.to_bus)
        return min(len({start for start, _ in conductors}), 3) or 3

    @cached_property
    def _banks(self) -> dict[int, list[int]]:
        """For each transformer, those that feed the same bus. Their taps move together."""
        by_node: dict[int, list[int]] = {}
        for place, branch in enumerate(self._branches):
            if branch.table == "trafo" and (node := self._feeder.circuit.node_of_bus.get(branch.to_bus)) is not None:
                by_node.setdefault(node, []).append(place)
        return {place: bank for bank in by_node.values() for place in bank}

    @cached_property
    def _controlled(self) -> set[str]:
        return {name for device in self._feeder.circuit.devices for name in device.names}

    @cached_property
    def _has_taps(self) -> pd.Series:
        trafos = self._tables.trafo
        return has_working_tap(trafos) & (trafos.tap_step_percent.abs() > 0) & (trafos.tap_min < trafos.tap_max)

    @cached_property
    def _parents(self) -> dict[int, int]:
        return self._feeder.topology.parent.dropna().to_dict()

    @cached_property
    def _line_rows(self) -> dict[int, Any]:
        columns = self._tables.line[["r_ohm_per_km", "x_ohm_per_km", "length_km", "parallel"]]
        return {row.Index: row for row in columns.astype({"parallel": int}).itertuples()}

    @cached_property
    def _has_length(self) -> pd.Series:
        return self._network.has_length

    @cached_property
    def _is_dc(self) -> bool:
        return self._feeder.is_dc


def _undominated(stringings: Iterator[_Stringing]) -> list[_Stringing]:
    """Without any that a cheaper one equals in both rating and resistance."""
    kept: list[_Stringing] = []
    for new in sorted(stringings, key=lambda one: (one.cost_per_km, -one.rating_a, one.ohm_per_km.real)):
        if not any(_is_as_good(old, new) for old in kept):
            kept.append(new)
    return kept


def _is_as_good(one: _Stringing, other: _Stringing) -> bool:
    """Several circuits of a new conductor come in so many sizes that each must be clearly better."""
    gain = _CLEARLY_BETTER if other.wire and other.circuits > 1 else 1.0
    is_same_kind = (one.wire is None) == (other.wire is None)  # a study may ask for only one kind
    is_as_heavy = one.ohm_per_km.real <= gain * other.ohm_per_km.real
    return is_same_kind and is_as_heavy and gain * one.rating_a >= other.rating_a


def _times(count: int) -> str:
    return f"{count} × " * (count > 1)


def _ends(branch: Any) -> tuple[int, int]:
    return branch.from_bus, branch.to_bus
