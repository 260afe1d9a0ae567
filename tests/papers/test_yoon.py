"""The findings of Yoon et al. (2020), on the stand-in load and PV of the yoon-* examples."""

import numpy as np
import pytest

import testbed

METHODS = ("tracking", "terminal")


def run(example, keys):
    changes = {f"microgrid.DCMG.{key}": value for key, value in keys.items()}
    result = testbed.run(f"yoon-{example}", {"time.days": 1} | changes)
    return result.summary["microgrids"]["DCMG"], result.microgrids


def test_tracking_holds_a_limit_under_which_a_set_soc_has_no_solution():
    (tracking, steps), (terminal, _) = (run(method, {"import_max_kw": 120}) for method in METHODS)
    assert (tracking["failed_plans"], terminal["failed_plans"]) == (0, 72)
    assert steps.grid_kw.max() <= 120 + 1e-6


def test_a_late_load_surprise_breaks_only_the_set_soc():
    load_kw = testbed.run("yoon-tracking", {"microgrid.DCMG.control": "idle"}).microgrids.load_kw.to_numpy()
    true_kw = load_kw.copy()
    true_kw[60:72] += 50
    keys = {"import_max_kw": 200, "load_kw": true_kw, "forecast.load": {"kind": "series", "values": load_kw}}
    (tracking, _), (terminal, _) = (run(method, keys) for method in METHODS)
    assert tracking["failed_plans"] == 0 < terminal["failed_plans"]
    assert terminal["soc_end"] < 0.89


def test_tracking_has_the_lower_bill_only_by_ending_emptier():
    # The paper's weight of 1/2000, times the step's length that its objective omits
    (tracking, steps), (terminal, _) = (run(method, {"control.soc_weight": 1 / 6000}) for method in METHODS)
    price = np.repeat([0.0964, 0.0584, 0.0964, 0.1489, 0.0964, 0.1489, 0.0964], 3 * np.array([1, 10, 1, 2, 1, 4, 5]))
    assert tracking["cost"] == pytest.approx(price @ steps.grid_kw / 3)  # Table 2
    assert tracking["cost"] < terminal["cost"] - 5
    assert tracking["cost"] - tracking["stored_value"] == pytest.approx(terminal["cost"], abs=2)


def test_the_weight_sets_the_reserve_of_tracking_only():
    tracking, terminal = (
        [run(method, {"control.soc_weight": weight})[1].soc.min() for weight in (1 / 20000, 1 / 200)]
        for method in METHODS
    )
    assert tracking[1] - tracking[0] > 0.5
    assert terminal == pytest.approx([0.1, 0.1], abs=1e-4)


@pytest.mark.parametrize("peak_kw", [200, 140])
def test_three_cars_fill_under_the_peak(peak_kw):
    _, steps = run("evs", {"control.peak_kw": peak_kw})
    cars_kw = steps[["ev1_kw", "ev2_kw", "ev3_kw"]]
    np.testing.assert_allclose(cars_kw.sum() / 3, 64, atol=0.1)
    assert cars_kw.max().max() <= 50 + 1e-6
    assert steps.grid_kw.max() <= peak_kw + 1e-3


def test_forecast_error_moves_the_soc_less_with_less_pv():
    gaps = []
    for pv_kw in (150, 30):
        keys = {"control.soc_reference": 0.7, "import_max_kw": 180, "pv_kw.scale": pv_kw}
        (_, ideal), (site, real) = run("tracking", keys), run("tracking", keys | {"forecast.pv": "noisy"})
        assert site["failed_plans"] == 0
        assert real.grid_kw.max() <= 180 + 1e-6
        gaps.append((real.soc - ideal.soc).abs().max())
    assert gaps[0] > gaps[1] > 0


@pytest.mark.parametrize("solver", ["quadprog", "piqp"])
def test_the_reduced_form_gives_the_same_plan(solver):
    keys = {"control.horizon": "fixed", "control.solver": solver}
    (_, full), (_, reduced) = (run("tracking", keys | {"control.form": form}) for form in ("full", "reduced"))
    np.testing.assert_allclose(reduced.battery_kw, full.battery_kw, atol=0.01)
    assert full.battery_kw.abs().max() > 100
