"""Each bus's base voltage. OpenDSS picks it by the bus's first node, which may be a neutral, a high leg, or dead."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Collection, Iterator

import numpy as np

from feeders.errors import FeederError
from feeders.model.circuit import NEUTRAL_BELOW_PU
from feeders.model.wiring import ROOT_3
from feeders.readers.opendss.conductors import Conductors
from feeders.readers.opendss.elements import PASSIVE, TRANSFORMERS, Survey
from feeders.readers.opendss.supply.systems import System, Systems, Zone

_DEFAULT_BASES_FIT = 0.005  # how near OpenDSS's default bases must be to the windings' ratings
_NEAR = 0.12  # ratings above the nominal voltage, and unequal taps, explain a difference of up to this share


def voltage_bases(found: Survey, stated: Collection[str]) -> tuple[dict[str, float], list[str]]:
    """Line-to-line kV by bus, and notes. The `stated` buses keep the bases that the script gives them by name.

    Raises `FeederError` if customers are on a level for which the script has nothing like a base.
    """
    systems = Systems(found, Conductors(found, {bus: kv or 1.0 for bus, kv in found.base_kv.items()}))
    known = {bus: kv for bus, kv in found.base_kv.items() if kv > 0 and (bus in systems.zones or bus in stated)}
    misread = {bus for bus in known if bus not in stated and not _starts_with_a_phase(systems, bus)}
    of_zone = {zone: known[bus] for bus, zone in systems.zones.items() if bus in known and bus not in misread}
    for bus in misread:
        zone = systems.zones[bus]
        level_kv = zone.rated_levels_kv[0] if zone.rated_levels_kv else zone.level_kv
        known[bus] = of_zone.get(zone) or min(found.legal_kv, key=lambda kv: abs(1 - level_kv / kv), default=known[bus])
    bases_kv = _with_neighbours(found, known)
    return bases_kv, list(_lacking_bases(found, systems, {b: kv for b, kv in bases_kv.items() if b not in stated}))


def check_default_bases(found: Survey) -> None:
    """OpenDSS falls back on a few North American voltages, against which other circuits read as far out of band."""
    rated = [(one.buses[0], one["basekv"], one.phases) for one in found.of_kind("vsource")]
    rated += [
        (bus, kv, one.phases)
        for one in found.of_kind(*TRANSFORMERS)
        for bus, kv in zip(one.buses, one["kv"], strict=True)
    ]
    levels = {bus: kv * (ROOT_3 if phases == 1 else 1) for bus, kv, phases in rated}
    if any(abs(kv / (found.base_kv[bus] or np.inf) - 1) > _DEFAULT_BASES_FIT for bus, kv in levels.items()):
        likely = sorted({float(f"{kv:.4g}") for kv in levels.values()}, reverse=True)
        raise FeederError(
            "the script sets no voltage bases; give the nominal line-to-line voltages as feeder.voltage_bases_kv. "
            f"Its sources and windings are rated {likely}"
        )


def _starts_with_a_phase(systems: Systems, bus: str) -> bool:
    """Whether its first node has the voltage to ground that OpenDSS takes it to have."""
    phasors_v, first = systems.volts[systems.phases[bus]], next(iter(systems.nodes[bus].values()))
    if (zone := systems.zones[bus]).system in (System.HIGH_LEG, System.CORNER_GROUNDED):
        return False
    phase_v = 1000 * zone.level_kv / ROOT_3 if zone.system is System.DELTA else np.abs(phasors_v).max()
    return abs(abs(systems.volts[first]) - phase_v) < _NEAR * phase_v


def _lacking_bases(found: Survey, systems: Systems, bases_kv: dict[str, float]) -> Iterator[str]:
    """A note on the levels whose windings are rated unlike their base."""
    zones = {bus: zone for bus, zone in systems.zones.items() if bus in bases_kv and zone.rated_levels_kv}
    lacking = {bus: _rounded(zone.rated_levels_kv[0]) for bus, zone in zones.items() if not _fits(zone, bases_kv[bus])}
    if not lacking:
        return
    bus, missing_kv = next(iter(lacking)), sorted(set(lacking.values()), reverse=True)
    all_kv = sorted({float(f"{kv:.6g}") for kv in (*found.legal_kv, *missing_kv)}, reverse=True)
    fault = (
        f'voltage bases lack {" and ".join(f"{kv:g}" for kv in missing_kv)} kV, so bus "{bus}" is at '
        f"{lacking[bus] / bases_kv[bus]:.2g} pu of {bases_kv[bus]:.4g} kV; add that to Set VoltageBases, or set "
        f"feeder.voltage_bases_kv = {all_kv}"
    )
    served = {one.buses[0] for one, _ in systems.customers}
    if any(lacking[bus] < NEUTRAL_BELOW_PU * bases_kv[bus] for bus in served & lacking.keys()):
        raise FeederError(f"the {fault}")
    yield f"The {fault}."


def _fits(zone: Zone, base_kv: float) -> bool:
    """A single winding may also have its whole voltage for its base."""
    ratios = (1, 2 / ROOT_3) if zone.is_one_winding else (1,)
    levels_kv = (ratio * kv for kv in (zone.level_kv, *zone.rated_levels_kv) for ratio in ratios)
    return any(abs(kv / base_kv - 1) <= _NEAR for kv in levels_kv)


def _rounded(kv: float) -> float:
    """As planners write it: 0.208 and 12.47."""
    return float(f"{kv:.3g}" if kv < 10 else f"{kv:.4g}")


def _with_neighbours(found: Survey, known: dict[str, float]) -> dict[str, float]:
    """A bus that is dead, or that came after the bases were set, takes the base of its neighbours."""
    neighbours = defaultdict(list)
    for element in found.elements.values():
        if element.kind in PASSIVE:
            kv = element["kv"] if element.kind in TRANSFORMERS else [1.0] * len(element.buses)
            for bus, own_kv in zip(element.buses[1:], kv[1:], strict=True):
                neighbours[element.buses[0]].append((bus, own_kv / kv[0]))
                neighbours[bus].append((element.buses[0], kv[0] / own_kv))
    known, waiting = dict(known), list(known)
    for bus in waiting:
        for other, ratio in neighbours[bus]:
            if other not in known:
                expected_kv = ratio * known[bus]
                nearest = min(found.legal_kv, key=lambda kv: abs(np.log(kv / expected_kv)), default=expected_kv)
                known[other] = known[bus] if ratio == 1 else nearest
                waiting.append(other)
    return {bus: known.get(bus, kv or 1.0) for bus, kv in found.base_kv.items()}
