"""The tables of a connection study. docs/connection.md explains each column."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from testbed.report.sections.limits import standing
from testbed.results.data import Summary
from testbed.studies.connect.assessment import FIRM, FLEXIBLE, Assessment, Option

CAPTIONS = {
    "options": "Each row is a full run, and each remedy is added to the flexible connection. Lost income is against "
    "the site as requested with no limits, and leaves out what a remedy costs.",
    "commands": "What each option changes, and the command that reproduces its row.",
    "binding": "On the flexible connection: the hours in which the site stood at a limit and wanted more.",
    "firm_capacity": "The limits that are safe in every step of the study, with every site at its own.",
    "standing_bounds": "Today's feeder breaks these without the site. Only what goes further counts against it.",
    "other_sites": "With the site on a flexible connection, against the feeder without it.",
    "by_month": "On the flexible connection.",
    "by_hour": "On the flexible connection: the hours of the day in which anything is lost.",
    "by_month_and_hour": "On the flexible connection: the hours of each month in which anything is lost.",
}
_NOTICEABLE = 1e-6  # of a kWh, or of the currency


def tables(found: Assessment, commands: Sequence[str]) -> dict[str, pd.DataFrame]:
    request, names = found.request, [option.remedy.option for option in found.options]
    options = pd.DataFrame([_row(found, option) for option in found.options], pd.Index(names, name="option"))
    by_step = _by_step(found)
    month, hour = by_step.index.strftime("%Y-%m").rename("month"), by_step.index.hour.rename("hour")
    by_both = by_step.groupby([month, hour]).sum()
    directions = pd.Index(["export", "import"], name="direction")
    return {
        "options": options.drop(columns="works_cost").assign(command=commands, works_cost=options.works_cost),
        "commands": options[["change"]].assign(command=commands),
        "binding": request.binding.assign(meaning=request.binding.index.map(request.bound_in_words)),
        "firm_capacity": pd.DataFrame(map(found.firm_capacity, directions), directions, ["firm_kw", "constraint"]),
        "other_sites": _other_sites(found),
        "standing_bounds": pd.DataFrame(
            request.result.summary["standing_bounds"], columns=["bound", "limit", "worst", "unit"]
        ).set_index("bound"),
        "by_month": by_step.groupby(month).sum(),
        "by_hour": by_step.groupby(hour).sum(),
        "by_month_and_hour": _with_losses(by_both),
    }


def on_page(found: Assessment, made: Mapping[str, pd.DataFrame]) -> dict[str, pd.DataFrame]:
    """Words for the constraints' labels. What the figure by month and hour shows is not repeated."""

    def worded(table: pd.DataFrame, column: str) -> pd.DataFrame:
        return table.assign(**{column: table[column].map(found.request.bound_in_words, na_action="ignore")})

    if made["options"].curtailed_pct.isna().all():  # the site generates nothing
        made = {name: table.drop(columns="curtailed_kwh", errors="ignore") for name, table in made.items()}
    by_month, options = made["by_month"], made["options"]
    unpriced = ["works_cost"] if options.works_cost.isna().all() else []
    return {
        "options": options.drop(columns=["binding", "change", "command", *unpriced]),
        "binding": made["binding"].set_index("meaning").rename_axis("constraint"),
        "firm_capacity": worded(made["firm_capacity"], "constraint"),
        "standing_bounds": standing(found.request.result).set_index("Bound"),
        "by_month": by_month.rename(index=lambda month: f"{pd.Timestamp(month):%B %Y}"),
        "by_hour": _with_losses(made["by_hour"]).rename(index="{:02d}:00".format),
        "by_month_and_hour": pd.DataFrame(),
    }


def _with_losses(table: pd.DataFrame) -> pd.DataFrame:
    return table[(table.drop(columns="generated_kwh").abs() > _NOTICEABLE).any(axis=1)]


def headings(found: Assessment) -> dict[str, str]:
    currency = f" ({found.request.study.scenario.currency})" if found.request.study.scenario.currency else ""
    return {
        "binding": "What binds",
        "constraint": "Set by",
        "cut_pct": "Won back (%)",
        "curtailed_pct": "Of its generation (%)",
        "short_kwh": "Needed beyond its limits (kWh)",
        "exceeded_kwh": "Taken beyond its limits (kWh)",
        "forgone_kwh": "Energy held back (kWh)",
        "lost_income": f"Lost income{currency}",
        "works_cost": f"Cost of the remedy{currency}",
        "binding_hours": "Held back (h)",
        "others_curtailed_kwh": "Other sites curtailed (kWh)",
        "new_violation_steps": "Steps with a new violation",
        "curtailed_without_kwh": "Curtailed without it (kWh)",
        "curtailed_change_kwh": "Change in curtailment (kWh)",
        "short_change_kwh": "Change in need beyond its limits (kWh)",
        "cost_change": f"Change in cost{currency}",
        "firm_kw": "Firm capacity (kW)",
    }


def _row(found: Assessment, option: Option) -> dict[str, Any]:
    request, outcome = found.request, option.outcome
    binding, before_kwh = outcome.binding(request.unlimited), request.withheld_kwh(request.flexible)
    is_remedy = option.remedy.option not in (FIRM, FLEXIBLE)
    new_violation_steps, exceeded_kwh = found.new_violation_steps(outcome), request.exceeded_kwh(outcome)
    return {
        "curtailed_kwh": outcome.site["curtailed_kwh"],
        "binding": binding.index[0] if len(binding) else None,
        "binding_hours": float(binding.hours.sum()),
        "curtailed_pct": 100 * (np.nan if (share := outcome.site["curtailed_share"]) is None else share),
        "short_kwh": outcome.short_kwh,
        "cut_pct": 100 * (1 - request.withheld_kwh(outcome) / before_kwh) if before_kwh and is_remedy else np.nan,
        "lost_income": float(outcome.net_cost.sum() - request.unlimited.net_cost.sum()),
        "voltage_step_pct": outcome.step_pct,
        "others_curtailed_kwh": float(_others(outcome.summary, request.name).curtailed_kwh.sum()),
        "loss_kwh": outcome.summary["loss_kwh"],
        "new_violation_steps": new_violation_steps,
        "exceeded_kwh": exceeded_kwh,
        "acceptable": not (new_violation_steps or exceeded_kwh or outcome.step_pct > found.terms.step_limit_pct),
        "change": option.remedy.words,
        "works_cost": option.remedy.cost,
    }


def _by_step(found: Assessment) -> pd.DataFrame:
    flexible, unlimited = found.request.flexible, found.request.unlimited
    steps, hours = flexible.steps, flexible.summary["step_hours"]
    short_kwh = hours * (steps.shed_kw + steps.limit_exceeded_kw)
    return pd.DataFrame(
        {
            "generated_kwh": hours * (steps.pv_kw + steps.get("wind_kw", 0.0)),
            "curtailed_kwh": hours * steps.curtailed_kw,
            "short_kwh": short_kwh + (steps.ev_short_kwh.fillna(0.0) if "ev_short_kwh" in steps else 0.0),
            "lost_income": flexible.net_cost - unlimited.net_cost,
        }
    )


def _others(summary: Summary, name: str) -> pd.DataFrame:
    sites = {other: site for other, site in summary["microgrids"].items() if other != name}
    figures = [
        (
            site["curtailed_kwh"],
            site["shed_kwh"] + site["limit_exceeded_kwh"] + site["ev_short_kwh"],
            site["cost"] - site["stored_value"],
        )
        for site in sites.values()
    ]
    index = pd.Index(list(sites), dtype=object, name="microgrid")
    return pd.DataFrame(figures, index, ["curtailed_kwh", "short_kwh", "net_cost"], dtype=float)


def _other_sites(found: Assessment) -> pd.DataFrame:
    before, after = (
        _others(summary, found.request.name) for summary in (found.without, found.request.flexible.summary)
    )
    change = after - before
    table = pd.DataFrame(
        {
            "curtailed_without_kwh": before.curtailed_kwh,
            "curtailed_kwh": after.curtailed_kwh,
            "curtailed_change_kwh": change.curtailed_kwh,
            "short_change_kwh": change.short_kwh,
            "cost_change": change.net_cost,
        }
    )
    return table.sort_values(["curtailed_change_kwh", "cost_change"], ascending=False)
