"""Voltage along the feeder and over time."""

from __future__ import annotations

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from testbed.report.events import band_pu
from testbed.report.figures.drawing import BLUE, GREY, ORANGE, PURPLE, fixed_figure, legend, shade, stairs, time_axis
from testbed.report.figures.sketch import layout
from testbed.report.figures.voltage_colours import colour_key, colours
from testbed.report.timeline import hardest_days, is_long, period_starts
from testbed.results.data import ResultData

_MAP_ROWS, _MAP_COLUMNS = 300, 700
_WAYS = np.fmin, np.fmax


def voltage_profile(result: ResultData) -> Figure:
    """Each bus's lowest, mean and highest voltage against its distance from the source."""
    buses = result.buses[result.buses.supplied]
    figure, (ax,) = fixed_figure(3.1, bottom_inches=0.5)
    fed = buses[buses.parent.notna()]
    upstream, gaps = buses.loc[fed.parent], np.full(len(fed), np.nan)
    along, label = buses.distance_km, "Distance from the source (km)"
    if not along.max() > 0:
        places = layout(list(buses.index), fed.parent.to_dict())
        along, label = buses.index.to_series().map(lambda bus: places[bus][0]), "Branches from the source"
    x = np.column_stack([along[upstream.index], along[fed.index], gaps]).ravel()
    marker = "." if len(buses) < 100 else ""
    for column, colour, name in (
        ("v_max_pu", ORANGE, "highest"),
        ("v_mean_pu", GREY, "mean"),
        ("v_min_pu", BLUE, "lowest"),
    ):
        y = np.column_stack([upstream[column], fed[column], gaps]).ravel()
        ax.plot(x, y, color=colour, linewidth=1, marker=marker, markersize=4, label=name, rasterized=len(fed) > 1500)
    _band(ax, result)
    ax.set_xlabel(label)
    legend(ax)
    return figure


def voltage_band(result: ResultData) -> Figure:
    """The lowest and the highest bus voltage against the band; in a long study, of each day."""
    feeder, starts = result.feeder, period_starts(result)
    figure, (ax,) = fixed_figure(2.7)
    edges = time_axis(ax, feeder.index, result.summary["step_hours"])[np.append(starts, len(feeder))]
    by_day = " each day" if is_long(result) else " bus"
    stairs(ax, edges, np.fmax.reduceat(feeder.v_max_pu.to_numpy(), starts), ORANGE, "highest" + by_day)
    stairs(ax, edges, np.fmin.reduceat(feeder.v_min_pu.to_numpy(), starts), BLUE, "lowest" + by_day)
    _band(ax, result)
    shade(ax, edges, np.logical_or.reduceat(feeder.violation.to_numpy(), starts), "#FBE3D6", "out of limits")
    shade(ax, edges, np.logical_or.reduceat(~feeder.converged.to_numpy(), starts), "#D4D4D4", "no solution")
    legend(ax)
    return figure


def voltage_map(result: ResultData) -> Figure:
    """Voltage by bus and time. A long study has two maps, of each day's highest and lowest."""
    long, starts = is_long(result), period_starts(result)
    starts = starts[:: -(-len(starts) // _MAP_COLUMNS)]
    extremes_pu = _period_extremes(result, starts)
    buses = _along_the_feeder(result, list(extremes_pu[0].index))
    rows = np.arange(len(buses))[:: -(-len(buses) // _MAP_ROWS)]
    # A cell that covers several steps or buses keeps their extremes.
    low, high = (way.reduceat(pu.loc[buses].to_numpy(), rows) for way, pu in zip(_WAYS, extremes_pu, strict=True))
    maps = {"Bus, highest each day": (high, high), "Bus, lowest each day": (low, low)} if long else {"Bus": (low, high)}
    figure, axes = fixed_figure(4.4 if long else 3.2, rows=len(maps))
    for ax, (label, extremes) in zip(axes, maps.items(), strict=True):
        edges = time_axis(ax, result.feeder.index, result.summary["step_hours"])
        extent = (edges[0], edges[-1], len(buses) - 0.5, -0.5)
        ax.imshow(colours(result, *extremes, pd.Index(buses)[rows]), aspect="auto", interpolation="none", extent=extent)
        marked = np.unique(np.linspace(0, len(buses) - 1, 5 if long else 9).round().astype(int))
        ax.set_yticks(marked, [str(buses[row]) for row in marked])
        ax.set_ylabel(label)
        ax.grid(False)
    colour_key(figure, result)
    return figure


def worst_days(result: ResultData) -> Figure:
    """The days of the lowest voltage, the highest voltage and the highest loading, step by step."""
    days = hardest_days(result)
    figure, axes = fixed_figure(2.5, columns=max(len(days), 1))
    for ax, (title, steps) in zip(axes, days, strict=False):
        day = result.feeder.iloc[steps]
        edges = time_axis(ax, day.index, result.summary["step_hours"], 4)
        if title == "Highest loading":
            stairs(ax, edges, day.loading_max_pct, PURPLE, "most loaded branch")
            ax.axhline(100, color=GREY, linestyle="--", linewidth=1)
            ax.set_ylabel("Loading (% of rating)")
        else:
            stairs(ax, edges, day.v_max_pu, ORANGE, "highest bus")
            stairs(ax, edges, day.v_min_pu, BLUE, "lowest bus")
            _band(ax, result)
        shade(ax, edges, ~day.converged.to_numpy(), "#D4D4D4", "no solution")
        ax.set_title(f"{title}: {day.index[0].day} {day.index[0]:%b %Y}", loc="left", fontsize=9, y=1)
    return figure


def _period_extremes(result: ResultData, starts: np.ndarray) -> list[pd.DataFrame]:
    """The lowest and the highest voltage, each as (buses, periods)."""
    found: list[np.ndarray] = []
    for first, piece in result.voltage_stretches():
        found = found or [np.full((len(starts), piece.shape[1]), np.nan) for _ in _WAYS]
        periods = np.searchsorted(starts, first + np.arange(len(piece)), side="right") - 1
        touched, cuts = np.unique(periods, return_index=True)
        for way, pu in zip(_WAYS, found, strict=True):
            pu[touched] = way(pu[touched], way.reduceat(piece.to_numpy(), cuts))
    return [pd.DataFrame(pu.T, piece.columns) for pu in found]


def _along_the_feeder(result: ResultData, buses: list[int]) -> list[int]:
    """The buses by number if the numbers grow away from the source, and otherwise as the diagram has them."""
    parents = result.buses.parent[buses].dropna().to_dict()
    return buses if all(parent < bus for bus, parent in parents.items()) else list(layout(buses, parents))


def _band(ax: Axes, result: ResultData) -> None:
    for bound_pu, label in zip(band_pu(result), ("limits", None), strict=True):
        ax.plot([0, 1], [bound_pu] * 2, "--", color=GREY, linewidth=1, label=label, transform=ax.get_yaxis_transform())
    ax.set_ylabel("Voltage (pu)")
