"""Ask OpenDSS for a circuit's elements, its snapshot, and the admittances that its controls and edits may need."""

from __future__ import annotations

import json
import math
import re
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from feeders.errors import FeederError
from feeders.readers.opendss.bench import Bench
from feeders.readers.opendss.elements import (
    CONVERTING,
    INVERTER_BASED,
    PASSIVE,
    TRANSFORMERS,
    Element,
    LineCode,
    Shape,
    Survey,
    closing,
    controlled_by,
    inverter_mode,
    steered_by,
)
from feeders.readers.opendss.script import Script
from feeders.readers.opendss.session import compiled

_WIRED = (*PASSIVE, *CONVERTING, "vsource", "isource")
# Writing out all their properties is slow for lines, and reads unset memory for capacitors and reactors.
_READ_SINGLY = ("line", "capacitor", "reactor")
_NOT_A_NUMBER = re.compile(r"(?<=[:,\[])\s*[-+]?(nan|inf)\s*(?=[,\]}])", re.IGNORECASE)
# By OpenDSS's code for the unit: miles, kft, km, m, ft, in, cm and mm.
_KM_PER_UNIT = {1: 1.609344, 2: 0.3048, 3: 1.0, 4: 1e-3, 5: 3.048e-4, 6: 2.54e-5, 7: 1e-5, 8: 1e-6}
_METRES = 4
_WHOLE_MATRIX = 2  # an option of BuildYMatrix
_TOLERANCES = (1e-9, 1e-7, 1e-6)
_CONTROLS_OFF = -1  # a ControlMode
_ADMITTANCE = 2  # a LoadModel
_TRIAL_TAPS = 3
_OWN_MODELS = {"load": 8, "generator": 3}  # ZIP, and holding a voltage
_WIRES = ("wiredata", "cndata", "tsdata")
_OF_A_WINDING = ("kv", "kva", "tap", "%r", "mintap", "maxtap", "numtaps", "conn")
_DIGITS = 11  # of a power on the bench


def survey(script: Script, more: Sequence[str] = ()) -> Survey:
    """Each load and generator gets the "drawn_kva" that it has in the snapshot, at its rated voltage."""
    with compiled(script, more) as dss:
        _refuse_open_phases(dss)
        controls_act = dss.Solution.ControlMode() != _CONTROLS_OFF
        inverter_controls, held_pf, hunts = solve_without_inverter_controls(dss)
        elements = _elements(dss) | inverter_controls
        for label, pf in held_pf.items():
            elements[label].keys["held_pf"] = pf
        for label in elements.keys() & script.ratings.keys():
            elements[label].rating = script.ratings[label]
        found = Survey(
            elements=elements,
            node_names=[name.lower() for name in dss.Circuit.YNodeOrder()],
            base_kv=dict(_bases(dss)),
            legal_kv=list(dss.Settings.VoltageBases()),
            voltage_v=_complex(dss.Circuit.YNodeVArray()),
            drawn_kw=drawn_kw(dss),
            frequency_hz=dss.Solution.Frequency(),
            as_admittances=dss.Solution.LoadModel() == _ADMITTANCE,
            controls_act=controls_act,
            hunts=hunts,
            shapes=dict(_shapes(dss)),
            curves={
                name: np.column_stack([dss.XYCurves.XArray(), dss.XYCurves.YArray()]) for name in _each(dss.XYCurves)
            },
        )
        _try_other_positions(dss, found)
        _try_spare_parts(dss, found)
        _add_powers(dss, found)
    return found


def unsolved_survey(script: Script) -> Survey:
    """Only the elements, which need no supply."""
    with compiled(script) as dss:
        dss.Solution.BuildYMatrix(_WHOLE_MATRIX, True)
        found = Survey(_elements(dss), [name.lower() for name in dss.Circuit.YNodeOrder()], dss.Solution.Frequency())
        _try_other_positions(dss, found)
    return found


def _refuse_open_phases(dss: Any) -> None:
    """Before any solve, since OpenDSS's own answer for such an element differs from one run to the next."""
    for kind in CONVERTING:
        dss.Circuit.SetActiveClass(kind)
        for name in _each(dss.ActiveClass):
            one = dss.CktElement
            if not (one.Enabled() and one.IsOpen(1, 0)):
                continue
            if not all(one.IsOpen(1, phase + 1) for phase in range(one.NumPhases())):
                remedy = "give it only the phases that are closed"
                raise FeederError(f"an open phase of {kind}.{name} is not modelled; {remedy}")


def solve_without_inverter_controls(dss: Any) -> tuple[dict[str, Element], dict[str, float], bool]:
    """The snapshot, with no reactive power from an inverter whose control sets that.

    Returns the InvControls as they were, the power factor that each inverter under volt-watt alone held, and whether
    the other controls were still hunting.
    """
    controls_act = dss.Solution.ControlMode() != _CONTROLS_OFF
    controls, held_pf = _described(dss, "invcontrol"), {}
    acting = [one for one in controls.values() if controls_act and one.enabled and inverter_mode(one)]
    units = [one for kind in INVERTER_BASED if acting for one in _described(dss, kind).values()]
    for control in acting:
        for unit in steered_by(control, units):
            if inverter_mode(control) == "voltwatt":
                if "kvar" in unit.stated:
                    continue
                held_pf[unit.label] = unit["pf"]
            dss.Text.Command(f'edit "{unit.label}" pf=1')
    for label in controls:
        dss.Text.Command(f'edit "{label}" enabled=no')
    return controls, held_pf, _solve_snapshot(dss, controls_act)


def bench_of(dss: Any, found: Survey) -> Bench:
    return Bench(dss, [one.label for one in found.of_kind(*_OWN_MODELS) if one["model"] == _OWN_MODELS[one.kind]])


def _add_powers(dss: Any, found: Survey) -> None:
    """OpenDSS applies the multipliers, growth and dispatch. An element that is open keeps its stated power."""
    elements = found.of_kind("load", "generator")
    for one, kva in zip(elements, bench_of(dss, found).now([one.label for one in elements]), strict=True):
        stated_kva = complex(one["kw"], one["kvar"]) * (1 if one.kind == "load" else -1)
        places = _DIGITS - math.ceil(math.log10(abs(kva) or 1))
        one.keys["drawn_kva"] = complex(np.round(kva, places)) if one.closed else stated_kva


def _solve_snapshot(dss: Any, controls_act: bool) -> bool:
    """Solve, and leave the controls off. Returns whether they were still hunting."""
    from opendssdirect import DSSException

    dss.Text.Command(f"set mode=snapshot controlmode={'static' if controls_act else 'off'}")
    dss.Text.Command("set maxiterations=500 maxcontroliter=200 tolerance=1e-6")
    hunts = False
    try:
        dss.Solution.Solve()
    except DSSException as error:
        if "control iterations" not in str(error).lower():
            raise
        hunts = True
    dss.Text.Command("set controlmode=off")
    for tolerance in _TOLERANCES:
        dss.Solution.Convergence(tolerance)
        dss.Solution.Solve()
        if dss.Solution.Converged() and np.isfinite(dss.Circuit.YNodeVArray()).all():
            return hunts
    raise FeederError("OpenDSS finds no solution at the circuit's own load, so nothing can be checked; make it solve")


def drawn_kw(dss: Any) -> float:
    """The import less the losses."""
    return -sum(sum(dss.CktElement.Powers()[::2]) for _ in _each(dss.Vsources)) - dss.Circuit.Losses()[0] / 1000


def solved_kva(dss: Any) -> complex:
    """What the active element draws."""
    parts = dss.CktElement.Powers()
    return complex(sum(parts[::2]), sum(parts[1::2]))


def _each(collection: Any) -> Iterator[str]:
    """Make each enabled member the active one in turn."""
    more = collection.First()
    while more:
        yield collection.Name().lower()
        more = collection.Next()


def _complex(parts: Sequence[float]) -> np.ndarray:
    return np.array(parts, dtype=float).view(complex)


def _admittance(dss: Any) -> np.ndarray:
    values = _complex(dss.CktElement.YPrim())
    return values.reshape(round(len(values) ** 0.5), -1).T  # OpenDSS stores it by columns


def _parsed(text: str) -> list[dict[str, Any]]:
    return json.loads(_NOT_A_NUMBER.sub("NaN", text), strict=False)


def _described(dss: Any, kind: str) -> dict[str, Element]:
    dss.Circuit.SetActiveClass(kind)
    if not dss.ActiveClass.Count():
        return {}
    stated = _parsed(dss.ActiveClass.ToJSON(0))
    every = stated if kind in _READ_SINGLY else _parsed(dss.ActiveClass.ToJSON(1))
    elements = {}
    for keys, given in zip(every, stated, strict=True):
        properties = {key.lower(): value for key, value in keys.items()}
        element = Element(kind, keys["Name"].lower(), properties, frozenset(key.lower() for key in given))
        elements[element.label] = element
    return elements


def _elements(dss: Any) -> dict[str, Element]:
    labels = [label.lower() for label in dss.Circuit.AllElementNames()]
    kinds = {label.partition(".")[0] for label in labels}
    described: dict[str, Element] = {}
    for kind in kinds & {*_WIRED, "regcontrol", "capcontrol"}:
        described |= _described(dss, kind)
    elements, wire_amps = {}, _wire_amps(dss)
    for label in labels:
        dss.Circuit.SetActiveElement(label)
        kind, _, name = label.partition(".")
        element = elements[label] = described.get(label) or Element(kind, name, {}, frozenset())
        element.keys["enabled"] = dss.CktElement.Enabled()
        terminals = [bus.lower().split(".") for bus in dss.CktElement.BusNames()]
        element.buses = [bus for bus, *_ in terminals]
        element.named_nodes = [[int(node) for node in nodes if node.isdecimal()] for _, *nodes in terminals]
        if kind in _WIRED:
            _add_wiring(dss, element)
        if kind == "line":
            _add_line(dss, element, wire_amps)
        elif kind in TRANSFORMERS:
            _add_windings(dss, element)
        elif kind == "capacitor":
            value = dss.Properties.Value
            element.keys.update(kv=float(value("kv")), conn=value("conn"))
            element.keys.update({key: list(map(float, value(key).strip("[]").split())) for key in ("kvar", "states")})
        elif kind == "pvsystem" and element.enabled:
            dss.PVsystems.Name(name)
            element.keys.update(kw=dss.PVsystems.kW(), kvar=dss.PVsystems.kvar())
        elif kind == "storage":
            element.keys.update({key: float(dss.Properties.Value(key)) for key in ("kw", "kvar")})
    return elements


def _add_wiring(dss: Any, element: Element) -> None:
    active, terminals = dss.CktElement, len(element.buses)
    element.phases = active.NumPhases()
    element.opened = np.zeros((terminals, element.phases), bool)
    for terminal in range(terminals):
        if active.IsOpen(terminal + 1, 0):
            element.opened[terminal] = [active.IsOpen(terminal + 1, phase + 1) for phase in range(element.phases)]
    if element.enabled:
        element.nodes = np.reshape(active.NodeRef(), (terminals, -1)) - 1
        if element.kind in (*PASSIVE, "vsource"):
            element.admittance_s = _admittance(dss)
        elif element.kind in CONVERTING:
            element.keys["solved_kva"] = solved_kva(dss)


def _wire_amps(dss: Any) -> dict[str, float]:
    """The rating of each wire and cable, by its name. It is negative where none is stated."""
    amps = {}
    for kind in _WIRES:
        dss.Circuit.SetActiveClass(kind)
        for name in dss.ActiveClass.AllNames() if dss.ActiveClass.Count() else ():
            dss.Text.Command(f'? "{kind}.{name}.normamps"')
            amps[name.lower()] = float(dss.Text.Result())
    return amps


def _add_line(dss: Any, line: Element, wire_amps: dict[str, float]) -> None:
    lines, keys = dss.Lines, line.keys
    lines.Name(line.name)
    length, square = lines.Length(), (line.phases, line.phases)
    keys["impedance_ohm"] = length * (np.reshape(lines.RMatrix(), square) + 1j * np.reshape(lines.XMatrix(), square))
    keys["capacitance_nf"] = length * np.reshape(lines.CMatrix(), square)
    keys.update(length=length, switch=lines.IsSwitch(), linecode=lines.LineCode(), normamps=lines.NormAmps())
    keys["from_wires"] = bool(lines.Geometry() or lines.Spacing())
    keys["unit_km"] = _KM_PER_UNIT.get(lines.Units()) or _implied_unit_km(dss, line)
    keys["length_km"] = length * (keys["unit_km"] or 1.0)
    if keys["from_wires"]:
        keys["wire_amps"] = [wire_amps.get(name.lower(), 0.0) for name in _wires_of_line(dss)[: line.phases]]


def _wires_of_line(dss: Any) -> list[str]:
    if geometry := dss.Lines.Geometry():
        dss.LineGeometries.Name(geometry)
        return dss.LineGeometries.Conductors()
    return dss.Properties.Value("wires").strip("[]").replace(",", " ").split()


def _implied_unit_km(dss: Any, line: Element) -> float | None:
    """A length with no unit is in metres for a line of wires, and else in its line code's unit."""
    if line["from_wires"]:
        return _KM_PER_UNIT[_METRES]
    return _code_unit_km(dss, line["linecode"]) if line["linecode"] else None


def _code_unit_km(dss: Any, name: str) -> float | None:
    dss.LineCodes.Name(name)
    return _KM_PER_UNIT.get(dss.LineCodes.Units())


def _add_windings(dss: Any, transformer: Element) -> None:
    """Each winding's properties, as lists."""
    windings: dict[str, list[Any]] = {key: [] for key in _OF_A_WINDING}
    for winding in range(len(transformer.buses)):
        dss.Properties.Value("wdg", str(winding + 1))
        for key, values in windings.items():
            value = dss.Properties.Value(key)
            values.append(value.strip().lower() if key == "conn" else float(value))
    transformer.keys.update(
        windings,
        xhl=float(dss.Properties.Value("xhl" if transformer.kind == "transformer" else "xhx")),
        normhkva=float(dss.Properties.Value("normhkva")),
    )


def _bases(dss: Any) -> Iterator[tuple[str, float]]:
    for number, name in enumerate(dss.Circuit.AllBusNames()):
        dss.Circuit.SetActiveBusi(number)
        yield name.lower(), dss.Bus.kVBase() * 3**0.5


def _shapes(dss: Any) -> Iterator[tuple[str, Shape]]:
    shapes = dss.LoadShape
    for name in _each(shapes):
        active, reactive = np.array(shapes.PMult()), np.array(shapes.QMult())
        has_reactive = len(reactive) == len(active) and (len(active) > 1 or reactive.any())
        hours = np.array(shapes.TimeArray())
        interval_h, is_actual = shapes.HrInterval(), bool(shapes.UseActual())
        dss.Text.Command(f'? "loadshape.{name}.interpolation"')
        is_stepped = dss.Text.Result().lower() == "edge"
        yield name, Shape(active, reactive if has_reactive else None, interval_h, hours, is_actual, is_stepped)


def _try_other_positions(dss: Any, found: Survey) -> None:
    """Record the admittances of regulators at other taps."""
    tapped = {}
    for control in found.of_kind("regcontrol"):
        if transformer := controlled_by(control, found):
            winding = control["tapwinding"] - 1
            taps = np.linspace(transformer["mintap"][winding], transformer["maxtap"][winding], _TRIAL_TAPS + 2)
            tapped[transformer.label] = winding, taps[np.argsort(-np.abs(taps - transformer["tap"][winding]))]

    for trial in range(_TRIAL_TAPS if tapped else 0):
        positions = {label: float(taps[trial]) for label, (_, taps) in tapped.items()}
        for label, (winding, _) in tapped.items():
            dss.Text.Command(f'edit "{label}" wdg={winding + 1} tap={positions[label]!r}')
        for label, admittance_s in _admittances(dss, list(positions)).items():
            found.elements[label].trials.append((positions[label], admittance_s))
    for label, (winding, _) in tapped.items():
        dss.Text.Command(f'edit "{label}" wdg={winding + 1} tap={found.elements[label]["tap"][winding]!r}')


def _try_spare_parts(dss: Any, found: Survey) -> None:
    """Record what an edit may need: the admittances of what is open or off, once closed, and of each line code."""
    lines = [one for one in found.elements.values() if one.kind == "line" and not one.enabled]
    spare = [*lines, *(one for one in found.of_kind(*PASSIVE) if one.opened.any() or one.kind == "capacitor")]
    for command in (command for one in spare for command in closing(one)):
        dss.Text.Command(command)
    codes = {f"line.spare_code_{number}": name for number, name in enumerate(_each(dss.LineCodes))}
    for label, name in codes.items():
        dss.Text.Command(f'new {label} bus1=spare_from bus2=spare_to linecode="{name}" length=1')

    admittances_s = _admittances(dss, [*(one.label for one in spare), *codes])
    for one in spare:
        one.closed_s = admittances_s[one.label]
    for label, name in codes.items():
        found.line_codes[name] = LineCode(admittances_s[label], _code_unit_km(dss, name))


def _admittances(dss: Any, labels: Sequence[str]) -> dict[str, np.ndarray]:
    """Of these elements as they now are."""
    if labels:
        dss.Solution.BuildYMatrix(_WHOLE_MATRIX, True)
    found = {}
    for label in labels:
        dss.Circuit.SetActiveElement(label)
        found[label] = _admittance(dss)
    return found
