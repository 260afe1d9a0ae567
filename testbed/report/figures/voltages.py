"""Voltage along the feeder and over time."""

from __future__ import annotations

import math
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from testbed.report.bands import bus_bands, tightest
from testbed.report.figures.drawing import (
    BLUE,
    GREY,
    MOST_VECTOR_BUSES,
    ORANGE,
    PURPLE,
    fixed_figure,
    legend,
    shade,
    shortened,
    stairs,
    time_axis,
)
from testbed.report.figures.sketch import layout, reach
from testbed.report.figures.voltage_colours import classes, colour_key, painted
from testbed.report.names import Names
from testbed.report.timeline import hardest_days, is_long, period_starts
from testbed.results.data import PHASES, ResultData

_MAP_ROWS, _MAP_COLUMNS = 300, 700
_LONGEST_NAME, _LETTER_INCHES = 18, 0.075
_ROOMY_LETTERS = 5  # longer names leave no room for the axis's label
_STUB = 0.02  # of the feeder's length, so that the band of a single bus shows
_WAYS = np.fmin, np.fmax


def voltage_profile(result: ResultData) -> Figure:
    """Each bus's lowest, mean and highest voltage against its distance from the source; by phase, if there are any."""
    buses, (along, label) = result.buses[result.buses.supplied], reach(result)
    panels = {"": [("v_max_pu", ORANGE, "highest"), ("v_mean_pu", GREY, "mean"), ("v_min_pu", BLUE, "lowest")]}
    if phases := [n for n in PHASES if f"phase{n}_min_pu" in buses and buses[f"phase{n}_min_pu"].notna().any()]:
        panels = {
            f"Phase {n}": [(f"phase{n}_max_pu", ORANGE, "highest"), (f"phase{n}_min_pu", BLUE, "lowest")]
            for n in phases
        }
    figure, axes = fixed_figure(3.1, columns=len(panels), bottom_inches=0.5)
    fed = buses[buses.parent.notna()]
    upstream, gaps = buses.loc[fed.parent], np.full(len(fed), np.nan)
    x = np.column_stack([along[upstream.index], along[fed.index], gaps]).ravel()
    dense = len(fed) * len(panels) > MOST_VECTOR_BUSES
    style: dict[str, Any] = {
        "linewidth": 0.6 if dense else 1,
        "marker": "." if len(buses) < 100 else "",
        "markersize": 4,
        "rasterized": dense,
    }
    spans = along.groupby([band for _, band in bus_bands(result).items()]).agg(["min", "max"])
    for ax, (title, curves) in zip(axes, panels.items(), strict=True):
        for column, colour, name in curves:
            ax.plot(x, np.column_stack([upstream[column], fed[column], gaps]).ravel(), colour, label=name, **style)
        for number, (band, (near, far)) in enumerate(spans.iterrows()):  # each band, as far as its buses reach
            stub = _STUB * along.max()
            ax.hlines(band, near - stub, far + stub, GREY, "--", label="" if number else "limits", linewidth=1)
        ax.set(xlabel=label, ylabel="Voltage (pu)")
        ax.set_title(title, loc="left", fontsize=9, y=1)
    limits = [ax.get_ylim() for ax in axes]
    for ax in axes:
        ax.set_ylim(np.min(limits), np.max(limits))
    if len(axes) == 1:
        legend(axes[0])
    return figure


def voltage_band(result: ResultData) -> Figure:
    """The lowest and the highest bus voltage against the band; in a long study, of each day."""
    feeder, starts = result.feeder, period_starts(result)
    figure, (ax,) = fixed_figure(2.7)
    edges = time_axis(ax, feeder.index, result.summary["step_hours"])[np.append(starts, len(feeder))]
    _extremes(ax, result, edges, np.append(starts, len(feeder)), "each day" if is_long(result) else "bus")
    shade(ax, edges, np.logical_or.reduceat(feeder.violation.to_numpy(), starts), "#FBE3D6", "out of limits")
    shade(ax, edges, np.logical_or.reduceat(~feeder.converged.to_numpy(), starts), "#D4D4D4", "no solution")
    legend(ax)
    return figure


def voltage_map(result: ResultData) -> Figure:
    """Voltage by bus and time. A long study has two maps, of each day's highest and lowest."""
    long, starts = is_long(result), period_starts(result)
    starts = starts[:: math.ceil(len(starts) / _MAP_COLUMNS)]
    extremes_pu = _period_extremes(result, starts)
    buses = _along_the_feeder(result, list(extremes_pu[0].index))
    rows = np.arange(0, len(buses), math.ceil(len(buses) / _MAP_ROWS))
    low, high = (pu.loc[buses].to_numpy() for pu in extremes_pu)
    maps = {"Highest each day": (high, high), "Lowest each day": (low, low)} if long else {"": (low, high)}
    marked = np.unique(np.linspace(0, len(buses) - 1, 5 if long else 9).round().astype(int))
    names = Names(result)
    ticks = [shortened(names.label(buses[row]), _LONGEST_NAME) for row in marked]
    left_inches = max(0.75, 0.15 + _LETTER_INCHES * max(map(len, ticks)))
    figure, axes = fixed_figure(4.4 if long else 3.2, rows=len(maps), left_inches=left_inches)
    for ax, (label, extremes) in zip(axes, maps.items(), strict=True):
        edges = time_axis(ax, result.feeder.index, result.summary["step_hours"])
        extent = (edges[0], edges[-1], len(buses) - 0.5, -0.5)
        # A cell that covers several steps or buses keeps the worst of them.
        found = classes(result, *extremes, pd.Index(buses))
        lowest, highest = (way.reduceat(found, rows) for way in _WAYS)
        worst = np.where(highest > -lowest, highest, lowest)
        ax.imshow(painted(worst), aspect="auto", interpolation="none", extent=extent)
        ax.set_yticks(marked, ticks)
        ax.set_ylabel("Bus" if max(map(len, ticks)) < _ROOMY_LETTERS else "")
        ax.set_title(label, loc="left", fontsize=9, y=1)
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
            _extremes(ax, result, edges, np.arange(steps.start, steps.stop + 1), "bus")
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


def _extremes(ax: Axes, result: ResultData, edges: np.ndarray, cuts: np.ndarray, which: str) -> None:
    """In each period between `cuts`: the voltages that are nearest to their bounds or furthest past, and the bounds."""
    bounds_pu = []
    for side, colour, word in (("max", ORANGE, "highest"), ("min", BLUE, "lowest")):
        voltages = tightest(result, side)
        beyond = voltages.beyond.fillna(-np.inf).to_numpy()
        worst = voltages.iloc[[first + beyond[first:stop].argmax() for first, stop in pairwise(cuts)]]
        stairs(ax, edges, worst.pu, colour, f"{word} {which}")
        bounds_pu.append(worst.bound.ffill().bfill())
    for bound_pu, label in zip(bounds_pu, ("limits", ""), strict=True):
        stairs(ax, edges, bound_pu, GREY, label, "--")
    ax.set_ylabel("Voltage (pu)")
