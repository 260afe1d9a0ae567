"""What the limits' caution costs: how much of the curtailment the feeder needed, and the key that wins the rest."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from testbed.report.bands import devices_act
from testbed.report.words import LEAST_KWH, amount
from testbed.results.data import ResultData

_NEAR_NEEDED = 1.6  # times what was needed: below it, a fair share may account for half of the excess
_WORTH_WINNING = 0.02  # of what is curtailed
_NOT_BY_LIMITS = {
    "connection": "Most is lost at the sites' own ratings: a higher export_max_kw would win it back.",
    "inverter": "Most is lost in the inverters: a larger inverter.kva, or no volt_watt, would win it back.",
    "islanded": "Most is lost while sites are islanded.",
    "cut off": "Most is lost at sites that are cut off or islanded.",
    "choice": "Most is the sites' own choice, at the prices of their tariff.",
}


def what_was_needed(result: ResultData) -> list[str]:
    """Nothing for a result of a release that did not work it out."""
    summary = result.summary
    if "needed_curtailed_kwh" not in summary:
        return []
    needed_kwh, by_cause = summary["needed_curtailed_kwh"], summary["curtailed_kwh_by_cause"]
    curtailed_kwh = sum(by_cause.values())
    if curtailed_kwh < LEAST_KWH and not _is_unmanaged(result):
        return []
    if needed_kwh is None:
        return [
            f"How much of the {amount(curtailed_kwh)} kWh curtailed the feeder needed is not known: a site with a "
            "controller of your own cannot be run again without limits."
        ]
    if _is_unmanaged(result):
        more = " more" if curtailed_kwh >= LEAST_KWH else ""
        return [f'The feeder needed {amount(needed_kwh)} kWh{more} curtailed; dms.policy = "active" would see to that.']
    if "central" in summary:
        optimum = "The central optimum, a local one," if summary["central"]["iterations"] else "The central optimum"
        return [f"{_beside(curtailed_kwh, needed_kwh)} {optimum} curtails only where that costs least."]

    limited_kwh = by_cause["feeder"]
    if limited_kwh < LEAST_KWH:
        cause = max(by_cause, key=by_cause.__getitem__)
        commonest = _NOT_BY_LIMITS["cut off" if cause == "islanded" and summary.get("unsupplied_sites") else cause]
        return [f"None of the {amount(curtailed_kwh)} kWh curtailed is down to the DMS's limits. {commonest}"]
    words = _beside(limited_kwh, needed_kwh)
    if support := summary.get("support"):
        words = f"With no support battery, the feeder would have needed {amount(needed_kwh)} kWh curtailed."
        if support["without"]:  # the policy is judged with the battery at rest, as the need is
            limited_kwh += support["without"]["curtailed_kwh"] - curtailed_kwh
    if limited_kwh - needed_kwh > _WORTH_WINNING * limited_kwh:
        way = _way_to_win(result.scenario["dms"], summary, is_near=limited_kwh < _NEAR_NEEDED * needed_kwh)
        return [" ".join(filter(None, [words, allowance_for_devices(result), way]))]
    return [f"{words} No other policy would win much back; more storage or a stronger feeder would."]


def allowance_for_devices(result: ResultData) -> str:
    is_measured = result.scenario["dms"]["policy"] in ("active", "independent")
    if is_measured or not (devices_act(result) and result.summary.get("binding_limits")):
        return ""
    return (
        "The limits hold wherever the taps and capacitors may come to rest, so they can bind while the voltages of "
        "this run are well inside the band."
    )


def _is_unmanaged(result: ResultData) -> bool:
    """Whether the sites have no limits from the DMS, and curtailing them would have spared the feeder."""
    return result.scenario["dms"]["policy"] == "none" and (result.summary["needed_curtailed_kwh"] or 0) >= LEAST_KWH


def _beside(curtailed_kwh: float, needed_kwh: float) -> str:
    if round(needed_kwh, 1) > round(curtailed_kwh, 1):
        return (
            f"The limits curtail {amount(curtailed_kwh)} kWh. The feeder would have needed {amount(needed_kwh)} kWh "
            "if the sites had run as they do with no limits."
        )
    needed = f"{amount(needed_kwh)} kWh" if needed_kwh >= LEAST_KWH else "none"
    return f"The limits curtail {amount(curtailed_kwh)} kWh, and the feeder needed {needed} of it."


def _way_to_win(dms: Mapping[str, Any], summary: Mapping[str, Any], is_near: bool) -> str:
    keys = []
    if dms["policy"] != "active":
        keys.append('dms.policy = "active"')
        if is_near and dms["share"] != "max_total":
            keys.append('dms.share = "max_total"')
    if dms["existing_violations"] == "hold" and summary["standing_bounds"]:
        keys.append('dms.existing_violations = "tolerate"')
    if keys:
        words = f"{' with '.join(keys)} would win back most of the rest."
        return f"{words} A smaller dms.margin would win back a little." if dms["policy"] == "forecast" else words
    if dms["share"] != "max_total":
        return 'dms.share = "max_total" would win back most of the rest, at the cost of the sites that affect it most.'
    return "The rest comes from the sites' plans, promises or links, and from where the taps rest."
