"""A site's dispatch as a matplotlib figure."""

from __future__ import annotations

from matplotlib.figure import Figure

from testbed.report.figures.drawing import fixed_figure, legend, literal, stairs, time_axis
from testbed.report.figures.site_view import site_view
from testbed.results.data import ResultData


def site(result: ResultData, name: str) -> Figure:
    """One site's exchange against its limits, its assets and its state of charge, in its hardest week."""
    names = list(result.summary["microgrids"])
    if name not in names:
        raise ValueError(f"No site is named {name!r}. The sites are the keys of result.summary['microgrids'].")
    view = site_view(result.read_microgrids(name), result.summary["step_hours"])
    figure, axes = fixed_figure(1.8 * len(view.strips), rows=len(view.strips))
    for ax, strip in zip(axes, view.strips, strict=True):
        edges, named = time_axis(ax, view.times, result.summary["step_hours"]), set()
        for curve in strip.curves:
            label = "" if curve.label in named else curve.label
            stairs(ax, edges, curve.values, curve.colour, label, "--" if curve.dashed else "-")
            named.add(label)
        ax.set_ylabel(strip.label)
        legend(ax)
    axes[0].set_title(literal(name), loc="left", fontsize=10, fontweight="bold", y=1)
    return figure
