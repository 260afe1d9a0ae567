"""What a study took as given, in words."""

from __future__ import annotations

import json
from collections import Counter
from collections.abc import Iterable
from typing import Any

from testbed.report.timeline import span
from testbed.report.verdict import amount
from testbed.results.data import ResultData

_POLICIES = {
    "joint": "Joint: set so that the feeder holds whatever the sites do inside them",
    "independent": "Independent: each site is offered the whole headroom",
    "static": "Static: the same at every step",
    "none": "None, beyond the sites' connection ratings",
    "central": "None: one central optimum schedules every site",
}
_MOST_CHANGES = 10
_OBJECTIVES = {"sites": "the sites' total cost", "source": "the cost of supply", "losses": "the losses in kWh"}


def assumptions(result: ResultData) -> list[tuple[str, str]]:
    summary, scenario = result.summary, result.scenario
    feeder, dms, sites = scenario["feeder"], scenario["dms"], scenario.get("microgrid", [])
    zone = f", {result.feeder.index.tz}" if result.feeder.index.tz else ""
    period = span(result.feeder.index, summary["step_hours"])
    found = [
        ("Period", f"{period}{zone}, in steps of {60 * summary['step_hours']:g} minutes"),
        ("Feeder", f"{summary['feeder']}: {len(result.buses):,} buses and {len(result.branches):,} branches"),
        ("Feeder's own load", f"Its nominal load times {_series(feeder['load_scale'])}"),
        ("Voltage limits", f"{feeder['v_min_pu']:g} to {feeder['v_max_pu']:g} pu (1 pu is the nominal voltage)"),
        ("Power flow", "Balanced and steady within each step"),
    ]
    if changes := _changes(feeder):
        found.insert(2, ("Changes to the feeder", changes))
    if "loss_price_per_kwh" in feeder:
        price = _series(feeder["loss_price_per_kwh"])
        found.append(("Price of losses", f"In {scenario.get('currency', 'money')} a kWh: {price}"))
    if not sites:
        return found
    limits = _POLICIES.get(dms["policy"], str(dms["policy"]))
    if dms["policy"] == "joint":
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
    text = f"A central optimum minimised {_OBJECTIVES[central['objective']]}, and reached {central['cost']:,.2f}."
    if central["lower_bound"] is not None:
        text += f" No schedule within the limits can do better than about {central['lower_bound']:,.2f}."
    return text


def _changes(feeder: dict[str, Any]) -> str:
    """The scenario's changes to branches and switches, in its own keys."""
    changes = [
        f"{kind}: " + ", ".join(f"{key} = {json.dumps(value, ensure_ascii=False)}" for key, value in change.items())
        for kind in ("line", "trafo", "impedance", "switch")
        for change in feeder.get(kind, [])
    ]
    more = len(changes) - _MOST_CHANGES
    return "; ".join(changes[:_MOST_CHANGES]) + f"; and {more} more" * (more > 0)


def _perfect(forecast: Any) -> bool:
    return isinstance(forecast, dict) and forecast.get("kind") == "perfect"


def _tally(kinds: Iterable[str]) -> str:
    text = ", ".join(f"{kind} at {n:,} site{'s' * (n != 1)}" for kind, n in Counter(kinds).most_common())
    return text[0].upper() + text[1:]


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
