"""What sets the sites' limits, why generation is curtailed, and who loses by it."""

from __future__ import annotations

import pandas as pd

from testbed.report.names import Names, capital
from testbed.report.verdict import curtailed_shares
from testbed.report.words import amount, in_its_unit
from testbed.results.data import ResultData

_CAUSES = {
    "feeder": "for the feeder's limits",
    "connection": "at the sites' own connection ratings",
    "inverter": "by their inverters' ratings and volt-watt curves",
    "islanded": "while islanded",
    "choice": "by the sites' own choice",
}
_NEGLIGIBLE = 5e-4  # of all curtailment
_ALIKE = 5e-4  # curtailed shares that read the same


def binding(result: ResultData) -> pd.DataFrame:
    """Each bound that held a site at its limit, by the energy curtailed there and then by the hours."""
    rows, names = pd.DataFrame(result.summary.get("binding_limits", [])), Names(result)
    if rows.empty:
        return rows
    table = pd.DataFrame(
        {
            "What binds": [capital(names.bound(bound)) for bound in rows.bound],
            "Limit on": rows.direction,
            "Sites held": rows.sites,
            "Time (h)": rows.hours,
            "Rank by time": rows.hours.rank(method="min", ascending=False).astype(int),
        }
    )
    return table.assign(**{"Curtailed (kWh)": rows.curtailed_kwh}) if rows.curtailed_kwh.any() else table


def worst_binding(table: pd.DataFrame, most: int) -> pd.DataFrame:
    """The first rows by energy, and the first by time."""
    if table.empty:
        return table
    longest = table["Time (h)"].nlargest(most).index
    return table[(table.index < most) | table.index.isin(longest)].reset_index(drop=True)


def exempt(result: ResultData) -> list[str]:
    names = Names(result)
    return [names.bound(bound) for bound in result.summary.get("exempt_bounds", []) if result.summary["microgrids"]]


def standing(result: ResultData) -> pd.DataFrame:
    """The bounds that today's feeder breaks, the furthest first."""
    names = Names(result)
    rows = [
        (
            capital(names.bound(bound["bound"])),
            *(in_its_unit(value, bound["unit"]) for value in (bound["limit"], bound["worst"])),
        )
        for bound in result.summary.get("standing_bounds", [])
    ]
    return pd.DataFrame(rows, columns=["Bound", "Limit", "Today's worst"])


def curtailment_in_words(result: ResultData) -> str:
    causes = result.summary.get("curtailed_kwh_by_cause", {})
    if not (total_kwh := sum(causes.values())) > 1e-6:
        return ""
    words = _CAUSES | ({"choice": "by the central optimum's schedule"} if "central" in result.summary else {})
    shown = [cause for cause, kwh in causes.items() if kwh > _NEGLIGIBLE * total_kwh or cause in ("feeder", "choice")]
    if "central" in result.summary:
        shown.remove("feeder")
    if causes[most := max(shown, key=causes.__getitem__)] > (1 - _NEGLIGIBLE) * total_kwh:
        others = "".join(f", and none {words[cause]}" for cause in shown if cause != most)
        return f"The sites curtail {amount(total_kwh)} kWh, all of it {words[most]}{others}."
    parts = [
        f"{amount(causes[cause])} kWh ({causes[cause] / total_kwh:.1%}) {words[cause]}"
        if causes[cause] > 1e-6
        else f"none {words[cause]}"
        for cause in shown
    ]
    return f"The sites curtail {amount(total_kwh)} kWh: {'; '.join(parts)}."


def who_loses(result: ResultData) -> str:
    shares = curtailed_shares(result)
    if len(shares) < 2 or not shares.max() > _ALIKE:
        return ""
    if shares.max() - shares.min() < _ALIKE:
        return f"Each of the {len(shares):,} sites that generate loses {shares.mean():.1%} of its generation."
    text = (
        f"The {len(shares):,} sites that generate lose from {shares.min():.1%} to {shares.max():.1%} of it; the median "
        f'is {shares.median():.1%}, and "{shares.idxmax()}" loses the largest share.'
    )
    if (index := result.summary["jain_index"]) is not None:
        text += f" Jain's index of the shares delivered is {index:.3f}, and would be 1 if all lost alike."
    return text
