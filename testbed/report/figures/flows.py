"""Losses, loading and how long each level lasts."""

from __future__ import annotations

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from testbed.report.bands import tightest
from testbed.report.figures.drawing import (
    BLUE,
    GREY,
    ORANGE,
    PURPLE,
    RED,
    fixed_figure,
    legend,
    shade,
    shortened,
    stairs,
    time_axis,
)
from testbed.report.names import Names
from testbed.report.timeline import is_long, period_starts
from testbed.report.words import amount
from testbed.results.data import ResultData

_BARS = 8
_CURVE_POINTS = 400
_LONGEST_NAME = 50
_LETTER_INCHES = 0.08


def losses(result: ResultData) -> Figure:
    """Losses over time, with and without the sites; in a long study, each day's mean."""
    feeder, starts = result.feeder, period_starts(result)
    figure, (ax,) = fixed_figure(2.5)
    edges = time_axis(ax, feeder.index, result.summary["step_hours"])[np.append(starts, len(feeder))]
    period = np.searchsorted(starts, np.arange(len(feeder)), side="right")
    means = feeder[["loss_kw", "bare_loss_kw"]].where(feeder.converged, axis=0).groupby(period).mean()
    if result.summary["microgrids"]:
        stairs(ax, edges, means.bare_loss_kw, GREY, "without the sites")
    stairs(ax, edges, means.loss_kw, BLUE, "this study")
    shade(ax, edges, np.logical_or.reduceat(~feeder.converged.to_numpy(), starts), "#D4D4D4", "no solution")
    ax.set_ylabel("Losses, daily mean (kW)" if is_long(result) else "Losses (kW)")
    ax.set_ylim(0, 1.05 * ax.get_ylim()[1])
    legend(ax)
    return figure


def duration_curves(result: ResultData) -> Figure:
    """The share of the time for which voltage, and the power from the source, are above each level."""
    feeder = result.feeder
    figure, (voltage, power) = fixed_figure(2.7, columns=2, bottom_inches=0.5)
    share = np.linspace(0, 1, _CURVE_POINTS)
    curves = (
        (voltage, tightest(result, "max").pu, ORANGE, "highest bus"),
        (voltage, tightest(result, "min").pu, BLUE, "lowest bus"),
        (power, feeder.import_kw, PURPLE, "negative is reverse flow"),
    )
    for ax, values, colour, label in curves:
        if values.notna().any():
            ax.plot(100 * share, np.quantile(values.dropna(), 1 - share, method="inverted_cdf"), colour, label=label)
    bounds_pu = np.unique([tightest(result, side).bound.dropna() for side in ("min", "max")])
    for ax, levels, label in ((voltage, bounds_pu, "Voltage (pu)"), (power, [0], "Power from the source (kW)")):
        for level in levels:
            ax.plot([0, 100], [level] * 2, "--", color=GREY, linewidth=1)
        ax.set(xlim=(-1, 101), xlabel="Time above this level (%)", ylabel=label)
        legend(ax)
    return figure


def branch_losses(result: ResultData) -> Figure:
    """The branches that lose the most energy."""
    loss_kwh = result.branches.loss_kwh
    top, total_kwh = loss_kwh.nlargest(_BARS), loss_kwh.sum() or 1.0
    return _bars(
        top.rename(Names(result).branch),
        [f"{amount(kwh)}  ({kwh / total_kwh:.0%})" for kwh in top],
        "Losses (kWh, and share of all)",
    )


def branch_loading(result: ResultData) -> Figure:
    """The rated branches that come closest to their ratings."""
    top = result.branches.loading_max_pct.dropna().nlargest(_BARS)
    over_hours = result.branches.overloaded_steps[top.index] * result.summary["step_hours"]
    labels = [
        f"{pct:.1f}%, over for {amount(hours)} h" if hours else f"{pct:.1f}%"
        for pct, hours in zip(top, over_hours, strict=True)
    ]
    figure = _bars(
        top.rename(Names(result).branch),
        labels,
        "Highest loading (% of rating)",
        [RED if hours else BLUE for hours in over_hours],
    )
    ax = figure.axes[0]
    ax.axvline(100, color=GREY, linestyle="--", linewidth=1)
    ax.set_xlim(0, max(105, ax.get_xlim()[1]))
    return figure


def _bars(values: pd.Series, labels: list[str], unit: str, colour: str | list[str] = BLUE) -> Figure:
    names = [shortened(str(name), _LONGEST_NAME) for name in values.index]
    left_inches = max(2.5, _LETTER_INCHES * max(map(len, names), default=0))
    figure, (ax,) = fixed_figure(1.0 + 0.2 * len(values), left_inches=left_inches, bottom_inches=0.5)
    ax.barh(range(len(values)), values, 0.65, color=colour or BLUE)
    ax.set_yticks(range(len(values)), names)
    backing = {"facecolor": "white", "edgecolor": "none", "pad": 0.5}
    for row, (value, label) in enumerate(zip(values, labels, strict=True)):
        ax.annotate(label, (value, row), (5, 0), textcoords="offset points", va="center", fontsize=8.5, bbox=backing)
    ax.set(xlabel=unit, xlim=(0, 1.28 * max(values, default=0) or 1), ylim=(max(len(values), 1) - 0.4, -0.6))
    ax.grid(False, axis="y")
    return figure
