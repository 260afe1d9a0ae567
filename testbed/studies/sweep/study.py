"""Run one scenario in many cases, and gather one tidy table."""

from __future__ import annotations

import json
import os
import re
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from contextlib import closing
from functools import partial
from numbers import Integral
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from testbed.errors import InputError, listed
from testbed.progress import Progress, silent
from testbed.report.verdict import unsupplied_kwh, within_limits
from testbed.report.words import amount, joined
from testbed.results.data import cuts_off_load
from testbed.results.output import check_writable
from testbed.scenario import ScenarioLike, load_scenario
from testbed.scenario.kinds import describe
from testbed.studies.findings import Findings
from testbed.studies.parallel import check_jobs
from testbed.studies.sweep.cases import Cases, CaseTable, list_cases
from testbed.studies.sweep.inputs import Packer, Work
from testbed.studies.sweep.journal import Journal
from testbed.studies.sweep.running import run_all
from testbed.studies.sweep.uptake import UPTAKE_HEADINGS, Uptake, is_seed
from testbed.studies.sweep.worker import Outcome, failure, summary_only

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_OF_FEEDER = ("total_cost", "loss_kwh", "import_kwh", "v_min_pu", "v_max_pu", "loading_max_pct")
_COUNTS = ("violation_steps", "failed_steps")
_SUMMED = ("curtailed_kwh", "limit_exceeded_kwh", "shed_kwh")
_LAST = ("unsupplied_kwh", "loss_cost", "ev_short_kwh")
_OF_SITE = ("cost", "import_kwh", "export_kwh", "peak_import_kw", *_SUMMED, "curtailed_share", "soc_end")
_ON_PAGE = (
    *(*_COUNTS, "curtailed_kwh", "loss_kwh", "total_cost", "v_min_pu", "v_max_pu", "loading_max_pct"),
    *("limit_exceeded_kwh", "shed_kwh", *_LAST, "reason"),
)
_PLACES = re.compile(r"sites\.place(\..+\.share)?")
_HEADINGS = {"ev_short_kwh": "Cars left short (kWh)", **UPTAKE_HEADINGS}
_CAPTIONS = {
    "cases": "One row for each case. Costs, curtailment, excess over limits and shed load are summed over the sites.",
    "uptake": "For each share of the customers: how many placements are within limits, and the spread over them.",
    "sites": "One row for each site of each finished case.",
}


def sweep(
    scenario: ScenarioLike,
    grid: Mapping[str, Any] | None = None,
    *,
    cases: CaseTable | None = None,
    draws: Mapping[str, Any] | None = None,
    samples: int = 100,
    seed: int = 0,
    overrides: Mapping[str, Any] | None = None,
    jobs: int | None = None,
    scheduler: Any = None,
    out: str | os.PathLike[str] | None = None,
    progress: Progress | None = None,
) -> Findings:
    """Run every combination of `cases`, `grid` and `draws`. A case that fails is a row with its reason.

    Parameters
    ----------
    scenario, overrides
        As for `load_scenario`. A case's keys are set after `overrides`.
    grid
        Dotted keys, each with its values.
    cases
        A CSV file, a DataFrame or a list of dicts: a key in each column, and a case in each row.
    draws, samples, seed
        Dotted keys, each with a list to choose from or a text such as ``"uniform(200, 900)"``.
        A key under ``microgrid.*`` is drawn for each site on its own.
    jobs
        Worker processes; by default one for each core. With 1, cases run in this process.
    scheduler
        A Dask scheduler's address, or a client, to use in place of the local cores.
    out
        The folder to write. With it, the sweep keeps a journal, and resumes.
    progress
        Called with a stage's name, the cases done and the cases in all.
    """
    if not isinstance(samples, Integral) or samples < 1:
        raise InputError(f"samples should be a whole number of 1 or more, not {samples!r}")
    check_jobs(jobs, scheduler)
    progress, overrides = progress or silent, overrides or {}
    base = load_scenario(scenario, overrides)
    listing = list_cases([site.name for site in base.microgrid], grid or {}, cases, draws or {}, samples, seed)
    if out is not None:
        check_writable(Path(out))

    packer = Packer()
    planned: list[Work | InputError] = []
    for settings in listing.settings:
        progress("checking", len(planned), len(listing.settings))
        kept = {key: value for key, value in overrides.items() if key not in settings}
        try:
            planned.append(packer.pack(load_scenario(scenario, kept | settings)))
        except InputError as error:
            planned.append(error)
    works = {work.key: work for work in planned if isinstance(work, Work)}
    if not works and isinstance(first := planned[0], InputError):  # most likely a misspelt key
        raise InputError(*(f"no case is valid; in the first, {fault}" for fault in first.faults), source=base.source)

    journal = None if out is None else Journal(Path(out))
    known = journal.summaries if journal else {}
    by_key = {key: Outcome(summary=known[key], reason="") for key in works if key in known}
    resumed = sum(isinstance(work, Work) and work.key in by_key for work in planned)
    if left := [work for key, work in works.items() if key not in by_key]:
        progress("cases", len(by_key), len(works))
        with closing(run_all(left, summary_only, jobs, scheduler)) as running:
            for key, outcome in running:
                by_key[key] = outcome
                if journal and outcome["summary"]:  # a failure may not be the case's fault, so it is tried again
                    journal.add(key, outcome["summary"])
                progress("cases", len(by_key), len(works))

    outcomes = [by_key[work.key] if isinstance(work, Work) else failure(work) for work in planned]
    tables = _tables(listing, outcomes)
    table, summaries = tables["cases"], [each["summary"] for each in outcomes if each["summary"]]
    within = pd.Series([bool(each["summary"] and within_limits(each["summary"])) for each in outcomes], table.index)
    if uptake := Uptake.of(table, listing.chosen):
        tables = {"cases": table, "uptake": uptake.table(table, within), "sites": tables["sites"]}
    answer, currency = [], base.currency or ""
    if summaries:
        answer = uptake.answer(table, within) if uptake else _answer(table, listing, within, currency)
    answer += [*_caveats(summaries), *_completeness(table, resumed)]
    draw = partial(_draw, table, listing, uptake, currency)
    findings = Findings(f"Sweep: {base.name}", answer, tables, _CAPTIONS, draw, currency, _HEADINGS, _on_page(tables))
    if out is not None:
        progress("report", 0, 1)
        findings.save(out)
    return findings


def _draw(table: pd.DataFrame, cases: Cases, uptake: Uptake | None, currency: str) -> dict[str, Figure]:
    from testbed.studies.sweep.plots import draw_sweep

    return draw_sweep(table, cases.chosen, cases.drawn, uptake, currency)


def _tables(cases: Cases, outcomes: Sequence[Outcome]) -> dict[str, pd.DataFrame]:
    rows, site_rows = [], []
    for number, (settings, outcome) in enumerate(zip(cases.settings, outcomes, strict=True), 1):
        row = {"case": number, **{key: _cell(value) for key, value in settings.items()}}
        if summary := outcome["summary"]:
            sites = summary["microgrids"]
            site_rows += [{**row, "site": name, **site} for name, site in sites.items()]
            row |= {key: summary[key] for key in (*_OF_FEEDER, *_COUNTS)}
            row |= {"unsupplied_kwh": unsupplied_kwh(summary), "loss_cost": summary.get("loss_cost")}
            row |= {key: sum(site[key] for site in sites.values()) for key in (*_SUMMED, "ev_short_kwh")}
        rows.append(row | {"status": "ok" if summary else "failed", "reason": outcome["reason"]})
    columns = ["case", *cases.chosen, *cases.drawn, "status", *_OF_FEEDER, *_COUNTS, *_SUMMED, "reason", *_LAST]
    types = dict.fromkeys((*_OF_FEEDER, *_SUMMED, *_LAST), "float") | dict.fromkeys(_COUNTS, "Int64")
    by_site = pd.DataFrame(site_rows, columns=["case", *cases.chosen, "site", "bus", *_OF_SITE])
    return {
        "cases": pd.DataFrame(rows, columns=columns).astype(types).set_index("case"),
        "sites": by_site.astype(dict.fromkeys(_OF_SITE, "float")).set_index("case"),
    }


def _on_page(tables: Mapping[str, pd.DataFrame]) -> dict[str, pd.DataFrame]:
    """The summary of an uptake study first, and in each case what it is judged by before the rest."""
    cases = tables["cases"]
    keys = [key for key in cases.columns[: cases.columns.get_loc("status")] if not is_seed(key)]
    cases = cases[[*keys, *_ON_PAGE]]
    if "uptake" in tables:
        return {"uptake": tables["uptake"], "cases": cases, "sites": pd.DataFrame()}
    return {"cases": cases, "sites": tables["sites"].drop(columns="bus")}


def _cell(value: Any) -> Any:
    if value is None or isinstance(value, str | int | float):
        return value
    if type(value) in (dict, list, tuple):
        return json.dumps(value, ensure_ascii=False, default=_cell)
    return str(value) if isinstance(value, Path) or hasattr(value, "isoformat") else describe(value)


def _answer(table: pd.DataFrame, cases: Cases, within: pd.Series, currency: str) -> list[str]:
    done, safe = table[table.status == "ok"], table[within]
    answer = [f"The feeder is within limits at every step in {len(safe):,} of the {len(done):,} finished cases."]
    has_loss_cost = len(safe) and safe.loss_cost.notna().all()
    costs = (safe.total_cost + (safe.loss_cost if has_loss_cost else 0.0)).round(2)
    # Neither luck nor the bills of other customers make a case the better one.
    is_choice = not cases.drawn and not any(is_seed(key) or _PLACES.fullmatch(key) for key in cases.chosen)
    if is_choice and costs.nunique() > 1:
        best, counted = int(costs.idxmin()), "losses included and " if has_loss_cost else ""
        keys = ", ".join(f"{key} = {_cell(value)}" for key, value in cases.settings[best - 1].items())
        answer.append(
            f"Within limits, case {best} costs least to run, {counted}investment aside: {keys or 'no change'}."
        )
        if len(tied := costs.index[costs == costs.min()].drop(best)):
            so_do = "So does case" if len(tied) == 1 else "So do cases"
            answer[-1] += f" {so_do} {listed(list(map(str, tied)), 8)}."
    spans = [
        f"{name} from {amount(done[column].min())} to {amount(done[column].max())}{unit}"
        for column, name, unit in (
            ("total_cost", "the sites' cost", f" {currency}".rstrip()),
            ("curtailed_kwh", "curtailment", " kWh"),
            ("loss_kwh", "losses", " kWh"),
        )
        if amount(done[column].min()) != amount(done[column].max())
    ]
    if spans:
        answer.append(f"The cases range in {', in '.join(spans)}.")
    return answer


def _caveats(summaries: Sequence[Mapping[str, Any]]) -> Iterator[str]:
    if cut_off_kw := [summary["unsupplied_load_kw"] for summary in summaries if cuts_off_load(summary)]:
        yield (
            f"Load is cut off in {len(cut_off_kw):,} of the finished cases, up to {amount(max(cut_off_kw))} kW "
            "nominally. They do not count as within limits, and their losses leave that load out."
        )
    if unrated := sum(each["loading_max_pct"] is None and each["v_min_pu"] is not None for each in summaries):
        yield f"In {unrated:,} of the finished cases no branch has a rating, so only voltage was checked."
    rated = [summary for summary in summaries if summary["loading_max_pct"] is not None]
    for kinds, count in Counter(joined(summary.get("unchecked_kinds", [])) for summary in rated).items():
        if kinds:
            yield f"In {count:,} of the finished cases the {kinds} have no rating, so their loading was not checked."
    if unsolved := sum(summary["failed_steps"] > 0 for summary in summaries):
        yield f"Cases with steps that have no power flow, which their losses leave out: {unsolved:,}."


def _completeness(table: pd.DataFrame, resumed: int) -> Iterator[str]:
    reasons = Counter(table.reason[table.status != "ok"])
    from_journal = f" Taken from the journal, as their inputs are unchanged: {resumed:,}." if resumed else ""
    yield f"{len(table) - reasons.total():,} of {len(table):,} cases finished.{from_journal}"
    if reasons:
        reason, count = reasons.most_common(1)[0]
        yield f"{reasons.total():,} failed, {count:,} of them with this reason: {reason}"
