"""A circuit's RegControls and CapControls, as devices."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from feeders.model import devices
from feeders.model.devices import Band, Controlled, Device, Reversal, Sensor, quadratic_through
from feeders.model.rows import GROUND, across, picking
from feeders.model.wiring import ROOT_3
from feeders.readers.opendss.conductors import BASE_KVA, Conductors
from feeders.readers.opendss.elements import Element, Survey, controlled_by
from feeders.readers.opendss.inventory import tap_step

PT_VOLTS = 120.0  # readings are in per unit of this
_SHARES_OF_A_BASE = (1, 1 / ROOT_3, 2 / ROOT_3, 1 / 2)  # between phases, to the neutral, and both legs or one
_FIT = 1e-8
_LEAST_REVERSE_KW = 1e-3
_COMPENSATION = {"r": "revr", "x": "revx", "ldc_z": "rev_z"}  # each forward key, and its reverse one
_COMBINE = {"avg": devices.MEAN, "max": devices.HIGHEST, "min": devices.LOWEST}


def controlled_ends(found: Survey, conductors: Conductors) -> Controlled:
    """A control that we cannot follow leaves its element where the snapshot has it, and is listed as unmodelled."""
    controlled, taken = Controlled(conductors.current), set()
    for control in found.of_kind("regcontrol", "capcontrol") if found.controls_act else ():
        element = controlled_by(control, found)
        if element is None or (conductors.ends(element)[0] < 0).all():
            continue
        regulates = control.kind == "regcontrol"
        if regulates and not (element.closed and control["maxtapchange"]):
            continue
        built = (_regulator if regulates else _capacitor)(control, element, found, conductors)
        if built is None or element.label in taken:
            controlled.unmodelled.append(control.label)
        else:
            controlled.add(*built)
            taken.add(element.label)
    return controlled


def coil_nominal_v(transformer: Element, winding: int, base_kv: dict[str, float]) -> float:
    """Across one of a winding's coils: of the voltages that its bus's base stands for, the nearest to its rating."""
    is_star = transformer.phases > 1 and transformer["conn"][winding] != "delta"
    rated_kv = transformer["kv"][winding] / (ROOT_3 if is_star else 1)
    choices_kv = base_kv[transformer.buses[winding]] * np.array(_SHARES_OF_A_BASE)
    return 1000 * float(choices_kv[np.abs(choices_kv - rated_kv).argmin()])


def relay_volts_per_pu(control: Element, transformer: Element, base_kv: dict[str, float]) -> float:
    """What a RegControl reads at nominal voltage."""
    sensed = control["winding"] - 1
    nominal_v = coil_nominal_v(transformer, sensed, base_kv)
    if not control["bus"]:
        return nominal_v / control["ptratio"]
    remote_kv = base_kv[control["bus"].lower().partition(".")[0]]
    return nominal_v * remote_kv / base_kv[transformer.buses[sensed]] / control["remoteptratio"]


class _Meter:
    """The instrument transformers at one terminal of an element."""

    def __init__(self, conductors: Conductors, element: Element, terminal: int) -> None:
        self._conductors, self.phases = conductors, element.phases
        self.nodes = conductors.number[element.nodes[terminal]]
        self._ends = conductors.ends(element)[terminal]

    def volts(self, pairs: np.ndarray, scale: float) -> sp.csr_array:
        conductors = self._conductors
        return sp.csr_array(across(pairs, conductors.nodes, scale) @ sp.diags_array(conductors.base_v))

    def amps(self, phases: np.ndarray, scale: complex) -> sp.csr_array:
        """Into the element."""
        conductors = self._conductors
        return picking(self._ends[phases], len(conductors.end_node), scale * conductors.base_a(self.nodes[phases]))

    def power(self, combine: int, sign: float = 1.0) -> Sensor:
        """In pu, into the element."""
        conductors, nothing = self._conductors, np.full(len(self.nodes), GROUND)
        voltages = picking(np.column_stack([self.nodes, nothing]).ravel(), conductors.nodes)
        return Sensor(
            voltages, picking(np.column_stack([nothing, self._ends]).ravel(), len(conductors.end_node), sign), combine
        )


def _chosen(setting: object, phases: int) -> tuple[np.ndarray, int]:
    """The phases that a PTPhase or CTPhase reads, and how it combines them."""
    if (word := str(setting).lower()) in _COMBINE:
        return np.arange(phases), _COMBINE[word]
    return np.array([int(word) - 1 if 0 < int(word) <= phases else 0]), devices.MEAN


def _bus_nodes(conductors: Conductors, token: str, count: int) -> np.ndarray:
    bus, *numbers = token.lower().split(".")
    names = [f"{bus}.{number}" for number in (*numbers, *range(len(numbers) + 1, count + 1))]
    return np.array([conductors.names.index(name) if name in conductors.names else GROUND for name in names])


def _winding_pairs(transformer: Element, winding: int, nodes: np.ndarray) -> np.ndarray:
    phases, conn = transformer.phases, transformer["conn"]
    if conn[winding] != "delta" or phases == 1:
        return np.column_stack([nodes[:phases], np.full(phases, nodes[phases] if len(nodes) > phases else GROUND)])
    high_is_delta = conn[int(transformer["kv"][1] > transformer["kv"][0])] == "delta"
    leads = str(transformer.keys.get("leadlag")).lower() in ("lead", "euro")
    turn = -1 if conn[0] != conn[1] and high_is_delta != leads else 1
    return np.column_stack([nodes[:phases], np.roll(nodes[: max(phases, 3)], -turn)[:phases]])


def _regulator(
    control: Element, transformer: Element, found: Survey, conductors: Conductors
) -> tuple[Device, sp.csr_array, sp.csr_array] | None:
    winding, tapped = control["winding"] - 1, control["tapwinding"] - 1
    meter = _Meter(conductors, transformer, winding)
    per_volt = 1 / (control["ptratio"] * PT_VOLTS)
    phases, combine = _chosen(control["ptphase"], transformer.phases)
    local = Sensor(meter.volts(_winding_pairs(transformer, winding, meter.nodes)[phases], per_volt), None, combine)

    def band(middle: str, width: str, r: str, x: str, z: str) -> Band:
        sensor, per_amp = local, 1 / (control["ctprim"] * PT_VOLTS)
        if control["bus"]:  # OpenDSS reads only the first phase that the bus is given with
            pairs = _winding_pairs(transformer, winding, _bus_nodes(conductors, control["bus"], transformer.phases))
            sensor = Sensor(meter.volts(pairs[:1], 1 / (control["remoteptratio"] * PT_VOLTS)))
        elif control["ldc_z"]:  # by magnitudes alone
            sensor = _compensated(local, meter.amps(phases, control[z] * per_amp), by_magnitude=True)
        elif control["r"] or control["x"]:
            sensor = _compensated(local, meter.amps(phases, complex(control[r], control[x]) * per_amp))
        return Band(sensor, *((control[middle] + side * control[width] / 2) / PT_VOLTS for side in (-1, 1)))

    forward = band("vreg", "band", "r", "x", "ldc_z")
    step = tap_step(transformer, tapped)
    star = transformer.phases in (2, 3) and transformer["conn"][winding] != "delta"
    per_step = step * per_volt * 1000 * transformer["kv"][winding] / (3**0.5 if star else 1)
    # A reading within half a step of the middle asks for no move, however narrow the band.
    envelope = Band(
        forward.sensor,
        min(forward.low, forward.middle - per_step / 2),
        max(forward.high, forward.middle + per_step / 2),
    )
    guard = Band(local, -np.inf, control["vlimit"] / PT_VOLTS) if control["vlimit"] > 0 else None
    reversal = None
    if (control["reversible"] or control["cogen"]) and not control["bus"]:
        reversal = _reversal(control, band("revvreg", "revband", "revr", "revx", "rev_z"), meter)
        if reversal.within_envelope:
            reverse = reversal.band
            envelope = replace(envelope, low=min(envelope.low, reverse.low), high=max(envelope.high, reverse.high))
    if guard and forward.sensor.combine == devices.AT_HIGHEST and not control["ldc_z"]:
        by_phase = slice(1, None, 3)  # the highest compensated voltage stands in for that of the highest phase
        sensor = Sensor(local.of_voltages, forward.sensor.of_currents[by_phase], devices.HIGHEST)  # type: ignore[index]
        envelope = replace(envelope, sensor=sensor)
    if guard and (envelope.sensor.combine == devices.HIGHEST or envelope.sensor.of_voltages.shape[0] == 1):
        envelope = _with_first_house(envelope, local, guard.high + per_step / 2)

    tap = transformer["tap"][tapped]
    device = Device(
        names=(transformer.label,),
        action=devices.PROPORTIONAL,
        position=tap,
        lowest=transformer["mintap"][tapped],
        highest=transformer["maxtap"][tapped],
        step=step,
        band=forward,
        envelope=envelope,
        ratio_per_position=1 / tap,
        sensed_per_step=per_step if tapped == winding else -per_step,
        most_steps=control["maxtapchange"],
        delays_s=(control["delay"], control["delay"]),
        guard=guard,
        reversal=reversal,
    )
    admittances = _tap_admittances(device, transformer, conductors) if step > 0 else None
    return None if admittances is None else (device, *admittances)


def _compensated(local: Sensor, drop: sp.csr_array, by_magnitude: bool = False) -> Sensor:
    """The voltage less the line's `drop`. Of several phases, it is chosen by its own voltage, before compensation."""
    volts, no_volts, no_drop = local.of_voltages, 0 * local.of_voltages, 0 * drop
    if local.combine == devices.MEAN and not by_magnitude:
        return replace(local, of_currents=drop)
    if local.combine == devices.MEAN:
        return Sensor(sp.vstack([volts, no_volts], "csr"), sp.vstack([no_drop, drop], "csr"), devices.DIFFERENCE)
    currents = [no_drop, no_drop, drop] if by_magnitude else [no_drop, drop, no_drop]
    by_phase = np.arange(3 * volts.shape[0]).reshape(3, -1).T.ravel()
    combine = devices.AT_HIGHEST if local.combine == devices.HIGHEST else devices.AT_LOWEST
    return Sensor(sp.vstack([volts, volts, no_volts], "csr")[by_phase], sp.vstack(currents, "csr")[by_phase], combine)


def _reversal(control: Element, reverse: Band, meter: _Meter) -> Reversal:
    mode = devices.COGENERATION if control["cogen"] else devices.BIDIRECTIONAL
    if control["revneutral"]:
        mode = devices.TO_NEUTRAL
    compensates_alike = all(control[forward] == control[back] for forward, back in _COMPENSATION.items())
    threshold_pu = max(control["revthreshold"], _LEAST_REVERSE_KW) / BASE_KVA
    flow, within_envelope = meter.power(devices.ACTIVE_POWER, -1.0), mode == devices.COGENERATION and compensates_alike
    return Reversal(mode, reverse, flow, threshold_pu, control["revdelay"], within_envelope)


def _tap_admittances(
    device: Device, transformer: Element, conductors: Conductors
) -> tuple[sp.csr_array, sp.csr_array] | None:
    """The linear and the quadratic change with the tap, from two trial taps. None if a third does not bear them out."""
    variables = device.variable([position for position, _ in transformer.trials])
    changes = [conductors.currents_of(transformer, y - transformer.admittance_s) for _, y in transformer.trials]
    linear, quadratic = quadratic_through(variables[:2], changes[:2])
    misfit = abs(changes[2] - linear * variables[2] - quadratic * variables[2] ** 2).max()
    return (linear, quadratic) if misfit <= _FIT * abs(linear).max() else None


def _with_first_house(envelope: Band, local: Sensor, limit: float) -> Band:
    """The higher of the compensated and the local voltage, scaled so that both meet the band's top at their bound."""
    own = envelope.sensor
    voltages = sp.vstack([own.of_voltages, local.of_voltages * (envelope.high / limit)], "csr")
    currents = None if own.of_currents is None else sp.vstack([own.of_currents, 0 * own.of_currents], "csr")
    return replace(envelope, sensor=Sensor(voltages, currents, devices.HIGHEST))


def _capacitor(
    control: Element, capacitor: Element, found: Survey, conductors: Conductors
) -> tuple[Device, sp.csr_array, sp.csr_array] | None:
    kind, monitored = str(control["type"]).lower(), found.elements.get(str(control["element"]).lower())
    steps, closed = len(capacitor["states"]), sum(capacitor["states"]) * capacitor.closed
    assert capacitor.closed_s is not None
    if monitored is None or monitored.label not in conductors.stack.place or len(set(capacitor["kvar"])) > 1:
        return None
    meter, (on, off) = (
        _Meter(conductors, monitored, control["terminal"] - 1),
        (control["onsetting"], control["offsetting"]),
    )

    def voltage(nodes: np.ndarray) -> Sensor:
        phases, combine = _chosen(control["ptphase"], meter.phases)
        between = str(capacitor["conn"]).lower() == "delta" and len(phases) == 1
        others = nodes[(phases + 1) % meter.phases] if between else np.full(len(phases), GROUND)
        return Sensor(
            meter.volts(np.column_stack([nodes[phases], others]), 1 / (control["ptratio"] * PT_VOLTS)), None, combine
        )

    if kind == "voltage":
        band = Band(voltage(meter.nodes), on / PT_VOLTS, off / PT_VOLTS)
    elif kind == "kvar":
        band = Band(meter.power(devices.REACTIVE_POWER), off / BASE_KVA, on / BASE_KVA)
    elif kind == "current":
        phases, combine = _chosen(control["ctphase"], meter.phases)
        no_voltage = sp.csr_array((len(phases), conductors.nodes))
        band = Band(Sensor(no_voltage, meter.amps(phases, 1 / control["ctratio"]), combine), off, on)
    else:
        return None
    guard = None
    if control["voltoverride"] and kind != "voltage":
        nodes = _bus_nodes(conductors, control["vbus"], meter.phases) if control["vbus"] else meter.nodes
        guard = Band(voltage(nodes), control["vmin"] / PT_VOLTS, control["vmax"] / PT_VOLTS)
    device = Device(
        names=(capacitor.label,),
        action=devices.STEPPED,
        position=float(closed),
        lowest=0.0,
        highest=float(steps),
        step=1.0,
        band=band,
        envelope=band if kind == "voltage" and on < off else None,
        sensed_per_step=1.0 if kind == "voltage" else -1.0,
        delays_s=(control["delay"], control["delayoff"]),
        guard=guard,
    )
    per_step = conductors.currents_of(capacitor, capacitor.closed_s / steps)
    return device, per_step, 0 * per_step
