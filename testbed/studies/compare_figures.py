"""The figures of a comparison."""

from __future__ import annotations

from itertools import cycle

import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from testbed.report.figures.drawing import (
    BLUE,
    GREEN,
    GREY,
    ORANGE,
    PURPLE,
    RED,
    SKY,
    WIDTH_INCHES,
    legend,
    literal,
    new_figure,
)
from testbed.report.verdict import amount
from testbed.studies.ranking import is_priced

_TROUBLES = ("unsupplied_kwh", "violation_steps")


def headline_bars(variants: pd.DataFrame) -> Figure:
    panels = {"unsupplied_kwh": "Not supplied (kWh)"} if (variants.unsupplied_kwh != 0).any() else {}
    panels |= {"violation_steps": "Steps out of limits", "loss_kwh": "Losses (kWh)", "curtailed_kwh": "Curtailed (kWh)"}
    panels |= {"overall_cost": "Overall cost"} if is_priced(variants) else {"net_cost": "Sites' net cost"}
    figure = Figure((WIDTH_INCHES, 0.7 + 0.32 * len(variants)), layout="constrained")
    axes = figure.subplots(1, len(panels), sharey=True)
    for ax, (column, title) in zip(axes, panels.items(), strict=True):
        values = variants[column]
        bars = ax.barh(range(len(values)), values.fillna(0), 0.65, color=RED if column in _TROUBLES else BLUE)
        ax.bar_label(
            bars, ["not known" if pd.isna(value) else amount(value) for value in values], padding=3, fontsize=9
        )
        low, high = min(0, values.min()), max(0, values.max())
        span = (high - low) or 1
        ax.set(xlim=(low - 0.55 * span * (low < 0), high + 0.45 * span), xticks=[])
        ax.set_title(title, fontsize=10, loc="left")
        ax.spines[:].set_visible(False)
        ax.tick_params(length=0)
    axes[0].set_yticks(range(len(variants)), [literal(str(name)) for name in variants.index])
    axes[0].invert_yaxis()
    return figure


def voltage_improvement(table: pd.DataFrame) -> Figure:
    figure, (ax,) = new_figure(3.0)
    styles = zip(cycle([BLUE, ORANGE, GREEN, RED, SKY, PURPLE, GREY]), cycle("osD^v"))
    for name, (colour, marker) in zip(table, styles, strict=False):
        ax.plot(table.index, table[name], marker, markersize=4, color=colour, label=" " + literal(str(name)))
    ax.axhline(0, color=GREY, linewidth=0.8)
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.set(xlabel="Bus", ylabel="Change of mean voltage (%)")
    legend(ax)
    return figure
