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

_PANELS = {
    "violation_steps": "Steps out of limits",
    "loss_kwh": "Losses (kWh)",
    "curtailed_kwh": "Curtailed (kWh)",
    "net_cost": "Sites' net cost",
}


def headline_bars(variants: pd.DataFrame) -> Figure:
    figure = Figure((WIDTH_INCHES, 0.7 + 0.32 * len(variants)), layout="constrained")
    axes = figure.subplots(1, len(_PANELS), sharey=True)
    for ax, (column, title) in zip(axes, _PANELS.items(), strict=True):
        bars = ax.barh(range(len(variants)), variants[column], 0.65, color=RED if column == "violation_steps" else BLUE)
        ax.bar_label(bars, [amount(value) for value in variants[column]], padding=3, fontsize=9)
        low, high = min(variants[column].min(), 0), max(variants[column].max(), 0)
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
