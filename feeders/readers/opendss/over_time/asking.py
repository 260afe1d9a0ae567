"""What OpenDSS says that each load, generator, PV system and source does as time passes.

A load's power is linear in its shape, so four questions tell all about it. A PV system or a dispatched generator
has thresholds and a memory, so it is run through the study's hours.
"""

from __future__ import annotations

import math
from collections import defaultdict
from dataclasses import dataclass, replace
from typing import Any, Literal, NamedTuple

import numpy as np

from feeders.errors import FeederError
from feeders.readers.opendss.bench import Bench
from feeders.readers.opendss.elements import Element
from feeders.readers.opendss.model import OpenDssModel
from feeders.readers.opendss.over_time.cycle import Cycle
from feeders.readers.opendss.session import compiled
from feeders.readers.opendss.survey import bench_of, solve_without_inverter_controls

ShapeKind = Literal["daily", "yearly"]
UNEVEN_INTERVAL_H = 1 / 60  # at which a shape with hours of its own is sampled
_PROBE = "npts=4 interval=1 mult=[0 1 0 1]"
_REACTIVE_PROBE = " qmult=[0 0 1 1]"
_PROBE_HOURS = (1, 2, 3, 4)
_DAY_H = 24
_PER_KVA = ("kw", "kvar", "pmpp", "kvarmax", "kvarmaxabs")
_WIRING = ("name", "bus1", "phases", "conn", "kv", "kva", "like", "solved_kva")


class Response(NamedTuple):
    """A power, or a source's volts, as a function of a shape's two multipliers.

    It is ``constant + per_p * mult + per_q * qmult``. Where qmult is 0 or missing, `per_p_alone` stands for `per_p`.
    """

    constant: complex
    per_p_alone: complex
    per_p: complex
    per_q: complex


@dataclass(frozen=True)
class Answers:
    """Powers are in kVA drawn at the rated voltage.

    Attributes
    ----------
    responses
        By the label of each load, source and generator that is not dispatched.
    runs
        For each set of other elements that are alike but for their size: their labels, and the first one's power.
    shapes
        By label: the shapes that the element names for this mode, such as "loadshape.day".
    """

    responses: dict[str, Response]
    runs: list[tuple[list[str], Cycle]]
    shapes: dict[str, list[str]]


def ask(network: OpenDssModel, kind: ShapeKind, first_h: float, last_h: float) -> Answers:
    """Raises `FeederError` for a shape that is needed, and whose points cannot be read."""
    found = network.found
    elements = [one for one in found.of_kind("load", "generator", "pvsystem", "vsource") if one.closed]
    with compiled(network.script, network.commands) as dss:
        shapes = {one.label: _shapes_named(one, kind, dss) for one in elements}
        for shape in {shape for own in shapes.values() for shape in own} & network.script.unread_shapes.keys():
            raise FeederError(network.script.unread_shapes[shape])
        solve_without_inverter_controls(dss)
        for one in found.of_kind("pvsystem"):
            if one["pctcutin"] < one["pctcutout"]:  # between the two it would flicker
                dss.Text.Command(f'edit "{one.label}" %cutin={one["pctcutout"]}')
        bench = bench_of(dss, found)
        to_run = [one for one in elements if shapes[one.label] and (one.kind == "pvsystem" or is_dispatched(one))]
        runs = _runs(bench, dss, to_run, shapes, kind, first_h, last_h)

        linear = [one for one in elements if one.kind != "pvsystem" and not is_dispatched(one)]
        for name in {shape_name(one, kind) for one in linear} & found.shapes.keys():
            if len(found.shapes[name].active) > 1:
                probe = _PROBE + _REACTIVE_PROBE if found.shapes[name].has_reactive else _PROBE
                dss.Text.Command(f'edit "loadshape.{name}" {probe}')
        labels = [one.label for one in linear]
        bench.take(labels)
        neither, p, q, both = bench.at(labels, kind, _PROBE_HOURS)
    responses = map(Response, neither, p - neither, both - q, q - neither)
    return Answers(dict(zip(labels, responses, strict=True)), runs, shapes)


def shape_name(element: Element, kind: ShapeKind) -> str:
    """A daily shape may stand in for a missing yearly one. Whether it does, OpenDSS's answer shows."""
    return str(element.keys.get(kind) or element.keys.get("daily") or "").lower()


def is_dispatched(one: Element) -> bool:
    return one.kind == "generator" and str(one["dispmode"]).lower() != "default" and one["dispvalue"] > 0


def _shapes_named(one: Element, kind: ShapeKind, dss: Any) -> list[str]:
    names = [("loadshape", shape_name(one, kind))]
    if one.kind == "pvsystem":
        names.append(("tshape", one[f"t{kind}"] or one["tdaily"]))
    elif one.kind == "load" and kind == "yearly":
        names.append(("loadshape", one["cvrcurve"]))
    elif is_dispatched(one):
        names += [("loadshape", _answer(dss, f"get default{kind}")), ("priceshape", _answer(dss, "get pricecurve"))]
    return [f"{shape_class}.{name.lower()}" for shape_class, name in names if name]


def _answer(dss: Any, question: str) -> str:
    dss.Text.Command(question)
    return dss.Text.Result().strip(' ,"')


def _runs(
    bench: Bench,
    dss: Any,
    elements: list[Element],
    shapes: dict[str, list[str]],
    kind: ShapeKind,
    first_h: float,
    last_h: float,
) -> list[tuple[list[str], Cycle]]:
    """Run the elements through time. Those whose shapes have the same interval and period run together."""
    alike: dict[str, list[str]] = defaultdict(list)
    for one in elements:
        alike[_likeness(one)].append(one.label)
    by_clock: dict[tuple[float, float], list[list[str]]] = defaultdict(list)
    for labels in alike.values():
        by_clock[_clock(dss, shapes[labels[0]])].append(labels)

    runs = []
    midnight_h = first_h // _DAY_H * _DAY_H  # no inverter remembers anything across a night
    coarsest_h = max((interval_h for interval_h, _ in by_clock), default=0.0)  # the check may look this far on
    for (interval_h, period_h), sets in by_clock.items():
        start_h = math.floor(midnight_h / interval_h) * interval_h
        count = math.ceil((last_h + coarsest_h - start_h) / interval_h)
        period = period_h / interval_h
        cycle = Cycle(interval_h, np.empty(0), start_h)
        if count > 2 * period:  # the first period starts from the snapshot's state, and all others alike
            count, cycle = 2 * round(period), replace(cycle, repeats_from=round(period))
        kva = bench.through([labels[0] for labels in sets], kind, start_h, interval_h, count)
        runs += [(labels, replace(cycle, values=values)) for labels, values in zip(sets, kva.T, strict=True)]
    return runs


def _likeness(one: Element) -> str:
    """The same for PV systems that differ only in their size and their place."""
    if one.kind != "pvsystem" or not one["kva"]:
        return one.label
    own = {key: value for key, value in one.keys.items() if key not in _WIRING}
    return repr((own | {key: round(one[key] / one["kva"], 9) for key in _PER_KVA}, "kvar" in one.stated))


def _clock(dss: Any, shapes: list[str]) -> tuple[float, float]:
    """The shortest interval of these shapes, and the hours after which all repeat, or infinity."""
    intervals_h = [float(_answer(dss, f'? "{shape}.interval"')) for shape in shapes]
    if min(intervals_h) <= 0:
        return UNEVEN_INTERVAL_H, np.inf
    periods_h = np.multiply(intervals_h, [int(_answer(dss, f'? "{shape}.npts"')) for shape in shapes])
    times = periods_h.max() / np.append(periods_h, min(intervals_h))
    return min(intervals_h), periods_h.max() if np.allclose(times, np.rint(times)) else np.inf
