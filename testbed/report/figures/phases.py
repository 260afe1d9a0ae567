"""An unbalanced feeder's phases over time."""

from __future__ import annotations

import numpy as np
from matplotlib.figure import Figure

from testbed.report.bands import distinct_bands
from testbed.report.figures.drawing import GREEN, GREY, INK, PURPLE, SKY, fixed_figure, legend, stairs, time_axis
from testbed.report.timeline import is_long, period_starts
from testbed.results.data import PHASES, UNBALANCE_LIMIT_PCT, ResultData

_COLOURS = dict(zip(PHASES, (PURPLE, GREEN, SKY), strict=True))


def voltage_by_phase(result: ResultData) -> Figure:
    """Each phase's highest and lowest voltage, and below them the highest unbalance; in a long study, of each day."""
    feeder, starts = result.feeder, period_starts(result)
    has_unbalance = "unbalance_max_pct" in feeder
    figure, axes = fixed_figure(4.4 if has_unbalance else 2.7, rows=1 + has_unbalance)
    for ax in axes:
        edges = time_axis(ax, feeder.index, result.summary["step_hours"])[np.append(starts, len(feeder))]

    for phase, colour in _COLOURS.items():
        low_pu, high_pu = (feeder[f"phase{phase}_{side}_pu"].to_numpy() for side in ("min", "max"))
        if not np.isnan(low_pu).all():
            stairs(axes[0], edges, np.fmax.reduceat(high_pu, starts), colour, f"phase {phase}")
            stairs(axes[0], edges, np.fmin.reduceat(low_pu, starts), colour, "")
    if len(bands := distinct_bands(result)) == 1:
        axes[0].hlines(bands[0], edges[0], edges[-1], GREY, "--", label="limits", linewidth=1)
    axes[0].set_ylabel("Voltage (pu)")

    if has_unbalance:
        label = "highest each day" if is_long(result) else "most unbalanced bus"
        stairs(axes[1], edges, np.fmax.reduceat(feeder.unbalance_max_pct.to_numpy(), starts), INK, label)
        axes[1].hlines(UNBALANCE_LIMIT_PCT, edges[0], edges[-1], GREY, "--", label="EN 50160", linewidth=1)
        axes[1].set(ylabel="Unbalance (%)", ylim=(0, 1.05 * axes[1].get_ylim()[1]))
    for ax in axes:
        legend(ax)
    return figure
