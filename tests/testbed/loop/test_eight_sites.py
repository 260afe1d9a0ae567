"""The reference week. Its figures come from an independent prototype of the same model."""

import pytest

import testbed
from tests.networks import Referee, network
from tests.scenarios import eight_sites

BUSES = [10, 14, 18, 22, 25, 28, 30, 33]


def test_without_limits():
    summary = testbed.run(eight_sites(), {"dms.policy": "none"}).summary
    assert summary["violation_steps"] == 38
    assert (summary["v_min_pu"], summary["v_max_pu"]) == pytest.approx((0.898, 1.132), abs=6e-4)
    assert summary["total_cost"] == pytest.approx(-16895, abs=1)


def test_the_papers_rule_is_unsafe():
    assert 10 < testbed.run(eight_sites(), {"dms.policy": "independent"}).summary["violation_steps"] < 38


def test_joint_limits_are_safe_and_tight():
    result = testbed.run(eight_sites())
    assert result.summary["violation_steps"] == 0
    assert -15979 < result.summary["total_cost"] < -14704  # the central optimum, and one common level for all
    referee = Referee(network("ieee33"), BUSES)
    own_kw = result.feeder.import_kw - result.feeder.loss_kw - result.microgrids.groupby("time").grid_kw.sum()
    for time in result.feeder.index[::37]:
        limits, load_scale = result.microgrids.loc[time], own_kw[time] / 3715
        assert 0 <= referee.extremes(load_scale, limits.p_max_kw)[0] - 0.95 < 5e-5
        assert 0 <= 1.05 - referee.extremes(load_scale, limits.p_min_kw)[1] < 5e-5
