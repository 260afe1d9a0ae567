"""The answer to a connection request, in words."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
import pandas as pd

from testbed.report.affected import unchecked_in_words, unchecked_kinds
from testbed.report.caution import allowance_for_devices
from testbed.report.names import capital
from testbed.report.verdict import TOLERATE, cut_off_in_words, standing_in_words
from testbed.report.words import amount, counted, money, when
from testbed.results.data import UNBALANCE_LIMIT_PCT, cuts_off_load
from testbed.studies.connect.assessment import FIRM, FLEXIBLE, Assessment
from testbed.studies.connect.outcome import Outcome
from testbed.studies.ranking import NEARLY_A_YEAR, share_of_year

_NO_CAPACITY_KW = 0.05  # what the limits' own tolerance leaves where there is no room
_NOTICEABLE_KWH, _NOTICEABLE_MONEY = 0.05, 0.005
_ALL_PCT = 99.9  # curtailed: such a site breaks no limit, but has not connected
_MOST_PCT = 50.0  # curtailed: few sites would be built on such terms
_MUCH_STORED = 0.1  # of what a remedy wins back
_NOTICEABLE_STEP_PCT = 0.005


def answer(found: Assessment, tables: Mapping[str, pd.DataFrame]) -> list[str]:
    options = tables["options"]
    sentences = [
        _verdict(found, options),
        _firm(found, options.loc[FIRM]),
        _flexible(found, options.loc[FLEXIBLE], tables),
        _best_remedies(found, options),
        _trip(found),
        _unbalance(found),
        _effect(found, tables["other_sites"]),
        *(_remedy(found, row) for _, row in options.iloc[2:].iterrows()),
        f"Tried, and of little or no help: {', '.join(found.useless)}." if found.useless else "",
        *(f"Not offered: {option}, since {why.rstrip('.')}." for option, why in found.refused.items()),
        *_caveats(found),
    ]
    return [sentence for sentence in sentences if sentence]


def _verdict(found: Assessment, options: pd.DataFrame) -> str:
    request, flexible = found.request, options.loc[FLEXIBLE]
    site, bus = f'"{request.name}"', request.names.bus(request.bus)
    if request.flexible.summary["failed_steps"] == request.flexible.summary["steps"]:
        return f"Whether {site} can connect is not known: the feeder has no power flow in any step."
    if options.acceptable[FIRM] and not request.withheld_kwh(found.firm):
        return f"{site} can connect at {bus} on a firm connection: the feeder takes no energy from it."
    if flexible.curtailed_pct >= _ALL_PCT and len(request.binding):
        bound = request.bound_in_words(request.binding.index[0])
        return f"There is no room for {site} at {bus}: even on a flexible connection, {bound} curtails it all."
    firm = options.loc[FIRM]
    if firm.acceptable and not (flexible.acceptable or firm.curtailed_pct >= _ALL_PCT):
        return (
            f"{site} can connect at {bus} on a firm connection, {_forgone(firm)}. On a flexible one, "
            f"{_objections(found, flexible)}."
        )
    if not flexible.acceptable:
        return f"{site} cannot connect at {bus} as requested: {_objections(found, flexible)}."
    if not request.withheld_kwh(request.flexible):
        return f"{site} can connect at {bus} in full on a flexible connection, but not on a firm one."
    if flexible.curtailed_pct >= _MOST_PCT:
        return f"There is little room for {site} at {bus}: on a flexible connection it would run {_forgone(flexible)}."
    return f"{site} can connect at {bus} on a flexible connection, {_forgone(flexible)}."


def _objections(found: Assessment, row: pd.Series) -> str:
    objections, limit_pct = [], found.terms.step_limit_pct
    if row.exceeded_kwh:
        objections.append(f"it goes beyond its limits by {amount(row.exceeded_kwh)} kWh")
    if count := row.new_violation_steps:
        objections.append(f"the feeder has a new violation in {counted(count, 'step')}")
    if np.isinf(row.voltage_step_pct):
        objections.append("the feeder has no power flow after a trip")
    elif row.voltage_step_pct > limit_pct:
        objections.append(f"a trip moves the voltage by {row.voltage_step_pct:.2f}%, against a limit of {limit_pct:g}%")
    return ", and ".join(objections)


def _forgone(row: pd.Series) -> str:
    parts = []
    if row.curtailed_kwh >= _NOTICEABLE_KWH:
        parts.append(f"{amount(row.curtailed_kwh)} kWh curtailed ({row.curtailed_pct:.1f}% of its generation)")
    if row.short_kwh >= _NOTICEABLE_KWH:
        parts.append(f"{amount(row.short_kwh)} kWh needed beyond its limits")
    nothing = "all the power that it needs" if np.isnan(row.curtailed_pct) else "nothing curtailed"  # no generation
    return f"with {' and '.join(parts) or nothing}"


def _income(found: Assessment, row: pd.Series) -> str:
    if abs(row.lost_income) < _NOTICEABLE_MONEY:
        return ""
    way = "lost" if row.lost_income > 0 else "gained"
    return f" and {money(found.request.result, abs(row.lost_income))} of income {way}"


def _firm(found: Assessment, row: pd.Series) -> str:
    site, capacities = found.request.unlimited.site, []
    for direction in [way for way in ("export", "import") if site[f"{way}_kwh"] >= _NOTICEABLE_KWH] or ["export"]:
        firm_kw, constraint = found.firm_capacity(direction)
        if np.isinf(firm_kw):
            capacities.append(f"no limit on {direction}")
        else:
            size = f"{amount(firm_kw)} kW of" if firm_kw >= _NO_CAPACITY_KW else "no"
            capacities.append(f"{size} {direction}, set by {found.request.bound_in_words(constraint)}")
    return f"Firm: {'; '.join(capacities)}. It would run {_forgone(row)}{_income(found, row)}."


def _flexible(found: Assessment, row: pd.Series, tables: Mapping[str, pd.DataFrame]) -> str:
    request, binding = found.request, tables["binding"]
    words = f"Flexible: it runs {_forgone(row)}{_income(found, row)}."
    if len(binding):
        first = binding.iloc[0]
        words += f" It is held back for {amount(row.binding_hours)} h"
        words += ", by " if len(binding) == 1 else f", {amount(first.hours)} h of them by "
        words += f"{found.request.bound_in_words(first.name)}."
    by_month, by_hour = (tables[name].eval("curtailed_kwh + short_kwh") for name in ("by_month", "by_hour"))
    if request.withheld_kwh(request.flexible) and len(by_month) > 1:
        words += f" Most is lost in {pd.Timestamp(by_month.idxmax()):%B}, and in the hour from {by_hour.idxmax()}:00."
    if (own_kwh := request.unlimited.site["curtailed_kwh"]) >= _NOTICEABLE_KWH:
        words += f" It would curtail {amount(own_kwh)} kWh even with no limits from the feeder."
    return words


def _best_remedies(found: Assessment, options: pd.DataFrame) -> str:
    remedies, aim = options.iloc[2:], f"{100 * found.terms.cut:g}%"
    sound = remedies[remedies.acceptable]
    if not options.acceptable[FLEXIBLE]:
        return _ways_to_connect(sound) + _cheapest(found, sound)
    if not found.request.withheld_kwh(found.request.flexible):
        return ""
    if len(enough := sound[sound.cut_pct >= 100 * found.terms.cut - 1e-6]):
        names = [f"{name}{' (by filling up)' * bool(_still_stored(found, row))}" for name, row in enough.iterrows()]
        cheapest = _cheapest(found, enough)
        return f"Remedies that win back {aim} of that energy or more, each by itself: {', '.join(names)}.{cheapest}"
    best = f" The best is {sound.cut_pct.idxmax()}, with {_won_back(sound.cut_pct.max())}." if len(sound) else ""
    return f"No remedy tried wins back {aim} of that energy within the feeder's limits.{best}"


def _cheapest(found: Assessment, remedies: pd.DataFrame) -> str:
    if len(costs := remedies.works_cost.dropna()) < 2:
        return ""
    among = " of those with a price" if len(costs) < len(remedies) else ""
    return f" The cheapest{among} is {costs.idxmin()}, at {_price(found, costs.min())}."


def _price(found: Assessment, cost: float) -> str:
    return f"{amount(cost)} {found.request.study.scenario.currency or ''}".rstrip()


def _ways_to_connect(sound: pd.DataFrame) -> str:
    if sound.empty:
        return "No remedy tried makes a flexible connection acceptable."
    ways = sound.sort_values("curtailed_kwh", kind="stable").iterrows()
    return f"It can connect flexibly with: {'; '.join(f'{name}, {_forgone(row)}' for name, row in ways)}."


def _won_back(cut_pct: float) -> str:
    """Rounded down, so that a remedy which just misses the aim does not seem to meet it."""
    return f"{np.floor(10 * cut_pct + 1e-6) / 10:g}%"


def _remedy(found: Assessment, row: pd.Series) -> str:
    name = str(row.name)
    price = "" if np.isnan(row.works_cost) else f", for {_price(found, row.works_cost)}"
    words = f"{capital(name)}: {row.change}{price}. It runs {_forgone(row)}{_income(found, row)}"
    if row.cut_pct > 0:
        words += f", which wins back {_won_back(row.cut_pct)}{_still_stored(found, row)}"
    return f"{words}." if row.acceptable else f"{words}. But {_objections(found, row)}."


def _still_stored(found: Assessment, row: pd.Series) -> str:
    """In a short study, a battery can win energy back by filling up and never emptying."""
    outcome = next(option.outcome for option in found.options if option.remedy.option == row.name)
    flexible = found.request.flexible
    stored_kwh, won_kwh = outcome.stored_kwh - flexible.stored_kwh, flexible.forgone_kwh - outcome.forgone_kwh
    if stored_kwh <= _MUCH_STORED * won_kwh:
        return ""
    return f", though {amount(stored_kwh)} kWh of that is still in the battery at the end"


def _trip(found: Assessment) -> str:
    request, limit_pct = found.request, found.terms.step_limit_pct
    if (trips := request.flexible.trips) is None:
        return (
            "The voltage step at a trip is not known, and was not checked: pandapower solves this feeder, and cannot "
            'hold its controllers. Set feeder.controls = "frozen".'
        )
    if not _NOTICEABLE_STEP_PCT < request.flexible.step_pct < np.inf:
        return ""
    worst = trips.iloc[trips.step_pct.argmax()]
    hours = (trips.step_pct > limit_pct).sum() * request.flexible.summary["step_hours"]
    against = (
        f"over the limit of {limit_pct:g}% for {amount(hours)} h" if hours else f"within the limit of {limit_pct:g}%"
    )
    where = request.names.bus(int(request.feeder.judged[worst.voltage]))
    return (
        f"A trip, with the taps held, moves the voltage by up to {worst.step_pct:.2f}%, at {where} on "
        f"{when(worst.name)}: {against}."
    )


def _unbalance(found: Assessment) -> str:
    before, after = (summary.get("unbalance_max_pct") for summary in (found.without, found.request.flexible.summary))
    if before is None or after is None or f"{before:.2f}" == f"{after:.2f}":
        return ""
    words = f"The highest voltage unbalance goes from {before:.2f}% to {after:.2f}%"
    if after > max(before, UNBALANCE_LIMIT_PCT):
        return f"{words}, above EN 50160's {UNBALANCE_LIMIT_PCT:g}%. Neither the limits nor this answer judge that."
    return f"{words}."


def _effect(found: Assessment, others: pd.DataFrame) -> str:
    before, after = found.without["loss_kwh"], found.request.flexible.summary["loss_kwh"]
    losses = f"The feeder's losses go from {amount(before)} to {amount(after)} kWh."
    if amount(before) == amount(after):
        losses = f"The feeder's losses stay at {amount(after)} kWh."
    if others.empty:
        return losses
    forgone_kwh, cost = others.curtailed_change_kwh + others.short_change_kwh, others.cost_change.sum()
    if forgone_kwh.abs().max() < _NOTICEABLE_KWH and others.cost_change.abs().max() < _NOTICEABLE_MONEY:
        return f"The other sites lose nothing by it. {losses}"
    change = f"{amount(abs(forgone_kwh.sum()))} kWh {'more' if forgone_kwh.sum() > 0 else 'less'}"
    words = f"The other sites forgo {change if abs(forgone_kwh.sum()) >= _NOTICEABLE_KWH else 'no more energy'}"
    if abs(cost) >= _NOTICEABLE_MONEY:
        words += f", and are {money(found.request.result, abs(cost))} {'worse' if cost > 0 else 'better'} off"
    if len(others) > 1 and forgone_kwh.max() >= _NOTICEABLE_KWH:
        words += f'; "{forgone_kwh.idxmax()}" loses most, {amount(forgone_kwh.max())} kWh'
    return f"{words}. {losses}"


def _caveats(found: Assessment) -> list[str]:
    request, caveats = found.request, []
    summary = request.flexible.summary
    if cuts_off_load(summary):
        caveats.append(f"{cut_off_in_words(summary)}. This answer holds only while it stays cut off.")
    if standing := standing_in_words(request.result):
        caveats.append(f"Apart from this request: {standing[0][0].lower()}{standing[0][1:]}")
    if count := int(found.worse_without.sum()):
        caveats.append(f"Without the site, the feeder is unsolved or worse than today in {count:,} of the steps.")
    if summary.get("bounds_without_room"):
        bound = request.names.bound(next(iter(summary["bounds_without_room"])))
        remedy = TOLERATE if request.study.scenario.dms.existing_violations == "hold" else "Check the band."
        caveats.append(f"At times the feeder leaves no room by itself, most often for {bound}. {remedy}")
    if allowance := allowance_for_devices(request.result):
        caveats.append(allowance)
    if len(request.study.sites) > 1:
        share = request.study.scenario.dms.share
        caveats.append(
            f'The sites share the headroom by dms.share = "{share}". The firm option makes all of them firm.'
        )
    if not request.feeder.branches.rated.any():
        caveats.append("No line or transformer has a rating, so only voltage limits the site.")
    else:
        caveats += unchecked_in_words(unchecked_kinds(request.result))
    if request.withheld_kwh(found.firm) and _is_free(request.unlimited):
        caveats.append("The site's tariff prices nothing, so no lost income is given.")
    if share_of_year(request.result) < NEARLY_A_YEAR:
        hours = summary["steps"] * summary["step_hours"]
        period = f"{amount(hours / 24)} days" if hours >= 48 else f"{amount(hours)} h"
        caveats.append(f"The study covers {period}. Make an offer on a whole year.")
    return caveats


def _is_free(outcome: Outcome) -> bool:
    return not outcome.steps.cost.any()
