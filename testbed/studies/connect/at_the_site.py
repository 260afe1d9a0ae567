"""Remedies behind the meter: the inverter's settings, a larger battery, and a cap for the voltage step."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from feeders import Demand, Feeder
from feeders.trip import trip_step_pu
from testbed.building.study import prepare
from testbed.report.words import amount, two_figures
from testbed.scenario.loading import as_data
from testbed.studies.connect.request import Remedy, Request

_POWER_FACTORS = (0.95, 0.9)
_KW_PER_KVA = 0.89  # leaves the 44% of the rating that volt-var may ask for, and so a power factor of 0.9 too
_BATTERY_HOURS = (0.25, 0.5, 1, 1.5, 2, 3, 4, 6, 8)
_NEW_BATTERY = {"energy_kwh": 0.0, "power_kw": 0.0, "charge_efficiency": 0.95, "discharge_efficiency": 0.95}
_HARDEST_STEPS = 48
_HALVINGS = 12
_SIGNS = {"export": -1, "import": 1}
_CAP_MARGIN = 0.99  # taps rest elsewhere once the site is capped


def power_factors(request: Request) -> list[Remedy]:
    """Those that absorb more than the site does now."""
    own = request.table.inverter
    now = own.power_factor if own and own.power_factor and own.power_factor > 0 else 1.0
    if not request.unlimited.site["export_kwh"]:  # it is held on the export only
        return []
    return [
        _with_inverter(request, "power factor", f"{pf:g}, absorbing", mode="power_factor", power_factor=pf)
        for pf in _POWER_FACTORS
        if pf < now
    ]


def volt_var(request: Request) -> list[Remedy]:
    own = request.table.inverter
    if (own and own.reactive_mode == "volt_var") or not _inverter_kva(request):
        return []
    curve = own.curve if own and own.curve else "ieee1547-b"
    words = f"the curve {curve}" if isinstance(curve, str) else "its own curve"
    return [_with_inverter(request, "volt-var", words, mode="volt_var", curve=curve)]


def batteries(request: Request) -> list[Remedy]:
    """With the power to take the most that was forgone in a step, for ever longer."""
    held, own = request.held, as_data(request.table.battery) or _NEW_BATTERY
    beyond_limit_kw = (held.wanted_kw - request.flexible.steps.grid_kw.to_numpy()[held.index]).abs()
    if not (more_kw := held.forgone_kw.max() or beyond_limit_kw.max()) > 0:
        return []
    more_kw, sizes, plan = two_figures(more_kw, math.ceil), [], request.study.scenario.plan
    powers = {key: round(own[key] + more_kw, 6) for key in ("power_kw", "charge_power_kw") if own.get(key) is not None}
    if own.get("loss_per_kw"):  # more cells side by side
        powers["loss_per_kw"] = own["loss_per_kw"] * own["power_kw"] / powers["power_kw"]
    for hours in _BATTERY_HOURS:
        battery = own | powers | {"energy_kwh": round(own["energy_kwh"] + hours * more_kw, 6)}
        words = f"a battery of {_size(battery)}" + (f", in place of {_size(own)}" if own["energy_kwh"] else "")
        cost = plan.battery_cost(hours * more_kw, more_kw) if plan and plan.prices_a_battery else math.nan
        sizes.append(Remedy("battery", words, {request.key("battery"): battery}, cost=cost))
    return sizes


def cap(request: Request, step_limit_pct: float) -> Remedy | None:
    """The largest connection whose voltage step is within the limit, in each direction that breaks it."""
    caps_kw = {}
    for way in _SIGNS:
        steps = _hardest_steps(request, way, step_limit_pct)
        if len(steps) and (cap_kw := _cap_kw(request.feeder, request.demand[steps], request.number, step_limit_pct)):
            caps_kw[way] = cap_kw
    if not caps_kw:
        return None
    words = " and ".join(f"{way} capped at {amount(kw)} kW" for way, kw in caps_kw.items())
    keys = {request.key(f"{way}_max_kw"): kw for way, kw in caps_kw.items()}
    return Remedy(f"{' and '.join(caps_kw)} cap", words, keys)


def cap_with_power_factor(request: Request, step_limit_pct: float, plain: Remedy) -> Remedy | None:
    """An inverter that absorbs reactive power lifts the voltage less, so the `plain` cap on export may be larger."""
    plain_kw, absorbing = plain.keys.get(request.key("export_max_kw")), power_factors(request)
    if not (plain_kw and absorbing):
        return None
    study = prepare(absorbing[-1].applied(request.study.scenario))
    steps = _hardest_steps(request, "export", step_limit_pct)
    p_kw = request.demand.p_kw[steps]
    p_kw[:, request.number] = request.unlimited.steps.grid_kw.min()  # it may now get all the room that it wants
    cap_kw = _cap_kw(study.feeder, study.demand[steps].with_p_kw(p_kw), request.number, step_limit_pct)
    if cap_kw <= plain_kw:
        return None
    words = f"{absorbing[-1].words}, and export capped at {amount(cap_kw)} kW"
    keys = {**plain.keys, **absorbing[-1].keys, request.key("export_max_kw"): cap_kw}
    return Remedy("power factor and export cap", words, keys)


def _hardest_steps(request: Request, way: str, step_limit_pct: float) -> np.ndarray:
    """Of those in which a trip of the site's "export" or "import" breaks the limit."""
    assert request.flexible.trips is not None
    step_pct, grid_kw = request.flexible.trips.step_pct.reset_index(drop=True), request.demand.p_kw[:, request.number]
    breaks = (_SIGNS[way] * grid_kw > 0) & (step_pct > step_limit_pct)
    return np.sort(step_pct[breaks].nlargest(_HARDEST_STEPS).index)


def _cap_kw(feeder: Feeder, demand: Demand, site: int, step_limit_pct: float) -> float:
    """By bisection on the site's exchange in the steps of `demand`; 0 if none passes."""
    safe_kw, broken_kw = 0.0, float(np.abs(demand.p_kw[:, site]).max())
    for _ in range(_HALVINGS):
        trial_kw, p_kw = (safe_kw + broken_kw) / 2, demand.p_kw.copy()
        p_kw[:, site] = p_kw[:, site].clip(-trial_kw, trial_kw)
        if 100 * np.abs(trip_step_pu(feeder, feeder.solve(demand.with_p_kw(p_kw)), site)).max() <= step_limit_pct:
            safe_kw = trial_kw
        else:
            broken_kw = trial_kw
    return safe_kw and two_figures(_CAP_MARGIN * safe_kw, math.floor)


def _with_inverter(request: Request, option: str, words: str, **settings: Any) -> Remedy:
    own, kva = as_data(request.table.inverter) or {}, _inverter_kva(request)
    kept = {key: value for key, value in own.items() if key != "power_factor"}
    words += f", on {'its' if own else 'an'} inverter of {amount(kva)} kVA"
    return Remedy(option, words, {request.key("inverter"): kept | {"kva": kva, **settings}})


def _inverter_kva(request: Request) -> float:
    """The site's own, or else one that gives its reactive power without taking any from the generation."""
    if request.table.inverter:
        return request.table.inverter.kva or 0.0
    site = request.study.sites[request.number]
    generation_kw = np.asarray(site.pv_kw).max() + np.asarray(site.wind_kw).max() + site.generator.power_kw
    peak_kw = generation_kw or site.battery.power_kw
    return two_figures(peak_kw / _KW_PER_KVA, math.ceil) if peak_kw else 0.0


def _size(battery: dict[str, Any]) -> str:
    return f"{amount(battery['energy_kwh'])} kWh and {amount(battery['power_kw'])} kW"
