"""Hosting capacity, on the feeder and against distance."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from testbed.report.figures.diagram import bus_values, one_line
from testbed.report.figures.drawing import BLUE, LOGARITHMIC_FROM, MOST_VECTOR_BUSES, ORANGE, legend, new_figure
from testbed.report.figures.sketch import reach
from testbed.results.data import ResultData


def figures(result: ResultData, table: pd.DataFrame, curtailment: float) -> dict[str, Figure]:
    table = table[~table.index.duplicated()]
    if (bounded := table[np.isfinite(table.firm_kw)]).empty:
        return {}
    if not bounded.flexible_kw.any():  # what stops them all says more than a map of zeros
        return {"The feeder's voltages without the addition": one_line(result)}
    kind = "firm" if bounded.firm_kw.median() else "flexible"  # a map of zeros would say nothing
    capacity_kw = table[f"{kind}_kw"]
    named = [capacity_kw.idxmin(), capacity_kw[bounded.index].idxmax()]
    drawn = {f"{kind.capitalize()} capacity on the feeder": bus_values(result, capacity_kw, "Capacity (kW)", named)}
    if len(bounded) > 1:
        drawn["Capacity against distance"] = _against_distance(result, bounded, curtailment)
    return drawn


def _against_distance(result: ResultData, table: pd.DataFrame, curtailment: float) -> Figure:
    figure, (ax,) = new_figure(3.4)
    (along, label), size = reach(result), 5 if len(table) < 100 else 3
    flexible_kw = table.flexible_kw.replace(np.inf, np.nan)
    style: dict[str, Any] = {"markersize": size, "rasterized": len(table) > MOST_VECTOR_BUSES}
    ax.plot(along[table.index], flexible_kw, "^", color=ORANGE, label=f"flexible, {curtailment:.1%} held back", **style)
    ax.plot(along[table.index], table.firm_kw, "o", color=BLUE, label="firm", clip_on=False, **style)
    wide = table.firm_kw.min() > 0 and flexible_kw.max() > LOGARITHMIC_FROM * table.firm_kw.min()
    ax.set(xlabel=label, ylabel="Capacity (kW)")
    if wide:
        ax.set_yscale("log")
    else:
        ax.set_ylim(0, 1.1 * ax.get_ylim()[1])  # clear of the key, whose marks would pass for buses
    ax.set_xlim(left=0)
    ax.yaxis.set_major_formatter("{x:,.8g}")
    legend(ax)
    return figure
