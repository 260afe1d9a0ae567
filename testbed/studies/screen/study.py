"""Run one scenario on many networks, and rank them."""

from __future__ import annotations

import math
import os
import re
from collections.abc import Mapping, Sequence
from contextlib import closing
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

from feeders import FeederError
from testbed.errors import InputError
from testbed.progress import Progress, silent
from testbed.results.output import check_writable
from testbed.scenario import Scenario, ScenarioLike, load_scenario
from testbed.studies.findings import Findings
from testbed.studies.parallel import check_jobs
from testbed.studies.screen.answer import CAPTION, HEADINGS, answer, lead_lines, on_page
from testbed.studies.screen.finished import Finished
from testbed.studies.screen.listing import SOURCE, Entry, list_feeders, numbered
from testbed.studies.screen.row import row_and_folder, row_only
from testbed.studies.sweep.inputs import Packer, Work
from testbed.studies.sweep.running import run_all
from testbed.studies.sweep.worker import Outcome, failure

_COLUMNS = {
    **{"feeder": "str", "within_limits": "bool", "customers": "Int64", "customers_affected": "Int64"},
    **dict.fromkeys(("unsupplied_kwh", "v_min_pu", "v_max_pu", "loading_max_pct"), "float"),
    **{"binding": "str", "flags": "str", "binding_at": "str", "headroom_pct": "float", "name": "str"},
    **dict.fromkeys(("customers_cut_off", "customers_out_of_band", "customers_behind_overload"), "Int64"),
    **dict.fromkeys(("violation_steps", "new_violation_steps", "failed_steps"), "Int64"),
    **dict.fromkeys(("curtailed_by_limits_kwh", "loss_kwh"), "float"),
    **dict.fromkeys(("status", "reason", "folder"), "str"),
}
_OF_A_PLAN = {
    **{"first_year": "Int64", "strategy": "object", "is_mended": "boolean"},
    **dict.fromkeys(("present_cost", "works_cost"), "float"),
}
_NOT_RUN = {"within_limits": False, "flags": "not run", "status": "failed"}
_NO_TEXT = {name: "" for name, kind in _COLUMNS.items() if kind == "str"}
_LONGEST_FOLDER_NAME = 60


def screen(
    scenario: ScenarioLike,
    feeders: str | os.PathLike[str] | Sequence[str | os.PathLike[str]],
    *,
    overrides: Mapping[str, Any] | None = None,
    jobs: int | None = None,
    scheduler: Any = None,
    out: str | os.PathLike[str] | None = None,
    progress: Progress | None = None,
) -> Findings:
    """Run a scenario on each of many networks, and rank them, the worst first. One that fails is a row with its reason.

    Parameters
    ----------
    scenario, overrides
        As for `load_scenario`. Each network takes the place of `feeder.source`.
    feeders
        Networks, folders to search for them, or tables with a column `feeder` and scenario keys for each.
    jobs, scheduler, progress
        As for `sweep`.
    out
        The folder to write. With it, each feeder gets a result folder of its own, and the screening resumes.
    """
    check_jobs(jobs, scheduler)
    progress, overrides = progress or silent, overrides or {}
    if SOURCE in overrides:
        raise InputError(f"{SOURCE} cannot be set in a screening; give that network among the feeders")
    if out is not None:
        check_writable(Path(out))
    listing = list_feeders([feeders] if isinstance(feeders, str | os.PathLike) else feeders)
    base, planned = _planned(scenario, overrides, listing.entries, progress)

    finished = None if out is None else Finished(Path(out))
    works = {work.key: work for work in planned if isinstance(work, Work)}
    by_key = {key: Outcome(summary=row, reason="") for key in works if finished and (row := finished.row(key))}
    resumed = len(by_key)
    if left := [work for key, work in works.items() if key not in by_key]:
        progress("feeders", len(by_key), len(works))
        with closing(run_all(left, row_and_folder if finished else row_only, jobs, scheduler)) as running:
            for key, outcome in running:
                if finished and outcome["summary"]:
                    finished.add(key, outcome["summary"], outcome.pop("archive"))
                by_key[key] = outcome
                progress("feeders", len(by_key), len(works))

    rows, keys_by_place = [], {}
    for entry, work, place in zip(listing.entries, planned, _places(listing.entries), strict=True):
        outcome = by_key[work.key] if isinstance(work, Work) else failure(work)
        row = _NOT_RUN
        if isinstance(work, Work) and outcome["summary"]:
            row = outcome["summary"] | {"status": "ok", "folder": place if finished else ""}
            keys_by_place[place] = work.key
        rows.append({**_NO_TEXT, "feeder": entry.given, "name": entry.name, "reason": outcome["reason"], **row})
    columns = _COLUMNS | (_OF_A_PLAN if any("strategy" in row for row in rows) else {})
    table = _ranked(pd.DataFrame(rows, columns=list(columns)).astype(columns)).set_index("feeder")
    findings = Findings(
        f"Screening: {base.name}",
        answer(table, resumed, listing.stray_scripts),
        {"feeders": table},
        {"feeders": CAPTION},
        currency=base.currency or "",
        headings=HEADINGS,
        on_page={"feeders": on_page(table)},
        lead_lines=lead_lines(table),
        shown_rows=len(table),
        links={name: f"{place}/report.html" for name, place in zip(table["name"], table.folder, strict=True) if place},
        attach=partial(finished.unpack, keys_by_place) if finished else None,
    )
    if finished and out is not None:
        progress("report", 0, 1)
        findings.save(out)
        finished.keep_only(works)
    return findings


def _planned(
    scenario: ScenarioLike, overrides: Mapping[str, Any], entries: Sequence[Entry], progress: Progress
) -> tuple[Scenario, list[Work | InputError]]:
    """Some feeder's scenario, and each feeder's work or fault. The scenario's own network is never read."""
    packer, loaded = Packer(), None
    planned: list[Work | InputError] = []
    faults: list[InputError] = []
    for entry in entries:
        progress("checking", len(planned), len(entries))
        if entry.fault:
            planned.append(InputError(entry.fault))
            continue
        kept = {key: value for key, value in overrides.items() if key not in entry.keys}
        try:
            loaded = load_scenario(scenario, kept | entry.keys)
            planned.append(packer.pack(loaded.model_copy(update={"name": f"{loaded.name}: {entry.name}"})))
        except (InputError, FeederError) as error:
            faults.append(error if isinstance(error, InputError) else InputError(str(error)))
            planned.append(faults[-1])
    if loaded is None:  # most likely a fault in the scenario, which no row would make clearer
        none_given = InputError("there is no feeder to screen; give networks, a folder or a table")
        raise next((fault for fault in [*faults, *planned] if isinstance(fault, InputError)), none_given)
    return loaded, planned


def _places(entries: Sequence[Entry]) -> list[str]:
    """Each feeder's own folder, under a name that any system allows."""
    names = [re.sub(r"[^\w-]+", "_", entry.name)[-_LONGEST_FOLDER_NAME:].strip("_-") or "feeder" for entry in entries]
    return [f"feeders/{name}" for name in numbered(names, "{}-{}")]


def _ranked(table: pd.DataFrame) -> pd.DataFrame:
    """Out of limits first, then by customers affected, and then by headroom. Those that were not run come last."""
    order = pd.DataFrame(
        {
            "was_not_run": table.status != "ok",
            "is_within_limits": table.within_limits,
            "fewer_affected": -table.customers_affected,
            # Feeders that the DMS holds at a bound differ in what that costs, and not in their headroom.
            "headroom_pct": table.headroom_pct.round(1).mask(
                table.headroom_pct.isna() & ~table.within_limits, -math.inf
            ),
            "less_curtailed": -table.curtailed_by_limits_kwh,
        }
    )
    return table.loc[order.sort_values(list(order), kind="stable").index]
