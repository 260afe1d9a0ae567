"""The figures of a plan: what each strategy costs and when, and its works on the feeder."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, StrMethodFormatter

from testbed.report.figures.diagram import Marked, marked_branches
from testbed.report.figures.drawing import BLUE, GREEN, GREY, INK, ORANGE, PURPLE, RED, SKY, legend, literal, new_figure
from testbed.report.words import amount
from testbed.results.data import ResultData
from testbed.studies.plan.costing import Course
from testbed.studies.works.work import Kind, Work, in_order

_PARTS = {"works_cost": ("works", BLUE), "curtailment_cost": ("curtailment", ORANGE), "loss_cost": ("losses", GREY)}
_LINES = {"reinforce": (INK, "-"), "flexible": (GREEN, "--"), "battery": (PURPLE, ":")}
_MARKS = {
    **dict.fromkeys((Kind.TAP, Kind.SET_POINT, Kind.CAPACITOR, Kind.SOURCE), ("setting", SKY)),
    **dict.fromkeys((Kind.CONDUCTOR, Kind.CIRCUIT), ("line works", ORANGE)),
    Kind.TRANSFORMER: ("larger transformer", BLUE),
    Kind.REGULATOR: ("new regulator", RED),
    Kind.BATTERY: ("battery", GREEN),
}


def figures(
    courses: Mapping[str, Course], tables: Mapping[str, pd.DataFrame], network: ResultData
) -> dict[str, Figure]:
    made = {}
    has_years = tables["years"].year.max() > 1
    has_a_choice = has_years or len(courses) > 1
    if has_a_choice and any(course.schedule or course.curtailment_cost for course in courses.values()):
        made["What each strategy costs"] = _costs(tables, network.scenario.get("currency", ""))
    drawn = []
    for name, course in courses.items():
        if course.schedule and course.schedule not in drawn:
            drawn.append(course.schedule)
            labels = {work: f"year {year + 1}" if has_years else "" for work, year in course.schedule.items()}
            marks = [_mark(work, labels[work], network) for work in in_order(course.schedule)]
            made[f"The works of {name}"] = marked_branches(network, marks)
    return made


def _costs(tables: Mapping[str, pd.DataFrame], currency: str) -> Figure:
    strategies, years, unit = tables["strategies"], tables["years"], f" ({literal(currency)})" * bool(currency)
    has_years = years.year.max() > 1
    figure, axes = new_figure(2.9 if has_years else 1.1 + 0.4 * len(strategies), columns=1 + has_years, sharex=False)
    _bars(axes[0], strategies)
    axes[0].set_xlabel(f"Present cost{unit}")
    if has_years:
        for name in strategies.index:
            spent, (colour, style) = years.loc[[name]].works_cost.cumsum(), _LINES[name]
            edges = np.arange(len(spent) + 1) + 0.5
            axes[1].stairs(spent, edges, baseline=None, color=colour, linestyle=style, linewidth=1.8, label=name)
        axes[1].set(xlabel="Year", ylabel=f"Spent on works so far{unit}")
        axes[1].xaxis.set_major_locator(MaxNLocator(10, integer=True))
        axes[1].yaxis.set_major_formatter(StrMethodFormatter("{x:z,.0f}"))
        legend(axes[1])
    return figure


def _bars(ax: Axes, strategies: pd.DataFrame) -> None:
    rows, left = np.arange(len(strategies)), np.zeros(len(strategies))
    for column, (label, colour) in _PARTS.items():
        if strategies[column].any():
            ax.barh(rows, strategies[column], 0.55, left, color=colour, label=label)
            left += strategies[column].to_numpy()
    for row, (total, steps) in enumerate(zip(left, strategies.violation_steps, strict=True)):
        text = amount(total) + "\nout of limits" * bool(steps)
        ax.annotate(
            text, (total, row), (4, 0), textcoords="offset points", va="center", size=9, color=RED if steps else INK
        )
    ax.set_yticks(rows, strategies.index)
    ax.set(xlim=(0, 1.3 * left.max() or 1), ylim=(len(rows) - 0.4, -0.6))
    ax.xaxis.set(major_locator=MaxNLocator(4), major_formatter=StrMethodFormatter("{x:z,.0f}"))
    ax.grid(axis="y", visible=False)
    legend(ax)


def _mark(work: Work, label: str, network: ResultData) -> Marked:
    """A work at a bus is drawn on a branch beside it."""
    first, parents = work.buses[0], network.buses.parent.dropna()
    beside = [*work.buses[1:], *parents.reindex([first]).dropna(), *parents.index[parents == first], first]
    return Marked((first, int(beside[0])), label, *_MARKS[work.kind])
