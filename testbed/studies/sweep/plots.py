"""A sweep's figures: how the headline figures move with each key, and how they spread over the draws."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, PercentFormatter

from testbed.report.figures.drawing import BLUE, GREEN, GREY, ORANGE, PURPLE, RED, SKY, literal, new_figure
from testbed.studies.sweep.uptake import Uptake, in_words, is_seed

_SHOWN = {
    "total_cost": "Sites' cost ({})",
    "curtailed_kwh": "Curtailed (kWh)",
    "loss_kwh": "Feeder losses (kWh)",
    "violation_steps": "Steps out of limits",
}
# The sites' cost is left out: with more uptake, it counts more customers' bills.
_OF_UPTAKE = {
    **{column: _SHOWN[column] for column in ("violation_steps", "curtailed_kwh", "loss_kwh")},
    "v_max_pu": "Highest voltage (pu)",
    "v_min_pu": "Lowest voltage (pu)",
    "loading_max_pct": "Highest loading (%)",
}
_ALWAYS = ("violation_steps",)  # none at all is an answer; other panels of zeros are left out
_STYLES = list(zip((BLUE, ORANGE, GREEN, RED, SKY, PURPLE, GREY), "os^Dv<>", strict=True))
_MOST_KEYS, _MOST_LABELS = 4, 30


def draw_sweep(
    table: pd.DataFrame, chosen: Sequence[str], drawn: Sequence[str], uptake: Uptake | None = None, currency: str = ""
) -> dict[str, Figure]:
    """The first figure goes with the answer. A key that has its own lines in one figure gets no other."""
    done = table[table.status == "ok"]
    if done.empty:
        return {}
    labels = {column: label.format(currency or "currency") for column, label in _SHOWN.items()}
    panels = {column: label for column, label in labels.items() if done[column].any() or column in _ALWAYS}
    left = [key for key in chosen if done[key].nunique(dropna=False) > 1]
    has_luck = bool(drawn) or any(map(is_seed, left))
    left = [key for key in left if not is_seed(key)]
    figures = {}
    if uptake and len(uptake.variants(done)) <= len(_STYLES):
        figures["Against uptake"], left = _against_uptake(done, uptake), []
    left.sort(key=lambda key: not _is_numeric(done[key]))  # a number makes the better axis
    while left and len(figures) < _MOST_KEYS:
        key = left.pop(0)
        # A key that only ever moves with this one would repeat its figure, or give lines of one point.
        left = [other for other in left if len(done[[key, other]].drop_duplicates()) > _most_values(done, key, other)]
        by = next((other for other in left if done[other].nunique(dropna=False) <= len(_STYLES)), "")
        left = [other for other in left if other != by]
        figures[f"By {key}"] = _against(done, panels, key, by, joined=True)
    if has_luck and not figures:
        figures["Spread over all cases"] = _spread(done, panels)
    for key in [key for key in drawn if not is_seed(key)][:_MOST_KEYS]:
        figures[f"By {key}, as drawn"] = _against(done, panels, key, "", joined=False)
    return figures


def _against_uptake(done: pd.DataFrame, uptake: Uptake) -> Figure:
    panels = {column: label for column, label in _OF_UPTAKE.items() if done[column].nunique() > 1 or column in _ALWAYS}
    figure, axes = _panels(len(panels))
    for ax, (column, label) in zip(axes, panels.items(), strict=True):
        for (words, variant), (colour, marker) in zip(uptake.variants(done), _STYLES, strict=False):
            values = variant[column].astype(float).groupby(100 * variant[uptake.key])
            ax.fill_between(values.min().index, values.min(), values.max(), color=colour, alpha=0.2, linewidth=0)
            ax.plot(values.median(), marker=marker, color=colour, markersize=4, linewidth=1.3, label=_short(words, 90))
        ax.set_title(label, fontsize=10, loc="left")
        ax.xaxis.set_major_formatter(PercentFormatter(decimals=0 if np.ptp(done[uptake.key]) >= 0.1 else 1))
    _counts(axes[0], done.violation_steps)
    title = f"Share of customers equipped ({literal(uptake.key)})"
    if done.duplicated([uptake.key, *uptake.others]).any():
        title += "\nLines join the medians of the placements, and bands run from the least to the most"
    figure.supxlabel(title, fontsize=10)
    if uptake.others:
        _legend(figure, "")
    return figure


def _against(done: pd.DataFrame, panels: Mapping[str, str], key: str, by: str, joined: bool) -> Figure:
    figure, axes = _panels(len(panels))
    numeric = _is_numeric(done[key])
    codes, labels = pd.factorize(in_words(done[key]))
    x = done[key] if numeric else pd.Series(codes, done.index)
    groups = done.groupby(in_words(done[by]), sort=False) if by else [("", done)]
    for ax, (column, label) in zip(axes, panels.items(), strict=True):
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
    if (done.unsupplied_kwh != 0).any():
        title += "\nA cross marks a case in which load is cut off"
    figure.supxlabel(title, fontsize=10)
    if by:
        _legend(figure, by)
    return figure


def _spread(done: pd.DataFrame, panels: Mapping[str, str]) -> Figure:
    figure, axes = _panels(len(panels), sharex=False)
    for ax, (column, label) in zip(axes, panels.items(), strict=True):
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


def _panels(count: int, sharex: bool = True) -> tuple[Figure, list[Axes]]:
    rows = 1 if count <= 3 else 2
    figure, axes = new_figure(0.8 + 2.2 * rows, rows, math.ceil(count / rows), sharex)
    for ax in axes:
        ax.yaxis.set_major_formatter("{x:z,.8g}")
    for spare in axes[count:]:
        spare.remove()
    for ax in axes[count - len(axes) // rows : count]:
        ax.tick_params(labelbottom=True)
    return figure, axes[:count]


def _legend(figure: Figure, title: str) -> None:
    entries = figure.axes[0].get_legend_handles_labels()
    across = max(100 // (max(map(len, entries[1])) + 6), 1)
    figure.legend(*entries, title=literal(title), loc="outside upper center", ncols=across, frameon=False, fontsize=9)


def _is_numeric(values: pd.Series) -> bool:
    return values.dtype.kind in "if" and bool(values.notna().all())


def _most_values(done: pd.DataFrame, *keys: str) -> int:
    return int(done[list(keys)].nunique(dropna=False).max())


def _counts(ax: Axes, values: pd.Series) -> None:
    top = max(values.max(), 1)
    ax.set_ylim(-0.05 * top, 1.05 * top)
    ax.yaxis.set_major_locator(MaxNLocator("auto", integer=True))


def _short(text: str, most: int = 40) -> str:
    # The space keeps a name that starts with "_" in the legend.
    return " " + literal(text if len(text) <= most else f"{text[: most // 2 - 1]}…{text[-most // 2 :]}")
