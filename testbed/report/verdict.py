"""A result in words."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import pandas as pd

from testbed.report.affected import affected, unchecked_kinds, unrated
from testbed.report.bands import bands_in_words, devices_act, margins, tightest
from testbed.report.caution import what_was_needed
from testbed.report.names import Names
from testbed.report.notes import notes_in_brief
from testbed.report.sections.support import support_in_words
from testbed.report.words import LEAST_KWH, amount, counted, in_its_unit, joined, money, relative_change, when
from testbed.results.data import OUT_OF_BAND_PU, UNBALANCE_LIMIT_PCT, ResultData, cuts_off_load

CAUSES = {
    "feeder": "nothing is worse than today: the feeder breaks those bounds without the sites",
    "breach": "a site went beyond its limits",
    "forecast": "load or generation was not what the DMS expected",
    "promise": "the feeder could not carry what the sites were promised",
    "zero_exchange": "the feeder is out of bounds even with every site at zero",
    "own_load": "there is a new violation even with no export, and with no site drawing more than it does today",
    "limits": "the limits allowed it",
}
TOLERATE = 'dms.existing_violations = "tolerate" lets a bound that is broken today be as bad as today, and no worse.'
_LEAST_DELIVERED = 0.01  # of the losses
_MOST_RULES = 5  # missed ones that are named
_BRANCHES = {"line": ("line",), "transformer": ("transformer",), "branch": ("branch", "branches")}
_RATED_BY = {"line": "line", "transformer": "trafo"}  # the scenario's tables
_SHORTFALLS = {
    "limit_exceeded_kwh": "went beyond {} limits",
    "shed_kwh": "shed load",
    "ev_short_kwh": "sent cars off short of charge",
}

Card = tuple[str, str, str]  # a main figure's label, its value and a remark


@dataclass(frozen=True)
class Verdict:
    within_limits: bool
    headline: str
    details: list[str]
    figures: list[Card]
    notes: list[str]


def verdict(result: ResultData) -> Verdict:
    summary = result.summary
    steps, violations, failed = summary["steps"], summary["violation_steps"], summary["failed_steps"]
    subject = "The rest of the feeder" if cuts_off_load(summary) else "The feeder"
    if violations:
        hours = violations * summary["step_hours"]
        headline = f"{subject} is out of limits in {violations:,} of {steps:,} steps ({amount(hours)} h)"
        headline += f", and has no power-flow solution in {failed:,} more." if failed else "."
        if _harms_nothing(summary):
            headline += " The sites make nothing worse than it is today."
    elif failed:
        headline = f"{subject} has no power-flow solution in {failed:,} of {steps:,} steps."
    else:
        headline = _nothing_broken(result)
    if cuts_off_load(summary):
        headline = f"{cut_off_in_words(summary)}. {headline}"
    return Verdict(within_limits(summary), headline, _details(result), _figures(result), notes_in_brief(result))


def _harms_nothing(summary: Mapping[str, Any]) -> bool:
    """Whether there are sites, and they are known to cause no violation."""
    return bool(summary["microgrids"]) and summary.get("new_violation_steps") == 0 and not summary["failed_steps"]


def _nothing_broken(result: ResultData) -> str:
    """It claims only what was checked."""
    steps = result.summary["steps"]
    span = f"in all {steps:,} steps" if steps > 1 else "in its one step"
    voltage = "Voltage stays within its band"
    if cuts_off_load(result.summary):
        span, voltage = "in the rest of the feeder", "No voltage is out of band"
    if result.summary["loading_max_pct"] is None:
        return f"{voltage} {span}, but loading was not checked."
    if unchecked := unchecked_kinds(result):
        return f"{voltage} {span}, and no rating is broken, but the {joined(unchecked)} were not checked."
    if cuts_off_load(result.summary):
        return f"No voltage or rating is broken {span}."
    return f"The feeder stays within its limits {span}."


def within_limits(summary: Mapping[str, Any]) -> bool:
    """Whether all load is supplied, every step is solved, and no voltage or rating is broken."""
    return not (cuts_off_load(summary) or summary["violation_steps"] or summary["failed_steps"])


def unsupplied_kwh(summary: Mapping[str, Any]) -> float:
    """NaN where load is cut off in a result whose release did not count its energy."""
    return summary.get("unsupplied_kwh", math.nan if cuts_off_load(summary) else 0.0)


def cut_off_in_words(summary: Mapping[str, Any]) -> str:
    count, energy_kwh = len(summary["unsupplied_buses"]), unsupplied_kwh(summary)
    nominal_kw = summary["unsupplied_load_kw"]  # zero where sites bring all the load
    words = f"{amount(nominal_kw)} kW of nominal load is cut off" if nominal_kw else "Load is cut off"
    if count:
        words += f", at {counted(count, 'bus', 'buses')}"
    return words if math.isnan(energy_kwh) else f"{words}: {amount(energy_kwh)} kWh is not supplied"


def closing_summary(result: ResultData) -> str:
    """The verdict as plain text."""
    found = verdict(result)
    width = max(len(label) for label, _, _ in found.figures)
    figures = [f"  {label:{width}}  {value}  ({remark})" for label, value, remark in found.figures]
    notes = ["", *found.notes] if found.notes else []
    return "\n".join([result.summary["name"], found.headline, *found.details, "", *figures, *notes])


def limits_figure(result: ResultData) -> list[Card]:
    """What the limits cost the sites, if any were set. It may run the sites again, so `verdict` leaves it out."""
    if not result.summary["microgrids"] or result.scenario["dms"]["policy"] == "none":
        return []
    known, count = result.limits_cost.dropna(), len(result.summary["microgrids"])
    if known.empty:
        return [("Cost of the limits", "not known", "the sites' cost with no limits was not worked out")]
    remark = "what the sites would save with no limits"
    if len(known) < count:
        remark += f"; known for {len(known):,} of {count:,} sites"
    return [("Cost of the limits", money(result, known.sum()), remark)]


def loss_share(summary: Mapping[str, Any]) -> float | None:
    """Of the energy delivered; None if next to none is, or an earlier release did not count it."""
    delivered_kwh = summary.get("delivered_kwh", 0.0)
    is_some = delivered_kwh >= LEAST_KWH and delivered_kwh > _LEAST_DELIVERED * summary["loss_kwh"] > 0
    return summary["loss_kwh"] / delivered_kwh if is_some else None


def curtailed_shares(result: ResultData) -> pd.Series:
    """By site, of those that generate."""
    return pd.Series(
        {name: site["curtailed_share"] for name, site in result.summary["microgrids"].items()}, dtype=float
    ).dropna()


def customers_affected(result: ResultData) -> list[str]:
    """A sentence, if a bus leaves its band. An earlier release did not count customers."""
    buses = result.buses
    if "customers" not in buses or not buses.out_of_band_steps.any():
        return []
    outside = buses[buses.out_of_band_steps > 0]
    text = f"Out of band at some time: {len(outside):,} of {buses.supplied.sum():,} buses"
    if not outside.customers.any():
        return [f"{text}, with no customer."]
    hours = outside.out_of_band_steps[outside.customers > 0].max() * result.summary["step_hours"]
    affected = f"{outside.customers.sum():,} of the {buses.customers.sum():,} customers"
    return [f"{text}, with {affected}, for up to {amount(hours)} h."]


def standing_in_words(result: ResultData) -> list[str]:
    """A sentence, if today's feeder breaks some bound."""
    if not (standing := result.summary.get("standing_bounds")):
        return []
    dms, furthest = result.scenario["dms"], standing[0]
    resting = ", or would with its taps and capacitors elsewhere in their bands" if devices_act(result) else ""
    words = (
        f"Today's feeder breaks {counted(len(standing), 'bound')} by itself{resting}; the furthest is "
        f"{Names(result).bound(furthest['bound'])}, at {in_its_unit(furthest['worst'], furthest['unit'])}."
    )
    if dms["existing_violations"] == "tolerate":
        tolerance = f"{dms['tolerance_pu']:g} pu or {dms['tolerance_pct']:g}% of a rating"
        words += f" Each may reach today's worst, plus {tolerance}."
    return [words]


def _details(result: ResultData) -> list[str]:
    of_feeder = (_breaches, _customers, _causes, _standing, _other_troubles, _unchecked)
    of_sites = (support_in_words, what_was_needed, _of_sites)
    return [sentence for part in (*of_feeder, *of_sites) for sentence in part(result)]


def _breaches(result: ResultData) -> Iterator[str]:
    broken, names = result.feeder[result.feeder.violation], Names(result)
    for word, side in (("Low", "min"), ("High", "max")):
        voltages = tightest(result, side)
        if count := int((voltages.beyond > OUT_OF_BAND_PU).sum()):
            worst = voltages.iloc[voltages.beyond.argmax()]
            where = names.bus(int(worst.bus))
            yield f"{word} voltage in {_steps(count)}: worst {worst.pu:.4f} pu at {where}, {when(worst.name)}."
    yield from customers_affected(result)
    if (overloads := broken.loading_max_pct > 100).any():
        worst = broken.iloc[broken.loading_max_pct.argmax()]
        yield (
            f"Overload in {_steps(overloads.sum())}: worst {worst.loading_max_pct:.1f}% "
            f"on {names.branch(worst.loading_max_branch)}, {when(worst.name)}."
        )


def _customers(result: ResultData) -> Iterator[str]:
    """Those that are out of band have their sentence among the breaches. An earlier release counted no others."""
    if "customers_cut_off" not in result.buses:
        return
    found = affected(result)
    of_all = f"of the {counted(found.customers, 'customer')}"
    for count, how in ((found.behind_overload, "Behind an overload at some time"), (found.cut_off, "Cut off")):
        if count:
            yield f"{how}: {count:,} {of_all}."
    most_in_one_way = max(found.cut_off, found.out_of_band, found.behind_overload)
    if found.in_all > most_in_one_way and not result.summary["failed_steps"]:
        yield f"Affected in one way or another: {found.in_all:,} {of_all}."


def _unchecked(result: ResultData) -> Iterator[str]:
    missing, counts = unrated(result)
    if result.summary["v_min_pu"] is None or not missing.any():
        return
    parts = []
    for kind, count in missing[missing > 0].items():
        of_all = f"the {counted(counts[kind], *_BRANCHES[kind])}"
        parts.append(of_all if count == counts[kind] else f"{count:,} of {of_all}")
    tables = [f"[[feeder.{table}]]" for kind, table in _RATED_BY.items() if missing.get(kind)] or ["[[feeder.line]]"]
    unseen = "An overload would go unseen there"
    yield f"No rating is given for {joined(parts)}. {unseen}; set ratings in {joined(tables)}."


def _causes(result: ResultData) -> Iterator[str]:
    """Of the violations, and of limits that are zero."""
    summary = result.summary
    if not summary["microgrids"]:
        return
    if not _harms_nothing(summary):
        for cause, count in summary["violation_causes"].items():
            yield f"In {_steps(count)} {_cause_in_words(result, cause)}."
    if without_room := summary.get("bounds_without_room"):
        remedy = f" {TOLERATE}" if result.scenario["dms"].get("existing_violations", "hold") == "hold" else ""
        state = "is already at or past a bound"
        if devices_act(result):
            state = "is at or past a bound, or would be with its taps and capacitors elsewhere in their bands"
        commonest = Names(result).bound(next(iter(without_room)))
        yield (
            f"In {_steps(sum(without_room.values()))} the feeder's own state sets the limits: with every site at zero "
            f"it {state}, most often {commonest}, so some limits are zero.{remedy}"
        )
    if exempt := summary.get("exempt_bounds"):
        yield f"Bounds that are exempt, so that the sites may make them worse: {len(exempt):,}."


def _cause_in_words(result: ResultData, cause: str) -> str:
    if cause == "feeder" and "new_violation_steps" not in result.summary:  # what an earlier release meant by it
        return CAUSES["zero_exchange"]
    if cause == "limits" and result.scenario["dms"]["policy"] == "none":
        return "the sites caused it, with no DMS limits"
    return CAUSES[cause]


def _standing(result: ResultData) -> list[str]:
    return standing_in_words(result) if result.scenario["dms"].get("existing_violations") == "tolerate" else []


def _other_troubles(result: ResultData) -> Iterator[str]:
    summary, feeder = result.summary, result.feeder
    if "unbalance_max_pct" in feeder and (count := int((feeder.unbalance_max_pct > UNBALANCE_LIMIT_PCT).sum())):
        worst = feeder.iloc[feeder.unbalance_max_pct.argmax()]
        yield (
            f"Voltage unbalance is above EN 50160's {UNBALANCE_LIMIT_PCT:g}% in {_steps(count)}: worst "
            f"{worst.unbalance_max_pct:.2f}% at {Names(result).bus(worst.unbalance_max_bus)}, {when(worst.name)}."
        )
    if hunting := summary.get("hunting_steps"):
        yield (
            f"Taps or capacitors hunt in {_steps(hunting)}, first at {when(feeder.index[feeder.hunting][0])}: they "
            "find no rest, and the step shows where they were stopped. Widen their bands."
        )
    if summary["failed_steps"]:
        yield (
            f"The power flow has no solution in {_steps(summary['failed_steps'])}, first at "
            f"{when(feeder.index[~feeder.converged][0])}: most likely more power than the feeder can carry. "
            "The feeder's figures leave those steps out."
        )


def _of_sites(result: ResultData) -> Iterator[str]:
    sites: Mapping[str, Mapping[str, Any]] = result.summary["microgrids"]
    cut_off = set(result.summary.get("unsupplied_sites", ()))  # the headline has the load that they lose
    for key, what in _SHORTFALLS.items():
        left_out = cut_off if key == "shed_kwh" else set()
        by_site = {name: site[key] for name, site in sites.items() if site[key] > 0 and name not in left_out}
        if by_site:
            who, whose = (f'"{min(by_site)}"', "its") if len(by_site) == 1 else (f"{len(by_site):,} sites", "their")
            yield f"{who} {what.format(whose)}, by {amount(sum(by_site.values()))} kWh in all."
    if fallbacks := [site["fallback_steps"] for site in sites.values() if site["fallback_steps"]]:
        yield f"{len(fallbacks)} of the sites lost their link and fell back, for up to {_steps(max(fallbacks))}."
    missed = [(name, rule) for name, site in sites.items() for rule in site["rules"] if rule["missed_kwh"]]
    for name, rule in missed[:_MOST_RULES]:
        yield f'"{name}" missed its rule "{rule["name"]}" by {amount(rule["missed_kwh"])} kWh.'
    if untold := missed[_MOST_RULES:]:
        yield f"{len(untold)} more rules were missed."


def _figures(result: ResultData) -> list[Card]:
    summary, sites = result.summary, result.summary["microgrids"]
    figures = [_voltage_figure(result), _loss_figure(result)]
    if cuts_off_load(summary) and "unsupplied_kwh" in summary:
        figures.insert(0, _unsupplied_figure(result))
    if (loss_cost := summary.get("loss_cost")) is not None and summary["v_min_pu"] is not None:
        figures.append(("Cost of losses", money(result, loss_cost), "at the scenario's price for them"))
    if (unbalance_pct := summary.get("unbalance_max_pct")) is not None:
        figures.append(("Unbalance", f"{unbalance_pct:.2f}%", f"at most; EN 50160 allows {UNBALANCE_LIMIT_PCT:g}%"))
    if devices_act(result):
        remark = f"{summary['bare_device_operations']:,} without the sites" if sites else "steps moved in all"
        figures.append(("Tap and capacitor operations", f"{summary['device_operations']:,}", remark))
    if summary["loading_max_pct"] is not None:
        branch = Names(result).branch(result.branches.loading_max_pct.idxmax())
        figures.append(("Highest loading", f"{summary['loading_max_pct']:.1f}%", branch))
    if generation_kwh := sum(site["pv_kwh"] + site["wind_kwh"] for site in sites.values()):
        figures.append(_curtailed_figure(result, generation_kwh))
    if sites:
        currency = "" if "currency" in result.scenario else "in the tariff's currency; "
        figures.append(("Sites' cost", money(result, summary["total_cost"]), f"{currency}negative is income"))
    return figures


def _loss_figure(result: ResultData) -> Card:
    summary, remarks = result.summary, []
    if (share := loss_share(summary)) is not None:
        remarks.append(f"{share:.2%} of the energy delivered")
    if summary["failed_steps"]:
        remarks.append("in the solved steps only")
    elif summary["microgrids"] and (bare_kwh := summary["bare_loss_kwh"]) is not None:
        against = f"against {amount(bare_kwh)} kWh without the sites"
        change = relative_change(summary["loss_kwh"], bare_kwh)
        remarks.append(against if change is None else f"{change:+.1%} {against}")
    value = "none solved" if summary["v_min_pu"] is None else f"{amount(summary['loss_kwh'])} kWh"
    return "Losses", value, "; ".join(remarks) or "in lines and transformers"


def _unsupplied_figure(result: ResultData) -> Card:
    summary, remark = result.summary, "of the load that is cut off"
    others = summary["microgrids"].keys() - summary.get("unsupplied_sites", ())
    if islands_kwh := sum(summary["microgrids"][name]["unserved_kwh"] for name in others):
        remark += f"; islanded sites lack {amount(islands_kwh)} kWh more"
    return "Not supplied", f"{amount(summary['unsupplied_kwh'])} kWh", remark


def _curtailed_figure(result: ResultData, generation_kwh: float) -> Card:
    curtailed_kwh = sum(site["curtailed_kwh"] for site in result.summary["microgrids"].values())
    remark, shares = f"{curtailed_kwh / generation_kwh:.1%} of the sites' generation", curtailed_shares(result)
    least, most = f"{shares.min():.1%}", f"{shares.max():.1%}"
    if least != most:
        remark += f"; {least} to {most} by site"
    return "Curtailed", f"{amount(curtailed_kwh)} kWh", remark


def _voltage_figure(result: ResultData) -> Card:
    """The range away from the source, whose own voltage is named if it lies outside that."""
    summary, remark = result.summary, bands_in_words(result)
    if summary["v_min_pu"] is None:
        return "Voltage", "none solved", remark
    fed = margins(result).index
    buses = result.buses.loc[fed] if len(fed) else result.buses
    ends = [f"{pu:.4f}" for pu in (buses.v_min_pu.min(), buses.v_max_pu.max())]
    if others := sorted({f"{summary['v_min_pu']:.4f}", f"{summary['v_max_pu']:.4f}"} - set(ends)):
        remark += f"; the source reaches {' and '.join(others)}"
    return "Voltage", f"{' to '.join(ends)} pu", remark


def _steps(count: int) -> str:
    return counted(count, "step")
