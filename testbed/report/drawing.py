"""What all figures share: colours, time axes and series drawn as steps."""

from __future__ import annotations

import matplotlib.dates as mdates
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

# Okabe and Ito's palette, which colour-blind readers can tell apart.
BLUE, ORANGE, GREEN, RED, SKY, PURPLE, GREY = (
    "#0072B2",
    "#E69F00",
    "#009E73",
    "#D55E00",
    "#56B4E9",
    "#CC79A7",
    "#6B6B6B",
)

WIDTH_INCHES = 9.0


def new_figure(height_inches: float, rows: int = 1, columns: int = 1, sharex: bool = True) -> tuple[Figure, list[Axes]]:
    """A figure outside pyplot, so that it needs no screen and no closing."""
    figure = Figure((WIDTH_INCHES, height_inches), layout="constrained")
    axes = list(figure.subplots(rows, columns, sharex=sharex, squeeze=False).ravel())
    for ax in axes:
        ax.spines[["top", "right"]].set_visible(False)
        ax.grid(color="#E6E6E6", linewidth=0.6)
        ax.set_axisbelow(True)
        ax.tick_params(labelsize=9)
        ax.ticklabel_format(axis="y", useOffset=False)
    return figure, axes


def literal(text: str) -> str:
    """Users' text, kept from being read as mathematics."""
    return text.replace("$", r"\$")


def edges_of(times: pd.DatetimeIndex, step_hours: float) -> np.ndarray:
    """The steps' starts and the last one's end, as matplotlib's numbers."""
    starts = mdates.date2num((times.tz_convert(None) if times.tz else times).to_numpy())
    return np.append(starts, starts[-1] + step_hours / 24)


def time_axis(ax: Axes, times: pd.DatetimeIndex, edges: np.ndarray) -> None:
    locator = mdates.AutoDateLocator(tz=times.tz, minticks=4, maxticks=13)
    ax.xaxis.set_major_locator(locator)
    ax.xaxis.set_major_formatter(mdates.ConciseDateFormatter(locator, tz=times.tz, show_offset=False))
    ax.set_xlim(edges[0], edges[-1])


def stairs(ax: Axes, edges: np.ndarray, values: pd.Series, colour: str, label: str, style: str = "-") -> None:
    held = np.append(values.to_numpy(float), values.iloc[-1])
    ax.plot(edges, held, style, drawstyle="steps-post", color=colour, linewidth=1.1, label=label)


def legend(ax: Axes) -> None:
    if ax.get_legend_handles_labels()[0]:
        ax.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=7, frameon=False, fontsize=9, borderaxespad=0)
