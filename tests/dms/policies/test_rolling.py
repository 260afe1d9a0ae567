"""Limits that are kept from the last update are those that would be worked out anew."""

from dataclasses import replace

import numpy as np
import pytest

from dms import Connection, ForecastPolicy, Outlook, SiteForecast
from feeders import Demand, Feeder, ieee33


def outlook(step, charging_kw, memo):
    """Two steps, with one battery at the far end of the feeder."""
    zero, charging_kw = np.zeros((2, 1)), np.full((2, 1), charging_kw)
    sites = SiteForecast(zero, zero, zero, charging_kw, zero, zero, dependable=np.array([False]))
    connections, demand = (Connection("Store", 18),), Demand.of([0.3, 0.3], [18])
    return Outlook(Feeder(ieee33()), connections, demand, np.zeros(1), step=step, memo=memo, sites=sites)


def test_a_battery_that_is_rescheduled_to_charge_harder_gets_a_new_limit():
    policy, before = ForecastPolicy(), outlook(0, 10.0, {})
    assert np.isinf(policy.limits(before).p_max_kw).all()

    after = outlook(1, 2000.0, before.memo)
    anew_kw = policy.limits(replace(after, memo={})).p_max_kw
    assert (anew_kw < 2000).all()
    assert policy.limits(after).p_max_kw == pytest.approx(anew_kw)
