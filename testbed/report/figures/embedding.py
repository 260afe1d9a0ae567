"""A figure as SVG inside a page. The browser draws its text, so any script shows."""

from __future__ import annotations

import io
import re
import warnings

import matplotlib
from jinja2.utils import htmlsafe_json_dumps
from markupsafe import Markup, escape
from matplotlib.figure import Figure

from testbed.report.figures.pointing import PointedFigure

_DPI = 150  # of the parts that are too dense to be lines
_POINTED = Markup(
    '<div class="pointed">{}<script type="application/json">{}</script><div class="tip" hidden></div></div>'
)


def svg(figure: Figure, description: str) -> Markup:
    drawn = io.StringIO()
    with warnings.catch_warnings(), matplotlib.rc_context({"svg.fonttype": "none", "svg.hashsalt": description}):
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure.savefig(drawn, format="svg", dpi=_DPI, metadata=dict.fromkeys(("Date", "Creator", "Format", "Type")))
    text = drawn.getvalue()
    text = text[text.index("<svg") + 4 :]
    # Matplotlib's own style sheet would apply to the whole page, and its groups' ids repeat in every figure.
    text = re.sub(r'<style type="text/css">.*?</style>|(?<=<g) id="\w+[._]\w+"', "", text)
    text = re.sub(r"'DejaVu Sans'(, '[^'<>]+')*(, sans-serif)?(?=[;\"])", "system-ui, sans-serif", text)
    picture = Markup(f'<svg role="img" aria-label="{escape(description)}" stroke-linejoin="round"{text}')
    if not isinstance(figure, PointedFigure):
        return picture
    return _POINTED.format(picture, htmlsafe_json_dumps(figure.targets_on_grid(), separators=(",", ":")))
