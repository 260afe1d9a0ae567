"""Limits from a forecast that is issued again and again. A step is worked out anew only if its forecast has changed."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from dms.policy import Limits, Outlook, SiteForecast


class _Issued(NamedTuple):
    step: int
    inputs: np.ndarray
    box: np.ndarray
    binding: np.ndarray


def site_forecast(outlook: Outlook) -> SiteForecast:
    if outlook.sites is None:
        raise ValueError("this policy works from a forecast of the sites; give the outlook its `sites`")
    return outlook.sites


def rolling(outlook: Outlook, boxes_at: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]) -> Limits:
    """`boxes_at` gives the boxes of some of the outlook's steps, and what binds them."""
    sites, steps = site_forecast(outlook), np.arange(len(outlook.demand))
    of_sites = sites.load_kw, sites.generation_kw, sites.charging_kw, sites.installed_export_kw
    inputs = np.hstack([*of_sites, outlook.demand.q_kvar])
    shape = len(steps), len(outlook.ratings_kw)
    box, binding = np.empty(shape), np.empty(shape, dtype=object)

    before = outlook.memo.get(_Issued)
    if before is not None and before.step < outlook.step:
        shift = outlook.step - before.step
        kept = steps[: max(len(before.box) - shift, 0)]
        kept = kept[(before.inputs[kept + shift] == inputs[kept]).all(axis=1)]
        box[kept], binding[kept] = before.box[kept + shift], before.binding[kept + shift]
        steps = np.setdiff1d(steps, kept)
    if len(steps):
        box[steps], binding[steps] = boxes_at(steps)
    outlook.memo[_Issued] = _Issued(outlook.step, inputs, box, binding)
    return Limits.of_boxes(box.copy(), binding.copy())
