"""Labels beside points, each where it hides least."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.transforms import Bbox

from testbed.report.figures.drawing import INK, shortened

_FONT_PT, _LETTER_PT, _LINE_PT = 8.5, 4.9, 12.0
_MOST_LETTERS = {False: 20, True: 70}
_WAYS = ((0, 1), (0, -1), (1, 1), (-1, 1), (1, -1), (-1, -1), (1, 0), (-1, 0))  # the first that is clear wins
_CLASH = 1000  # what it costs to hide a label or leave the figure, in hidden dots
_LEADER = {"arrowstyle": "-", "color": INK, "linewidth": 0.8, "linestyle": ":", "shrinkA": 0}
_BOX = {"boxstyle": "round,pad=0.2", "facecolor": "white", "edgecolor": "#9AA3AD", "linewidth": 0.5}


def label_points(ax: Axes, labels: Sequence[tuple[Any, ...]], dots: np.ndarray, dot_pt: float) -> None:
    """Each label is a point, its text, and whether it is called out: boxed, further off, and led to by a line."""
    to_pt = 72 / ax.figure.dpi
    frame, dots_pt = Bbox(ax.bbox.get_points() * to_pt), ax.transData.transform(dots) * to_pt
    taken: list[Bbox] = []

    def hidden(box: Bbox) -> float:
        outside = not (frame.contains(*box.min) and frame.contains(*box.max))
        return _CLASH * (outside + box.count_overlaps(taken)) + box.padded(dot_pt / 2).count_contains(dots_pt)

    for point, text, called_out in labels:
        text = shortened(text, _MOST_LETTERS[called_out])
        at, half = ax.transData.transform(point) * to_pt, np.array([_LETTER_PT * len(text), _LINE_PT]) / 2
        gaps_pt = (dot_pt + 12, dot_pt + 28, dot_pt + 50) if called_out else (dot_pt, dot_pt + _LINE_PT)
        offsets = [np.multiply(way, half + gap) for gap in gaps_pt for way in _WAYS]
        offset = min(offsets, key=lambda offset: hidden(Bbox([at + offset - half, at + offset + half])))
        taken.append(Bbox([at + offset - half, at + offset + half]))
        placed: dict[str, Any] = {"xy": point, "xytext": tuple(offset), "textcoords": "offset points"}
        if called_out:  # apart from its text, so that it passes under every label
            ax.annotate("", arrowprops=_LEADER | {"shrinkB": dot_pt / 2}, zorder=5.9, **placed)
        box = _BOX if called_out else None
        ax.annotate(text, ha="center", va="center", fontsize=_FONT_PT, color=INK, bbox=box, zorder=6, **placed)
