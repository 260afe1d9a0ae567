"""What a site's controller is shown of the steps ahead: forecasts and prices."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from microgrids.assets.tariff import Tariff
from microgrids.microgrid import Microgrid
from microgrids.series import stretch


def expected_kw(site: Microgrid, name: str, truth: np.ndarray, steps: slice) -> np.ndarray:
    """The forecast of "load", "pv" or "wind"; the truth, if the site has none."""
    if name not in site.forecasts:
        return stretch(truth, steps).astype(float, copy=False)
    expected = np.array(site.forecasts[name].predict(truth, steps.start, steps.stop - steps.start), float)
    if site._traits.real_time:
        expected[0] = truth[steps.start]
    return expected if name == "load" else np.maximum(expected, 0.0)


def tariff_over(site: Microgrid, steps: slice, past_grid_kw: Callable[[], np.ndarray]) -> Tariff:
    """The prices of `steps`, and the peak that their billing period has reached before them."""
    tariff = site.tariff
    sell = tariff.buy_per_kwh if tariff.sell_per_kwh is None else tariff.sell_per_kwh
    terms = tariff.buy_per_kwh, sell, tariff.quadratic_per_kw2h, tariff.fixed_per_h, tariff.period
    buy, sell, quadratic, fixed, periods = (stretch(term, steps) for term in terms)
    peak_kw = 0.0
    if tariff.demand_per_kw:
        period = np.broadcast_to(tariff.period, len(site.load_kw))
        first = np.searchsorted(period, period[steps.start])
        peak_kw = past_grid_kw()[first : steps.start].max(initial=0.0 if first else tariff.peak_so_far_kw)
    return Tariff(buy, sell, quadratic, fixed, tariff.demand_per_kw, periods, peak_kw)
