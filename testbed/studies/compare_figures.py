"""The figures of a comparison."""

from __future__ import annotations

from itertools import cycle

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from testbed.report.figures.drawing import (
    BLUE,
    GREEN,
    GREY,
    MOST_VECTOR_BUSES,
    ORANGE,
    PURPLE,
    RED,
    SKY,
    WIDTH_INCHES,
    legend,
    literal,
    new_figure,
    shortened,
)
from testbed.report.words import amount
from testbed.studies.ranking import is_priced

_TROUBLES = ("unsupplied_kwh", "violation_steps")
_DECIMALS = 4
_LONGEST_LABEL, _LABEL_ROWS = 24, 11
_LETTER_WIDTH = 0.0105  # as a share of the axis
_MOST_NUMBERED = 40  # a larger feeder's bus numbers seldom follow its lines


def headline_bars(variants: pd.DataFrame, currency: str = "") -> Figure:
    """A panel of zeros is left out, but for the steps out of limits: none at all is an answer."""
    unit = f" ({literal(currency)})" if currency else ""
    panels = {"unsupplied_kwh": "Not supplied (kWh)"}
    panels |= {"violation_steps": "Steps out of limits", "loss_kwh": "Losses (kWh)", "curtailed_kwh": "Curtailed (kWh)"}
    panels |= {"overall_cost": f"Overall cost{unit}"} if is_priced(variants) else {"net_cost": f"Sites' net cost{unit}"}
    panels = {key: title for key, title in panels.items() if (variants[key] != 0).any() or key == "violation_steps"}
    figure = Figure((WIDTH_INCHES, 0.7 + 0.32 * len(variants)), layout="constrained")
    axes = figure.subplots(1, len(panels), sharey=True, squeeze=False)[0]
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


def curtailment_against_violations(variants: pd.DataFrame, needed_kwh: float) -> Figure:
    """The best variants lie at the bottom left. Those that would hide each other share a mark."""
    figure, (ax,) = new_figure(3.6)
    width_kwh = max(variants.curtailed_kwh.max(), np.nan_to_num(needed_kwh))
    height = max(variants.new_violation_steps.max(), 1)
    places = variants.groupby([(variants.curtailed_kwh / width_kwh).round(3), "new_violation_steps"])
    label_starts: dict[int, float] = {}  # by row of labels. They are set from the right, so that no leader crosses one
    right = 1.03
    for (across, steps), alike in reversed(list(places)):
        label = " = ".join(shortened(str(name), _LONGEST_LABEL) for name in alike.index)
        curtailed_kwh, row = alike.curtailed_kwh.iloc[0], round(_LABEL_ROWS * steps / height) + 1
        end = across + _LETTER_WIDTH * (len(label) + 2)
        while label_starts.get(row, np.inf) < end:
            row += 1
        label_starts[row], right = across, max(right, end)
        ax.plot(curtailed_kwh, steps, "X" if steps else "o", markersize=8, color=RED if steps else BLUE, zorder=3)
        ax.annotate(
            label,
            (curtailed_kwh, steps),
            (curtailed_kwh, row * height / _LABEL_ROWS),
            fontsize=9,
            va="center",
            arrowprops={"arrowstyle": "-", "color": GREY, "linewidth": 0.6, "relpos": (0, 0)},
        )
    if needed_kwh > 0:
        ax.axvline(needed_kwh, color=GREEN, linestyle="--", linewidth=1, label="What the feeder needed")
    ax.set_xlim(-0.03 * width_kwh, right * width_kwh)
    ax.set_ylim(-0.06 * height, max(_LABEL_ROWS + 1, max(label_starts) + 1) * height / _LABEL_ROWS)
    ax.yaxis.set_major_locator(MaxNLocator(5, integer=True))
    ax.set(xlabel="Curtailed (kWh)", ylabel="Steps with a new violation")
    legend(ax)
    return figure


def voltage_improvement(table: pd.DataFrame) -> Figure:
    figure, (ax,) = new_figure(3.0)
    across = "Bus number"
    if len(table) > _MOST_NUMBERED:
        table = table.iloc[table.mean(axis=1).to_numpy().argsort()].set_axis(range(1, len(table) + 1))
        across = "Buses, in order of their change"
    dense = len(table) > MOST_VECTOR_BUSES
    styles = zip(cycle([BLUE, ORANGE, GREEN, RED, SKY, PURPLE, GREY]), cycle("osD^v"))
    alike: dict[bytes, list[str]] = {}  # variants that would hide each other share their marks
    for name in table:
        alike.setdefault((table[name].round(_DECIMALS) + 0.0).to_numpy().tobytes(), []).append(name)
    for names, (colour, marker) in zip(alike.values(), styles, strict=False):
        label = " " + literal(" = ".join(map(str, names)))
        ax.plot(table.index, table[names[0]], marker, markersize=4, color=colour, label=label, rasterized=dense)
    ax.axhline(0, color=GREY, linewidth=0.8)
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.set(xlabel=across, ylabel="Change of mean voltage (%)")
    legend(ax)
    return figure
