"""The report's figures."""

from __future__ import annotations

import pandas as pd
from matplotlib.figure import Figure

from testbed.report.drawing import (
    BLUE,
    GREEN,
    GREY,
    ORANGE,
    RED,
    edges_of,
    legend,
    literal,
    new_figure,
    stairs,
    time_axis,
)
from testbed.result import Result

_DETAIL_DAYS = 14  # longer studies are drawn by the day


def voltage_band(result: Result) -> Figure:
    """The lowest and the highest bus voltage against the band."""
    table, hours, by_day = _by_day(result, result.feeder, {"v_min_pu": "min", "v_max_pu": "max"})
    figure, (ax,) = new_figure(3.0)
    edges = edges_of(table.index, hours)
    stairs(ax, edges, table.v_max_pu, ORANGE, "highest bus" + by_day)
    stairs(ax, edges, table.v_min_pu, BLUE, "lowest bus" + by_day)
    for bound, label in (("v_min_pu", "band"), ("v_max_pu", None)):
        ax.axhline(result.scenario["feeder"][bound], color=GREY, linestyle="--", linewidth=1, label=label)
    ax.set_ylabel("Voltage (pu)")
    time_axis(ax, table.index, edges)
    legend(ax)
    return figure


def losses(result: Result) -> Figure:
    """Losses over time, with and without the microgrids."""
    table, hours, by_day = _by_day(result, result.feeder, {"loss_kw": "mean", "bare_loss_kw": "mean"})
    figure, (ax,) = new_figure(2.6)
    edges = edges_of(table.index, hours)
    if result.summary["microgrids"]:
        stairs(ax, edges, table.bare_loss_kw, GREY, "without microgrids")
    stairs(ax, edges, table.loss_kw, BLUE, "this study")
    ax.set_ylabel(f"Losses{by_day} (kW)")
    ax.set_ylim(bottom=0)
    time_axis(ax, table.index, edges)
    legend(ax)
    return figure


def site(result: Result, name: str) -> Figure:
    """One site's exchange against its limits, and its state of charge. A long study shows its hardest week."""
    table, hours = result.microgrids[result.microgrids.microgrid == name], result.summary["step_hours"]
    if len(table) * hours > 24 * _DETAIL_DAYS:
        week = round(168 / hours)
        strain = (table.curtailed_kw + table.limit_exceeded_kw + 1e-6 * table.grid_kw.abs()).rolling(week).sum()
        table = table.iloc[strain.argmax() - week + 1 :][:week]
    figure, axes = new_figure(3.2, rows=1 + table.soc.notna().any())
    edges = edges_of(table.index, hours)
    stairs(axes[0], edges, table.p_max_kw, RED, "limits", "--")
    stairs(axes[0], edges, table.p_min_kw, RED, "_limits", "--")
    stairs(axes[0], edges, table.grid_kw, BLUE, "exchange (import is positive)")
    axes[0].set_ylabel("Power (kW)")
    axes[0].set_title(literal(name), loc="left", fontsize=10, fontweight="bold")
    legend(axes[0])
    for ax in axes[1:]:
        ax.plot(edges[1:], 100 * table.soc, color=GREEN, linewidth=1.1)
        ax.set(ylabel="SoC (%)", ylim=(-3, 103))
    time_axis(axes[-1], table.index, edges)
    return figure


def _by_day(result: Result, table: pd.DataFrame, how: dict[str, str]) -> tuple[pd.DataFrame, float, str]:
    hours = result.summary["step_hours"]
    if len(table) * hours <= 24 * _DETAIL_DAYS:
        return table, hours, ""
    return table.resample("D").agg(how), 24.0, ", by day"
