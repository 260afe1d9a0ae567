"""The pictures of the outage and switching studies."""

from __future__ import annotations

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from testbed.report.figures.diagram import Marked, marked_branches
from testbed.report.figures.drawing import BLUE, RED, legend, new_figure, shortened
from testbed.studies.reconfiguration.links import Change
from testbed.studies.reconfiguration.today import LONGEST_LABEL, Today

_MOST_BARS = 20


def outage_bars(table: pd.DataFrame) -> dict[str, Figure]:
    cutting = table[table.cut_off_kw > 0].dropna(subset="still_off_kw")
    if cutting.empty:
        return {}
    shown = cutting.head(_MOST_BARS)
    figure, (ax,) = new_figure(1.0 + 0.22 * len(shown))
    rows, restored_kw = np.arange(len(shown)), shown.cut_off_kw - shown.still_off_kw
    ax.barh(rows, shown.still_off_kw, 0.7, color=RED, label="still off after switching")
    if restores := restored_kw.any():
        ax.barh(rows, restored_kw, 0.7, left=shown.still_off_kw, color=BLUE, label="restored")
        legend(ax)
    ax.set_yticks(rows, [shortened(label, LONGEST_LABEL) for label in shown.index])
    ax.set(
        xlabel="Load cut off, at its peak (kW)", ylim=(len(shown) - 0.4, -0.6), xlim=(0, 1.03 * shown.cut_off_kw.max())
    )
    ax.xaxis.set_major_formatter("{x:,g}")
    ax.grid(axis="y", visible=False)
    which = "each outage" if len(shown) == len(cutting) else f"the {len(shown)} worst of {len(cutting):,} outages"
    title = f"Load cut off by {which}"
    if restores:
        title += ", and what switching restores"
    return {title: figure}


def switching_diagram(today: Today, change: Change) -> dict[str, Figure]:
    links, marked = today.links, []
    for action, positions, colour in (("close", change.close, BLUE), ("open", change.open, RED)):
        for position in positions:
            ends, name = (links[position].from_bus, links[position].to_bus), today.in_words(links.label(position))
            marked.append(Marked(ends, name, f"to {action}", colour))
    title = "The network today, and what to close and open" if marked else "The network today"
    return {title: marked_branches(today.result, marked)}
