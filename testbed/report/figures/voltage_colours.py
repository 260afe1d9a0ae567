"""The colour of a voltage: blue below nominal, orange above it, and dark outside the band."""

from __future__ import annotations

from itertools import pairwise

import numpy as np
from matplotlib.colors import to_rgba_array
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from testbed.report.events import band_pu
from testbed.results.data import OUT_OF_BAND_PU, ResultData

_CLASSES = ("#08306B", "#4A9BD1", "#B5D7EE", "#F2F0EB", "#FAD9A1", "#EE9B2E", "#8C1D04")
_UNSOLVED = "#8A8A8A"


def colours(result: ResultData, low_pu: np.ndarray, high_pu: np.ndarray) -> np.ndarray:
    """RGBA of the worse of each pair of voltages: the one further from the band's middle."""
    floor, ceiling = band_pu(result)
    worst_pu = np.where(high_pu - ceiling > floor - low_pu, high_pu, low_pu)
    classes = np.digitize(worst_pu, _edges_pu(floor - OUT_OF_BAND_PU, ceiling + OUT_OF_BAND_PU))
    return to_rgba_array([*_CLASSES, _UNSOLVED])[np.where(np.isnan(worst_pu), len(_CLASSES), classes)]


def colour_key(figure: Figure, result: ResultData) -> None:
    edges = [f"{edge:.4g}" for edge in _edges_pu(*band_pu(result))]
    labels = [f"under {edges[0]}", *(f"{low}-{high}" for low, high in pairwise(edges)), f"over {edges[-1]} pu"]
    labels += ["no solution"] * bool(result.summary["failed_steps"])
    patches = [Patch(facecolor=colour, edgecolor="#9AA3AD", linewidth=0.4) for colour in (*_CLASSES, _UNSOLVED)]
    spacing = {"handlelength": 1, "handletextpad": 0.4, "columnspacing": 0.9, "borderaxespad": 0}
    figure.legend(patches[: len(labels)], labels, loc="upper right", ncols=8, frameon=False, fontsize=8.5, **spacing)


def _edges_pu(floor: float, ceiling: float) -> np.ndarray:
    """Between the classes. 1 pu is neutral even in a lopsided band."""
    neutral = 1.0 if floor + 0.01 < 1 < ceiling - 0.01 else (floor + ceiling) / 2
    return np.interp(np.linspace(-1, 1, len(_CLASSES) - 1), [-1, 0, 1], [floor, neutral, ceiling])
