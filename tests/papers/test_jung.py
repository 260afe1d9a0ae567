"""Findings of Jung and Yoon (2019). Their costs, and each rule alone, are in test_rules.py."""

import numpy as np
import pytest

import testbed
from microgrids import Plan


class Table4:
    """The printed schedule, with charging positive and the last entry's sign mended."""

    horizon_hours = 1

    def plan(self, horizon):
        return Plan(battery_kw={0: 17.5, 2: 5.0, 10: -17.08, 22: -9.8, 23: 19.5}.get(horizon.step, 0.0))


def test_table_4_is_feasible_and_optimal():
    replay = testbed.run("jung-rules", {"microgrid.0.control": Table4()})
    assert replay.microgrids.battery_kw.abs().sum() == pytest.approx(17.5 + 5 + 17.08 + 9.8 + 19.5)
    assert replay.microgrids.soc.iloc[-1] == pytest.approx(0.5)
    assert replay.summary["total_cost"] == pytest.approx(testbed.run("jung-rules").summary["total_cost"], abs=1e-3)


def test_all_the_conditions_together_miss_net_zero_and_the_short_demand_response():
    """The paper misses these too, and a peak as well."""
    result = testbed.run("jung-conditions")
    missed = {rule["name"]: rule["missed_kwh"] for rule in result.summary["microgrids"]["ETRI"]["rules"]}
    assert (missed["peak 1"], missed["peak 3"], missed["response 1"]) == (0, 0, 0)
    assert missed["net zero 1"] + missed["net zero 3"] >= 26.1 - 14.4  # the night's load, less what the battery has
    # The peaks take 26.9 kWh from a full battery, an hour recharges it, and 21 h needs 20 kWh + 10 kWh / 0.8.
    lacking_kwh = 32.5 - (38 - 26.9 / 0.8 + 19.5 * 0.8)
    assert missed["response 3"] == pytest.approx(2 + 0.5 * lacking_kwh / 0.8, abs=1e-4)


def test_flattening_with_the_error_band_beats_the_papers_spread_at_a_price():
    result = testbed.run("jung-rules", {"microgrid.0.control": {"kind": "milp", "flatten": True, "error_band": 0.05}})
    steps = result.microgrids
    assert 8.826 < np.ptp(steps.grid_kw) < steps.grid_max_kw.max() - steps.grid_min_kw.min() < 11.8  # Fig. 16
    assert result.summary["total_cost"] > 24586.31  # the cost with no battery


@pytest.mark.parametrize("error", [0.02, 0.05])
def test_the_peaks_hold_over_the_error_band_as_far_as_the_battery_reaches(error):
    """Net demand at 16-19 h is 65.9 kWh, the peaks allow 39 kWh, and a full battery gives 28.8 kWh."""
    rules = testbed.load_scenario("jung-conditions").microgrid[0].control.rules[:3]
    result = testbed.run(
        "jung-conditions", {"microgrid.0.control.rules": rules, "microgrid.0.control.error_band": error}
    )
    over_kw = result.microgrids.grid_max_kw.to_numpy()[16:19] - [12, 12, 15]
    assert over_kw.clip(0).sum() == pytest.approx(max(65.9 * (1 + error) - 39 - 28.8, 0), abs=1e-4)
