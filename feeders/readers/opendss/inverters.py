"""A circuit's InvControls, as the laws of the inverters of its PV systems and storage units."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from feeders.errors import FeederError
from feeders.inverter import Curve, Inverter
from feeders.readers.opendss.elements import INVERTER_BASED, Element, Survey, inverter_mode, steered_by

_MODES = {"voltvar": (True, False), "voltwatt": (False, True), "vv_vw": (True, True)}  # volt-var, volt-watt
_FURTHEST_PU = (0.0, 3.0)  # to which a curve is extended
_ANY_OUTPUT = 1e-6  # of the rating


def inverters_of(found: Survey) -> dict[str, Inverter]:
    """By the element's label. Raises `FeederError` for a control whose law we do not have."""
    inverters: dict[str, Inverter] = {}
    for control in found.of_kind("invcontrol") if found.controls_act else ():
        if not (mode := inverter_mode(control)):
            continue
        if setting := _refused_setting(control, mode):
            raise FeederError(f"{control.label} uses {setting}, which is not modelled; change that, or disable it")
        for unit in steered_by(control, found.of_kind(*INVERTER_BASED)):
            try:
                inverter = _inverter(unit, control, found, *_MODES[mode])
            except FeederError as error:
                raise FeederError(f"{control.label}: {error}") from None
            if inverters.setdefault(unit.label, inverter) != inverter:
                raise FeederError(
                    f"{unit.label} is in the DERList of {control.label} and of another InvControl; give each its own "
                    "DERList, or use one with CombiMode=VV_VW"
                )
    return inverters


def _refused_setting(control: Element, mode: str) -> str | None:
    refused = {
        f"mode {mode}": mode not in _MODES,
        "Hysteresis_Offset": control["hysteresis_offset"],
        "an averaged Voltage_CurveX_Ref": str(control["voltage_curvex_ref"]).lower() != "rated",
        "MonBus": control["monbus"],
        "MonVoltageCalc": str(control["monvoltagecalc"]).lower() != "avg",
        "VoltWattYAxis=PAVAILABLEPU": mode != "voltvar" and str(control["voltwattyaxis"]).lower() == "pavailablepu",
    }
    return next((name for name, is_used in refused.items() if is_used), None)


def _inverter(unit: Element, control: Element, found: Survey, volt_var: bool, volt_watt: bool) -> Inverter:
    def points(key: str) -> np.ndarray:
        if (curve := found.curves.get(str(control[key]).lower())) is None:
            raise FeederError(f"it has no {key}; give it one")
        return curve

    is_pv, kva = unit.kind == "pvsystem", unit["kva"]
    rated_kw, allowed_pct = (unit["pmpp"], unit["pctpmpp"]) if is_pv else (unit["kwrated"], unit["pctkwrated"])
    bases_kw = {"kvaratingpu": kva, "pctpmpppu": rated_kw * allowed_pct / 100}
    is_idle = not is_pv and str(unit["state"]).lower() == "idling"  # it then has no least power for reactive power
    inverter = Inverter(
        kva=kva,
        volt_watt=_extended(points("voltwatt_curve"), 0.0, np.inf) if volt_watt else (),
        active_kw=bases_kw.get(str(control["voltwattyaxis"]).lower(), rated_kw),
        least_kw=max(_cut_out_kw(unit), 0.0 if is_idle else rated_kw * unit["pctpminnovars"] / 100),
        full_reactive_kw=0.0 if is_idle else max(rated_kw * unit["pctpminkvarmax"] / 100, 0.0),
        injects_kvar=min(unit["kvarmax"], kva),
        absorbs_kvar=min(unit["kvarmaxabs"], kva),
        active_first=unit["wattpriority"],
    )
    if not volt_var:
        return _at_power_factor(inverter, unit)
    shares = _extended(points("vvc_curve1"), -1.0, 1.0)
    if str(control["refreactivepower"]).lower() == "varaval":
        return replace(inverter, volt_var=shares, spare_only=True)
    of_kva = tuple((v, share * unit["kvarmax" if share > 0 else "kvarmaxabs"] / kva) for v, share in shares)
    return replace(inverter, volt_var=of_kva)


def _cut_out_kw(unit: Element) -> float:
    """Below this it is off, and its reactive power with it. A PV system that is off has no output at all."""
    if not unit["varfollowinverter"] or unit["pctcutout"] <= 0:
        return 0.0
    return unit["kva"] * (_ANY_OUTPUT if unit.kind == "pvsystem" else unit["pctcutout"] / 100)


def _at_power_factor(inverter: Inverter, unit: Element) -> Inverter:
    """Under volt-watt alone, the reactive power follows the output that is left."""
    pf = unit.keys.get("held_pf", 1.0)
    if unit["pfpriority"] and unit.kind == "pvsystem":
        if abs(pf) >= 1:
            return inverter
        most_kvar = unit["kvarmax" if pf > 0 else "kvarmaxabs"]  # the output is cut to keep within it
        return replace(inverter, power_factor=-pf, kva=min(inverter.kva, most_kvar / math.sqrt(1 - pf**2)))
    return replace(inverter, kvar_per_kw=math.copysign(math.tan(math.acos(abs(pf))), pf))


def _extended(points: np.ndarray, lowest: float, highest: float) -> Curve:
    """OpenDSS carries a curve's first and last slope on. The result has a point wherever it meets a bound, or zero."""
    if len(points) > 1 and (np.diff(points[:, 0]) >= 0).all():
        before = _along(points[1], points[0], min(_FURTHEST_PU[0], points[0, 0]))
        after = _along(points[-2], points[-1], max(_FURTHEST_PU[1], points[-1, 0]))
        points = np.vstack([before, points, after])
    curve = [tuple(points[0])]
    for (v_before, share_before), (v, share) in zip(points[:-1].tolist(), points[1:].tolist(), strict=True):
        for level in sorted({highest, 0.0, lowest}, reverse=True):
            if share_before > level > share and v > v_before:
                curve.append((v_before + (v - v_before) * (share_before - level) / (share_before - share), level))
        curve.append((v, share))
    return tuple((float(v), float(min(max(share, lowest), highest))) for v, share in curve)


def _along(inner: np.ndarray, end: np.ndarray, v_pu: float) -> tuple[float, float]:
    """The point at `v_pu` of the line through a curve's last two points."""
    slope = (end[1] - inner[1]) / (end[0] - inner[0]) if end[0] != inner[0] else 0.0
    return v_pu, end[1] + slope * (v_pu - end[0])
