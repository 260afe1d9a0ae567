import numpy as np
import pytest

from microgrids.forecasts import CausalForecast, NarxForecast, NoisyForecast, Persistence, SeriesForecast, narx

# Yoon et al. (2020), Table 3: R² in percent at leads of 1 to 24 hours.
TABLE_3 = [
    97,
    96,
    95,
    94,
    93,
    92,
    91.5,
    91,
    90.5,
    90,
    89.5,
    89,
    88.5,
    88,
    87.5,
    87,
    86.5,
    86,
    85.5,
    85,
    84.5,
    84,
    83.5,
    83,
]


def sun(days, per_day=24, seed=0):
    clear = np.maximum(0, -np.cos(2 * np.pi * (np.arange(per_day) + 0.5) / per_day))
    return (100 * np.random.default_rng(seed).uniform(0.4, 1, (days, 1)) * clear).ravel()


def errors_of(forecast, truth, steps=24):
    issues = range(len(truth) - steps)
    return np.array([forecast.predict(truth, step, steps) - truth[step : step + steps] for step in issues])


def test_persistence_repeats_the_last_day():
    truth = np.arange(100.0, 120.0)
    assert Persistence(6).predict(truth, 6, 6).tolist() == [102, 103, 104, 105, 102, 103]
    assert Persistence(6, [1, 2, 3, 4]).predict(truth, 1, 4).tolist() == [2, 3, 4, 100]


def test_persistence_holds_the_latest_value_on_a_first_day_without_history():
    truth = np.arange(100.0, 120.0)
    assert Persistence(6).predict(truth, 0, 3).tolist() == [0, 0, 0]
    assert Persistence(6).predict(truth, 2, 4).tolist() == [101, 101, 100, 101]


@pytest.mark.parametrize(("step_hours", "accuracy", "base"), [(1, 0.83, 0), (0.5, 0.83, 200), (1, 0.66, 0)])
def test_noisy_forecast_has_the_accuracy_of_table_3(step_hours, accuracy, base):
    per_hour = round(1 / step_hours)
    truth = base + sun(200, 24 * per_hour)
    errors = errors_of(NoisyForecast(step_hours, 1, accuracy), truth, 24 * per_hour)[:, per_hour - 1 :: per_hour]
    expected = (1 - np.array(TABLE_3) / 100) * (1 - accuracy) / 0.17
    np.testing.assert_allclose(np.mean(errors**2, axis=0) / truth.var(), expected, rtol=0.15)
    assert abs(errors.mean()) < 0.03 * truth.std()


def test_noisy_errors_are_correlated_and_leave_the_night_dark():
    truth = sun(40)
    errors = errors_of(NoisyForecast(1, 2), truth + 100)
    assert np.corrcoef(errors[:, 10], errors[:, 11])[0, 1] > 0.7
    assert np.corrcoef(errors[:-1, 11], errors[1:, 10])[0, 1] > 0.9  # one hour, seen from two issues
    assert abs(np.corrcoef(errors[:-18, 20], errors[18:, 2])[0, 1]) < 0.2
    assert not NoisyForecast(1).predict(truth, 0, 96)[truth[:96] == 0].any()
    assert not NoisyForecast(1).predict(np.zeros(9), 0, 9).any()


@pytest.mark.parametrize(
    "make", [lambda: Persistence(1), lambda: NoisyForecast(1, 3), lambda: NarxForecast(1, sun(2, seed=1))]
)
def test_forecasts_do_not_depend_on_earlier_calls_or_the_horizon(make):
    truth, used = sun(25), make()
    for step in (500, 3, 60, 300, 61, 30):
        np.testing.assert_allclose(used.predict(truth, step, 40)[:24], make().predict(truth, step, 24), atol=1e-9)


@pytest.mark.parametrize("kind", [Persistence, NarxForecast])
@pytest.mark.parametrize("step", [0, 5, 72, 100])
def test_causal_forecasts_ignore_the_future(kind, step):
    truth, history = sun(8), sun(4, seed=1)
    hidden = np.where(np.arange(len(truth)) < step, truth, np.nan)
    seen_all = kind(1, history)
    seen_all.predict(truth, 160, 24)
    np.testing.assert_array_equal(seen_all.predict(truth, step, 24), kind(1, history).predict(hidden, step, 24))


def test_a_causal_forecast_is_handed_a_copy_of_the_past_alone():
    class Spy(CausalForecast):
        def extend(self, past, steps):
            return past

    past = Spy(1, [7]).predict(np.arange(5.0), 2, 3)
    assert past.tolist() == [7, 0, 1]
    assert past.base is None


def test_narx_learns_a_cycle_that_persistence_cannot_follow():
    series = 50 + 20 * np.sin(2 * np.pi * np.arange(24 * 31) / 17)
    history, truth = series[: 24 * 28], series[24 * 28 :]
    assert errors_of(NarxForecast(1, history), truth).std() < 0.1 * errors_of(Persistence(1, history), truth).std()


@pytest.mark.parametrize("step_hours", [0.5, 7 / 60, 24])
def test_narx_stays_in_the_measured_range_and_dark_at_night(step_hours):
    history = np.resize(sun(5, 48), round(5 * 24 / step_hours)) if step_hours < 24 else np.arange(20.0)
    expected = NarxForecast(step_hours, history).predict(np.zeros(96), 0, 96)
    assert history.min() <= expected.min() <= expected.max() <= history.max()
    if step_hours == 0.5:
        np.testing.assert_array_equal(expected == 0, history[:96] == 0)


def test_narx_is_persistence_until_there_is_something_to_learn():
    truth = sun(4)
    np.testing.assert_array_equal(NarxForecast(1).predict(truth, 71, 24), truth[47:71])
    assert not np.array_equal(NarxForecast(1).predict(truth, 72, 24), truth[48:72])
    assert NarxForecast(1, np.full(200, 60)).predict(truth, 0, 2).tolist() == [60, 60]


def test_narx_names_its_extra(monkeypatch):
    monkeypatch.setattr(narx, "find_spec", lambda name: None)
    with pytest.raises(ImportError, match=r"\.\[narx\]"):
        NarxForecast(1)


def test_own_series_is_sliced_and_checked():
    assert SeriesForecast([1, 2, 3, 4]).predict(np.zeros(4), 1, 2).tolist() == [2, 3]
    with pytest.raises(ValueError, match="has 2 values, but needs 3"):
        SeriesForecast([1, 2]).predict(np.zeros(4), 1, 2)
    with pytest.raises(ValueError, match="finite"):
        SeriesForecast([1, np.nan])
