"""The positions of taps and capacitors over time."""

from __future__ import annotations

import math

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from testbed.report.figures.drawing import BLUE, GREY, fixed_figure, shortened, stairs, time_axis
from testbed.report.names import Names
from testbed.report.timeline import is_long, period_starts
from testbed.results.data import ResultData

MOST_DEVICES = 6


def device_positions(result: ResultData) -> Figure:
    """The busiest devices that move, with the sites and without. A long study shows each day's range."""
    assert result.devices is not None
    counts, names, starts = result.summary["devices"], Names(result), period_starts(result)
    moving = [name for name, count in counts.items() if count["operations"] or count["bare_operations"]]
    busiest = sorted(moving, key=lambda name: -counts[name]["operations"])[:MOST_DEVICES]
    columns = 2 if len(busiest) > 1 else 1
    rows = math.ceil(len(busiest) / columns)
    figure, axes = fixed_figure(1.7 * rows, rows, columns)
    curves = {"bare_position": GREY, "position": BLUE} if result.summary["microgrids"] else {"position": BLUE}
    for ax, name in zip(axes, busiest, strict=False):
        own = result.devices[result.devices.device == name]
        edges = time_axis(ax, own.index, result.summary["step_hours"], 12 // columns - 1)[np.append(starts, len(own))]
        for column, colour in curves.items():
            low, high = (way.reduceat(own[column].to_numpy(), starts) for way in (np.fmin, np.fmax))
            if is_long(result):
                ax.stairs(
                    high, edges, baseline=low, fill=True, facecolor=(colour, 0.35), edgecolor=colour, linewidth=0.6
                )
            else:
                stairs(ax, edges, high, colour, "")
        in_pu = result.summary.get("from_opendss") and name.startswith(("transformer.", "autotrans."))
        ax.yaxis.set_major_locator(MaxNLocator(4, steps=[1, 2, 5, 10], integer=not in_pu))
        ax.set_ylabel("Tap (pu)" if in_pu else "Position (steps)")
        ax.set_title(shortened(names.device(name), 50), loc="left", fontsize=9, y=1)
    for ax in axes[len(busiest) :]:
        ax.remove()
    return figure
