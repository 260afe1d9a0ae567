"""Every property of the classes that draw or give power is modelled, harmless, or reported where it is used."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterator
from functools import lru_cache
from typing import NamedTuple

from feeders.model.rows import GROUND
from feeders.readers.opendss.elements import INVERTER_BASED, Element, Survey, inverter_mode, steered_by
from feeders.readers.opendss.laws import is_delta, pairs_of

_IMPEDANCE_MODEL = 2

# Properties of harmonics, dynamics, reliability, reports, and the duty and Monte Carlo modes. No study runs those.
_ALWAYS_HARMLESS = "spectrum basefreq duty"
_DYNAMICS = "dynamiceq dynout userdata class debugtrace"
_INVERTER_DYNAMICS = f"%r %x kvdc kp pitol safevoltage safemode amplimit amplimitgain {_DYNAMICS}"
_WIRING = "phases bus1 kv conn enabled like"
_INVERTER = "kva kvar pf %cutout effcurve varfollowinverter kvarmax kvarmaxabs wattpriority %pminnovars vminpu vmaxpu"

MODELLED = {
    "load": f"""{_WIRING} kw pf kvar kva model yearly daily growth status vminpu vmaxpu vlowpu xfkva allocationfactor
        kwh kwhdays cfactor cvrwatts cvrvars cvrcurve zipv""",
    "generator": f"""{_WIRING} kw pf kvar vminpu vmaxpu yearly daily dispmode dispvalue status vpu maxkvar minkvar
        forceon kva mva""",
    "pvsystem": f"{_WIRING} {_INVERTER} irradiance pmpp %pmpp temperature p-tcurve yearly daily tyearly tdaily",
    "storage": f"""{_WIRING} {_INVERTER} %cutin kw kwrated %kwrated kwhrated kwhstored %stored %reserve state
        %discharge %charge %idlingkw""",
    "vsource": """bus1 bus2 basekv pu angle phases mvasc3 mvasc1 x1r1 x0r0 isc3 isc1 r1 x1 r0 x0 sequence z1 z0 z2 puz1
        puz0 puz2 basemva yearly daily model puzideal enabled like""",
    "isource": "bus1 bus2 amps angle phases sequence enabled like",
    "invcontrol": """derlist pvsystemlist combimode vvc_curve1 voltwatt_curve refreactivepower vv_refreactivepower
        enabled like""",
}
HARMLESS = {
    "load": f"""{_ALWAYS_HARMLESS} class vminnorm vminemerg %mean %stddev numcust %seriesrl relweight puxharm
        xrharm xneut""",
    "generator": f"""{_ALWAYS_HARMLESS} {_DYNAMICS} pvfactor xd xdp xdpp h d xrdp shaftdata
        dutystart fuelkwh %fuel %reserve refuel""",
    "pvsystem": f"{_ALWAYS_HARMLESS} {_INVERTER_DYNAMICS} tduty dutystart",
    "storage": f"{_ALWAYS_HARMLESS} {_INVERTER_DYNAMICS} dynadata %idlingkvar %effcharge %effdischarge",
    "vsource": f"{_ALWAYS_HARMLESS} scantype",
    "isource": f"{_ALWAYS_HARMLESS} scantype",
    # Those of OpenDSS's own iteration, and those that act only in a mode that is refused or reported.
    "invcontrol": """basefreq eventlog deltaq_factor deltap_factor voltagechangetolerance varchangetolerance
        activepchangetolerance controlmodel avgwindowlen dbvmin dbvmax argralowv argrahiv dynreacavgwindowlen lpftau
        risefalllimit monbusesvbase wattpf_curve wattvar_curve vsetpoint""",
}
# Values of these that are not modelled are refused when the script or its InvControls are read.
REFUSED = {
    "generator": "usermodel shaftmodel",
    "pvsystem": "usermodel",
    "storage": "usermodel dynadll",
    "invcontrol": "hysteresis_offset voltage_curvex_ref monbus monvoltagecalc voltwattyaxis",
}


class Option(NamedTuple):
    """A property that is not modelled where `is_used`, and what is done `instead`."""

    is_used: Callable[[Element, Survey], object]
    instead: str
    fault: str = "is not modelled"


def _set(key: str, instead: str) -> Option:
    return Option(lambda one, _: one[key], instead)


def _other_than(key: str, usual: tuple[object, ...], instead: str) -> Option:
    return Option(lambda one, _: str(one[key]).lower() not in map(str, usual), instead)


def _model(known: tuple[int, ...]) -> Option:
    """As a constant impedance between two phases, OpenDSS gives an element a third of its power."""

    def is_used(one: Element, _: Survey) -> bool:
        return one["model"] not in known or (one["model"] == _IMPEDANCE_MODEL and is_delta(one) and one.phases == 1)

    return Option(is_used, "it gives its stated power at its rated voltage")


def _ramp_has_no_start(one: Element, found: Survey) -> bool:
    """Below its cut-out OpenDSS does not work out the limit of an inverter's reactive power, unless that is zero."""
    is_open_ended = one["pctpminkvarmax"] > 0 >= one["pctpminnovars"] and one["pctcutout"] > 0
    return is_open_ended and not one["varfollowinverter"] and one.label in _steered(found)


def _has_priority_without_a_factor(one: Element, found: Survey) -> bool:
    """Under volt-watt alone, which sets no reactive power."""
    return one["pfpriority"] and "kvar" in one.stated and _steered(found).get(one.label) == "voltwatt"


_BALANCED = _set("balanced", "its phases share its power equally, and not its current")
_HELD = "it holds its stated power at every step"
_FREQUENCY = Option(lambda one, found: one["frequency"] != found.frequency_hz, "it acts at the circuit's frequency")
_OF_INVERTERS = {
    "%pminkvarmax": Option(
        _ramp_has_no_start,
        "its limit of reactive power falls to zero with its output, where OpenDSS keeps the limit that it last had "
        "while it is off. VarFollowInverter=yes makes the two agree",
        "has no %PminNoVars",
    ),
    "pfpriority": Option(
        _has_priority_without_a_factor,
        "at its limits, its power may differ from OpenDSS's. A pf in the place of its kvar makes the two agree",
        "is not modelled with a stated kvar under volt-watt",
    ),
    "balanced": _BALANCED,
    "limitcurrent": _set("limitcurrent", "its current has no limit at low voltage"),
    "model": _model((1, 2)),
    "controlmode": _other_than("controlmode", ("gfl",), "it follows the grid, and does not form it"),
}
REPORTED: dict[str, dict[str, Option]] = {
    "load": {
        "rneut": Option(
            lambda one, _: one["rneut"] >= 0 and not is_delta(one) and one.nodes[0, -1] != GROUND,
            "its neutral is not earthed there; a Reactor would earth it",
        )
    },
    "generator": {
        "model": _model((1, 2, 3, 4, 5)),
        "balanced": _BALANCED,
        "usefuel": _set("usefuel", "it may not stop when its fuel runs out"),
    },
    "pvsystem": {
        **_OF_INVERTERS,
        "%cutin": Option(
            lambda one, _: one["pctcutin"] < one["pctcutout"],
            "it is off between the two, where OpenDSS turns it on and off at every solution",
            "is below its %cutout",
        ),
    },
    "storage": {
        **_OF_INVERTERS,
        **{key: _set(key, _HELD) for key in ("yearly", "daily", "dischargetrigger", "chargetrigger")},
        "dispmode": _other_than("dispmode", ("default", "external"), _HELD),
        "timechargetrig": Option(lambda one, _: "timechargetrig" in one.stated and one["timechargetrig"] > 0, _HELD),
    },
    "vsource": {"frequency": _FREQUENCY},
    "isource": {"frequency": _FREQUENCY, **{key: _set(key, "its current is constant") for key in ("yearly", "daily")}},
    "invcontrol": {
        "mode": Option(
            lambda one, _: not inverter_mode(one),
            "it does nothing, as in OpenDSS, although the manual says volt-var. For that, add Mode=VOLTVAR",
            "is missing",
        ),
        "rateofchangemode": _other_than("rateofchangemode", ("inactive",), "its inverters settle within each step"),
        "voltwattch_curve": _set("voltwattch_curve", "charging is not cut back"),
    },
}


def unmodelled(one: Element, found: Survey) -> list[str]:
    """The properties that an element uses, and that are not modelled."""
    return [key for key, option in REPORTED.get(one.kind, {}).items() if option.is_used(one, found)]


def option_notes(found: Survey) -> Iterator[str]:
    using = defaultdict(list)
    for one in found.of_kind(*REPORTED):
        if one.kind == "invcontrol" and not found.controls_act:
            continue
        for key in unmodelled(one, found):
            using[one.kind, key].append(one)
    for (kind, key), elements in using.items():
        option = REPORTED[kind][key]
        yield f"The {key} setting of {listed(elements)} {option.fault}: {option.instead}."
    if misread := _read_to_ground(found):
        yield (
            f"The bus1 or conn setting of {listed(misread)} does not return to ground. Our InvControl reads the "
            "voltage across the inverter, and OpenDSS's reads that to ground."
        )


def _read_to_ground(found: Survey) -> list[Element]:
    units = (found.elements[label] for label in _steered(found))
    return [unit for unit in units if any(GROUND not in pair for pair in pairs_of(unit))]


@lru_cache(maxsize=1)
def _steered(found: Survey) -> dict[str, str]:
    """The mode of each unit that is under an InvControl that acts, by the unit's label."""
    controls = [one for one in found.of_kind("invcontrol") if found.controls_act and inverter_mode(one)]
    units = found.of_kind(*INVERTER_BASED)
    return {unit.label: inverter_mode(control) for control in controls for unit in steered_by(control, units)}


def listed(elements: list[Element]) -> str:
    more = f" and {len(elements) - 1:,} more" if len(elements) > 1 else ""
    return elements[0].label + more
