"""The report as one self-contained HTML page."""

from __future__ import annotations

import base64
import io
import warnings
from typing import Any

from jinja2 import Environment, PackageLoader, StrictUndefined
from matplotlib.figure import Figure

from testbed.report import figures
from testbed.report.cells import cells
from testbed.report.embedding import svg
from testbed.report.verdict import amount, verdict, when
from testbed.result import Result

_MOST_SITE_FIGURES = 12


def render(result: Result) -> str:
    sites = result.summary["microgrids"]
    return render_template(
        "report.html",
        result=result,
        summary=result.summary,
        verdict=verdict(result),
        voltage=figures.voltage_band(result),
        losses=figures.losses(result),
        site_figures={name: figures.site(result, name) for name in list(sites)[:_MOST_SITE_FIGURES]},
    )


def _png(figure: Figure) -> str:
    image = io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure.savefig(image, format="png", dpi=110)
    return "data:image/png;base64," + base64.b64encode(image.getvalue()).decode()


def render_brief(result: Result) -> str:
    """The verdict as a fragment, for a notebook."""
    return render_template("brief.html", summary=result.summary, verdict=verdict(result))


def render_template(name: str, /, **context: Any) -> str:
    pages = Environment(loader=PackageLoader("testbed.report"), autoescape=True, undefined=StrictUndefined)
    pages.filters.update(amount=amount, when=when, png=_png, svg=svg, cells=cells)
    return pages.get_template(name).render(**context)
