"""Findings of Gil-González et al. (2019), on stand-in wind and PV. The relaxation's exactness is in test_central.py."""

import numpy as np
import pytest

import testbed

pytest.importorskip("cvxpy")


@pytest.fixture(scope="module")
def results():
    return [testbed.run(f"gil-s{number}", {"central.model": "cone"}) for number in (1, 2, 3, 4)]


def test_batteries_save_money_and_staying_half_full_saves_less(results):
    s1, s2, s3, s4 = (result.summary["central"]["cost"] for result in results)
    assert max(s2, s3) < s4 < s1  # as in Table 5; the order of S2 and S3 depends on the curves


def test_batteries_fill_on_the_cheap_night_and_on_the_midday_surplus(results):
    soc = results[1].read_microgrids("Battery 7").soc
    assert soc.between_time("03:00", "06:00").max() > 0.95
    assert soc.between_time("07:00", "11:00").min() < 0.5
    assert soc.between_time("13:00", "16:00").max() > 0.95
    assert results[1].microgrids.curtailed_kw.sum() < results[0].microgrids.curtailed_kw.sum()


def test_a_receding_horizon_with_narx_buys_nearly_as_cheaply_as_foresight():
    """Table 7 has no gap at all. Purchases are compared, since a wrong forecast can push power into the source."""
    pytest.importorskip("sklearn")
    study = testbed.load_scenario("gil-receding", {"time.step_minutes": 60})
    price = np.reshape(study.central.source_price_per_kwh.daily, (24, 2)).mean(axis=1)
    best = testbed.run(study, {"central.horizon": "whole"}).summary["central"]["cost"]
    receding = testbed.run(study)
    assert receding.summary["violation_steps"] == 0
    assert best < price @ receding.feeder.import_kw.clip(lower=0) < 1.05 * best
