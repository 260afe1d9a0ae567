"""Least-squares fits of the loss model to measurements (Nge et al., eqs. 4 and 5)."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import nnls

from microgrids.assets.converter import Converter


def fit_converter(ac_kw: ArrayLike, loss_kw: ArrayLike) -> Converter:
    """Fit ``loss = linear |P| + quadratic_per_kw P² + standby_kw``, with no coefficient below zero."""
    power, loss = _measurements(ac_kw, loss_kw)
    if len(np.unique(power)) < 3:
        raise ValueError("a converter's fit needs losses at three or more different sizes of power")
    return Converter._make(map(float, nnls(np.column_stack([power, power**2, np.ones_like(power)]), loss)[0]))


def fit_battery_loss_per_kw(cells_kw: ArrayLike, loss_kw: ArrayLike) -> float:
    """Fit κ in ``loss = κ P²``, where P is the power into the cells."""
    power, loss = _measurements(cells_kw, loss_kw)
    if not power.any():
        raise ValueError("a battery's fit needs a loss at a power other than zero")
    return float(nnls(power[:, None] ** 2, loss)[0][0])


def _measurements(power_kw: ArrayLike, loss_kw: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
    power, loss = np.asarray(power_kw, float), np.asarray(loss_kw, float)
    if power.ndim != 1 or power.shape != loss.shape or not np.isfinite([power, loss]).all():
        raise ValueError("give powers and losses as two lists of finite numbers, of the same length")
    return np.abs(power), loss
