"""Check a circuit as a study uses it: with its controls acting, and at the hours where its shapes are extreme."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any
from weakref import WeakKeyDictionary

import numpy as np

from feeders.demand import Demand, ElementScaling
from feeders.readers.opendss.bench import solve_at
from feeders.readers.opendss.checks.comparison import Model, Solution
from feeders.readers.opendss.checks.jumps import jump_note
from feeders.readers.opendss.checks.verdict import verdict
from feeders.readers.opendss.elements import CONVERTING, Survey, controlled_by
from feeders.readers.opendss.inventory import LABEL
from feeders.readers.opendss.model import OpenDssModel
from feeders.readers.opendss.over_time.shapes import Course
from feeders.readers.opendss.session import compiled
from feeders.readers.opendss.survey import drawn_kw, solved_kva

if TYPE_CHECKING:
    from pandapower import pandapowerNet

PROTECTION = ("relay", "recloser", "fuse")
ACT_ONCE = ("storagecontroller", "expcontrol", "gendispatcher", "espvlcontrol", "swtcontrol", *PROTECTION)

# OpenDSS's inverters creep towards their curves, and by default stop up to 2.5% of their rating short of them.
_TO_THE_CURVES = (
    "batchedit invcontrol..* voltagechangetolerance=1e-6 varchangetolerance=1e-5 activepchangetolerance=1e-5 "
    "deltaq_factor=0.2 deltap_factor=0.2"
)
_CONTROL_ROUNDS, _MOST_TRIES = 40, 5
_AT_REST_PU, _AT_REST_V = 1e-5, 1e-3
_EVENLY_SPREAD = 3

_said: WeakKeyDictionary[Course, dict[object, str]] = WeakKeyDictionary()  # a study of many runs is checked once


def at_own_load(network: OpenDssModel) -> str:
    """A sentence on how far our solution is from OpenDSS's, with every control acting."""
    model = Model(network)
    with compiled(network.script, network.commands) as dss:
        solutions = {"its own load": _snapshot(dss, model.found)}
    return verdict(model, Demand.of(), solutions, "At the circuit's own load")


def over_time(network: OpenDssModel, course: Course, demand: Demand, ends_h: np.ndarray) -> str:
    """A sentence on how far our solution is from OpenDSS's at a few steps of `demand`, which end at `ends_h`."""
    steps = telling_steps(network.tables, course, demand)
    hours = np.unique(course.hours_in_opendss(ends_h[steps]))
    said = _said.setdefault(course, {})
    if (key := hours.tobytes()) not in said:
        model = Model(network, course.groups)
        said[key] = f"{_at_hours(network, model, course, hours)} {jump_note(model, demand, steps)}".rstrip()
    return said[key]


def telling_steps(net: pandapowerNet, course: Course, demand: Demand) -> np.ndarray:
    """The steps to check: the extremes of load, generation, net load and source voltage; dawn; and a few others."""
    scaling = ElementScaling(net, course.groups)
    weights = scaling.weights(demand)
    load, generation = (np.abs(weights @ scaling.power_mva(net, table).sum(axis=0).real) for table in ("load", "sgen"))
    series = [load, generation, load - generation]
    if demand.source_scale is not None:
        series.append(demand.source_scale)
    extremes = [pick(values) for values in series for pick in (np.argmin, np.argmax)]
    dawn = np.where(generation > generation.min(), generation, np.inf).argmin()
    spread = np.linspace(0, len(demand) - 1, _EVENLY_SPREAD + 2)[1:-1].round()
    return np.unique([*extremes, dawn, *spread]).astype(int)


def _at_hours(network: OpenDssModel, model: Model, course: Course, hours: np.ndarray) -> str:
    demand = course.demand(lambda cycle: cycle.in_opendss(hours), len(hours))
    with compiled(network.script, network.commands) as dss:
        _snapshot(dss, model.found)
        _hold_what_is_not_followed(dss, model.found, course)
        solutions = {}
        for hour, is_on in zip(hours, _pv_is_on(network.tables, model, demand), strict=True):
            _give_history(dss, model.found, is_on)
            solutions[f"hour {hour:g} of OpenDSS's {course.kind} mode"] = _settled(dss, model.found, hour)
    when = f"At {len(hours)} hours of the circuit's own shapes, their extremes among them"
    said = verdict(model, demand, solutions, when if len(hours) > 1 else "At one hour of the circuit's own shapes")
    held = " Storage and the controls that are not followed were held still in OpenDSS too."
    return type(said)(said + held) if model.found.of_kind("storage", *ACT_ONCE) else said  # it keeps its kind


def _snapshot(dss: Any, found: Survey) -> Solution | None:
    if found.of_kind("invcontrol"):
        dss.Text.Command(_TO_THE_CURVES)
    dss.Text.Command(f"set mode=snapshot controlmode={'static' if found.controls_act else 'off'}")
    dss.Text.Command(f"set maxiterations=500 maxcontroliter={_CONTROL_ROUNDS} tolerance=1e-7")
    return _settled(dss, found)


def _hold_what_is_not_followed(dss: Any, found: Survey, course: Course) -> None:
    """The notes say that these stay as in the snapshot, so the comparison is about the rest."""
    commands = [f'edit "{one.label}" enabled=no' for one in found.of_kind(*ACT_ONCE)]
    commands += [f'edit "{one.label}" dispmode=external' for one in found.of_kind("storage")]
    commands += [f"set mode={course.kind}", f"set controlmode={'static' if found.controls_act else 'off'}"]
    for command in commands:
        dss.Text.Command(command)


def _pv_is_on(net: pandapowerNet, model: Model, demand: Demand) -> Iterator[dict[str, bool]]:
    for power_mva in model.scaling.weights(demand) @ model.scaling.power_mva(net, "sgen").T:
        yield dict(zip(net.sgen.get(LABEL, []), power_mva.real != 0, strict=True))


def _give_history(dss: Any, found: Survey, is_on: dict[str, bool]) -> None:
    """Between its cut-out and its cut-in an inverter stays as it was, which a jump to one hour cannot know."""
    for one in found.of_kind("pvsystem"):
        if one["pctcutin"] != one["pctcutout"]:
            threshold = one["pctcutout"] if is_on[one.label] else max(one["pctcutin"], one["pctcutout"])
            dss.Text.Command(f'edit "{one.label}" %cutin={threshold} %cutout={threshold}')


def _settled(dss: Any, found: Survey, hour: float | None = None) -> Solution | None:
    """None if OpenDSS finds no solution, or its controls do not settle.

    An inverter at its limit never reports that it has settled, so voltages that stop changing count too.
    """
    from opendssdirect import DSSException

    before = None
    for _ in range(_MOST_TRIES):
        is_done = True
        try:
            if hour is None:
                dss.Text.Command("solve")
            else:
                solve_at(dss, hour)
        except DSSException:  # the controls have used up their rounds
            is_done = False
        volts = np.array(dss.Circuit.YNodeVArray()).view(complex)
        if not (dss.Solution.Converged() and np.isfinite(volts).all()):
            return None
        if is_done or (before is not None and np.allclose(volts, before, rtol=_AT_REST_PU, atol=_AT_REST_V)):
            return _solution(dss, found, volts)
        before = volts
    return None


def _solution(dss: Any, found: Survey, volts: np.ndarray) -> Solution:
    drawn_kva = {}
    for one in found.of_kind(*CONVERTING):
        dss.Circuit.SetActiveElement(one.label)
        drawn_kva[one.label] = solved_kva(dss)
    positions = {}
    for control in found.of_kind("regcontrol", "capcontrol"):
        if element := controlled_by(control, found):
            dss.Circuit.SetActiveElement(element.label)
            if control.kind == "regcontrol":
                taps = dss.Properties.Value("taps").strip("[] ,").replace(",", " ").split()
                positions[element.label] = float(taps[control["tapwinding"] - 1])
            else:
                closed = dss.Properties.Value("states").count("1")
                positions[element.label] = 0.0 if dss.CktElement.IsOpen(1, 0) else float(closed)
    order = {name.lower(): node for node, name in enumerate(dss.Circuit.YNodeOrder())}
    return Solution(volts[[order[name] for name in found.node_names]], drawn_kw(dss), drawn_kva, positions)
