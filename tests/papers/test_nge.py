"""Findings of Nge et al. (2018), on stand-in PV and prices. Their equations are in test_shadow_price.py."""

import numpy as np
import pytest

import testbed


def run(example, energy_wh, control=None, forecast=None):
    keys = {"battery.energy_kwh": energy_wh / 1000, "control": control, "forecast.pv": forecast}
    return testbed.run(example, {f"microgrid.0.{key}": value for key, value in keys.items() if value}).microgrids


@pytest.mark.parametrize(
    ("example", "energy_wh", "binds"),
    [("nge-unbounded", 1000, False), ("nge-bounded", 500, False), ("nge-bounded", 250, True)],
)
def test_shadow_price_earns_nearly_what_dynamic_programming_does(example, energy_wh, binds):
    best = run(example, energy_wh, {"kind": "dynamic_programming", "levels": energy_wh * 12 // 5}, "perfect")
    paper, remaining, idle = (run(example, energy_wh, control) for control in (None, "shadow_price", "idle"))
    assert (best.soc.max() > 0.999) == binds
    assert best.cost.sum() < remaining.cost.sum() < paper.cost.sum() < idle.cost.sum() < 0
    assert paper.cost.sum() == pytest.approx(best.cost.sum(), rel=0.03)
    np.testing.assert_allclose(paper.soc.iloc[287::288], 0.4, atol=1e-6)


def test_the_exact_shadow_price_is_constant_through_a_day_unless_a_bound_binds():
    def spread(energy_wh):
        prices = run("nge-unbounded", energy_wh, "lagrange").shadow_price_per_kwh
        return np.ptp(prices.to_numpy().reshape(3, -1), axis=1)

    assert spread(1000).max() < 1e-6
    assert spread(250).min() > 0.01
