"""Who is curtailed, against where they are."""

from __future__ import annotations

import numpy as np
from matplotlib.figure import Figure

from testbed.report.figures.drawing import BLUE, ORANGE, fixed_figure, legend
from testbed.report.figures.labels import label_points
from testbed.report.figures.sketch import reach
from testbed.report.verdict import curtailed_shares
from testbed.results.data import ResultData

_MOST_NAMED = 12
_VISIBLE_PCT = 0.1


def curtailment_by_place(result: ResultData) -> Figure:
    """The share of its generation that each site loses, against its distance from the source."""
    all_pct, (along, label) = 100 * curtailed_shares(result), reach(result)
    sites = [result.summary["microgrids"][name] for name in all_pct.index]
    x = along[[site["bus"] for site in sites]].to_numpy()
    feeder_pct = np.array(
        [100 * site.get("feeder_curtailed_kwh", np.nan) / (site["pv_kwh"] + site["wind_kwh"]) for site in sites]
    )

    figure, (ax,) = fixed_figure(2.8, bottom_inches=0.5)
    dot_pt = 7 if len(sites) < 100 else 4
    differs = (all_pct - feeder_pct > _VISIBLE_PCT).any()
    in_key = "in all" if differs else ""
    ax.plot(x, all_pct, "o", color=BLUE, ms=dot_pt, mew=0, alpha=0.8, clip_on=False, label=in_key)
    if differs:
        ax.plot(x, feeder_pct, "_", color=ORANGE, ms=dot_pt + 2, mew=2, clip_on=False, label="for the feeder's limits")
    ax.set(
        xlabel=label,
        ylabel="Curtailed (% of generation)",
        xlim=(0, 1.04 * along.max() or 1),
        ylim=(0, 1.25 * all_pct.max()),
    )
    points = np.column_stack([x, all_pct])
    named = range(len(sites)) if len(sites) <= _MOST_NAMED else [all_pct.argmax()]
    label_points(ax, [(tuple(points[k]), all_pct.index[k], False) for k in named], points, dot_pt)
    legend(ax)
    return figure
