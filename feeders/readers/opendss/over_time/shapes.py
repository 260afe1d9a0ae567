"""A circuit's own shapes, as multipliers of its inventory's powers and of its sources' voltage."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass, field, replace
from functools import lru_cache, partial
from typing import TYPE_CHECKING, Literal

import numpy as np

from feeders.demand import LOAD_EXPONENT, Demand, ElementGroup
from feeders.readers.opendss.conductors import source_phasors
from feeders.readers.opendss.elements import Element, Shape, Survey
from feeders.readers.opendss.inventory import LABEL, VOLTAGE_CONTROLLED
from feeders.readers.opendss.laws import EXPONENTIAL
from feeders.readers.opendss.model import OpenDssModel
from feeders.readers.opendss.over_time.asking import UNEVEN_INTERVAL_H, Answers, ShapeKind, ask, shape_name
from feeders.readers.opendss.over_time.cycle import Cycle

if TYPE_CHECKING:
    from pandapower import pandapowerNet

_COLUMNS = {"p": "p_mw", "q": "q_mvar"}
_TRACE = 1e-6  # of its peak: what an element that draws nothing in the snapshot is given, so that it can be scaled
_NOTHING_KW = 1e-7
_DIGITS = 9  # of a multiplier; beyond them OpenDSS's answers hold rounding noise
_YEAR_H = 364 * 24
_FLAT = Shape(np.ones(1), None, 1.0, np.empty(0), False)
_ONE = (1.0, 0.0, 0.0, 0.0)  # the terms of a multiplier that is always 1

Row = tuple[str, int]  # a table and an index


@dataclass(frozen=True, eq=False)
class Course:
    """How a circuit changes with time.

    Attributes
    ----------
    followers
        Groups of elements and their multipliers. Where groups overlap, the later wins.
    source
        The multiplier of the sources' voltage, if it is not 1.
    shaped
        The labels of the elements that follow a shape.
    grid_h
        The longest interval at which an element was run through time, or 0. Its multiples are exact in OpenDSS too.
    traces_mw
        By table, index and column: what to put in the place of a power of zero.
    """

    kind: ShapeKind
    followers: list[tuple[ElementGroup, Cycle]]
    source: Cycle | None
    shaped: set[str]
    grid_h: float
    traces_mw: dict[tuple[str, int, str], float]
    notes: list[str]

    @property
    def groups(self) -> list[ElementGroup]:
        return [group for group, _ in self.followers]

    def demand(self, values_of: Callable[[Cycle], np.ndarray], steps: int) -> Demand:
        """For a feeder with these `groups`."""
        scales = np.reshape([values_of(cycle) for _, cycle in self.followers], (-1, steps)).T
        demand = Demand.of(np.ones(steps), group_scale=scales)
        return replace(demand, source_scale=values_of(self.source) if self.source else None)

    def hours_in_opendss(self, ends_h: np.ndarray) -> np.ndarray:
        """For the steps that end then: the hours at which OpenDSS has their last values."""
        intervals_h = [cycle.interval_h for _, cycle in self.followers if len(cycle.values) > 1]
        grid_h = self.grid_h or min(intervals_h, default=1.0)
        return np.ceil((ends_h / grid_h).round(_DIGITS)) * grid_h


def has_shapes(found: Survey, kind: ShapeKind = "yearly") -> bool:
    return any(shape_name(one, kind) for one in found.of_kind("load", "generator", "pvsystem", "vsource"))


@lru_cache(maxsize=2)
def course_of(network: OpenDssModel, kind: ShapeKind, first_h: float, last_h: float) -> Course:
    """Between these hours of OpenDSS's daily or yearly mode."""
    found, answers = network.found, ask(network, kind, first_h, last_h)
    rows = {
        label: (table, k) for table in ("load", "sgen") for k, label in network.tables[table].get(LABEL, {}).items()
    }
    groups = _Groups(network.tables)
    for label in filter(rows.__contains__, answers.responses):
        groups.add_response(rows[label], found.elements[label], kind, found, answers)
    for labels, cycle in answers.runs:
        groups.add_run([(rows[label], found.elements[label]) for label in labels], cycle)

    followers = [*groups.followers(), *(_exponents(found, rows) if kind == "yearly" else ())]
    varying = {label for label, (_, *slopes) in answers.responses.items() if np.abs(slopes).max() > _NOTHING_KW}
    constant = {f"loadshape.{name}" for name, shape in found.shapes.items() if len(shape.active) == 1}
    varying |= {label for label, shapes in answers.shapes.items() if constant.intersection(shapes)}
    shaped = varying.union(*(labels for labels, _ in answers.runs))
    source, source_notes = _source(found, kind, answers)
    notes = [*source_notes, *(_short_years(found, answers, shaped) if kind == "yearly" else ())]
    grid_h = max((cycle.interval_h for _, cycle in answers.runs), default=0.0)
    return Course(kind, followers, source, shaped, grid_h, groups.traces_mw, notes)


@dataclass
class _Groups:
    """Gathers the elements whose multipliers are the same. Each multiplier is known by a key, and made once."""

    tables: pandapowerNet
    traces_mw: dict[tuple[str, int, str], float] = field(default_factory=dict)
    _members: dict[tuple[str, Literal["pq", "q"], Hashable], list[int]] = field(
        default_factory=lambda: defaultdict(list)
    )
    _makers: dict[Hashable, Callable[[], Cycle]] = field(default_factory=dict)

    def add_response(self, row: Row, one: Element, kind: ShapeKind, found: Survey, answers: Answers) -> None:
        name, keys = shape_name(one, kind), []
        shape = found.shapes.get(name, _FLAT)
        for quantity, terms_kw in _by_quantity(one, np.array(answers.responses[one.label])):
            nominal_kw = self._nominal_kw(row, quantity, lambda: _on_shape(shape, terms_kw).values)  # noqa: B023
            terms = tuple((terms_kw / nominal_kw).round(_DIGITS).tolist()) if nominal_kw else None
            keys.append(key := terms and (name if any(terms[1:]) else "", terms))
            if terms:
                self._makers[key] = partial(_on_shape, shape if any(terms[1:]) else _FLAT, np.array(terms))
        self._add(row, *keys)

    def add_run(self, members: list[tuple[Row, Element]], kva: Cycle) -> None:
        first = members[0][1]
        for row, one in members:
            size = one["kva"] / first["kva"] if one is not first else 1.0
            keys: list[Hashable] = []
            for quantity, values_kw in _by_quantity(one, kva.values):
                nominal_kw = self._nominal_kw(row, quantity, partial(np.multiply, values_kw, size))
                keys.append(key := (first.label, quantity) if nominal_kw else None)
                if nominal_kw and key not in self._makers:
                    self._makers[key] = partial(replace, kva, values=values_kw * size / nominal_kw)
            self._add(row, *keys)

    def followers(self) -> list[tuple[ElementGroup, Cycle]]:
        ordered = sorted(self._members.items(), key=lambda item: item[0][1] == "q")
        return [(ElementGroup(table, tuple(index), on), self._makers[key]()) for (table, on, key), index in ordered]

    def _add(self, row: Row, p_key: Hashable, q_key: Hashable) -> None:
        """A key is None for a power that is always zero, which any multiplier suits."""
        table, index = row
        both_key = p_key or q_key
        if {p_key, q_key} <= {None, ("", _ONE)}:
            return
        self._members[table, "pq", both_key].append(index)
        if q_key not in (None, both_key):
            self._members[table, "q", q_key].append(index)

    def _nominal_kw(self, row: Row, quantity: str, drawn_kw: Callable[[], np.ndarray]) -> float:
        """What the tables say that it draws. Zero only if it never draws anything."""
        table, index = row
        column = _COLUMNS[quantity]
        kw_per_mw = 1000 if table == "load" else -1000
        if abs(nominal_kw := kw_per_mw * self.tables[table].at[index, column]) > _NOTHING_KW:
            return nominal_kw
        values_kw = drawn_kw()
        if abs(peak_kw := values_kw[np.abs(values_kw).argmax()]) <= _NOTHING_KW:
            return 0.0
        self.traces_mw[table, index, column] = _TRACE * peak_kw / kw_per_mw
        return _TRACE * peak_kw


def _by_quantity(one: Element, kva: np.ndarray) -> list[tuple[str, np.ndarray]]:
    holds_voltage = one.kind == "generator" and one["model"] == VOLTAGE_CONTROLLED  # and so sets its own kvar
    kw, kvar = (np.where(np.abs(part) > _NOTHING_KW, part, 0.0) for part in (kva.real, kva.imag))
    return [("p", kw), ("q", 0 * kvar if holds_voltage else kvar)]


def _on_shape(shape: Shape, terms: np.ndarray) -> Cycle:
    """`terms` are those of a `Response`."""
    constant, per_p_alone, per_p, per_q = terms
    active = shape.active
    reactive = np.zeros(len(shape.active)) if shape.reactive is None else shape.reactive
    values = constant + np.where(reactive == 0, per_p_alone, per_p) * active + per_q * reactive
    if shape.interval_h > 0:
        return Cycle(shape.interval_h, values)
    middles_h = np.arange(UNEVEN_INTERVAL_H / 2, max(shape.hours[-1], UNEVEN_INTERVAL_H), UNEVEN_INTERVAL_H)
    if shape.is_stepped:
        return Cycle(UNEVEN_INTERVAL_H, values[np.maximum(np.searchsorted(shape.hours, middles_h) - 1, 0)])
    return Cycle(UNEVEN_INTERVAL_H, np.interp(middles_h, shape.hours, values), is_smooth=True)


def _exponents(found: Survey, rows: dict[str, Row]) -> Iterator[tuple[ElementGroup, Cycle]]:
    """A CVRCurve's two multipliers take the place of CVRwatts and CVRvars."""
    alike = defaultdict(list)
    for load in found.of_kind("load"):
        if load["model"] == EXPONENTIAL and load["cvrcurve"] and str(load["status"]).lower() != "fixed":
            alike[load["cvrcurve"].lower(), load["cvrwatts"], load["cvrvars"]].append(rows[load.label][1])
    for (name, watts, var), index in alike.items():
        shape = found.shapes[name]
        of_var = (0, 0, 1) if shape.has_reactive or shape.actual else (1, 1, 0)
        yield ElementGroup(LOAD_EXPONENT, tuple(index), "p"), _on_shape(shape, np.array([1 - watts, 1, 1, 0]))
        yield ElementGroup(LOAD_EXPONENT, tuple(index), "q"), _on_shape(shape, np.array([1 - var, *of_var]))


def _source(found: Survey, kind: ShapeKind, answers: Answers) -> tuple[Cycle | None, list[str]]:
    """One multiplier serves all sources, so they must agree on it."""
    multipliers = {}
    for source in found.of_kind("vsource"):
        volts = np.real(answers.responses.get(source.label, _ONE))
        terms = tuple((volts / abs(source_phasors(source)[0])).round(_DIGITS).tolist())
        multipliers[shape_name(source, kind) if any(terms[1:]) else "", terms] = source
    shaped = [(name, terms, source) for (name, terms), source in multipliers.items() if name]
    if not shaped:
        return None, []
    name, terms, source = shaped[0]
    if len(multipliers) > 1 or found.of_kind("isource"):
        why = "as the circuit's other sources do not share it"
        return None, [f"The {kind} shape of {source.label} is not followed, {why}: its voltage stays as stated."]
    return _on_shape(found.shapes[name], np.array(terms)), []


def _is_short(shape: Shape) -> bool:
    return len(shape.active) > 1 and shape.period_h < _YEAR_H


def _short_years(found: Survey, answers: Answers, shaped: set[str]) -> Iterator[str]:
    names = {name.removeprefix("loadshape.") for label in shaped for name in answers.shapes[label][:1]}
    short = [name for name in sorted(names & found.shapes.keys()) if _is_short(found.shapes[name])]
    if short:
        shape = found.shapes[short[0]]
        others = f" So do {len(short) - 1:,} more." if len(short) > 1 else ""
        yield (
            f"The yearly shape loadshape.{short[0]} has {len(shape.active):,} points over {shape.period_h:g} hours, "
            f"which is less than a year, so it repeats, as in OpenDSS.{others}"
        )
