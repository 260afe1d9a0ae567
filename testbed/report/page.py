"""The report as one self-contained HTML page."""

from __future__ import annotations

from functools import cache
from typing import TYPE_CHECKING, Any

from jinja2 import Environment, PackageLoader, StrictUndefined
from markupsafe import Markup

from testbed.report.bands import distinct_bands
from testbed.report.caution import allowance_for_devices
from testbed.report.cells import cells
from testbed.report.figures import curtailment, devices, diagram, flows, phases, voltages
from testbed.report.figures.embedding import svg
from testbed.report.headings import heading
from testbed.report.sections import limits, losses, voltage
from testbed.report.sections.assumptions import assumptions, central_optimum
from testbed.report.sections.events import events
from testbed.report.sections.sites import OPEN_PANELS, bills, panels, shortfalls
from testbed.report.sections.standards import caveats, standards
from testbed.report.timeline import is_long, span
from testbed.report.verdict import customers_affected, limits_figure, verdict
from testbed.report.words import amount, when

if TYPE_CHECKING:
    from testbed.results.data import ResultData

_EVENTS_OF_A_KIND, _WORST_BUSES, _WORST_BOUNDS = 8, 10, 8
_FIGURES = {
    figure.__name__: figure
    for figure in (
        *(diagram.one_line, phases.voltage_by_phase, devices.device_positions, curtailment.curtailment_by_place),
        *(voltages.voltage_profile, voltages.voltage_band, voltages.worst_days, voltages.voltage_map),
        *(flows.duration_curves, flows.losses, flows.branch_losses, flows.branch_loading),
    )
}


def render(result: ResultData) -> str:
    sites = bills(result) if result.summary["microgrids"] else None
    binding = limits.binding(result)
    return render_template(
        "report.html",
        **_essentials(result),
        long=is_long(result),
        one_band=len(distinct_bands(result)) == 1,
        by_phase="phase1_min_pu" in result.feeder,
        devices=voltage.device_table(result),
        most_devices=devices.MOST_DEVICES,
        standards=standards(result),
        caveats=caveats(result),
        losses=losses.losses_in_words(result),
        losses_by_equipment=losses.by_equipment(result),
        energy_balance=losses.energy_balance(result),
        balance_in_words=losses.balance_in_words(result),
        losses_by_month=losses.by_month(result),
        binding=limits.worst_binding(binding, _WORST_BOUNDS),
        binding_count=len(binding),
        standing=limits.standing(result),
        exempt=limits.exempt(result),
        curtailment=limits.curtailment_in_words(result),
        allowance_for_devices=allowance_for_devices(result),
        who_loses=limits.who_loses(result),
        bills=sites,
        shortfalls=shortfalls(result),
        panels=[] if sites is None else panels(result, list(sites.index)),
        open_panels=OPEN_PANELS,
        assumptions=assumptions(result),
    )


def render_short(result: ResultData) -> str:
    """The verdict, the map, the violations and the worst buses."""
    return render_template("short.html", **_essentials(result))


def _essentials(result: ResultData) -> dict[str, Any]:
    summary, found = result.summary, verdict(result)
    worst_events, event_count = events(result, _EVENTS_OF_A_KIND)

    def drawn(name: str, description: str) -> Markup:
        return svg(_FIGURES[name](result), description)

    return {
        "summary": summary,
        "period": span(result.feeder.index, summary["step_hours"]),
        "verdict": found,
        "cards": found.figures + limits_figure(result),
        "central": central_optimum(result),
        "drawn": drawn,
        "solved": summary["failed_steps"] < summary["steps"],
        "events": worst_events,
        "event_count": event_count,
        "customers": customers_affected(result),
        "worst_buses": voltage.worst_buses(result, _WORST_BUSES),
    }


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
