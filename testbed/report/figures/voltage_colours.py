"""The colour of a voltage: blue below nominal, orange above it, and dark outside its bus's band."""

from __future__ import annotations

from itertools import pairwise

import numpy as np
import pandas as pd
from matplotlib.colors import to_rgba_array
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from testbed.report.bands import bus_bands, distinct_bands
from testbed.results.data import OUT_OF_BAND_PU, ResultData

_CLASSES = ("#08306B", "#4A9BD1", "#B5D7EE", "#F2F0EB", "#FAD9A1", "#EE9B2E", "#8C1D04")
_IN_WORDS = ("under its band", "near the bottom", "low", "near nominal", "high", "near the top", "over its band")
_UNSOLVED = "#8A8A8A"


def colours(result: ResultData, low_pu: np.ndarray, high_pu: np.ndarray, buses: pd.Index | None = None) -> np.ndarray:
    """RGBA of the worse of each pair of voltages. Their rows are `buses`; without, they have the commonest band."""
    return painted(classes(result, low_pu, high_pu, buses))


def classes(result: ResultData, low_pu: np.ndarray, high_pu: np.ndarray, buses: pd.Index | None) -> np.ndarray:
    """The worse is the one further from the band's middle. Classes run from -3, under the band, to 3; NaN stays."""
    bands = (
        np.array(distinct_bands(result)[:1] * len(low_pu)) if buses is None else bus_bands(result).loc[buses].to_numpy()
    )
    found = np.empty(low_pu.shape)
    for floor, ceiling in np.unique(bands, axis=0):
        rows = (bands == (floor, ceiling)).all(axis=1)
        worst_pu = np.where(high_pu[rows] - ceiling > floor - low_pu[rows], high_pu[rows], low_pu[rows])
        number = np.digitize(worst_pu, _edges_pu(floor - OUT_OF_BAND_PU, ceiling + OUT_OF_BAND_PU))
        found[rows] = np.where(np.isnan(worst_pu), np.nan, number - len(_CLASSES) // 2)
    return found


def painted(found: np.ndarray) -> np.ndarray:
    number = np.nan_to_num(found + len(_CLASSES) // 2, nan=len(_CLASSES))
    return to_rgba_array([*_CLASSES, _UNSOLVED])[number.astype(int)]


def colour_key(figure: Figure, result: ResultData) -> None:
    labels, bands = list(_IN_WORDS), distinct_bands(result)
    if len(bands) == 1:
        edges = [f"{edge:.4g}" for edge in _edges_pu(*bands[0])]
        labels = [f"under {edges[0]}", *(f"{low}-{high}" for low, high in pairwise(edges)), f"over {edges[-1]} pu"]
    if result.summary["failed_steps"]:
        labels.append("no solution")
    patches = [Patch(facecolor=colour, edgecolor="#9AA3AD", linewidth=0.4) for colour in (*_CLASSES, _UNSOLVED)]
    spacing = {"handlelength": 1, "handletextpad": 0.4, "columnspacing": 0.9, "borderaxespad": 0}
    figure.legend(patches[: len(labels)], labels, loc="upper right", ncols=8, frameon=False, fontsize=8.5, **spacing)


def _edges_pu(floor: float, ceiling: float) -> np.ndarray:
    """Between the classes. 1 pu is neutral even in a lopsided band."""
    neutral = 1.0 if floor + 0.01 < 1 < ceiling - 0.01 else (floor + ceiling) / 2
    return np.interp(np.linspace(-1, 1, len(_CLASSES) - 1), [-1, 0, 1], [floor, neutral, ceiling])
