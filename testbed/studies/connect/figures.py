"""The pictures of a connection study."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from testbed.report.figures.drawing import BLUE, GREY, ORANGE, RED, legend, new_figure
from testbed.report.words import amount
from testbed.studies.connect.assessment import FIRM, FLEXIBLE

_SHORT_BAR = 0.03  # of the longest: too short to show its colour
_LONGEST_BAR = 1.6  # times the next: a firm connection may lose so much that it would dwarf the rest


def figures(tables: Mapping[str, pd.DataFrame]) -> dict[str, Figure]:
    options, by_both = tables["options"], tables["by_month_and_hour"]
    label = "Curtailed, or needed beyond its limits (kWh)" if options.short_kwh.any() else "Curtailed (kWh)"
    label = label if options.curtailed_kwh.any() else "Needed beyond its limits (kWh)"
    forgone_kwh, drawn = options.curtailed_kwh + options.short_kwh, {}
    if forgone_kwh.round(2).any():
        drawn["What the site forgoes under each option"] = _options(forgone_kwh, options.acceptable, label)
    if (by_time_kwh := by_both.curtailed_kwh + by_both.short_kwh).round(2).any():
        drawn["When, on the flexible connection"] = _month_and_hour(by_time_kwh, tables["by_month"].index, label)
    return drawn


def _options(forgone_kwh: pd.Series, acceptable: pd.Series, label: str) -> Figure:
    figure, (ax,) = new_figure(0.9 + 0.32 * len(forgone_kwh))
    longest_kwh = _LONGEST_BAR * forgone_kwh.drop(FIRM).max() or np.inf
    kind = np.where(forgone_kwh.index.isin([FIRM, FLEXIBLE]), "as requested", "flexible, with a remedy")
    kind, rows = np.where(acceptable, kind, "breaks a limit"), np.arange(len(forgone_kwh))

    def remark(kwh: float, colour: str) -> str:
        if kwh > longest_kwh:
            return " (off the scale)"
        return ", but breaks a limit" * bool(colour == RED and kwh < _SHORT_BAR * min(forgone_kwh.max(), longest_kwh))

    for name, colour in (("as requested", ORANGE), ("flexible, with a remedy", BLUE), ("breaks a limit", RED)):
        if len(values := forgone_kwh[kind == name]):
            hatch = "//" if colour == RED else None
            lengths = values.clip(upper=longest_kwh)
            bars = ax.barh(rows[kind == name], lengths, 0.65, color=colour, label=name, hatch=hatch, edgecolor="white")
            words = [amount(round(kwh, 2)) + remark(kwh, colour) for kwh in values]
            ax.bar_label(bars, words, padding=4, fontsize=9, color=GREY)
    ax.set_yticks(rows, list(forgone_kwh.index))
    ax.set(xlabel=label, xlim=(0, 1.25 * min(forgone_kwh.max(), longest_kwh)), ylim=(len(rows) - 0.4, -0.6))
    ax.xaxis.set_major_formatter("{x:,.8g}")
    ax.grid(visible=False, axis="y")
    legend(ax)
    return figure


def _month_and_hour(forgone_kwh: pd.Series, months: pd.Index, label: str) -> Figure:
    grid = forgone_kwh.unstack("hour").reindex(index=months, columns=range(24))
    figure, (ax,) = new_figure(max(0.8 + 0.2 * len(months), 2.0))
    if len(months) == 1:
        ax.bar(grid.columns, grid.iloc[0].fillna(0.0), 0.9, align="edge", color=ORANGE)
        ax.set_ylabel("kWh")
        ax.yaxis.set_major_formatter("{x:,.8g}")
    else:
        cells = ax.pcolormesh(np.arange(25), np.arange(len(months) + 1), grid.where(grid > 0), cmap="YlOrBr", vmin=0)
        figure.colorbar(cells, format="{x:,.8g}").set_label(label, fontsize=9)
        figure.axes[-1].tick_params(labelsize=9)
        ax.set_yticks(np.arange(len(months)) + 0.5, pd.to_datetime(months).strftime("%b %Y").tolist())
        ax.invert_yaxis()
        ax.grid(visible=False, axis="y")
    ax.set(xlabel="Hour of the day", xlim=(0, 24), xticks=range(0, 25, 3))
    return figure
