"""An OpenDSS circuit's elements as pandapower tables, with their ratings and the customers' nominal power.

Impedances there are positive-sequence values, only to read and for the circuit's balanced equivalent. Buses, lines,
transformers, loads and switches are numbered as pandapower's own converter numbers them.
"""

from __future__ import annotations

import copy
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from feeders.builtin import empty_network
from feeders.demand import FIXED
from feeders.model.balanced import INVERTER
from feeders.model.branches import UNRATED_KA
from feeders.network.model import KINDS, VIEW_OF
from feeders.readers.opendss.elements import CONVERTING, PASSIVE, TRANSFORMERS, Element, Survey, controlled_by
from feeders.readers.opendss.inverters import inverters_of
from feeders.readers.opendss.ratings import conductor_amps, normal_share

if TYPE_CHECKING:
    from pandapower import pandapowerNet

LABEL = "opendss"  # the column that names each row's element
VOLTAGE_CONTROLLED = 3  # a generator's model
_LEAST_OHM = 1e-6
_FIXED_Q_MODELS = (6, 7)
_IMPEDANCE_MODEL, _CURRENT_MODEL = 2, 5


def inventory(found: Survey, base_kv: dict[str, float], coordinates: dict[str, tuple[float, float]]) -> pandapowerNet:
    import pandapower as pp

    net = empty_network(with_standard_types=True)
    net.f_hz = found.frequency_hz
    names = _bus_order(found)
    number = {name: k for k, name in enumerate(names)}
    pp.create_buses(net, len(names), [base_kv[name] for name in names], name=names)
    point = '{{"coordinates": [{!r}, {!r}], "type": "Point"}}'
    net.bus["geo"] = [point.format(*coordinates[name]) if name in coordinates else None for name in names]

    def on_buses(elements: Sequence[Element]) -> list[Element]:
        return [element for element in elements if number.keys() >= set(element.buses)]

    sources = found.of_kind("vsource")
    for source in sources:
        pp.create_ext_grid(net, number[source.buses[0]], source["pu"], source["angle"], name=source.name)
    net.ext_grid[LABEL] = [source.label for source in sources]
    disabled = on_buses([one for one in found.elements.values() if one.kind == "line" and not one.enabled])
    _add_lines(net, number, found.of_kind("line"), disabled, _series(found, "reactor"))
    _add_transformers(net, number, found)
    _add_other_branches(net, number, found)
    _add_loads(net, number, found)
    _add_generation(net, number, found)
    for capacitor in found.of_kind("capacitor"):
        if len(set(capacitor.buses)) == 1:
            kvar = float(np.dot(capacitor["kvar"], capacitor["states"])) * capacitor.closed
            pp.create_shunt(net, number[capacitor.buses[0]], -kvar / 1000, vn_kv=capacitor["kv"], **_named(capacitor))
    return net


def add_branches(net: pandapowerNet, found: Survey) -> None:
    """List the lines and transformers of `found` too. `net` has their buses."""
    number = dict(zip(net.bus.name, net.bus.index, strict=True))
    _add_lines(net, number, found.of_kind("line"), [], [])
    _add_transformers(net, number, found)


def balanced_tables(tables: pandapowerNet) -> pandapowerNet:
    """The positive-sequence equivalent, unchecked."""
    net = copy.deepcopy(tables)
    net.pop(VIEW_OF, None)
    net.switch["z_ohm"] = net.switch.z_ohm.where(net.switch.in_ka.notna(), 0.0)
    for table in KINDS:
        net[table] = net[table].drop(columns=LABEL, errors="ignore")
    return net


def positive_sequence(matrix: np.ndarray) -> complex:
    """Of a line's phase matrix, with any neutrals earthed."""
    phases = min(len(matrix), 3)
    own = matrix[:phases, :phases]
    if len(matrix) > phases:
        own = own - matrix[:phases, phases:] @ np.linalg.pinv(matrix[phases:, phases:]) @ matrix[phases:, :phases]
    return own.trace() / phases - (own.sum() - own.trace()) / max(phases * (phases - 1), 1)


def tapped_winding(transformer: Element, found: Survey) -> int:
    """The winding that `tap_pos` moves: the regulated one, or else one that is off its nominal tap, or the first."""
    if "tapped" in transformer.keys:  # an edit must not move it to another
        return transformer["tapped"]
    for control in found.of_kind("regcontrol") if transformer.trials else ():
        if controlled_by(control, found) is transformer:
            return control["tapwinding"] - 1
    return int(np.argmax(np.abs(np.subtract(transformer["tap"], 1)) > 1e-9))


def tap_step(transformer: Element, winding: int) -> float:
    return (transformer["maxtap"][winding] - transformer["mintap"][winding]) / max(transformer["numtaps"][winding], 1)


def _bus_order(found: Survey) -> list[str]:
    """The order in which OpenDSS lists the buses of the circuit without its generation."""
    first = [
        bus
        for one in found.elements.values()
        if one.enabled and one.kind in (*PASSIVE, "vsource", "load")
        for bus in one.buses
    ]
    return [bus for bus in dict.fromkeys([*first, *found.base_kv]) if bus in found.base_kv]


def _series(found: Survey, *kinds: str) -> list[Element]:
    return [element for element in found.of_kind(*kinds) if len(set(element.buses)) > 1]


def _series_ohm(element: Element) -> complex:
    if element.kind == "line":
        return positive_sequence(element["impedance_ohm"])
    conductors = element.nodes.shape[1]
    return positive_sequence(np.linalg.pinv(-element.admittance_s[:conductors, conductors : 2 * conductors]))


def _rating_ka(element: Element) -> float:
    amps = conductor_amps(element)
    return amps / 1000 if amps > 0 else UNRATED_KA


def _create(creator: Callable[..., Any], net: pandapowerNet, rows: list[dict[str, Any]]) -> None:
    if rows:
        creator(net, **{key: [row[key] for row in rows] for key in rows[0]})


def _named(element: Element) -> dict[str, Any]:
    return {"name": element.name, LABEL: element.label}


def _add_lines(
    net: pandapowerNet, number: dict[str, int], lines: list[Element], disabled: list[Element], reactors: list[Element]
) -> None:
    import pandapower as pp

    wires, switches, codes = [], [], []
    for line in (*lines, *reactors, *disabled):
        ohm, (start, end), km = _series_ohm(line), (number[bus] for bus in line.buses), line.keys.get("length_km", 1.0)
        if line.keys.get("switch") or km <= 0:
            ends = {"buses": start, "elements": end, "et": "b", "closed": line.closed}
            switches.append(_named(line) | ends | {"z_ohm": max(abs(ohm), _LEAST_OHM), "in_ka": _rating_ka(line)})
            continue
        nanofarad = positive_sequence(line["capacitance_nf"][:3, :3]).real if line.kind == "line" else 0.0
        per_km = {"r_ohm_per_km": ohm.real / km, "x_ohm_per_km": ohm.imag / km, "c_nf_per_km": nanofarad / km}
        ends = {"from_buses": start, "to_buses": end, "length_km": km, "in_service": line.closed}
        wires.append(_named(line) | ends | per_km | {"max_i_ka": _rating_ka(line)})
        codes.append(line.keys.get("linecode") or None)
    _create(pp.create_lines_from_parameters, net, wires)
    _create(pp.create_switches, net, switches)
    if wires:
        net.line["std_type"] = codes
    net.switch["in_ka"] = net.switch.in_ka.where(net.switch.in_ka < UNRATED_KA)


def _add_transformers(net: pandapowerNet, number: dict[str, int], found: Survey) -> None:
    import pandapower as pp

    def is_plain(one: Element) -> bool:
        return one.kind == "transformer" and len(one.buses) <= 3 and len(set(one.buses)) == 2

    rows, vn_kv = [], net.bus.vn_kv.to_numpy()
    for one in sorted(_series(found, *TRANSFORMERS), key=lambda one: not is_plain(one)):
        high, low = sorted([0, _first_other(one.buses)], key=lambda winding: -vn_kv[number[one.buses[winding]]])
        tapped = tapped_winding(one, found)
        step, line_to_line = tap_step(one, tapped) or 1.0, 3**0.5 if one.phases == 1 else 1.0
        rated_kv = [one["kv"][w] * line_to_line * (1.0 if w == tapped else one["tap"][w]) for w in (high, low)]
        kva, resistance = max(one["kva"]), one["%r"][high] + one["%r"][low]
        no_load = one.keys.get("pctnoloadloss", 0.0)
        rows.append(
            _named(one)
            | {"hv_buses": number[one.buses[high]], "lv_buses": number[one.buses[low]], "in_service": one.closed}
            | {"sn_mva": kva / 1000, "df": normal_share(one), "vn_hv_kv": rated_kv[0], "vn_lv_kv": rated_kv[1]}
            | {"vkr_percent": resistance, "vk_percent": np.hypot(resistance, one["xhl"])}
            | {"pfe_kw": kva * no_load / 100, "i0_percent": np.hypot(no_load, one.keys.get("pctimag", 0.0))}
            | {"tap_side": "hv" if tapped == high else "lv", "tap_changer_type": "Ratio", "tap_neutral": 0}
            | {"tap_step_percent": 100 * step, "tap_pos": round((one["tap"][tapped] - 1) / step, 9)}
            | {
                "tap_min": round((one["mintap"][tapped] - 1) / step),
                "tap_max": round((one["maxtap"][tapped] - 1) / step),
            }
        )
    _create(pp.create_transformers_from_parameters, net, rows)


def _first_other(buses: list[str]) -> int:
    return next(k for k, bus in enumerate(buses) if bus != buses[0])


def _add_other_branches(net: pandapowerNet, number: dict[str, int], found: Survey) -> None:
    """Series capacitors and the like; and the link to a transformer's further buses, which owns no conductor."""
    import pandapower as pp

    for one in _series(found, *(kind for kind in PASSIVE if kind not in ("line", "reactor"))):
        start, tertiary = number[one.buses[0]], one.kind in TRANSFORMERS
        z_pu = _LEAST_OHM if tertiary else _series_ohm(one) * net.sn_mva / net.bus.vn_kv[start] ** 2
        for bus in list(dict.fromkeys(one.buses))[1 + tertiary :]:
            named = {"name": one.name, LABEL: "" if tertiary else one.label, "in_service": one.closed}
            index = pp.create_impedance(net, start, number[bus], z_pu.real, z_pu.imag, net.sn_mva, **named)
            if not tertiary and (amps := conductor_amps(one)) > 0:
                net.impedance.at[index, "rating_mva"] = 3**0.5 * net.bus.vn_kv[start] * amps / 1000


def _power(element: Element, number: dict[str, int]) -> dict[str, Any]:
    """A static generator's power is what it gives, and any other's what it draws."""
    drawn_kva = element.keys.get("drawn_kva", -complex(element["kw"], element["kvar"]))
    kva = drawn_kva if element.kind in ("load", "storage") else 0 - drawn_kva
    return _named(element) | {
        "buses": number[element.buses[0]],
        "p_mw": kva.real / 1000,
        "q_mvar": kva.imag / 1000,
        "in_service": element.closed,
    }


def _add_loads(net: pandapowerNet, number: dict[str, int], found: Survey) -> None:
    import pandapower as pp

    rows = []
    for load in found.of_kind("load"):
        status, model = str(load["status"]).lower(), load["model"]
        fixed = "pq" if status == "fixed" else "q" if model in _FIXED_Q_MODELS else ""
        row = _power(load, number)
        row[FIXED] = fixed
        for kind, own_model in (("z", _IMPEDANCE_MODEL), ("i", _CURRENT_MODEL)):
            row |= {f"const_{kind}_{side}_percent": 100.0 * (model == own_model) for side in "pq"}
        rows.append(row)
    _create(pp.create_loads, net, rows)


def _add_generation(net: pandapowerNet, number: dict[str, int], found: Survey) -> None:
    import pandapower as pp

    rows, inverters = [], inverters_of(found)
    generators = found.of_kind(*(kind for kind in CONVERTING if kind not in ("load", "storage")))
    for one in generators:
        row = _power(one, number) | {
            "sn_mva": one["kva"] / 1000,
            "type": "PV" if one.kind == "pvsystem" else "generator",
        }
        if one.kind == "generator" and one["model"] == VOLTAGE_CONTROLLED:
            row["q_mvar"] = 0.0
        rows.append(row)
    _create(pp.create_sgens, net, rows)
    storage = found.of_kind("storage")
    _create(pp.create_storages, net, [_power(one, number) | {"max_e_mwh": one["kwhrated"] / 1000} for one in storage])
    for table, elements in (("sgen", generators), ("storage", storage)):
        if any(one.label in inverters for one in elements):
            net[table][INVERTER] = [inverters.get(one.label) for one in elements]
