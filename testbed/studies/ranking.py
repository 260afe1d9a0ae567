"""Variants in order of what they cost in all, and how each differs from the first."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
import pandas as pd

from testbed.report.affected import unchecked_kinds
from testbed.report.words import amount, joined, money
from testbed.results.data import ResultData

HOURS_A_YEAR = 8760
_CHANGED = (
    *("overall_cost", "net_cost", "loss_cost", "option_cost", "loss_kwh", "curtailed_kwh"),
    *("violation_steps", "unsupplied_kwh", "v_min_pu", "v_max_pu", "loading_max_pct"),
)
NEARLY_A_YEAR = 0.98
_HALF_A_CENT = 0.005


def share_of_year(result: ResultData) -> float:
    return result.summary["steps"] * result.summary["step_hours"] / HOURS_A_YEAR


def unlike(results: Mapping[str, ResultData]) -> str:
    """Why the variants cannot be ranked, if they cannot."""
    periods = {(result.summary["start"], round(share_of_year(result), 12)) for result in results.values()}
    if len(periods) > 1 or len(_feeders(results)) > 1:
        return "These differ in their feeder or their period, so their totals are not like for like."
    if len({result.scenario.get("currency") for result in results.values()} - {None}) > 1:
        return "These differ in their currency, so their costs are not like for like."
    if len({result.summary.get("loss_cost") is None for result in results.values()}) > 1:
        return "Only some of these put a price on losses, so their costs are not like for like."
    return ""


def _feeders(results: Mapping[str, ResultData]) -> set[str]:
    """Their names. An earlier release called "ckt5 (Master.dss)" just "Master.dss"."""
    names = {result.summary["feeder"] for result in results.values()}
    return {name for name in names if not any(other.endswith(f" ({name})") for other in names)}


def contenders(results: Mapping[str, ResultData]) -> list[str]:
    """Those with sites, if any has: a feeder without them has none of their bills, and would win or lose by that."""
    return [name for name, result in results.items() if result.summary["microgrids"]] or list(results)


def changes_table(results: Mapping[str, ResultData], variants: pd.DataFrame) -> pd.DataFrame:
    """Each figure less the first variant's, and the `rank` of those within limits: by overall cost, then losses."""
    figures = variants[list(_CHANGED)]
    changes = (figures - figures.iloc[0]).add_suffix("_change")
    running = variants[variants.within_limits & variants.index.isin(contenders(results)) & (not unlike(results))]
    merits = list(zip(running.overall_cost.round(2), running.loss_kwh.round(3), strict=True))
    ranks = [1 + sum(other < merit for other in merits) for merit in merits]
    changes.insert(0, "rank", pd.Series(ranks, running.index, "Int64"))
    return changes


def best(results: Mapping[str, ResultData], variants: pd.DataFrame, changes: pd.DataFrame) -> list[str]:
    """Which variant is the best, and by what measure."""
    running = variants.loc[contenders(results)]
    safe = running[running.within_limits]
    has_sites = any(result.summary["microgrids"] for result in results.values())
    none_is_safe = f"No variant{' with microgrids' if has_sites else ''} keeps the feeder within its limits."
    if reason := unlike(results):
        return [reason, none_is_safe] if safe.empty else [reason]
    if safe.empty:
        return [none_is_safe, *_no_worse(running)] if has_sites else [none_is_safe]

    of_those = f"Of those that keep {_what_holds([results[name] for name in safe.index])}"
    first = changes.index[changes["rank"].isin([1])]
    if not is_priced(variants):
        if has_sites:
            return [f"{of_those}, {_winners(_cheapest(safe.net_cost), 'cost')} the sites least."]
        return [f"{of_those}, {_winners(first, 'lose')} least."]

    parts = {
        "the sites' net cost": has_sites,
        "losses": variants.loss_cost.notna().any(),
        "the option itself": variants.option_cost.any(),
    }
    counted = " + ".join(part for part, counts in parts.items() if counts)
    result = results[first[0]]
    cost = money(result, variants.overall_cost[first[0]])
    sentences = [f"{of_those}, {_winners(first, 'cost')} least overall: {cost} ({counted})."]
    if variants.option_cost.any() and (share := share_of_year(result)) < NEARLY_A_YEAR:
        sentences.append(
            f"The study is {amount(100 * share)}% of a year, and bears that share of each yearly cost. Its savings may "
            "not be typical: decide on a whole year."
        )
    return sentences


def _what_holds(safe: list[ResultData]) -> str:
    """It claims only what was checked."""
    if any(result.summary["loading_max_pct"] is None for result in safe):
        return "the voltage within its band"
    if any(map(unchecked_kinds, safe)):
        return "the voltage within its band and break no known rating"
    return "the feeder within its limits"


def _cheapest(costs: pd.Series) -> pd.Index:
    return costs.index[costs < costs.min() + _HALF_A_CENT]


def _winners(names: pd.Index, verb: str) -> str:
    listed = joined([f'"{name}"' for name in names])
    return f"{listed} {verb}s" if len(names) == 1 else f"{listed} tie, and {verb}"


def _no_worse(variants: pd.DataFrame) -> list[str]:
    """The best that can be said where today's feeder is out of limits by itself."""
    sound = variants[
        (variants.new_violation_steps == 0) & (variants.failed_steps == 0) & (variants.unsupplied_kwh == 0)
    ]
    if sound.empty:
        return []
    cheapest = [f'"{name}"' for name in _cheapest(sound.overall_cost)]
    verb = "costs" if len(cheapest) == 1 else "cost"
    return [f"Of those that make nothing worse than today, {joined(cheapest)} {verb} least."]


def is_priced(variants: pd.DataFrame) -> bool:
    """Whether the network has costs of its own, beside the sites'."""
    return bool(variants.loss_cost.notna().any() or variants.option_cost.any())


def against_first(result: ResultData, change: pd.Series, priced: bool) -> str:
    """A variant's changes in words."""

    def signed(value: float) -> str:
        return f"+{amount(value)}" if np.round(value, 4) > 0 else amount(value)

    parts = [f"losses {signed(change.loss_kwh_change)} kWh"]
    if result.summary["microgrids"]:
        parts.append(f"curtailment {signed(change.curtailed_kwh_change)} kWh")
    if priced or result.summary["microgrids"]:
        sign = "+" if change.overall_cost_change >= _HALF_A_CENT else ""
        parts.append(f"{'overall' if priced else 'net'} cost {sign}{money(result, change.overall_cost_change)}")
    return ", ".join(parts)
