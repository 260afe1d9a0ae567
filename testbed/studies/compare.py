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
from testbed.api.running import run
from testbed.errors import InputError
from testbed.progress import Progress, within
from testbed.report.affected import unchecked_in_words, unchecked_kinds
from testbed.report.headings import heading
from testbed.report.verdict import cut_off_in_words, unsupplied_kwh, within_limits
from testbed.report.words import LEAST_KWH, amount, joined, money, relative_change
from testbed.results.data import cuts_off_load
from testbed.scenario import Scenario, ScenarioLike, load_scenario
from testbed.studies import ranking
from testbed.studies.findings import Findings
from testbed.studies.flat_cap import FLAT_CAP, best_flat_cap

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Finished = Result | str | os.PathLike[str]

DEFAULT_VARIANTS: dict[str, dict[str, Any]] = {
    "no microgrids": {"microgrid": [], "sites.place": [], "dms.policy": "none"},
    "no limits": {"dms.policy": "none"},
    "static": {"dms.policy": "static"},
    "independent": {"dms.policy": "independent"},
    "joint": {"dms.policy": "joint"},
    "forecast": {"dms.policy": "forecast"},
    "active": {"dms.policy": "active"},
}

_LEAST_CHANGE_PCT = 1e-4
_ALIKE_CHARGE = 0.98  # of the most energy that a variant gives the cars
_NOTHING_TO_LIMIT = (
    "The scenario has no sites, so the kinds of limit do not differ. Add sites, or name variants of the network."
)
_CAPTIONS = {
    "variants": "A new violation is one that is worse than today. Losses are compared with the same feeder without "
    "microgrids. Net cost is the sites' cost less the value of the energy that their batteries gained. Overall cost "
    "adds the cost of losses, and the study's share of the option's yearly cost.",
    "changes": "Each figure less the first variant's. Those within limits are ranked by overall cost, then losses.",
    "cost_by_site": "Each site's net cost.",
    "curtailed_by_site": "Each site's curtailed energy.",
    "cost_by_day": "The sites' cost on each day, before stored energy is valued.",
    "voltage_improvement": "Each bus's mean voltage, in percent above that without microgrids.",
}
_HEADINGS = {"changes": "Changes against the first variant", "curtailed_by_site": "Curtailed by site (kWh)"}


def compare(
    subject: ScenarioLike | Sequence[Finished] | Mapping[str, Result],
    variants: Mapping[str, Mapping[str, Any]] | None = None,
    *,
    central: bool = False,
    progress: Progress | None = None,
) -> Findings:
    """Compare losses, voltages, violations, curtailment and cost, and rank the variants that are within limits.

    Parameters
    ----------
    subject
        A scenario to run under each variant; or a list of results and result folders; or results by name.
    variants
        Names, and the dotted keys that each changes. By default: no microgrids, no limits, each policy, and
        the best flat export cap if one is needed.
    central
        Adds the central optimum, and each variant's distance from it.
    """
    is_by_policy, cap_kw = False, np.inf
    if isinstance(subject, Mapping) and subject and all(isinstance(value, Result) for value in subject.values()):
        results = dict(subject)
    elif isinstance(subject, list | tuple):
        results = _finished(subject)
    else:
        base, is_by_policy = load_scenario(subject), not variants  # type: ignore[arg-type]
        changes = {**(variants or DEFAULT_VARIANTS), **({"central": _central_keys(base)} if central else {})}
        scenarios = {name: load_scenario(base, keys) for name, keys in changes.items()}  # all faults before any work
        results = {}
        for name, scenario in scenarios.items():
            results[name] = run(scenario, progress=within(progress, name))
        if is_by_policy and results["no limits"].summary["microgrids"]:
            cap_kw, capped = best_flat_cap(scenarios["no limits"], results["no limits"], within(progress, FLAT_CAP))
            if np.isfinite(cap_kw):
                results[FLAT_CAP] = capped

    tables = _tables(results)
    if np.isfinite(cap_kw):
        tables["variants"].loc[FLAT_CAP, "export_cap_kw"] = cap_kw
    title = f"{next(iter(results.values())).summary['name']}: {len(results)} variants compared"
    if is_by_policy and not any(result.summary["microgrids"] for result in results.values()):
        verdict = [_NOTHING_TO_LIMIT]
    else:
        verdict = _verdict(results, tables["variants"], tables["changes"])
    answer = [*verdict, *_each_variant(results, tables["variants"], tables["changes"])]
    currencies = {result.scenario.get("currency", "") for result in results.values()}
    currency = currencies.pop() if len(currencies) == 1 else ""
    # A column of changes has its unit before its last word.
    headings = {name: heading(name.removesuffix("_change"), currency) for name in tables["changes"]} | _HEADINGS
    headings |= {name: heading(name, currency) for name in ("cost_by_site", "cost_by_day")}
    draw = partial(_figures, tables, currency)
    return Findings(title, answer, tables, _CAPTIONS, draw, currency, headings, _on_page(tables), len(verdict))


def _central_keys(base: Scenario) -> dict[str, Any]:
    """Like `active`, it leaves the bounds that are broken today alone, unless the scenario says otherwise."""
    is_stated = "existing_violations" in base.dms.model_fields_set
    return {"dms.policy": "central"} | ({} if is_stated else {"dms.existing_violations": "tolerate"})


def _above_central(results: Mapping[str, Result]) -> dict[str, float]:
    """The sites' cost less that under a central optimum of the same sites and feeder, if there is one."""
    best = next((r for r in results.values() if r.summary.get("central", {}).get("objective") == "sites"), None)
    if best is None:
        return {}
    return {
        name: result.summary["total_cost"] - best.summary["total_cost"]
        for name, result in results.items()
        if result.scenario["microgrid"] == best.scenario["microgrid"] and _network(result) == _network(best)
    }


def _on_page(tables: Mapping[str, pd.DataFrame]) -> dict[str, pd.DataFrame]:
    """One cost where several would say the same. The voltages by bus are left to their figure."""
    variants, changes = tables["variants"].drop(columns=["total_cost", "stored_value"]), tables["changes"]
    variants = variants.drop(columns=["needed_curtailed_kwh", "export_cap_kw"], errors="ignore")  # the answer has them
    if not ranking.is_priced(variants):
        variants, changes = variants.drop(columns="overall_cost"), changes.drop(columns="overall_cost_change")
    return {"variants": variants, "changes": changes, "voltage_improvement": pd.DataFrame()}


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
    if above := _above_central(results):
        variants["cost_above_central"] = pd.Series(above)
    with_sites = {name: result for name, result in results.items() if result.summary["microgrids"]}
    improvement = {name: 100 * (r.buses.v_mean_pu / r.buses.bare_v_mean_pu - 1) for name, r in with_sites.items()}
    by_day = {name: day_costs(result) for name, result in with_sites.items()}
    return {
        "variants": variants,
        "changes": ranking.changes_table(results, variants),
        "cost_by_site": by_site("cost - stored_value"),
        "curtailed_by_site": by_site("curtailed_kwh"),
        "cost_by_day": pd.DataFrame(by_day).rename_axis("day"),
        "voltage_improvement": pd.DataFrame(improvement).rename_axis("bus"),
    }


def _headline(result: Result) -> dict[str, Any]:
    summary, sites = result.summary, result.summary["microgrids"].values()
    stored_value = sum((site["stored_value"] for site in sites), 0.0)
    net_cost, loss_cost = summary["total_cost"] - stored_value, summary.get("loss_cost")
    option_cost = result.scenario["feeder"].get("cost_per_year", 0.0) * ranking.share_of_year(result)
    loss_change = relative_change(summary["loss_kwh"], summary["bare_loss_kwh"])
    figures = {
        "loss_kwh": summary["loss_kwh"],
        "loss_change_pct": None if loss_change is None else 100 * loss_change,
        "v_min_pu": summary["v_min_pu"],
        "v_max_pu": summary["v_max_pu"],
        "violation_steps": summary["violation_steps"],
        "failed_steps": summary["failed_steps"],
        "curtailed_kwh": sum((site["curtailed_kwh"] for site in sites), 0.0),
        "jain_index": summary["jain_index"],
        "total_cost": summary["total_cost"],
        "stored_value": stored_value,
        "net_cost": net_cost,
        "loss_cost": loss_cost,
        "option_cost": option_cost,
        "overall_cost": net_cost + (loss_cost or 0.0) + option_cost,
        "loading_max_pct": summary["loading_max_pct"],
        "unsupplied_kwh": unsupplied_kwh(summary),
        "within_limits": within_limits(summary),
        "new_violation_steps": summary.get("new_violation_steps"),
        "needed_curtailed_kwh": summary.get("needed_curtailed_kwh"),
    }
    return {name: np.nan if value is None else value for name, value in figures.items()}


def _verdict(results: Mapping[str, Result], variants: pd.DataFrame, changes: pd.DataFrame) -> list[str]:
    answer = ranking.best(results, variants, changes)
    answer += unchecked_in_words(kind for result in results.values() for kind in unchecked_kinds(result))
    answer += _uncharged_cars(results, changes)
    if (needed_kwh := _needed_kwh(variants)) >= LEAST_KWH:
        answer.append(f"To have no new violation, the feeder needs {amount(needed_kwh)} kWh curtailed.")
    if len({frozenset(results[name].summary["microgrids"]) for name in ranking.contenders(results)}) > 1:
        answer.append("These differ in which sites they have, so their costs do not count the same customers' bills.")
    return answer


def _uncharged_cars(results: Mapping[str, Result], changes: pd.DataFrame) -> list[str]:
    """A sentence, if the cheapest variant gives the cars less energy than another that is within limits.

    Net cost does not value a car's charge, and a car that is still plugged in at the end is not counted as short.
    """
    ranked = changes["rank"].dropna().sort_values(kind="stable").index
    charged_kwh = pd.Series({name: _charged_kwh(results[name]) for name in ranked}, dtype=float)
    if charged_kwh.empty or charged_kwh.iloc[0] >= _ALIKE_CHARGE * charged_kwh.max():
        return []
    less_kwh = charged_kwh.max() - charged_kwh.iloc[0]
    return [
        f'The cars get {amount(less_kwh)} kWh less under "{ranked[0]}" than under "{charged_kwh.idxmax()}", which '
        "lowers its cost. They leave short of charge, or are still charging when the study ends."
    ]


def _charged_kwh(result: Result) -> float:
    if not any(site["vehicles"] for site in result.summary["microgrids"].values()):
        return 0.0
    return max(float(result.read_microgrids(columns=["ev_kw"]).ev_kw.sum()), 0.0) * result.summary["step_hours"]


def _needed_kwh(variants: pd.DataFrame) -> float:
    """What the feeder needs curtailed, if the variants with sites agree on that; else NaN."""
    needed_kwh = variants.needed_curtailed_kwh[variants.jain_index.notna()].dropna()
    return float(needed_kwh.max()) if np.allclose(needed_kwh, needed_kwh.max(), rtol=1e-3) else np.nan


def _each_variant(results: Mapping[str, Result], variants: pd.DataFrame, changes: pd.DataFrame) -> list[str]:
    answer = []
    (first_name, first), priced = next(iter(results.items())), ranking.is_priced(variants)
    is_like = not ranking.unlike(results)
    for name, result in results.items():
        row = variants.loc[name]
        cap = f" of {amount(row.export_cap_kw)} kW" if pd.notna(row.get("export_cap_kw")) else ""
        if cap and row.new_violation_steps:
            cap += ", which does not limit import"
        line = f"{name}{cap}: {_state(result)}; losses {amount(row.loss_kwh)} kWh"
        if sites := result.summary["microgrids"].values():
            if np.isfinite(row.loss_change_pct):
                line += f" ({row.loss_change_pct:+.1f}%)"
            if any(site["pv_kwh"] + site["wind_kwh"] for site in sites):
                line += f"; {amount(row.curtailed_kwh)} kWh curtailed"
            if shed_kwh := sum(site["shed_kwh"] for site in sites):
                line += f"; {amount(shed_kwh)} kWh of the sites' load shed"
            line += f"; net cost {money(result, row.net_cost)}"
        if pd.notna(above := row.get("cost_above_central")) and "central" not in result.summary:
            line += f"; bills {money(result, abs(above))} {'above' if above >= 0 else 'below'} the central optimum's"
        if priced:
            line += f"; overall cost {money(result, row.overall_cost)}"
        if _network(result) != _network(first) and is_like and _is_whole(result) and _is_whole(first):
            line += f'. Against "{first_name}": {ranking.against_first(result, changes.loc[name], priced)}'
        answer.append(line + ".")
    return answer


def _state(result: Result) -> str:
    summary = result.summary
    troubles = [cut_off_in_words(summary)] if cuts_off_load(summary) else []
    if summary["violation_steps"]:
        troubles.append(f"out of limits in {summary['violation_steps']:,} of the steps")
        new = summary.get("new_violation_steps", summary["violation_steps"])
        if summary["microgrids"] and new < summary["violation_steps"]:
            troubles[-1] += f", and worse than today in {f'{new:,}' if new else 'none'}"
    if summary["failed_steps"]:
        troubles.append(f"no solution in {summary['failed_steps']:,} of the steps")
    if troubles:
        return "; ".join(troubles)
    if summary["loading_max_pct"] is None:
        return "voltage within limits, loading not checked"
    if unchecked := unchecked_kinds(result):
        return f"within limits, {joined(unchecked)} not checked"
    return "within limits"


def _is_whole(result: Result) -> bool:
    """Whether its totals cover all the load at every step. If not, lower ones are no saving."""
    return not (cuts_off_load(result.summary) or result.summary["failed_steps"])


def _network(result: Result) -> dict[str, Any]:
    """The scenario's keys for the feeder. An earlier release saved fewer of the empty ones."""
    return {key: value for key, value in result.scenario["feeder"].items() if value != []}


def _figures(tables: Mapping[str, pd.DataFrame], currency: str) -> dict[str, Figure]:
    from testbed.studies.compare_figures import curtailment_against_violations, headline_bars, voltage_improvement

    variants, figures = tables["variants"], {}
    generates = variants.jain_index.notna() | (variants.curtailed_kwh > 0)
    generating = variants[generates & variants.new_violation_steps.notna()]
    if generating.curtailed_kwh.round(3).nunique() > 1:
        figures["Curtailment against violations"] = curtailment_against_violations(generating, _needed_kwh(variants))
    figures["Side by side"] = headline_bars(variants, currency)
    if (tables["voltage_improvement"].abs() > _LEAST_CHANGE_PCT).any(axis=None):
        figures["Change of mean voltage by bus, against no sites"] = voltage_improvement(tables["voltage_improvement"])
    return figures
