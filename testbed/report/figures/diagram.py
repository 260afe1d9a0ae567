"""The feeder as a map or a one-line diagram, with its buses coloured."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import LogNorm, Normalize, to_rgba
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, MaxNLocator, NullLocator

from testbed.report.bands import margins, most_unbalanced
from testbed.report.figures.drawing import (
    GREEN,
    GREY,
    INK,
    LOGARITHMIC_FROM,
    MOST_VECTOR_BUSES,
    PURPLE,
    RED,
    WIDTH_INCHES,
    literal,
)
from testbed.report.figures.labels import label_points
from testbed.report.figures.pointing import PointedFigure, bus_figures, sites_by_bus, targets
from testbed.report.figures.sketch import Link, Sketch, sketch
from testbed.report.figures.voltage_colours import colour_key, colours
from testbed.report.names import Names
from testbed.report.words import amount
from testbed.results.data import ResultData

_FEW = 16  # sites that can be named, or transformers that can be drawn large
_MARKED_KINDS = ("transformer", "regulator")
_MOST_VECTOR_MARKS = 500
_ROOM_FOR_NUMBERS_PT = 22
_NUMBER_CORNER_PT, _NUMBER_MIDDLE_PT = (3, -16), (8, -13)  # from its bus
_LONGEST_NUMBER = 4  # letters
_NO_VALUE = "#E6E6E6"
_TOP_INCHES, _BOTTOM_INCHES = 0.5, 0.25  # for the two keys
_KEY: dict[str, Any] = {
    "ncols": 7,
    "borderaxespad": 0,
    "handlelength": 1.6,
    "frameon": False,
    "fontsize": 8.5,
    "columnspacing": 1.2,
    "handletextpad": 0.4,
}


class Marked(NamedTuple):
    """A branch that stands out. Those with the same `label` share their entry in the key."""

    ends: tuple[int, int]
    name: str
    label: str
    colour: str


def one_line(result: ResultData) -> Figure:
    """The feeder, on its own coordinates where it has them, with each bus coloured by its worst voltage."""
    worst_last = (
        margins(result)
        .min(axis=1)
        .reindex(result.buses.index[result.buses.supplied])
        .sort_values(ascending=False, na_position="first")
    )
    buses = result.buses.loc[worst_last.index]
    fill = colours(result, buses.v_min_pu.to_numpy(), buses.v_max_pu.to_numpy(), buses.index)
    drawn = sketch(result)
    figure = _feeder(result, drawn, buses.index, fill, _notes(result, drawn), bus_figures(result))
    colour_key(figure, result)
    return figure


def bus_values(
    result: ResultData, values: pd.Series, label: str, named: Iterable[int] = (), highest_first: bool = False
) -> Figure:
    """The feeder, with each bus coloured by a value. The lowest are darkest, and lie on top.

    Parameters
    ----------
    values
        By bus number. A bus with none is grey, and an infinite one takes the colour at the end of the scale.
    label
        What the values are, with their unit, such as "Firm capacity (kW)".
    named
        The buses whose names are written beside them; or a mapping from each to its own text.
    highest_first
        Whether the highest are darkest and on top instead, as for an error.
    """
    supplied = result.buses.index[result.buses.supplied]
    values = values.astype(float).groupby(level=0).agg("max" if highest_first else "min")
    values = values.reindex(supplied).sort_values(ascending=highest_first, na_position="first")
    finite = values[np.isfinite(values)]
    low, high = (finite.min(), finite.max()) if len(finite) else (0.0, 1.0)
    logarithmic = low > 0 and high > LOGARITHMIC_FROM * low
    norm = LogNorm(low, high) if logarithmic else Normalize(low, high if high > low else low + (abs(low) or 1))
    scale = ScalarMappable(norm, colormaps["viridis_r" if highest_first else "viridis"])
    fill = scale.to_rgba(values.clip(norm.vmin, norm.vmax).fillna(low).to_numpy())
    fill[values.isna()] = to_rgba(_NO_VALUE)

    told = {
        bus: f"{label}: {'no limit' if np.isinf(value) else amount(value)}" for bus, value in values.dropna().items()
    }
    drawn, names = sketch(result), Names(result)
    texts = named if isinstance(named, Mapping) else {}
    notes = [
        (drawn.places[bus], texts.get(bus) or names.bus(bus)) for bus in dict.fromkeys(named) if bus in drawn.places
    ]
    figure = _feeder(result, drawn, values.index, fill, notes, told)
    if len(supplied) > MOST_VECTOR_BUSES and (chosen := values.notna().to_numpy()).sum() <= _MOST_VECTOR_MARKS:
        # Among so many small dots, a few coloured ones would be lost.
        x, y = drawn.at(values.index[chosen]).T
        figure.axes[0].scatter(x, y, 7**2, fill[chosen], edgecolors=INK, lw=0.4, zorder=5)
    height = figure.get_figheight()
    bar = figure.add_axes((0.58, 1 - 0.2 / height, 0.39, 0.11 / height))
    figure.colorbar(scale, bar, orientation="horizontal", format="{x:z,g}")
    if logarithmic:
        bar.xaxis.set(major_locator=LogLocator(subs=(1, 3) if high < 1000 * low else (1,)), minor_locator=NullLocator())
    else:
        bar.xaxis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10]))
    bar.tick_params(labelsize=8.5, length=2)
    bar.text(-0.03, 0.5, literal(label), transform=bar.transAxes, ha="right", va="center", fontsize=9, color=INK)
    return figure


def marked_branches(result: ResultData, marked: Sequence[Marked]) -> Figure:
    """The feeder in grey, with some branches in colour. They are named if they are few."""
    drawn, buses = sketch(result), result.buses.index[result.buses.supplied]
    by_ends = {frozenset(link.ends): link for link in drawn.links}
    shown = [(by_ends[ends], mark) for mark in marked if (ends := frozenset(mark.ends)) in by_ends]
    notes = [(tuple(link.middle), mark.name) for link, mark in shown if mark.name and len(shown) <= _FEW]
    fill = np.tile(to_rgba(_NO_VALUE), (len(buses), 1))
    return _feeder(result, drawn, buses, fill, notes, bus_figures(result), shown)


def _feeder(
    result: ResultData,
    drawn: Sketch,
    buses: pd.Index,
    fill: np.ndarray,
    notes: Sequence[tuple[Any, str]],
    told: Mapping[int, str],
    marked: Sequence[tuple[Link, Marked]] = (),
) -> Figure:
    """`buses` are drawn in their order. `notes` are points with their text. Pointing at a bus shows what is `told`."""
    figure, room_pt = _canvas(drawn)
    ax, dense = figure.axes[0], len(drawn.places) > MOST_VECTOR_BUSES
    dot_pt = float(np.clip(0.5 * room_pt, 4 if drawn.to_scale and not dense else 2.5, 10))
    sites = sites_by_bus(result)

    _branches(ax, drawn, dot_pt, dense)
    x, y = drawn.at(buses).T
    ax.scatter(x, y, dot_pt**2, fill, edgecolors=GREY, linewidths=dot_pt / 20, zorder=3, rasterized=dense)
    _marks(ax, drawn.at(drawn.dead), "X", "cut off", 1.2 * dot_pt + 1, mfc=RED, mew=0)
    _marks(ax, drawn.at(buses[result.buses.parent[buses].isna()]), "s", "source", max(1.5 * dot_pt + 1, 11))
    _marks(ax, drawn.at(list(sites)), "o", "site", 1.5 * dot_pt + 2 if len(sites) <= _FEW else dot_pt + 3.5)
    _highlight(ax, marked)
    key = ax.legend(loc="lower right", bbox_to_anchor=(1, 0), bbox_transform=figure.transFigure, **_KEY)
    for handle in key.get_lines():
        handle.set(markersize=7, markeredgewidth=min(2 * handle.get_markeredgewidth(), 1.1))

    has_room_for_numbers = not drawn.to_scale and room_pt > _ROOM_FOR_NUMBERS_PT
    numbers = _number_buses(ax, drawn, Names(result)) if has_room_for_numbers else []
    are_few = len(result.summary["microgrids"]) <= _FEW
    named_sites = [(drawn.places[bus], ", ".join(names), False) for bus, names in sites.items() if are_few]
    inked = np.vstack([drawn.at(buses), *(link.middle for link in drawn.links), *numbers])
    label_points(ax, [*named_sites, *((point, text, True) for point, text in notes)], inked, dot_pt)
    figure.targets = partial(targets, result, drawn, [*drawn.dead, *buses], told)
    return figure


def _branches(ax: Axes, drawn: Sketch, dot_pt: float, dense: bool) -> None:
    def lines(links: list[Link], label: str, **style: Any) -> None:
        if links:
            points = np.vstack([part for link in links for part in (link.path, [(np.nan, np.nan)])])
            ax.plot(*points.T, label=label, zorder=1, rasterized=dense, **style)

    dead, width_pt = set(drawn.dead), max(dot_pt / 9, 0.6)
    closed, ties = ([link for link in drawn.links if link.is_open == is_open] for is_open in (False, True))
    lines([link for link in closed if link.ends[0] not in dead], "", color=GREY, lw=width_pt)
    lines([link for link in closed if link.ends[0] in dead], "", color=RED, lw=width_pt, alpha=0.5)
    lines(ties, "" if drawn.to_scale else "open point", color=GREEN, lw=1.1, linestyle=(0, (2, 1.5)))
    if drawn.to_scale:  # where an open switch has no length
        _marks(ax, [link.middle for link in ties], "P", "open point", 7, mfc=GREEN, mec="white", zorder=5)

    transformers, regulators = ([link.middle for link in closed if link.kind == kind] for kind in _MARKED_KINDS)
    if len(transformers) <= _FEW:
        _marks(ax, transformers, "D", "transformer", 7, mec=PURPLE, mew=1.4)
    else:  # under the buses, which they would hide
        _marks(ax, transformers, "D", "transformer", dot_pt + 1, mec=PURPLE, mew=0.4, alpha=0.5, zorder=2)
    _marks(ax, regulators, "^", "regulator or tap changer", 11, mec=PURPLE, mew=1.6)


def _highlight(ax: Axes, marked: Sequence[tuple[Link, Marked]]) -> None:
    """A dot in the middle too, since a short branch would hide between its buses."""
    for label, colour in dict.fromkeys((mark.label, mark.colour) for _, mark in marked):
        links = [link for link, mark in marked if mark.label == label]
        for link in links:
            ax.plot(*link.path.T, color=colour, lw=2.5, zorder=2)
        _marks(ax, [link.middle for link in links], "o", label, 9, mfc=colour, mec="white", zorder=5.5)


def _marks(ax: Axes, points: Any, marker: str, label: str, size_pt: float, **style: Any) -> None:
    if len(points):
        ring: dict[str, Any] = {"mfc": "none", "mec": "black", "mew": size_pt / 15, "zorder": 4}
        style = ring | style
        ax.plot(
            *np.transpose(points), marker, label=label, ms=size_pt, rasterized=len(points) > _MOST_VECTOR_MARKS, **style
        )


def _number_buses(ax: Axes, drawn: Sketch, names: Names) -> list[np.ndarray]:
    """Unless a name is too long to fit. Returns the numbers' middles, for labels to keep clear of."""
    labels = {bus: literal(names.label(bus)) for bus in drawn.places}
    if max(map(len, labels.values())) > _LONGEST_NUMBER:
        return []
    for bus, place in drawn.places.items():
        ax.annotate(labels[bus], place, _NUMBER_CORNER_PT, textcoords="offset points", fontsize=7.5, color=GREY)
    buses_px = ax.transData.transform(drawn.at(list(drawn.places)))
    middles_px = buses_px + np.multiply(_NUMBER_MIDDLE_PT, ax.figure.dpi / 72)
    return list(ax.transData.inverted().transform(middles_px))


def _canvas(drawn: Sketch) -> tuple[PointedFigure, float]:
    """A figure whose one axes frames the sketch, and about how many points lie between neighbouring buses."""
    points = drawn.at(list(drawn.places))
    low, high = points.min(axis=0), points.max(axis=0)
    (across, up), middle = high - low, (low + high) / 2
    if drawn.to_scale:
        height = float(np.clip(WIDTH_INCHES * up / max(across, 1e-3 * up), 2.5, 6.2))
        per_inch = max(across / (WIDTH_INCHES - 1), up / (height - 0.5))
        half = per_inch * np.array([WIDTH_INCHES, height]) / 2
        lengths = [length for link in drawn.links if (length := np.hypot(*(link.path[-1] - link.path[0]))) > 0]
        room_pt = max(72 * float(np.quantile(lengths or [across + up], 0.25)) / per_inch, 150 / np.sqrt(len(points)))
    else:
        height = float(np.clip(1.3 + 0.6 * up, 1.8, 5.5))
        half = np.array([0.54 * across + 0.2, 0.52 * up + 0.9])
        room_pt = 72 * min(WIDTH_INCHES / (across + 1), height / (up + 1.5))
    whole = height + _TOP_INCHES + _BOTTOM_INCHES
    figure = PointedFigure((WIDTH_INCHES, whole))
    ax = figure.add_axes((0, _BOTTOM_INCHES / whole, 1, height / whole), xticks=[], yticks=[])
    ax.set(xlim=(middle[0] - half[0], middle[0] + half[0]), ylim=(middle[1] - half[1], middle[1] + half[1]))
    ax.set_axis_off()
    return figure, room_pt


def _notes(result: ResultData, drawn: Sketch) -> list[tuple[Any, str]]:
    """The buses and the branch that the report's text names, and why."""
    summary, room, names = result.summary, margins(result), Names(result)
    found = [(room.low.idxmin(), "lowest"), (room.high.idxmin(), "highest")] if len(room) else []
    if round(summary.get("unbalance_max_pct") or 0, 2):
        found.append((most_unbalanced(result), "most unbalanced"))
    found += [(names.bus_of(row["bound"]), "sets the limits") for row in summary.get("binding_limits", [])[:1]]
    found += [(names.bus_of(bound), "has no room") for bound in list(summary.get("bounds_without_room", {}))[:1]]
    reasons = {bus: ", ".join(why for other, why in found if other == bus) for bus, _ in found if bus in drawn.places}
    notes: list[tuple[Any, str]] = [(drawn.places[bus], f"{why}: {names.bus(bus)}") for bus, why in reasons.items()]
    if summary["loading_max_pct"] is not None:
        branch = result.branches.loading_max_pct.idxmax()
        notes += [
            (tuple(link.middle), f"most loaded: {names.branch(branch)}")
            for link in drawn.links
            if link.branch == branch
        ]
    return notes
