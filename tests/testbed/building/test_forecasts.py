import numpy as np
import pytest

import testbed
from microgrids.forecasts import narx
from testbed.errors import InputError
from tests.scenarios import scenario

STEPS, CHANGE = 72, 50  # of two hours each: NARX is trained before the change, and persistence sees it a day after
TIME = {"start": "2016-06-06", "steps": STEPS, "step_minutes": 120}
PROFILES = {"load_kw": {"profile": "homes", "scale": 100}, "pv_kw": {"profile": "pv_a", "scale": 100}}


def run(*sites):
    battery = {"energy_kwh": 5000, "power_kw": 1000, "soc_final": 0.5}
    sites = ({"battery": battery, **site} for site in sites)
    return testbed.run(scenario(*sites, time=TIME, load_scale=0.1)).microgrids  # so light that no limit binds


def decisions(kind, later_kw):
    random = np.random.default_rng(0)
    day = np.resize(np.maximum(0, -np.cos(np.arange(12) * np.pi / 6)), STEPS)
    later = later_kw * (np.arange(STEPS) >= CHANGE)
    site = {
        "load_kw": random.uniform(60, 120, STEPS) + 3 * later,
        "pv_kw": day * (random.uniform(40, 90, STEPS) + later),
        "wind_kw": random.uniform(0, 30, STEPS) + later,
        "forecast": dict.fromkeys(("load", "pv", "wind"), kind),
    }
    return run(site)["battery_kw"].to_numpy()


@pytest.mark.parametrize("kind", ["persistence", "narx"])
def test_changing_the_future_changes_no_earlier_decision(kind):
    before, after = decisions(kind, 0), decisions(kind, 40)
    assert np.ptp(before[:CHANGE]) > 10
    # The move in the first changed step is chosen before that step is measured.
    np.testing.assert_array_equal(before[: CHANGE + 1], after[: CHANGE + 1])
    assert np.abs(before - after)[CHANGE:].max() > 1


def test_perfect_foresight_does_act_on_the_future():
    assert np.abs(decisions("perfect", 0) - decisions("perfect", 40))[:CHANGE].max() > 1


def test_persistence_with_history_is_perfect_on_a_repeating_day():
    site = {"load_kw": {"daily": [20, 50, 90, 40]}}
    perfect = run(site)["battery_kw"]
    np.testing.assert_allclose(run({**site, "forecast": {"load": "persistence"}})["battery_kw"], perfect, atol=1e-6)
    cold = run({**site, "forecast": {"load": {"kind": "persistence", "history_days": 0}}})["battery_kw"]
    assert np.abs(cold - perfect).max() > 1


def test_a_site_plans_on_its_own_series_and_is_metered_on_the_truth():
    expected = {"daily": [20, 50, 90, 40]}
    misled = run({"load_kw": 50, "forecast": {"load": {"kind": "series", "values": expected}}})
    np.testing.assert_allclose(misled["battery_kw"], run({"load_kw": expected})["battery_kw"], atol=1e-3)
    np.testing.assert_allclose(misled["grid_kw"], 50 + misled["battery_kw"], atol=1e-6)


def test_noise_is_repeatable_and_differs_by_site_and_seed():
    def moves(seed):
        site = {**PROFILES, "forecast": {"pv": {"kind": "noisy", "seed": seed}}}
        return run(site, site).pivot(columns="microgrid", values="battery_kw").to_numpy()

    first = moves(1)
    np.testing.assert_array_equal(first, moves(1))
    assert np.abs(first[:, 0] - first[:, 1]).max() > 0.5
    assert np.abs(first - moves(2)).max() > 0.5


@pytest.mark.parametrize(
    ("forecast", "message"),
    [
        ("persistance", r'forecast.load: "persistance" is not known; did you mean "persistence"'),
        ([1, 2], r'forecast.load: .*kind = "series"'),
        ("series", r"forecast.load.values: is missing"),
        ({"kind": "series", "values": [1, 2]}, r"forecast.load.values"),
        ({"kind": "noisy", "accuracy": 83}, r"forecast.load.accuracy: should be less than or equal to 1"),
        ({"kind": "noisy", "sead": 1}, r'forecast.load.sead: .*did you mean "seed"'),
        ({"kind": "narx", "history_days": 5}, r"forecast.load.history_days = 5 needs earlier load_kw"),
    ],
)
def test_bad_forecasts_name_the_field(forecast, message):
    with pytest.raises(InputError, match=f'"MG1".*{message}'):
        run({"load_kw": [50] * STEPS, "forecast": {"load": forecast}})


def test_a_missing_extra_says_how_to_install_it(monkeypatch):
    monkeypatch.setattr(narx, "find_spec", lambda name: None)
    with pytest.raises(InputError, match=r"forecast.pv: .*\.\[narx\]"):
        run({**PROFILES, "forecast": {"pv": "narx"}})
