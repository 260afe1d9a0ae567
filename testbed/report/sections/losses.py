"""Where and when the energy is lost."""

from __future__ import annotations

import pandas as pd

from testbed.report.verdict import loss_share
from testbed.report.words import LEAST_KWH, amount, counted, in_currency, money
from testbed.results.data import ResultData

_EQUIPMENT = {"line": "Lines", "transformer": "Transformers", "regulator": "Transformers"}
_OTHER = "Switches and others"
_BALANCE = {
    "head_kwh": "In: measured at the head",
    "generation_kwh": "In: the network's own generation",
    "metered_kwh": "Out: read by the meters, less their export",
    "filled_kwh": "Out: estimated for the meters' gaps",
    "unmetered_kwh": "Out: loads with no meter",
    "loss_kwh": "Out: technical losses",
    "unaccounted_kwh": "Unaccounted for",
}
_ROUNDING = 1e-4  # of the energy that comes in


def losses_in_words(result: ResultData) -> str:
    summary, branches = result.summary, result.branches
    text = f"The feeder loses {amount(summary['loss_kwh'])} kWh"
    if (share := loss_share(summary)) is not None:
        text += (
            f", which is {share:.2%} of the {amount(summary['delivered_kwh'])} kWh that it delivers to its customers"
        )
    if (cost := summary.get("loss_cost")) is not None:
        text += f", and costs {money(result, cost)}"
    sentences = [text + "."]
    if (returned_kwh := -summary["step_hours"] * result.feeder.import_kw.clip(upper=0).sum()) >= LEAST_KWH:
        text = f"It also carries {amount(returned_kwh)} kWh back to the source"
        if "delivered_kwh" in summary:
            text += f"; of both together it loses {summary['loss_kwh'] / (summary['delivered_kwh'] + returned_kwh):.2%}"
        sentences.append(text + ".")
    if any(site.get("replaces_load") or "at_load" in site for site in result.scenario.get("microgrid", [])):
        sentences.append("The losses without the sites are those with the customers' original loads.")
    no_load_kwh = branches.get("no_load_loss_kwh", pd.Series()).sum()
    if no_load_kwh and summary["loss_kwh"] >= LEAST_KWH:
        share = no_load_kwh / summary["loss_kwh"]
        sentences.append(f"Of the losses, {share:.0%} is in the transformers' cores, whatever their load.")
    elif not no_load_kwh and "kind" in branches and (branches.kind == "transformer").any():
        sentences.append("The network states no no-load loss for its transformers, so none is counted.")
    if cost is None:
        sentences.append("To price the losses, set feeder.loss_price_per_kwh.")
    return " ".join(sentences)


def energy_balance(result: ResultData) -> pd.DataFrame:
    """Empty without `[feeder.head]`. A row that holds only rounding is left out."""
    if not (balance := result.summary.get("energy_balance")):
        return pd.DataFrame()
    in_kwh = balance["head_kwh"] + balance["generation_kwh"]
    always = ["head_kwh", "loss_kwh"]
    if not balance["unmetered_loads"]:
        always.append("unaccounted_kwh")
    shown = [key for key in _BALANCE if key in always or abs(balance[key]) > _ROUNDING * abs(in_kwh)]
    table = pd.DataFrame({"Item": [_BALANCE[key] for key in shown], "Energy (kWh)": [balance[key] for key in shown]})
    return table.assign(**{"Share (%)": (100 * table["Energy (kWh)"] / in_kwh).round(2)}) if in_kwh > 0 else table


def balance_in_words(result: ResultData) -> str:
    if not (balance := result.summary.get("energy_balance")):
        return ""
    loss, unaccounted_kwh = amount(balance["loss_kwh"]), balance["unaccounted_kwh"]
    if unmetered := int(balance["unmetered_loads"]):
        loads = counted(unmetered + int(balance["metered_loads"]), "load")
        text = (
            f"The technical losses are {loss} kWh. Loads with no meter ({unmetered:,} of {loads}) were scaled to meet "
            "the head, so their energy includes any theft and any error of the meters."
        )
    elif unaccounted_kwh >= 0:
        text = (
            f"Every load is metered. Beside {loss} kWh of technical losses, {amount(unaccounted_kwh)} kWh are "
            "unaccounted for: theft, loads or losses that the model lacks, or the meters' error."
        )
    else:
        text = (
            f"Every load is metered. The meters and {loss} kWh of technical losses come to {amount(-unaccounted_kwh)} "
            "kWh more than the head measured: look for generation with no meter, or a meter of another feeder."
        )
    if result.summary["microgrids"] or result.scenario["feeder"].get("load_scale", 1) != 1:
        text += " This is the feeder as it was measured, without the study's sites and its load_scale."
    return text


def by_equipment(result: ResultData) -> pd.DataFrame:
    """One row for each kind of branch and voltage level, from the highest. Empty if there would be only one."""
    branches, vn_kv = result.branches, result.buses.vn_kv
    if "kind" not in branches or not result.summary["loss_kwh"] >= LEAST_KWH:
        return pd.DataFrame()
    ends_kv = pd.DataFrame({"from_kv": branches.from_bus.map(vn_kv), "to_kv": branches.to_bus.map(vn_kv)})
    groups = branches.assign(equipment=branches.kind.map(_EQUIPMENT).fillna(_OTHER)).join(ends_kv)
    groups = groups.groupby(["from_kv", "to_kv", "equipment"])
    sums = groups[["loss_kwh", "no_load_loss_kwh"]].sum().assign(number=groups.size()).sort_index(ascending=False)
    sums = sums[sums.loss_kwh != 0]
    if len(sums) < 2 and not sums.no_load_loss_kwh.any():
        return pd.DataFrame()

    def row(equipment: str, level: str, part: pd.Series) -> dict[str, object]:
        return {
            "Equipment": equipment,
            "Voltage (kV)": level,
            "Number": int(part.number),
            "No-load losses (kWh)": part.no_load_loss_kwh,
            "Load losses (kWh)": part.loss_kwh - part.no_load_loss_kwh,
            "Losses (kWh)": part.loss_kwh,
            "Share (%)": round(100 * part.loss_kwh / result.summary["loss_kwh"], 2),
        }

    rows = [
        row(kind, "/".join(dict.fromkeys(f"{kv:.4g}" for kv in ends)), part) for (*ends, kind), part in sums.iterrows()
    ]
    for kind, parts in sums.groupby("equipment"):
        if 1 < len(parts) < len(sums):
            rows.append(row(f"All {str(kind).lower()}", "", parts.sum()))
    table = pd.DataFrame([*rows, row("All", "", sums.sum())])
    return table if sums.no_load_loss_kwh.any() else table.drop(columns=["No-load losses (kWh)", "Load losses (kWh)"])


def by_month(result: ResultData) -> pd.DataFrame:
    """Over the steps that have a power flow. Empty for a study within one month."""
    solved, hours = result.feeder[result.feeder.converged], result.summary["step_hours"]
    months = solved.groupby(solved.index.tz_localize(None).to_period("M"))
    if len(months) < 2:
        return pd.DataFrame()
    table = pd.DataFrame({"Days": (months.size() * hours / 24).round(1), "Losses (kWh)": hours * months.loss_kw.sum()})
    if "delivered_kw" in solved:
        delivered_kwh = hours * months.delivered_kw.sum()
        table["Delivered (kWh)"] = delivered_kwh
        table["Losses (% of delivered)"] = (
            100 * table["Losses (kWh)"] / delivered_kwh.where(delivered_kwh > 1e-3)
        ).round(2)
    if "unaccounted_kw" in solved and not result.summary["energy_balance"]["unmetered_loads"]:
        table["Unaccounted for (kWh)"] = hours * months.unaccounted_kw.sum()
    table["Peak losses (kW)"] = months.loss_kw.max()
    if result.summary["microgrids"]:
        table["Losses without the sites (kWh)"] = hours * months.bare_loss_kw.agg(lambda kw: kw.sum(skipna=False))
    if "loss_cost" in solved:
        table[in_currency(result, "Cost")] = months.loss_cost.sum()
    return table.set_axis(table.index.strftime("%b %Y")).rename_axis("Month")
