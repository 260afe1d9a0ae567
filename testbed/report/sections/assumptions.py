"""What a study took as given, in words."""

from __future__ import annotations

import json
from collections import Counter
from collections.abc import Iterable
from typing import Any

from testbed.report.bands import bus_bands
from testbed.report.names import capital
from testbed.report.timeline import span
from testbed.report.words import amount, counted, money
from testbed.results.data import ResultData

_POLICIES = {
    "joint": "Joint: set so that the feeder holds whatever the sites do inside them",
    "active": "Active: the sites are trimmed at each step, only as far as the feeder needs",
    "forecast": "Forecast: set so that the feeder holds while load and generation stay within a margin of the forecast",
    "independent": "Independent: each site is offered the whole headroom",
    "static": "Static: the same at every step",
    "none": "None, beyond the sites' connection ratings",
    "central": "None: one central optimum schedules every site",
}
_POWER_FLOWS = {
    "balanced": "Balanced, and steady within each step",
    "unbalanced": "Phase by phase, and steady within each step. Each phase's voltage is judged as a customer sees it",
}
_CONTROLS = {
    "act": "They settle within each step, from where the last left them",
    "frozen": "Held where the network's own load leaves them",
}
_MOST_CHANGES, _MOST_BANDS = 10, 4
_OBJECTIVES = {"sites": "the sites' total cost", "source": "the cost of supply", "losses": "the losses in kWh"}


def assumptions(result: ResultData) -> list[tuple[str, str]]:
    summary, scenario = result.summary, result.scenario
    feeder, dms, sites = scenario["feeder"], scenario["dms"], scenario.get("microgrid", [])
    zone = f", {result.feeder.index.tz}" if result.feeder.index.tz else ""
    period = span(result.feeder.index, summary["step_hours"])
    found = [
        ("Period", f"{period}{zone}, in steps of {60 * summary['step_hours']:g} minutes"),
        ("Feeder", f"{summary['feeder']}: {len(result.buses):,} buses and {len(result.branches):,} branches"),
        ("Feeder's own load", _own_load(feeder)),
        ("Voltage limits", f"{_bands(result)} (1 pu is the nominal voltage)"),
        ("Power flow", _POWER_FLOWS[summary.get("model", "balanced")]),
    ]
    if "source_pu" in feeder:
        found.append(("Source voltage", f"In pu: {_series(feeder['source_pu'])}"))
    if result.devices is not None:
        found.append(("Taps and capacitors", _CONTROLS[feeder["controls"]]))
    if changes := _changes(feeder):
        found.insert(2, ("Changes to the feeder", changes))
    if "loss_price_per_kwh" in feeder:
        price = _series(feeder["loss_price_per_kwh"])
        found.append(("Price of losses", f"In {scenario.get('currency', 'money')} a kWh: {price}"))
    if not sites:
        return found
    limits = _POLICIES.get(dms["policy"], str(dms["policy"]))
    if dms["policy"] == "forecast":
        shown = "perfect" if _perfect(dms["site_forecast"]) else "imperfect"
        limits += f". The margin is {100 * dms['margin']:g}%, and the DMS's forecast of the sites is {shown}"
    if dms["policy"] in ("joint", "active", "forecast"):
        limits += f'. Sharing rule: "{dms["share"]}"'
    if dms.get("load_error"):
        limits += f". Error in the expected load: {100 * dms['load_error']:g}%"
    currency = scenario.get("currency", "the tariffs' currency")
    batteries_kwh = [site["battery"]["energy_kwh"] for site in sites if "battery" in site]
    forecasts = ("perfect" if all(map(_perfect, site["forecast"].values())) else "imperfect" for site in sites)
    found += [
        ("Sites' limits", limits),
        (
            "Batteries",
            f"{len(batteries_kwh):,}, of {amount(sum(batteries_kwh))} kWh in all" if batteries_kwh else "None",
        ),
        ("Sites' forecasts", _tally(forecasts)),
        ("Money", f"In {currency}. Energy left in batteries at the end is not valued"),
    ]
    if "central" in summary:
        gap = f"Its planned voltages are within {summary['central']['voltage_gap_pu']:.1g} pu of the power flow's"
        found.insert(-2, ("Central optimum", gap))
    else:
        # A controller that was passed as an object is recorded by its repr.
        tables = (site["control"] if isinstance(site["control"], dict) else {} for site in sites)
        found.insert(-2, ("Controllers", _tally(f'"{table.get("kind", "custom")}"' for table in tables)))
    return found


def central_optimum(result: ResultData) -> str:
    if not (central := result.summary.get("central")):
        return ""

    def told(value: float) -> str:
        return f"{value:,.2f}" if central["objective"] == "losses" else money(result, value)

    text = f"A central optimum minimised {_OBJECTIVES[central['objective']]}, and reached {told(central['cost'])}."
    if central["iterations"]:
        text += " It is a local optimum: no small change improves it, but a quite different schedule might."
    if central["lower_bound"] is not None:
        text += f" No schedule within the limits can do better than about {told(central['lower_bound'])}."
    return text


def _own_load(feeder: dict[str, Any]) -> str:
    base = "Its nominal load"
    if feeder.get("shapes", "none") != "none":
        base = f"The circuit's own {feeder['shapes']} load shapes"
    elif feeder.get("profile") or str(feeder["source"]).startswith("simbench:"):
        base = "Each element's own profile, or else its nominal load,"
    return base.rstrip(",") if feeder["load_scale"] == 1 else f"{base} times {_series(feeder['load_scale'])}"


def _bands(result: ResultData) -> str:
    buses = bus_bands(result).assign(vn_kv=result.buses.vn_kv)[result.buses.supplied]
    groups = sorted(buses.groupby(["band_min_pu", "band_max_pu"]).vn_kv, key=lambda group: -len(group[1]))
    parts = []
    for (low, high), vn_kv in groups[:_MOST_BANDS]:
        levels = " and ".join(f"{kv:.4g}" for kv in sorted(set(vn_kv)))
        where = f" at {counted(len(vn_kv), 'bus', 'buses')} of {levels} kV" if len(groups) > 1 else ""
        parts.append(f"{low:g} to {high:g} pu{where}")
    if len(groups) > _MOST_BANDS:
        parts.append("buses.csv has the rest")
    return "; ".join(parts)


def _changes(feeder: dict[str, Any]) -> str:
    """The scenario's changes to branches and switches, in its own keys."""
    changes = [
        f"{kind}: " + ", ".join(f"{key} = {json.dumps(value, ensure_ascii=False)}" for key, value in change.items())
        for kind in ("line", "trafo", "impedance", "switch")
        for change in feeder.get(kind, [])
    ]
    if len(changes) > _MOST_CHANGES:
        changes[_MOST_CHANGES:] = [f"and {len(changes) - _MOST_CHANGES} more"]
    return "; ".join(changes)


def _perfect(forecast: Any) -> bool:
    return isinstance(forecast, dict) and forecast.get("kind") == "perfect"


def _tally(kinds: Iterable[str]) -> str:
    return capital(", ".join(f"{kind} at {counted(count, 'site')}" for kind, count in Counter(kinds).most_common()))


def _series(series: Any) -> str:
    if isinstance(series, int | float):
        return f"{series:g}"
    if not isinstance(series, dict):
        return "a value given for each step"
    scale = f"{series['scale']:g} times " if series.get("scale", 1) != 1 else ""
    if "profile" in series:
        return f'{scale}the built-in profile "{series["profile"]}"'
    if "file" in series:
        file = series["file"].replace("\\", "/").rpartition("/")[2]
        return scale + (f'column "{series["column"]}" of {file}' if "column" in series else file)
    return scale + ("a daily pattern" if "daily" in series else "a given series")
