import numba
import numpy as np

from feeders.engines.lanes import exp, lane_of, log, spread


@numba.njit
def exp_and_log(powers, numbers):
    found = np.empty((2, len(powers)))
    for k in range(len(powers)):
        found[0, k], found[1, k] = lane_of(exp(spread(powers[k])), 3), lane_of(log(spread(numbers[k])), 5)
    return found


def test_exp_and_log_are_numpys():
    powers = np.r_[np.linspace(-2, 2, 1001), np.linspace(-690, 690, 1001), np.nan]
    exps, logs = exp_and_log(powers, np.exp(powers))
    np.testing.assert_allclose(exps[:1001], np.exp(powers[:1001]), rtol=1e-15)
    np.testing.assert_allclose(exps, np.exp(powers), rtol=2e-13)
    np.testing.assert_allclose(logs, powers, rtol=1e-15, atol=1e-15)


def test_exp_stays_finite_and_positive():
    low, high = exp_and_log(np.array([-1e9, 1e9]), np.ones(2))[0]
    assert 0 < low < 1e-300 and 1e300 < high < np.inf
