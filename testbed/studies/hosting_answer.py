"""A hosting study's answer, and its table, in words."""

from __future__ import annotations

from functools import partial

import numpy as np
import pandas as pd

from dms.hosting import REVERSE_FLOW, VOLTAGE_STEP
from testbed.building.study import Study
from testbed.errors import listed
from testbed.report.affected import unchecked_in_words, unchecked_kinds
from testbed.report.bands import devices_act
from testbed.report.names import Names, capital
from testbed.report.verdict import TOLERATE, cut_off_in_words
from testbed.report.words import amount, counted, when
from testbed.results.data import ResultData, cuts_off_load
from testbed.studies.naming import NamesAndNumbers

CAPTIONS = {"hosting": "The weakest first. Each is shown with what stops its firm capacity, and when."}
_CRITERIA = {VOLTAGE_STEP: "the voltage step at a trip", REVERSE_FLOW: "reverse flow at the source"}
_WITHOUT_SITES = "For the feeder without them, set microgrid = [] and sites.place = []."
_ALREADY = {
    "hold": "nothing may worsen those",
    "tolerate": "a bound that is broken today may be as bad as today's worst, plus the tolerance",
    "exempt": "the bounds that it breaks by itself are exempt",
}
HEADINGS = {
    "hosting": "By bus",
    "firm_kw": "Firm capacity (kW)",
    "flexible_kw": "Flexible capacity (kW)",
    "constraint": "Stopped by",
}


def answer(
    study: Study, result: ResultData, table: pd.DataFrame, what: str, curtailment: float, at_limits: np.ndarray
) -> list[str]:
    summary, sentences = result.summary, _capacities(table, what, curtailment, NamesAndNumbers(result))
    if cuts_off_load(summary):
        sentences.insert(0, f"{cut_off_in_words(summary)}. These capacities hold only while it stays cut off.")
    if count := summary["violation_steps"] + summary["failed_steps"]:
        already = f"The feeder is out of limits or unsolved in {count:,} of the steps already"
        sentences.append(f"{already}; {_ALREADY[study.scenario.dms.existing_violations]}.")
    if study.scenario.dms.existing_violations == "hold" and (count := _stopped_by_standing(study, table)):
        buses = counted(count, "bus", "buses")
        sentences.insert(1, f"At {buses}, a bound that is broken today leaves no capacity. {TOLERATE}")
    if at_limits.any():
        hours = amount(at_limits.sum() * study.clock.step_hours)
        sentences.append(
            f"The scenario's sites keep their exchange, and some stand at their limits for {hours} h. To share that "
            f"headroom with a new site, use connect. {_WITHOUT_SITES}"
        )
    elif study.sites:
        sentences.append(f"The scenario's sites keep their exchange. {_WITHOUT_SITES}")
    if devices_act(result):
        sentences.append("Taps and capacitors are tried at both ends of their bands, and the worse end counts.")
    if not study.feeder.branches.rated.any():
        sentences.append("No line or transformer has a rating, so only voltage limits these capacities.")
    else:
        sentences += unchecked_in_words(unchecked_kinds(result))
    return sentences


def _stopped_by_standing(study: Study, table: pd.DataFrame) -> int:
    """How many buses have no firm capacity because of a standing bound."""
    stopping = table.constraint[table.firm_kw == 0]
    return int(stopping.isin({bound.label for bound, _ in study.today.standing}).sum()) if len(stopping) else 0


def on_page(table: pd.DataFrame, result: ResultData) -> pd.DataFrame:
    """The weakest bus first, with names for labels."""
    names = Names(result)
    table = table.sort_values(["firm_kw", "flexible_kw"], kind="stable").drop(columns="name")
    if not result.summary["has_lengths"]:
        table = table.drop(columns="distance_km")
    constraints = table.constraint.map(partial(_constraint, names), na_action="ignore")
    return table.assign(constraint=constraints).rename(index=names.label)


def _constraint(names: Names, constraint: str) -> str:
    return _CRITERIA.get(constraint) or names.bound(constraint)


def _capacities(table: pd.DataFrame, what: str, curtailment: float, names: Names) -> list[str]:
    if table.firm_kw.isna().all():
        return [f"No capacity could be found: the feeder has no power flow at any step at which the {what} runs."]
    bounded, unlimited = table[np.isfinite(table.firm_kw)], table.index[np.isinf(table.firm_kw)]
    full, answer = bounded[bounded.firm_kw == 0], []
    cut = "held back" if what == "load" else "curtailed"
    if len(full) > 1:
        commonest = full[full.constraint == full.constraint.mode()[0]].iloc[0]
        count = "No bus takes any" if len(full) == len(table) else f"{len(full):,} of the {len(table):,} buses take no"
        flexibly = f"their median is {_size(kw)}" if (kw := full.flexible_kw.median()) else "most still take none"
        answer.append(
            f"{count} more {what} firmly, as the feeder is at a limit without it: most often "
            f"{_stopped_by(names, commonest)}. With {curtailment:.1%} of the energy {cut}, {flexibly}."
        )
    elif len(bounded):
        least = bounded.iloc[bounded.firm_kw.argmin()]
        takes = f"the least {what}" if len(table) > 1 else what
        firmly = f"{_size(least.firm_kw)} firmly, stopped by {_stopped_by(names, least)}"
        flexibly = f"{_size(least.flexible_kw)} with {curtailment:.1%} of its energy {cut}"
        conjunction = "or" if least.flexible_kw else "and"
        answer.append(f"{capital(names.bus(least.name))} takes {takes}: {firmly}, {conjunction} {flexibly}.")
    if len(bounded) > max(len(full), 1):
        answer.append(_most_and_median(bounded, names, others_are_unlimited=len(unlimited) > 0))
    if len(unlimited):
        named = listed([names.label(bus) for bus in unlimited], 20)
        noun = "buses" if len(unlimited) > 1 else "bus"
        answer.append(f'The search met no limit, shown as "inf", at {noun} {named}.')
    return answer


def _most_and_median(bounded: pd.DataFrame, names: Names, others_are_unlimited: bool) -> str:
    bus = names.bus(bounded.firm_kw.idxmax())
    subject = f"Of those with a limit, {bus}" if others_are_unlimited else capital(bus)
    words = f"{subject} takes the most: {_size(bounded.firm_kw.max())} firmly."
    if flexible_kw := bounded.flexible_kw.median():
        whose = "Their" if others_are_unlimited else "The"
        words += f" {whose} median is {_size(bounded.firm_kw.median())} firmly, and {_size(flexible_kw)} flexibly."
    return words


def _stopped_by(names: Names, row: pd.Series) -> str:
    return f"{_constraint(names, row.constraint)} on {when(row.time)}"


def _size(kw: float) -> str:
    if np.isinf(kw):
        return "any amount"
    return f"{amount(kw)} kW" if kw else "none"


def criteria(step_limit_pct: float | None, reverse_limit_kw: float | None) -> list[str]:
    sentences = []
    if step_limit_pct is not None:
        sentences.append(f"A trip, with the taps held, may move no voltage by more than {step_limit_pct:g}%.")
    if reverse_limit_kw is not None:
        most = f"At most {amount(reverse_limit_kw)} kW" if reverse_limit_kw else "No power"
        sentences.append(f"{most} may flow back into a source.")
    return sentences
