import numpy as np
import pandas as pd
import pytest

from testbed.errors import InputError
from testbed.fields import DAYS, Period, TimeTable, Window
from testbed.profiles.clock import Clock
from testbed.profiles.windows import by_period, cover


def clock_of(start, steps, step_minutes, **more):
    return Clock.of(TimeTable(start=start, steps=steps, step_minutes=step_minutes, **more))


def test_a_period_overrides_only_the_part_of_a_step_that_it_covers():
    """On a Saturday, 21 hours at 0.1 and three at 0.2."""
    evening = {"hours": [16.5, 19.5]}
    periods = [Period(value=0.1), Period(value=0.4, **evening), Period(value=0.2, weekdays="sat-sun", **evening)]
    assert by_period(periods, clock_of("2024-06-08", 24, 60)).sum() == pytest.approx(2.70)


def test_two_periods_on_the_same_half_of_a_step_do_not_cover_it():
    with pytest.raises(InputError, match="no period covers 2024-06-08 00:30"):
        by_period([Period(value=1, hours=[0, 0.5])] * 2, clock_of("2024-06-08", 1, 60))


def test_windows_that_meet_within_a_step_cover_the_whole_of_it():
    whole, parts = cover([Window(hours=[0.5, 1.25]), Window(hours=[1.25, 2.75])], clock_of("2024-06-08", 4, 60))
    assert (whole.tolist(), parts) == ([False, True, False, False], {0: [(0.5, 1.0)], 2: [(0.0, 0.75)]})


@pytest.mark.parametrize("seed", range(24))
def test_periods_are_the_mean_of_their_minutes(seed):
    """Over a weekend that ends a month and changes the clocks, with steps that straddle midnight."""
    rng = np.random.default_rng(seed)
    start, step_minutes = ("2024-03-29T21:10", "2021-10-29T22:00")[seed % 2], int(rng.choice([45, 60, 420, 1440]))
    clock = clock_of(start, 4 * 1440 // step_minutes, step_minutes, timezone=(None, "Europe/Rome")[seed % 3 > 0])
    minutes = pd.date_range(clock.edges[0], clock.edges[-1], freq="min", inclusive="left")
    hour, periods, expected = minutes.hour + minutes.minute / 60, [Period(value=0)], np.zeros(len(minutes))
    for value in range(1, 5):
        begin, end = rng.choice(np.arange(0, 24.1, 0.25) if value % 2 else np.arange(1, 4, 0.25), 2, replace=False)
        first, days, month = rng.integers(1440), rng.choice(7, 4, replace=False), minutes.month[-(value % 2)]
        conditions = {
            "hours": ([float(begin), float(end)], (hour >= begin) ^ (hour >= end) ^ (begin > end)),
            "weekdays": ([DAYS[day] for day in days], minutes.dayofweek.isin(days)),
            "months": ([int(month)], minutes.month == month),
            "start": (minutes[first].to_pydatetime(), minutes >= minutes[first]),
        }
        chosen = {key: condition for key, condition in conditions.items() if rng.random() < 0.6}
        periods.append(Period(value=value, **{key: written for key, (written, _) in chosen.items()}))
        expected[np.all([np.ones(len(minutes), bool), *(holds for _, holds in chosen.values())], axis=0)] = value
    means = pd.Series(expected).groupby(clock.edges.searchsorted(minutes, side="right")).mean()
    np.testing.assert_allclose(by_period(periods, clock), means, atol=1e-12)
