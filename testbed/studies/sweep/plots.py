"""A sweep's figures: how the headline figures move with each key, and how they spread over the draws."""

from __future__ import annotations

from collections.abc import Sequence

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from testbed.report.figures.drawing import BLUE, GREEN, GREY, ORANGE, PURPLE, RED, SKY, literal, new_figure

_SHOWN = {
    "total_cost": "Sites' cost (currency)",
    "curtailed_kwh": "Curtailed (kWh)",
    "loss_kwh": "Feeder losses (kWh)",
    "violation_steps": "Steps out of limits",
}
_STYLES = list(zip((BLUE, ORANGE, GREEN, RED, SKY, PURPLE, GREY), "os^Dv<>", strict=True))
_MOST_KEYS, _MOST_LABELS = 4, 30


def draw_sweep(table: pd.DataFrame, chosen: Sequence[str], drawn: Sequence[str]) -> dict[str, Figure]:
    done = table[table.status == "ok"]
    chosen = [key for key in chosen if done[key].nunique(dropna=False) > 1]
    figures = {}
    for key in chosen[:_MOST_KEYS]:
        # A key that only ever moves with this one would give lines of one point.
        others = [other for other in chosen if other != key and done[other].nunique(dropna=False) <= len(_STYLES)]
        by = next((other for other in others if len(done[[key, other]].drop_duplicates()) > done[other].nunique()), "")
        figures[f"By {key}"] = _against(done, key, by, joined=True)
    if drawn and len(done):
        figures["Spread over all cases"] = _spread(done)
        for key in [key for key in drawn if not key.endswith(".seed")][:_MOST_KEYS]:
            figures[f"By {key}, as drawn"] = _against(done, key, "", joined=False)
    return figures


def _against(done: pd.DataFrame, key: str, by: str, joined: bool) -> Figure:
    figure, axes = new_figure(5.2, 2, 2)
    numeric = done[key].dtype.kind in "if" and done[key].notna().all()
    codes, labels = pd.factorize(_words(done[key]))
    x = done[key] if numeric else pd.Series(codes, done.index)
    groups = done.groupby(_words(done[by]), sort=False) if by else [("", done)]
    for ax, (column, label) in zip(axes, _SHOWN.items(), strict=True):
        for number, (name, group) in enumerate(groups):
            colour, marker = _STYLES[number]
            at = x[group.index] + (0 if numeric else 0.1 * (number - (len(groups) - 1) / 2))  # side by side
            ax.plot(at, group[column], marker, color=colour, markersize=4, alpha=0.7, label=_short(name))
            if joined and numeric:
                ax.plot(group[column].groupby(x).median(), color=colour, linewidth=1.1)
            if (cut_off := group.unsupplied_kwh != 0).any():
                ax.plot(at[cut_off], group[column][cut_off], "x", color="black", markersize=9)
        ax.set_ylabel(label, fontsize=9)
        if not numeric and len(labels) <= _MOST_LABELS:
            ax.set_xticks(range(len(labels)), map(_short, labels), rotation=30, ha="right")
            ax.set_xlim(-0.5, len(labels) - 0.5)
        elif x.dtype.kind == "i":
            ax.xaxis.set_major_locator(MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10]))
    _counts(axes[-1], done.violation_steps)
    title = literal(key) + ("" if numeric or len(labels) <= _MOST_LABELS else " (in order)")
    figure.supxlabel(
        title + "\nA cross marks a case in which load is cut off" * bool((done.unsupplied_kwh != 0).any()), fontsize=10
    )
    if by:
        entries = axes[0].get_legend_handles_labels()
        across = max(100 // (max(map(len, entries[1])) + 6), 1)
        figure.legend(*entries, title=literal(by), loc="outside upper center", ncols=across, frameon=False, fontsize=9)
    return figure


def _spread(done: pd.DataFrame) -> Figure:
    figure, axes = new_figure(5.2, 2, 2, sharex=False)
    for ax, (column, label) in zip(axes, _SHOWN.items(), strict=True):
        ax.ecdf(done[column], color=BLUE)
        ax.set_xlabel(label, fontsize=9)
        ax.set_ylabel("Share of cases at or below", fontsize=9)
        ax.ticklabel_format(axis="x", useOffset=False)
        ax.locator_params(axis="x", nbins=5)
    if cut_off := int((done.unsupplied_kwh != 0).sum()):
        figure.supxlabel(f"Load is cut off in {cut_off:,} of these {len(done):,} cases", fontsize=10)
    axes[-1].set_xlim(-0.5, max(done.violation_steps.max(), 1) + 0.5)
    axes[-1].xaxis.set_major_locator(MaxNLocator("auto", integer=True))
    return figure


def _counts(ax: Axes, values: pd.Series) -> None:
    top = max(values.max(), 1)
    ax.set_ylim(-0.05 * top, 1.05 * top)
    ax.yaxis.set_major_locator(MaxNLocator("auto", integer=True))


def _words(values: pd.Series) -> pd.Series:
    return values.map(lambda value: "unchanged" if pd.isna(value) else str(value).removesuffix(".0"))


def _short(text: str) -> str:
    # The space keeps a name that starts with "_" in the legend.
    return " " + literal(text if len(text) <= 40 else f"{text[:19]}…{text[-20:]}")
