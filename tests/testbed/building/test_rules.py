"""Jung and Yoon's day. The expected costs were computed by an independent MILP; the paper's are in brackets."""

import numpy as np
import pytest

import testbed
from tests.scenarios import scenario

PEAKS = [
    {"kind": "peak", "power_kw": 15, "safety_factor": 0.8, "hours": [16, 18]},
    {"kind": "peak", "power_kw": 10, "hours": [16, 19], "enabled": False},
    {"kind": "peak", "power_kw": 15, "hours": [17, 19]},
]


def day(**control):
    result = testbed.run("jung-rules", {"microgrid.0.control": {"kind": "milp", **control}})
    return result.summary["microgrids"]["ETRI"], result.microgrids.reset_index()


def test_no_battery():
    assert day(kind="idle")[0]["cost"] == pytest.approx(24586.31, abs=0.005)  # [24,586.3]


@pytest.mark.parametrize("rules", [[], [{"kind": "charge", "power_kw": 5, "hours": [2, 3]}]])
def test_the_optimum(rules):
    site, steps = day(rules=rules)
    assert site["cost"] == pytest.approx(24370.766, abs=0.001)  # [24,370.8]
    assert site["soc_end"] == pytest.approx(0.5)
    assert not steps.battery_kw.abs().between(1e-6, 3 - 1e-6).any()
    assert not rules or steps.battery_kw[2] == pytest.approx(5)


def test_overlapping_peaks_can_all_be_met():
    site, steps = day(rules=PEAKS)
    assert site["cost"] == pytest.approx(24544.25, abs=0.01)
    assert (steps.grid_kw[16:19] <= np.array([12, 12, 15]) + 1e-6).all()
    assert [(rule["name"], rule["missed_kwh"]) for rule in site["rules"]] == [("1 peak", 0), ("3 peak", 0)]


def test_the_next_best_schedule_names_what_it_missed():
    """The night needs 26.1 kWh, and the battery has (50% - 5%) × 40 kWh × 0.8 = 14.4 kWh to give."""
    site, steps = day(rules=[*PEAKS, {"kind": "net_zero", "hours": [0, 4], "name": "night"}])
    missed = {rule["name"]: rule["missed_kwh"] for rule in site["rules"]}
    assert missed == {"1 peak": 0, "3 peak": 0, "night": pytest.approx(26.1 - 14.4)}
    assert steps.grid_kw[:4].abs().sum() == pytest.approx(26.1 - 14.4)


@pytest.mark.parametrize("horizon", ["fixed", "receding"])
def test_demand_response_in_whole_and_half_steps(horizon):
    rules = [
        {"kind": "demand_response", "energy_kwh": 25, "safety_factor": 0.8, "hours": [12, 15]},
        {"kind": "demand_response", "energy_kwh": 2, "hours": [20, 20.5]},
    ]
    site, steps = day(rules=rules, horizon=horizon)
    assert -steps.battery_kw[12:15].sum() == pytest.approx(20, abs=1e-4)
    assert -steps.battery_kw[20] == pytest.approx(4, abs=1e-4)
    assert not any(rule["missed_kwh"] for rule in site["rules"])


def test_flattening():
    assert np.ptp(day(flatten=True)[1].grid_kw) == pytest.approx(8.826, abs=0.001)  # [11.8]


def test_a_band_that_cannot_be_held_does_not_cost_the_peak_itself():
    assert not any(rule["missed_kwh"] for rule in day(rules=PEAKS, error_band=0.05)[0]["rules"])


def test_rules_hold_over_the_error_band():
    _, steps = day(rules=PEAKS[2:], error_band=0.1)
    np.testing.assert_allclose(steps.grid_max_kw - steps.grid_normal_kw, 0.1 * (steps.load_kw - steps.pv_kw).abs())
    np.testing.assert_allclose(steps.grid_min_kw + steps.grid_max_kw, 2 * steps.grid_kw, atol=1e-6)
    assert steps.grid_max_kw[17:19].max() <= 15 + 1e-6


@pytest.mark.parametrize(("budget", "first_kw"), [(0, -10), (1, -10), (2, -15)])
def test_the_error_budget_by_arithmetic(budget, first_kw):
    """Loads of 10 and 100 kW may be half as much again, and export is unpaid.

    With one wrong step the worst is the second, so the first covers only its forecast. With two, it is
    worth covering the dear first step's error as well.
    """
    site = {
        "bus": 1,
        "load_kw": [10, 100],
        "tariff": {"buy_per_kwh": [1.0, 0.8], "sell_per_kwh": 0},
        "battery": {"energy_kwh": 15, "power_kw": 15, "soc_initial": 1},
        "control": {"kind": "milp", "error_band": 0.5, "error_budget": budget},
    }
    assert testbed.run(scenario(site, steps=2)).microgrids.battery_kw.iloc[0] == pytest.approx(first_kw, abs=1e-4)


def test_the_evolutionary_search_is_seeded_and_reports_its_gap():
    (site, _), (again, _) = (day(rules=PEAKS, solver="evolution", seed=1) for _ in range(2))
    assert site == again
    assert site["solver_gap"] == pytest.approx(site["cost"] - 24544.25, abs=0.01)
    assert -0.01 < site["solver_gap"] < 0.01 * 24544.25
    assert site["soc_end"] == pytest.approx(0.5, abs=1e-4)
    assert sum(rule["missed_kwh"] for rule in site["rules"]) < 0.01
