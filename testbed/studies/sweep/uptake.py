"""A sweep over the share of customers that `[[sites.place]]` equips: its table, and its answer in words."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass

import pandas as pd

from testbed.report.words import amount

_SPREAD = {"violation_steps": "Steps out of limits", "curtailed_kwh": "Curtailed (kWh)", "loss_kwh": "Losses (kWh)"}
_STATISTICS = {"least": "min", "median": "median", "most": "max"}
UPTAKE_HEADINGS = {f"{word}_{column}": f"{words}, {word}" for column, words in _SPREAD.items() for word in _STATISTICS}
_POLICIES = {
    "dms.policy = none": "no limits on the sites",
    "dms.policy = static": "firm limits",
    "dms.policy = joint": "flexible limits",
    "dms.policy = forecast": "limits from a forecast",
    "dms.policy = active": "active management",
}
_MOST_TOLD = 7


@dataclass(frozen=True)
class Uptake:
    """The `key` of the share, and the `others` that are chosen apart from it. All else makes another placement."""

    key: str
    others: list[str]

    @classmethod
    def of(cls, cases: pd.DataFrame, chosen: Sequence[str]) -> Uptake | None:
        for key in chosen:
            is_share = re.fullmatch(r"sites\.place\..+\.share", key) and cases[key].dtype.kind in "if"
            if is_share and cases[key].notna().all() and cases[key].nunique() > 1:
                others = [other for other in chosen if other not in (key, "name") and not is_seed(other)]
                apart = cases.groupby(key)[others].nunique(dropna=False).max() > 1
                return cls(key, [other for other in others if apart[other]])
        return None

    def variants(self, cases: pd.DataFrame) -> list[tuple[str, pd.DataFrame]]:
        """The cases that differ only in their share and placement, each with its other keys in words."""
        if not self.others:
            return [("", cases)]
        settings = pd.DataFrame({key: f"{key} = " + in_words(cases[key]) for key in self.others}).replace(_POLICIES)
        return list(cases.groupby(settings.agg(", ".join, axis=1), sort=False))

    def table(self, cases: pd.DataFrame, within: pd.Series) -> pd.DataFrame:
        """`within` flags the cases that finished within limits."""
        rows = []
        for _, variant in self.variants(cases):
            for share, placed in variant.groupby(self.key):
                row = {"uptake_pct": round(100 * share, 10), **placed[self.others].iloc[0]}
                row |= {"placements": len(placed), "within_limits": int(within[placed.index].sum())}
                for column in _SPREAD:
                    values = placed[column].astype(float).dropna()
                    row |= {f"{word}_{column}": values.agg(how) for word, how in _STATISTICS.items()}
                rows.append(row)
        return pd.DataFrame(rows).set_index("uptake_pct")

    def answer(self, cases: pd.DataFrame, within: pd.Series) -> list[str]:
        variants, lines = self.variants(cases), []
        for words, variant in variants[:_MOST_TOLD]:
            subject = f"With {words}, the feeder" if words else "The feeder"
            lines.append(f"{subject} {self._limits(variant, within)}{self._energies(variant)}")
        if len(variants) > _MOST_TOLD:
            lines.append(f"The table of uptake has the other {len(variants) - _MOST_TOLD:,} combinations.")
        return lines

    def _limits(self, variant: pd.DataFrame, within: pd.Series) -> str:
        counts = within[variant.index].groupby(variant[self.key]).agg(held="sum", tried="size")
        shares, short = counts.index, counts.index[counts.held < counts.tried]
        everywhere = " in every placement" if counts.tried.max() > 1 else ""
        if short.empty:
            return f"is within limits{everywhere} at each uptake tried, up to {_percent(shares[-1])}."

        first, (held, tried) = short[0], counts.loc[short[0]]
        failed = int((variant.status[variant[self.key] == first] != "ok").sum())
        there = f"is out of limits in {tried - held:,} of {tried:,} placements" if tried > 1 else "is out of limits"
        if failed:
            there = f"is within limits in {held:,} of {tried:,} placements, and {failed:,} did not finish"
        if first == shares[0]:
            return f"{there} at {_percent(first)} uptake, the lowest tried."
        last_good = shares[shares < first][-1]
        held_to = f"{everywhere} up to {_percent(last_good)} uptake" if last_good else " at 0% uptake"
        return f"is within limits{held_to}. At {_percent(first)} it {there}."

    def _energies(self, variant: pd.DataFrame) -> str:
        done = variant[variant.status == "ok"]
        if done[self.key].nunique() < 2:
            return ""
        low, high = done[self.key].min(), done[self.key].max()
        at_low, at_high = done[done[self.key] == low], done[done[self.key] == high]
        parts = [f"losses are {_kwh(at_high.loss_kwh)}, against {_kwh(at_low.loss_kwh)} at {_percent(low)}"]
        for column, words in (
            ("curtailed_kwh", "{} is curtailed"),
            ("limit_exceeded_kwh", "sites exceed their limits by {}"),
            ("shed_kwh", "{} of load is shed"),
            ("ev_short_kwh", "cars leave {} short"),
        ):
            if at_high[column].round(3).any():
                parts.append(words.format(_kwh(at_high[column])))
        return f" At {_percent(high)}, {'; '.join(parts)}."


def is_seed(key: str) -> bool:
    """Such a key only repeats a case with other luck."""
    return key.endswith(".seed")


def in_words(values: pd.Series) -> pd.Series:
    return values.map(lambda value: "unchanged" if pd.isna(value) else str(value).removesuffix(".0"))


def _percent(share: float) -> str:
    return f"{100 * share:.4g}%"


def _kwh(values: pd.Series) -> str:
    return " to ".join(dict.fromkeys([amount(values.min()), amount(values.max())])) + " kWh"
