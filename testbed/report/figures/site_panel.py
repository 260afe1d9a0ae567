"""A site's dispatch as a small SVG. A page may hold hundreds, which matplotlib would take a minute to draw."""

from __future__ import annotations

import numpy as np
from markupsafe import Markup
from matplotlib.ticker import MaxNLocator

from testbed.report.figures.site_view import SiteView
from testbed.report.timeline import ticks

_WIDTH, _LEFT, _RIGHT, _GAP = 920, 72, 895, 16


def site_panel(view: SiteView, step_hours: float) -> Markup:
    """It holds no text of the user's."""
    count = len(view.times)
    steps, labels = ticks(view.times, step_hours)
    marks = _LEFT + steps * (_RIGHT - _LEFT) / count
    parts, top = [], 8
    for strip in view.strips:
        height = 36 if strip.label.endswith("(%)") else 84
        low, high = strip.extent
        levels = np.asarray(MaxNLocator(1 if height < 50 else 4, steps=[1, 2, 5, 10]).tick_values(low, high))
        levels = levels[(levels >= low) & (levels <= high)]
        rows = top + height * (high - levels) / (high - low)
        grid = [f"M{_LEFT} {y:.0f}H{_RIGHT}" for y in rows] + [f"M{x:.0f} {top}v{height}" for x in marks]
        parts.append(f'<path d="{"".join(grid)}" stroke="#E6E6E6"/>')
        for level, y in zip(levels, rows, strict=True):
            parts.append(f'<text x="{_LEFT - 6}" y="{y + 4:.0f}" text-anchor="end">{level:z,.8g}</text>')
        parts.append(f'<text transform="translate(12 {top + height / 2})rotate(-90)">{strip.label}</text>')
        # The curves are in steps across and in thousandths of the strip down, so that their numbers are short.
        parts.append(f'<g transform="translate({_LEFT} {top})scale({(_RIGHT - _LEFT) / count:.6f} {height / 1000})">')
        for curve in strip.curves:
            dashes = ' stroke-dasharray="4 2"' if curve.dashed else ""
            path = _stairs(np.round(1000 * (high - curve.values) / (high - low)))
            parts.append(f'<path d="{path}" stroke="{curve.colour}"{dashes} vector-effect="non-scaling-stroke"/>')
        parts.append("</g>")
        top += height + _GAP
    parts += [f'<text x="{x:.0f}" y="{top}">{label}</text>' for x, label in zip(marks, labels, strict=True)]
    return Markup(
        f'<svg class="panel" role="img" aria-label="Dispatch over time" viewBox="0 0 {_WIDTH} {top + 6}" fill="none" '
        f'stroke-width="1.2" text-anchor="middle">{"".join(parts)}</svg>'
    )


def _stairs(rows: np.ndarray) -> str:
    """One move for each run of equal values. An absent value lifts the pen."""
    rows = np.nan_to_num(rows, nan=-1).astype(int)
    starts = np.flatnonzero(np.diff(rows, prepend=-2))
    moves, before = [], -1
    for start, row, length in zip(
        starts.tolist(), rows[starts].tolist(), np.diff(starts, append=len(rows)).tolist(), strict=True
    ):
        if row >= 0:
            moves.append(f"M{start} {row}h{length}" if before < 0 else f"V{row}h{length}")
        before = row
    return "".join(moves)
