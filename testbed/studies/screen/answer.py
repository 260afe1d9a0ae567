"""A screening in words, and its table as the page shows it."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from pathlib import Path

import pandas as pd

from testbed.errors import listed
from testbed.report.words import LEAST_KWH, amount, counted
from testbed.studies.screen import row as rows

_NAMED, _FIRST = 6, 3
_MEANINGS = {
    rows.CUT_OFF: "Customers are cut off from the source, most often by an open switch or a gap in the data",
    rows.IMPLAUSIBLE: "Voltages leave {:g} to {:g} pu, so check the voltage bases and units".format(*rows.PLAUSIBLE_PU),
    rows.NO_POWER_FLOW: "Some steps have no power-flow solution",
    rows.NO_LOAD: "Nothing draws or generates power",
    rows.UNCONFIRMED: "OpenDSS does not confirm our solution",
    rows.NO_RATINGS: "No branch has a rating, so only voltage was checked",
    rows.NO_LINE_RATINGS: "No line has a rating, so only voltage and transformers were checked",
    rows.SOME_UNRATED: "Some branches have no rating, and were not checked for overload",
}
_ON_PAGE = (
    "customers",
    "customers_affected",
    "headroom_pct",
    "binding",
    "binding_at",
    "curtailed_by_limits_kwh",
    "flags",
)
HEADINGS = {
    "name": "Feeder",
    "customers_affected": "Affected",
    "binding_at": "At",
    "first_year": "First year out of limits",
    "curtailed_by_limits_kwh": "Curtailed (kWh)",
}
CAPTION = (
    "The worst first. A customer is affected if it is cut off, out of band or behind an overload at some step. "
    "Headroom is what is left at the binding limit, as a share of its rating or of the way from 1 pu to its bound."
)


def answer(table: pd.DataFrame, resumed: int, stray_scripts: Sequence[Path]) -> list[str]:
    table = table.set_index("name")
    done, failed = table[table.status == "ok"], table[table.status != "ok"]
    lines = [*_ranking(done, len(failed)), *_plans(done), *_flags(done)]
    lines += [f"{name} could not be run: {reason}" for name, reason in failed.reason.head(_FIRST).items()]
    if len(failed) > _FIRST:
        lines.append(f"{len(failed) - _FIRST:,} more could not be run; feeders.csv gives the reasons.")
    if stray_scripts:
        lines.append(f"Passed over, as they are no network and no part of one: {listed(stray_scripts, _FIRST)}.")
    if resumed:
        lines.append(f"Taken from the last run, as their inputs are unchanged: {resumed:,}.")
    return lines


def lead_lines(table: pd.DataFrame) -> int:
    """The first sentence, and one for each of the worst feeders."""
    return 1 + min(int((~table.within_limits & (table.status == "ok")).sum()), _FIRST)


def on_page(table: pd.DataFrame) -> pd.DataFrame:
    table = table.set_index("name")
    shown = table[list(_ON_PAGE)].round({"headroom_pct": 1})
    reasons = table.reason.str.replace(r"^feeder\.source: .*?: ", "", regex=True)  # the row names the file
    shown["flags"] = shown["flags"].where(table.status == "ok", reasons)
    if not (table.curtailed_by_limits_kwh >= LEAST_KWH).any():
        shown = shown.drop(columns="curtailed_by_limits_kwh")
    outcomes = table.within_limits.map({True: "yes", False: "no"}).mask(table.status != "ok", "not run")
    for flag, words in ((rows.NO_RATINGS, "voltage only"), (rows.NO_LINE_RATINGS, "lines unchecked")):
        outcomes[table.within_limits & _has(table, flag)] = words
    shown.insert(0, "within_limits", outcomes)
    if "strategy" in table:
        strategies = table.strategy.where(table.is_mended.fillna(True), table.strategy + ", still out of limits")
        planned = {"first_year": table.first_year, "strategy": strategies, "present_cost": table.present_cost.round()}
        shown = shown.drop(columns="flags").assign(**planned, flags=shown["flags"])
    return shown


def _ranking(done: pd.DataFrame, failed: int) -> Iterator[str]:
    if done.empty:
        yield "No feeder could be run."
        return
    out, safe = done[~done.within_limits], done[done.within_limits]
    not_run = f" {counted(failed, 'more feeder')} could not be run." if failed else ""
    if out.empty:
        unchecked = _has(done, rows.NO_RATINGS) | _has(done, rows.NO_LINE_RATINGS)
        but = f", but the lines of {counted(unchecked.sum(), 'feeder')} have no ratings" if unchecked.any() else ""
        yield f"No feeder is out of limits, of {len(done):,} run{but}.{not_run}"
    else:
        yield (
            f"{len(out):,} of {counted(len(done), 'feeder')} {'is' if len(out) == 1 else 'are'} out of limits, which "
            f"affects {out.customers_affected.sum():,} of all {counted(done.customers.sum(), 'customer')}.{not_run}"
        )
    for name, row in out.head(_FIRST).iterrows():
        yield f"{name}: {row.customers_affected:,} of {counted(row.customers, 'customer')} affected{_troubles(row)}."
    if len(safe := safe[safe.headroom_pct.notna()]):
        nearest = safe.iloc[0]
        yield (
            f"Nearest to a limit without breaking it is {nearest.name}, with {nearest.headroom_pct:z.1f}% of headroom: "
            f"{nearest.binding}, at {nearest.binding_at}."
        )
    if (curtailed_kwh := done.curtailed_by_limits_kwh).max() >= LEAST_KWH:
        yield (
            f"The DMS's limits curtail {amount(curtailed_kwh.sum())} kWh, most on {curtailed_kwh.idxmax()}. "
            'With dms.policy = "none" the ranking shows what the feeders would suffer without them.'
        )


def _plans(done: pd.DataFrame) -> Iterator[str]:
    if "strategy" not in done or done.empty:
        return
    if not (count := int(done.first_year.notna().sum())):
        yield "No feeder leaves its limits in the years of the plan."
        return
    yield (
        f"If nothing is done, {counted(count, 'feeder')} will be out of limits within the plan, the first in year "
        f"{done.first_year.min()}. The present cost is {amount(done.present_cost.sum())} in all, and highest on "
        f"{done.present_cost.idxmax()}. Run testbed plan on a feeder for its works."
    )


def _troubles(row: pd.Series) -> str:
    troubles = []
    if row.customers_cut_off:
        troubles.append(f"{row.customers_cut_off:,} {'is' if row.customers_cut_off == 1 else 'are'} cut off")
    if row.failed_steps:
        troubles.append(f"no power flow in {counted(row.failed_steps, 'step')}")
    if row.violation_steps:
        troubles.append(f"the worst is {row.binding}, at {row.binding_at}")
    return "".join(f"; {trouble}" for trouble in troubles)


def _flags(done: pd.DataFrame) -> Iterator[str]:
    for flag, meaning in _MEANINGS.items():
        if names := list(done.index[_has(done, flag)]):
            yield f"{meaning}: {listed(names, _NAMED)}" + (f" ({len(names):,} in all)." if names[_NAMED:] else ".")


def _has(table: pd.DataFrame, flag: str) -> pd.Series:
    return table["flags"].map(lambda flags: flag in flags.split("; ")).astype(bool)
