"""A circuit's InvControls, as the laws of its PV systems' inverters."""

from __future__ import annotations

from feeders.errors import FeederError
from feeders.inverter import Curve, Inverter
from feeders.readers.opendss.survey import Element, Survey

_MODES = {"voltvar": (True, False), "voltwatt": (False, True), "vv_vw": (True, True)}  # volt-var, volt-watt


def inverters_of(found: Survey) -> dict[str, Inverter]:
    """By the PV system's label. Raises `FeederError` for a control whose law we do not have."""
    inverters, systems = {}, found.of_kind("pvsystem")
    for control in found.of_kind("invcontrol") if found.controls_act else ():
        mode = str(control["combimode"] or control["mode"] or "voltvar").lower()
        unknown = {
            f"mode {mode}": mode not in _MODES,
            "hysteresis": control["hysteresis_offset"],
            "an averaged voltage reference": str(control["voltage_curvex_ref"]).lower() != "rated",
            "MonBus": control["monbus"],
            "MonVoltageCalc": str(control["monvoltagecalc"]).lower() != "avg",
            "VoltWattYAxis=PAVAILABLEPU": mode != "voltvar" and str(control["voltwattyaxis"]).lower() == "pavailablepu",
        }
        if setting := next((name for name, present in unknown.items() if present), None):
            raise FeederError(f"{control.label} uses {setting}, which is not modelled; change that, or disable it")
        named = {str(name).lower() for name in control["derlist"] or ()}
        for system in systems:
            if not named or named & {system.label, system.name}:
                inverters[system.label] = _inverter(system, control, found, *_MODES[mode])
    return inverters


def _inverter(system: Element, control: Element, found: Survey, volt_var: bool, volt_watt: bool) -> Inverter:
    def curve(key: str, below_zero: float = 1.0) -> Curve:
        if (points := found.curves.get(str(control[key]).lower())) is None:
            raise FeederError(f"{control.label} has no {key}; give it one")
        return tuple((v, share * below_zero if share < 0 else share) for v, share in points.tolist())

    spare_only = str(control["refreactivepower"]).lower() == "varaval"
    absorbing = 1.0 if spare_only or not system["kvarmax"] else system["kvarmaxabs"] / system["kvarmax"]
    bases_kw = {"kvaratingpu": system["kva"], "pctpmpppu": system["pmpp"] * system["pctpmpp"] / 100}
    try:
        return Inverter(
            kva=system["kva"],
            volt_var=curve("vvc_curve1", absorbing) if volt_var else (),
            volt_watt=curve("voltwatt_curve") if volt_watt else (),
            reactive_kvar=min(system["kvarmax"], system["kva"]),
            active_kw=bases_kw.get(str(control["voltwattyaxis"]).lower(), system["pmpp"]),
            spare_only=spare_only,
            least_kw=max(system["kva"] * system["pctcutout"] / 100, 1e-9) if system["varfollowinverter"] else 0.0,
        )
    except FeederError as error:
        raise FeederError(f"{control.label}: {error}") from None
