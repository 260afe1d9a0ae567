"""The residuals on the feeder, by meter and over time."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from testbed.api.running import simulate
from testbed.building.study import Study
from testbed.progress import silent
from testbed.report.figures.diagram import bus_values
from testbed.report.figures.drawing import (
    BLUE,
    GREY,
    MOST_VECTOR_BUSES,
    ORANGE,
    RED,
    legend,
    new_figure,
    stairs,
    time_axis,
)
from testbed.report.figures.sketch import reach

_MOST_NAMED = 8


def figures(study: Study, table: pd.DataFrame, residuals_pu: np.ndarray, is_named: np.ndarray) -> dict[str, Figure]:
    """`table` has each meter's `bus_number`, `bias_pu` and `rms_pu`. `is_named` flags those with a likely error."""
    layout = simulate(replace(study, clock=replace(study.clock, steps=1)), silent)
    by_bus = table.set_index("bus_number")
    worst = table[is_named].nlargest(_MOST_NAMED, "rms_pu")[::-1]
    named = dict(zip(worst.bus_number, worst.index, strict=True))
    drawn = {
        "How far each meter is from the model": bus_values(
            layout, 100 * by_bus.rms_pu, "RMS difference (%)", named, highest_first=True
        ),
        "Each meter's mean difference, and its spread": _by_meter(by_bus, *reach(layout), is_named),
        "The difference over time": _over_time(study, residuals_pu),
    }
    if study.inputs.measured.head_kw is not None:
        drawn["Power at the head"] = _head(study)
    return drawn


def _by_meter(table: pd.DataFrame, along: pd.Series, label: str, is_named: np.ndarray) -> Figure:
    figure, (ax,) = new_figure(3.2)
    spread_pu = np.sqrt((table.rms_pu**2 - table.bias_pu**2).clip(lower=0))
    ax.axhline(0, color=GREY, linewidth=0.8)
    for chosen, colour, words in ((~is_named, BLUE, "meter"), (is_named, RED, "shows a likely error")):
        if chosen.any():
            own, dense = table[chosen], len(table) > MOST_VECTOR_BUSES
            x = along[own.index]
            low_pct, high_pct = (100 * (own.bias_pu + way * spread_pu[chosen]) for way in (-1, 1))
            ax.vlines(x, low_pct, high_pct, color=colour, alpha=0.35, linewidth=0.8, rasterized=dense)
            ax.plot(x, 100 * own.bias_pu, "o", color=colour, markersize=3.5, label=words, rasterized=dense)
    ax.set(xlabel=label, ylabel="Model less measured (%)")
    legend(ax)
    return figure


def _over_time(study: Study, residuals_pu: np.ndarray) -> Figure:
    figure, (ax,) = new_figure(2.8)
    edges = time_axis(ax, study.clock.times, study.clock.step_hours)
    by_step = pd.DataFrame(100 * residuals_pu)
    stairs(ax, edges, by_step.max(axis=1), ORANGE, "highest")
    stairs(ax, edges, by_step.median(axis=1), BLUE, "median meter")
    stairs(ax, edges, by_step.min(axis=1), GREY, "lowest")
    ax.set(ylabel="Model less measured (%)")
    legend(ax)
    return figure


def _head(study: Study) -> Figure:
    figure, (ax,) = new_figure(2.8)
    measured, steps = study.inputs.measured, study.clock.steps
    edges = time_axis(ax, study.clock.times, study.clock.step_hours)
    words = "model, before its unmetered loads are scaled" if measured.unmetered_loads else "model"
    stairs(ax, edges, np.asarray(measured.head_kw)[:steps], BLUE, "measured")
    stairs(ax, edges, np.asarray(measured.unscaled_kw)[:steps], ORANGE, words)
    ax.set(ylabel="Import (kW)")
    legend(ax)
    return figure
