"""One feeder's row of the table, and what a worker sends back with it."""

from __future__ import annotations

import io
import tempfile
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

from feeders.notes import TAKE_CARE
from testbed.report.affected import Affected, affected, headroom, unrated
from testbed.report.names import Names
from testbed.report.verdict import unsupplied_kwh, within_limits
from testbed.results.data import cuts_off_load
from testbed.results.folder import save_result
from testbed.scenario import Scenario
from testbed.studies.sweep.worker import Outcome

if TYPE_CHECKING:
    from testbed.api.result import Result

PLAUSIBLE_PU = (0.8, 1.2)  # protection would act before a real feeder got there
NO_RATINGS, CUT_OFF, IMPLAUSIBLE = "no ratings", "customers cut off", "implausible voltages"
NO_LINE_RATINGS, SOME_UNRATED = "no line ratings", "some ratings missing"
NO_POWER_FLOW, NO_LOAD, UNCONFIRMED = "no power flow", "no load", "not confirmed by OpenDSS"
_LEAST_KW = 1e-3
_OF_SUMMARY = ("v_min_pu", "v_max_pu", "loading_max_pct", "violation_steps", "new_violation_steps", "failed_steps")


def row_only(result: Result, scenario: Scenario) -> Outcome:
    return Outcome(summary=_row(result) | _planned(scenario), reason="")


def row_and_folder(result: Result, scenario: Scenario) -> Outcome:
    """The folder has the short report, since drawing the full one takes longer than a small feeder's run."""
    from testbed.report.page import render_short

    packed = io.BytesIO()
    with tempfile.TemporaryDirectory(prefix="testbed-") as scratch:
        folder = save_result(result, Path(scratch) / "result", lambda: render_short(result))
        with zipfile.ZipFile(packed, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
            for file in folder.iterdir():
                archive.write(file, file.name)
    return Outcome(summary=_row(result) | _planned(scenario), reason="", archive=packed.getvalue())


def _row(result: Result) -> dict[str, Any]:
    summary: dict[str, Any] = dict(result.summary)
    customers = affected(result)
    return {
        "within_limits": within_limits(summary),
        "customers": customers.customers,
        "customers_affected": customers.in_all,
        "customers_cut_off": customers.cut_off,
        "customers_out_of_band": customers.out_of_band,
        "customers_behind_overload": customers.behind_overload,
        "unsupplied_kwh": unsupplied_kwh(summary),
        **_binding(result),
        "flags": "; ".join(_flags(result, customers)),
        "curtailed_by_limits_kwh": summary["curtailed_kwh_by_cause"]["feeder"],
        "loss_kwh": summary["loss_kwh"],
        **{key: summary[key] for key in _OF_SUMMARY},
    }


def _planned(scenario: Scenario) -> dict[str, Any]:
    """With `[plan]`: the first year out of limits if nothing is done, and the cheapest strategy that does most."""
    if scenario.plan is None:
        return {}
    from testbed.studies.plan.study import plan

    tables = plan(scenario, jobs=1).tables
    years, strategies = tables["years"], tables["strategies"]
    out_of_limits = years.year[(years.index == "nothing") & (years.violation_steps > 0)]
    name = strategies.sort_values(["violation_steps", "present_cost"], kind="stable").index[0]
    return {
        "first_year": int(out_of_limits.min()) if len(out_of_limits) else None,
        "strategy": name,
        "present_cost": float(strategies.present_cost[name]),
        "works_cost": float(strategies.works_cost[name]),
        "is_mended": not strategies.violation_steps[name],
    }


def _binding(result: Result) -> dict[str, Any]:
    """A feeder that fails for another reason than a bound has no headroom, whatever room its bounds have left."""
    summary, tightest = result.summary, headroom(result)
    if tightest and (summary["violation_steps"] or within_limits(summary)):
        return {"binding": tightest.bound, "binding_at": tightest.at, "headroom_pct": tightest.share_pct}
    if summary["failed_steps"]:
        return {"binding": NO_POWER_FLOW}
    if cuts_off_load(summary):
        return {"binding": f"no supply at {Names(result).bus(result.buses.customers_cut_off.idxmax())}"}
    return {}


def _flags(result: Result, customers: Affected) -> Iterator[str]:
    summary, flows = result.summary, result.feeder
    if customers.cut_off:
        yield CUT_OFF
    if summary["failed_steps"]:
        yield NO_POWER_FLOW
    lowest_pu, highest_pu = summary["v_min_pu"], summary["v_max_pu"]
    if lowest_pu is None or highest_pu is None:
        return
    if lowest_pu < PLAUSIBLE_PU[0] or highest_pu > PLAUSIBLE_PU[1]:
        yield IMPLAUSIBLE
    if max(flows.delivered_kw.max(), (flows.loss_kw - flows.import_kw).max()) < _LEAST_KW:  # drawn, and fed back
        yield NO_LOAD
    missing, counts = unrated(result)
    if summary["loading_max_pct"] is None:
        yield NO_RATINGS
    elif missing.any():
        yield NO_LINE_RATINGS if missing.get("line") == counts.get("line", -1) else SOME_UNRATED
    if any(note.startswith(TAKE_CARE) for note in summary["notes"]):
        yield UNCONFIRMED
