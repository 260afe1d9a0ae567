"""The report as one self-contained HTML page."""

from __future__ import annotations

from functools import cache
from typing import TYPE_CHECKING, Any

from jinja2 import Environment, PackageLoader, StrictUndefined
from markupsafe import Markup

from testbed import report
from testbed.report.assumptions import assumptions, central_optimum
from testbed.report.cells import cells
from testbed.report.events import events
from testbed.report.figures.embedding import svg
from testbed.report.headings import heading
from testbed.report.site_section import OPEN_PANELS, bills, panels, shortfalls
from testbed.report.standards import caveats, standards
from testbed.report.timeline import is_long, span
from testbed.report.verdict import amount, limits_figure, verdict, when

if TYPE_CHECKING:
    from testbed.results.data import ResultData

_EVENTS_OF_A_KIND = 8


def render(result: ResultData) -> str:
    summary, found = result.summary, verdict(result)
    sites = bills(result) if summary["microgrids"] else None
    worst_events, event_count = events(result, _EVENTS_OF_A_KIND)

    def drawn(name: str, description: str) -> Markup:
        return svg(getattr(report, name)(result), description)

    return render_template(
        "report.html",
        summary=summary,
        period=span(result.feeder.index, summary["step_hours"]),
        verdict=found,
        cards=found.figures + limits_figure(result),
        central=central_optimum(result),
        drawn=drawn,
        long=is_long(result),
        solved=summary["failed_steps"] < summary["steps"],
        events=worst_events,
        event_count=event_count,
        standards=standards(result),
        caveats=caveats(result),
        bills=sites,
        shortfalls=shortfalls(result),
        panels=[] if sites is None else panels(result, list(sites.index)),
        open_panels=OPEN_PANELS,
        assumptions=assumptions(result),
    )


def render_brief(result: ResultData) -> str:
    """The verdict as a fragment, for a notebook."""
    return render_template("brief.html", summary=result.summary, verdict=verdict(result))


def render_template(name: str, /, **context: Any) -> str:
    return _templates().get_template(name).render(**context)


@cache
def _templates() -> Environment:
    loader = PackageLoader("testbed.report")
    templates = Environment(loader=loader, autoescape=True, undefined=StrictUndefined, trim_blocks=True)
    templates.filters.update(amount=amount, when=when, svg=svg, cells=cells, heading=heading)
    return templates
