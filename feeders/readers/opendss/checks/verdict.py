"""What a comparison with OpenDSS found, as a sentence. Where the two differ, it names the likely cause."""

from __future__ import annotations

from collections import defaultdict

import numpy as np

from feeders.demand import Demand
from feeders.engines.settling import POSITION
from feeders.flow import PowerFlow
from feeders.notes import TAKE_CARE, Routine
from feeders.readers.opendss.checks.comparison import Model, Solution
from feeders.readers.opendss.checks.jumps import jump_between
from feeders.readers.opendss.checks.options import unmodelled
from feeders.readers.opendss.elements import CONVERTING, INVERTER_BASED, Element, controlled_by, steered_by
from feeders.readers.opendss.inventory import VOLTAGE_CONTROLLED

_MOST_NAMED = 3
_SAME_POSITION = 1e-6
_PLAIN = {"name", "bus1", "phases", "kv", "kw", "enabled", "like", "derlist", "eventlog"}
_OF_THE_ITERATION = ("tolerance", "_factor")


def verdict(model: Model, demand: Demand, solutions: dict[str, Solution | None], when: str) -> str:
    """`solutions` are OpenDSS's of each step of `demand`, by what that moment is called; None where it has none."""
    solved = {moment: solution for moment, solution in solutions.items() if solution is not None}
    unsolved = [moment for moment in solutions if moment not in solved]
    unchecked = f"OpenDSS finds no solution, or its controls no rest, at {', or at '.join(unsolved)}"
    if not solved:
        return f"{TAKE_CARE}: {unchecked}, so the circuit is not checked with its controls acting."
    said = _compared(model, demand[np.array([moment in solved for moment in solutions])], solved, when)
    return f"{said} {unchecked}, so that is not checked." if unsolved else said


def _compared(model: Model, demand: Demand, solved: dict[str, Solution], when: str) -> str:
    """A device may rest anywhere in its band, so ours are tried from OpenDSS's positions and from the snapshot's."""
    moments, solutions = list(solved), list(solved.values())
    gaps = model.gaps(demand, solutions, model.settings(solutions))
    gap_pu, matter = gaps.judged_pu.max(axis=1), gaps.matter
    if matter.any() and model.circuit.devices:
        again = model.gaps(demand, solutions)
        gap_pu, matter = np.minimum(gap_pu, again.judged_pu.max(axis=1)), matter & again.matter
    if not matter.any():
        acting = ", with the controls acting" if model.circuit.devices or model.circuit.inverters else ""
        return Routine(f"{when}{acting}, our voltages are within {gap_pu.max():.1g} pu of OpenDSS's.")
    step = int(np.where(matter, gap_pu, -1).argmax())
    flow = gaps.flow[step : step + 1]
    how = f"by {gap_pu[step]:.2g} pu and {gaps.drawn_kw[step]:,.3g} kW" if flow.converged[0] else "where we find none"
    causes = jump_between(model, flow, solutions[step]) or likely_causes(model, flow, solutions[step])
    differs = f"our solution differs from OpenDSS's at {moments[step]}, {how}"
    return f"{TAKE_CARE}: {differs}. The likely cause is {causes}."


def likely_causes(model: Model, flow: PowerFlow, solution: Solution) -> str:
    """Of the difference between our one step and OpenDSS's: a few elements, each with the properties that it sets."""
    return ", or ".join(map(_with_options, _suspects(model, flow, solution)[:_MOST_NAMED]))


def _suspects(model: Model, flow: PowerFlow, solution: Solution) -> list[Element]:
    """The controls that rest differently in the two solutions, then the elements at the bus that differs most."""
    found = model.found
    moved = np.abs(flow.settings - model.settings([solution]))[0, :, POSITION] > _SAME_POSITION
    labels = {name for number in np.flatnonzero(moved) for name in model.circuit.devices[number].names}
    followed = {name for device in model.circuit.devices for name in device.names}
    labels |= solution.positions.keys() - followed
    controls = found.of_kind("regcontrol", "capcontrol")
    moving = [one for one in controls if (element := controlled_by(one, found)) and element.label in labels]

    bus = _bus_that_differs_most(model, flow, solution)
    there = [one for one in found.of_kind(*reversed(CONVERTING)) if one.buses[0] == bus]
    # Generators that hold a voltage come first, because OpenDSS may stop short of that voltage.
    there.sort(key=lambda one: not (one.kind == "generator" and one["model"] == VOLTAGE_CONTROLLED))
    units = [one for one in there if one.kind in INVERTER_BASED]
    steering = [
        control for control in found.of_kind("invcontrol") if model.circuit.inverters and steered_by(control, units)
    ]
    sources = [one for one in found.of_kind("vsource", "isource") if one["daily"] or one["yearly"] or not there]
    return sorted([*moving, *steering, *there, *sources], key=lambda one: not unmodelled(one, found))


def _bus_that_differs_most(model: Model, flow: PowerFlow, solution: Solution) -> str:
    """What the network draws from a bus in our solution, and what OpenDSS's elements draw there, should cancel."""
    circuit, voltage = model.circuit, np.nan_to_num(flow.node_voltage[0])
    admittance = circuit.admittance
    if circuit.devices:
        positions = zip(circuit.devices, flow.settings[0, :, POSITION], strict=True)
        admittance = admittance.fixed_at(np.array([device.variable(at) for device, at in positions]))
    network_kva = circuit.base_kva * voltage * np.conj(admittance.fixed @ voltage)
    left_kva: dict[str, complex] = defaultdict(complex)
    for label, kva in solution.drawn_kva.items():
        left_kva[model.found.elements[label].buses[0]] += kva
    served = list(left_kva)
    for name, kva in zip(circuit.node_names or (), network_kva, strict=True):
        left_kva[name.rpartition(".")[0]] += kva
    return max(served, key=lambda bus: abs(left_kva[bus]), default="")


def _with_options(one: Element) -> str:
    keys = sorted(key for key in one.stated - _PLAIN if not key.endswith(_OF_THE_ITERATION))
    options = ", ".join(f"%{key.removeprefix('pct')}" if key.startswith("pct") else key for key in keys)
    return f"{one.label} (which sets {options})" if options else one.label
