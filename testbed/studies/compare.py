"""One scenario under several variants, or several finished results, side by side."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from testbed.api.result import Result, load_result
from testbed.api.running import Progress, run
from testbed.errors import InputError
from testbed.report.verdict import amount
from testbed.scenario import ScenarioLike, load_scenario
from testbed.studies.findings import Findings

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Finished = Result | str | os.PathLike[str]

DEFAULT_VARIANTS: dict[str, dict[str, Any]] = {
    "no microgrids": {"microgrid": [], "dms.policy": "none"},
    "no limits": {"dms.policy": "none"},
    "static": {"dms.policy": "static"},
    "independent": {"dms.policy": "independent"},
    "joint": {"dms.policy": "joint"},
}

_CAPTIONS = {
    "variants": "Losses are compared with the same feeder without microgrids. Net cost is the sites' cost less the "
    "value of the energy that their batteries gained.",
    "cost_by_site": "Each site's net cost.",
    "curtailed_by_site": "Each site's curtailed energy, in kWh.",
    "cost_by_day": "The sites' cost on each day, before stored energy is valued.",
    "voltage_improvement": "Each bus's mean voltage, in percent above that without microgrids.",
}


def compare(
    subject: ScenarioLike | Sequence[Finished] | Mapping[str, Result],
    variants: Mapping[str, Mapping[str, Any]] | None = None,
    *,
    central: bool = False,
    progress: Progress | None = None,
) -> Findings:
    """Compare losses, voltages, violations, curtailment and cost.

    Parameters
    ----------
    subject
        A scenario to run under each variant; or a list of results and result folders; or results by name.
    variants
        Names, and the dotted keys that each changes. By default: no microgrids, no limits, static,
        independent and joint limits.
    central
        Adds the central optimum.
    """
    if isinstance(subject, Mapping) and subject and all(isinstance(value, Result) for value in subject.values()):
        results = dict(subject)
    elif isinstance(subject, list | tuple):
        results = _finished(subject)
    else:
        base = load_scenario(subject)  # type: ignore[arg-type]
        changes = {**(variants or DEFAULT_VARIANTS), **({"central": {"dms.policy": "central"}} if central else {})}
        scenarios = {name: load_scenario(base, keys) for name, keys in changes.items()}  # all faults before any work
        results = {}
        for name, scenario in scenarios.items():
            results[name] = run(scenario, progress=progress and partial(_staged, progress, name))

    tables = _tables(results)
    title = f"{next(iter(results.values())).summary['name']}: {len(results)} variants compared"
    return Findings(title, _answer(results, tables["variants"]), tables, _CAPTIONS, partial(_figures, tables))


def _staged(progress: Progress, variant: str, stage: str, done: int, total: int) -> None:
    progress(f"{variant}: {stage}", done, total)


def _finished(items: Sequence[Finished]) -> dict[str, Result]:
    if len(items) < 2:
        raise InputError("give at least two results to compare, or a scenario")
    names = [item.summary["name"] if isinstance(item, Result) else Path(item).resolve().name for item in items]
    if len(set(names)) < len(names):
        names = [f"{number} {name}" for number, name in enumerate(names, 1)]
    return {
        name: item if isinstance(item, Result) else load_result(item) for name, item in zip(names, items, strict=True)
    }


def _tables(results: Mapping[str, Result]) -> dict[str, pd.DataFrame]:
    sites = {
        name: pd.DataFrame(list(r.summary["microgrids"].values()), list(r.summary["microgrids"]))
        for name, r in results.items()
    }

    def by_site(formula: str) -> pd.DataFrame:
        columns = {name: table.eval(formula) for name, table in sites.items() if len(table)}
        return pd.DataFrame(columns, dtype=float).rename_axis("microgrid")

    def day_costs(result: Result) -> pd.Series:
        cost = result.read_microgrids(columns=["cost"]).cost
        return cost.groupby(cost.index.tz_localize(None).normalize()).sum()

    variants = pd.DataFrame([_headline(result) for result in results.values()], pd.Index(list(results), name="variant"))
    with_sites = {name: result for name, result in results.items() if result.summary["microgrids"]}
    improvement = {name: 100 * (r.buses.v_mean_pu / r.buses.bare_v_mean_pu - 1) for name, r in with_sites.items()}
    return {
        "variants": variants,
        "cost_by_site": by_site("cost - stored_value"),
        "curtailed_by_site": by_site("curtailed_kwh"),
        "cost_by_day": pd.DataFrame({name: day_costs(result) for name, result in with_sites.items()}).rename_axis(
            "day"
        ),
        "voltage_improvement": pd.DataFrame(improvement).rename_axis("bus"),
    }


def _headline(result: Result) -> dict[str, Any]:
    summary, sites = result.summary, result.summary["microgrids"].values()
    stored_value = sum((site["stored_value"] for site in sites), 0.0)
    figures = {
        "loss_kwh": summary["loss_kwh"],
        "loss_change_pct": 100 * (summary["loss_kwh"] / summary["bare_loss_kwh"] - 1)
        if summary["bare_loss_kwh"]
        else None,
        "v_min_pu": summary["v_min_pu"],
        "v_max_pu": summary["v_max_pu"],
        "violation_steps": summary["violation_steps"],
        "failed_steps": summary["failed_steps"],
        "curtailed_kwh": sum((site["curtailed_kwh"] for site in sites), 0.0),
        "jain_index": summary["jain_index"],
        "total_cost": summary["total_cost"],
        "stored_value": stored_value,
        "net_cost": summary["total_cost"] - stored_value,
    }
    return {name: np.nan if value is None else value for name, value in figures.items()}


def _answer(results: Mapping[str, Result], variants: pd.DataFrame) -> list[str]:
    answer = []
    studies = {
        (r.summary["feeder"], r.summary["start"], r.summary["steps"] * r.summary["step_hours"])
        for r in results.values()
    }
    if len(studies) > 1:
        answer.append("These differ in their feeder or their period, so their totals are not like for like.")
    with_sites = variants[[bool(result.summary["microgrids"]) for result in results.values()]]
    safe = with_sites[(with_sites.violation_steps == 0) & (with_sites.failed_steps == 0)]
    if len(safe) and len(studies) == 1:
        cheapest = [f'"{name}"' for name in safe.index[safe.net_cost < safe.net_cost.min() + 0.005]]
        verb = "costs" if len(cheapest) == 1 else "tie, and cost"
        answer.append(f"Of those that keep the feeder within its limits, {', '.join(cheapest)} {verb} the sites least.")
    elif len(with_sites) and safe.empty:
        answer.append("No variant with microgrids keeps the feeder within its limits.")
    for name, row in variants.iterrows():
        bounds = f"out of limits in {row.violation_steps:,.0f} of the steps" if row.violation_steps else "within limits"
        bounds += f", no solution in {row.failed_steps:,.0f}" * bool(row.failed_steps)
        line = f"{name}: {bounds}; losses {amount(row.loss_kwh)} kWh"
        if name in with_sites.index:
            line += f" ({row.loss_change_pct:+.1f}%)" * bool(np.isfinite(row.loss_change_pct))
            line += f"; {amount(row.curtailed_kwh)} kWh curtailed; net cost {row.net_cost:,.2f}"
        answer.append(line + ".")
    return answer


def _figures(tables: Mapping[str, pd.DataFrame]) -> dict[str, Figure]:
    from testbed.studies.compare_figures import headline_bars, voltage_improvement

    figures = {"Side by side": headline_bars(tables["variants"])}
    if not tables["voltage_improvement"].empty:
        figures["Voltage improvement by bus"] = voltage_improvement(tables["voltage_improvement"])
    return figures
