"""What all figures share: colours, time axes and series drawn as steps."""

from __future__ import annotations

import matplotlib.dates as mdates
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, StrMethodFormatter
from numpy.typing import ArrayLike

from testbed.report.timeline import ticks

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
MOST_VECTOR_BUSES = 1500  # more marks than this are drawn as pixels, to keep the page small
LOGARITHMIC_FROM = 30  # the highest value of a scale over its lowest


INK, _FAINT = "#1C2430", "#E6E6E6"


def new_figure(height_inches: float, rows: int = 1, columns: int = 1, sharex: bool = True) -> tuple[Figure, list[Axes]]:
    """A figure outside pyplot, so that it needs no screen and no closing."""
    figure = Figure((WIDTH_INCHES, height_inches), layout="constrained")
    return figure, [_styled(ax) for ax in figure.subplots(rows, columns, sharex=sharex, squeeze=False).ravel()]


def fixed_figure(
    height_inches: float, rows: int = 1, columns: int = 1, left_inches: float = 0.75, bottom_inches: float = 0.3
) -> tuple[Figure, list[Axes]]:
    """A figure with set margins, which draws several times faster than one that measures its labels."""
    figure, axes = Figure((WIDTH_INCHES, height_inches)), []
    width, height = (WIDTH_INCHES - 0.2) / columns, height_inches / rows
    for row in reversed(range(rows)):
        for column in range(columns):
            ax = figure.add_axes(
                (
                    (column * width + left_inches) / WIDTH_INCHES,
                    (row * height + bottom_inches) / height_inches,
                    (width - left_inches - 0.15) / WIDTH_INCHES,
                    (height - bottom_inches - 0.3) / height_inches,
                )
            )
            for axis in (ax.xaxis, ax.yaxis):
                axis.set_major_locator(MaxNLocator(7, steps=[1, 2, 5, 10]))
                axis.set_major_formatter(StrMethodFormatter("{x:z,.8g}"))
            ax.xaxis.set_label_coords(0.5, -0.27 / (height - bottom_inches - 0.3))
            ax.yaxis.set_label_coords(-0.55 / (width - left_inches - 0.15), 0.5)
            ax.set_title("", y=1)  # a set position spares the search for one
            axes.append(_styled(ax))
    return figure, axes


def _styled(ax: Axes) -> Axes:
    ax.spines[["top", "right"]].set_visible(False)
    ax.spines[["left", "bottom"]].set_color("#9AA3AD")
    ax.grid(color=_FAINT, linewidth=0.6)
    ax.set_axisbelow(True)
    ax.tick_params(labelsize=9, labelcolor=INK, bottom=False, left=False, length=0, pad=5)
    for axis in (ax.xaxis, ax.yaxis):
        axis.label.set(fontsize=9, color=INK)
    if hasattr(formatter := ax.yaxis.get_major_formatter(), "set_useOffset"):
        formatter.set_useOffset(False)
    return ax


def literal(text: str) -> str:
    """Users' text, kept from being read as mathematics."""
    return text.replace("$", r"\$")


def shortened(text: str, most: int) -> str:
    return literal(text if len(text) <= most else text[: most - 1] + "…")


def time_axis(ax: Axes, times: pd.DatetimeIndex, step_hours: float, most_ticks: int = 12) -> np.ndarray:
    """Label the axis. Returns the steps' starts and the last one's end, as matplotlib's dates."""
    start = mdates.date2num(times[0].to_datetime64())
    edges = start + np.arange(len(times) + 1) * step_hours / 24
    steps, labels = ticks(times, step_hours, most_ticks)
    ax.set_xticks(start + steps * step_hours / 24, labels)
    ax.set_xlim(edges[0], edges[-1])
    return edges


def stairs(ax: Axes, edges: np.ndarray, values: ArrayLike, colour: str, label: str, style: str = "-") -> None:
    # Both ends of each step are given, so that a step next to a gap keeps its width.
    held = np.repeat(np.asarray(values, float), 2)
    ax.plot(np.repeat(edges, 2)[1:-1], held, style, color=colour, linewidth=1.1, label=label)


def shade(ax: Axes, edges: np.ndarray, flags: np.ndarray, colour: str, label: str) -> None:
    """Tint the flagged periods."""
    if len(runs := edges[np.flatnonzero(np.diff(flags, prepend=False, append=False))].reshape(-1, 2)):
        spans = [(first, last - first) for first, last in runs]
        ax.broken_barh(spans, (0, 1), transform=ax.get_xaxis_transform(), facecolor=colour, label=label, zorder=0.4)


def legend(ax: Axes) -> None:
    if ax.get_legend_handles_labels()[0]:
        ax.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=7, frameon=False, fontsize=9, borderaxespad=0)
