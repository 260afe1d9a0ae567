"""Each supplied bus of an OpenDSS circuit as a `Wiring`, with the voltages that its customers are across."""

from __future__ import annotations

import math
from collections import defaultdict
from dataclasses import replace

import numpy as np

from feeders.model.rows import GROUND
from feeders.model.wiring import ROOT_3, Pair, Wiring
from feeders.readers.opendss.conductors import Conductors
from feeders.readers.opendss.elements import Element
from feeders.readers.opendss.laws import rated_v
from feeders.readers.opendss.supply.systems import System, Systems, Zone

_DELTAS = (System.DELTA, System.CORNER_GROUNDED, System.HIGH_LEG)
_HALF_WINDING_PU, _HIGH_LEG_PU = ROOT_3 / 2, 1.5  # 120 V and 208 V, on a base of 240 V
_HIGH_LEG_FROM = 1.3  # times the voltage of the other two
_SAME_RATING = 0.02


def wirings(systems: Systems, conductors: Conductors) -> dict[str, Wiring]:
    """By the name of each bus that has a live conductor."""
    customers = defaultdict(list)
    for one, pair in systems.customers:
        customers[one.buses[0]].append((one, pair))
    number = conductors.number.tolist()
    found = {}
    for bus, zone in systems.zones.items():
        base_v = conductors.base_v[number[systems.phases[bus][0]]]
        wiring = _own_wiring(systems, bus, zone, base_v)
        found[bus] = _renumbered(_with_customers(wiring, customers[bus], systems, base_v), number)
    return found


def _own_wiring(systems: Systems, bus: str, zone: Zone, base_v: float) -> Wiring:
    """In OpenDSS's nodes."""
    nodes, supply = dict(sorted(systems.nodes[bus].items())), systems.phases[bus]
    neutral = GROUND if zone.system is System.DELTA else systems.neutral(bus)
    if zone.system is System.CORNER_GROUNDED:
        supply = [*supply, neutral]
    live = {conductor: node for conductor, node in nodes.items() if systems.live[node] or node in supply}
    between_pu = _span_pu(zone, base_v) if zone.is_one_winding else ROOT_3
    has_no_return = neutral == GROUND and systems.floats(bus)
    wiring = Wiring(
        live=live,
        neutral=neutral,
        three_wire=zone.system in _DELTAS or has_no_return,
        supply=tuple(supply),
        others={conductor: node for conductor, node in nodes.items() if conductor not in live},
        earthed_delta=zone.system in (System.CORNER_GROUNDED, System.HIGH_LEG),
        between_pu=between_pu,
        to_earth_pu={node: _to_earth_pu(zone, systems.volts[node], between_pu) for node in live.values()},
    )
    if zone.system is System.HIGH_LEG:  # its 120 V legs are the bus's own too
        return wiring.serving((node, neutral) for node in supply if wiring.to_earth_pu[node] == _HALF_WINDING_PU)
    return wiring


def _span_pu(zone: Zone, base_v: float) -> float:
    """The nominal voltage across a single winding. Scripts give a 120/240 V one a base of 208 V, or of 240 V."""
    base_kv = ROOT_3 * base_v / 1000

    def is_rated(span_kv: float) -> bool:
        spans_kv = (halves * kv for kv in zone.rated_kv for halves in (1, 2))
        return any(math.isclose(kv, span_kv, rel_tol=_SAME_RATING) for kv in spans_kv)

    if zone.system is System.CENTRE_TAP:
        return ROOT_3 if is_rated(base_kv) else 2.0
    return 2.0 if is_rated(2 * base_kv / ROOT_3) else ROOT_3


def _to_earth_pu(zone: Zone, phasor_v: complex, between_pu: float) -> float:
    if zone.system is System.CORNER_GROUNDED:
        return ROOT_3
    if zone.system is System.HIGH_LEG:
        return _HIGH_LEG_PU if abs(phasor_v) > _HIGH_LEG_FROM * np.abs(zone.phasors_v).min() else _HALF_WINDING_PU
    return between_pu / 2 if zone.is_one_winding else 1.0


def _with_customers(wiring: Wiring, customers: list[tuple[Element, Pair]], systems: Systems, base_v: float) -> Wiring:
    """One that is on no live conductor is cut off, and has no voltage to judge."""
    if not customers:
        return wiring
    nominal_pu = dict(wiring.customers)
    for one, pair in customers:
        first, second = pair if systems.live[pair[0]] else pair[::-1]
        if not systems.live[first] or first == second:
            continue
        if systems.live[second] or systems.is_return(second):
            nominal_pu[first, second] = wiring.nominal_pu((first, second))
        else:  # a dead phase, a broken neutral or a floating star point: only its rating tells what it should have
            choices_pu = np.array([wiring.to_earth_pu[first], wiring.between_pu])
            nominal_pu[first, second] = float(choices_pu[np.abs(choices_pu - rated_v(one) / base_v).argmin()])
    return replace(wiring, customers=nominal_pu)


def _renumbered(wiring: Wiring, number: list[int]) -> Wiring:
    """In the circuit's nodes, which lack those that nothing links to a source."""
    return Wiring(
        three_wire=wiring.three_wire,
        earthed_delta=wiring.earthed_delta,
        between_pu=wiring.between_pu,
        live={conductor: number[node] for conductor, node in wiring.live.items()},
        neutral=number[wiring.neutral],
        supply=tuple(number[node] for node in wiring.supply),
        others={conductor: number[node] for conductor, node in wiring.others.items() if number[node] != GROUND},
        to_earth_pu={number[node]: pu for node, pu in wiring.to_earth_pu.items()},
        customers={(number[first], number[second]): pu for (first, second), pu in wiring.customers.items()},
    )
