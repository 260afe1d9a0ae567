from types import SimpleNamespace

import numpy as np
import pytest

from dms.today import worst_values


def test_a_switching_that_each_device_can_set_off_counts_once(monkeypatch):
    """Each of five devices lowers the voltage by 0.002 pu, and any of them switches off a capacitor worth 0.03."""

    def solve(demand, offset, retry):
        flipped = (np.broadcast_to(offset, (len(demand), 5)) > 0).sum(axis=1, keepdims=True)
        return SimpleNamespace(values=1.0 - 0.002 * flipped - 0.03 * (flipped > 0))

    feeder = SimpleNamespace(judged=["bus"], branches=[])
    watch = SimpleNamespace(feeder=feeder, gauge=[0], branch=np.empty(0, int), freedoms=5, solve=solve)
    monkeypatch.setattr("dms.today.Watch", lambda *_: watch)
    demand = SimpleNamespace(distinct=lambda: (np.zeros(1), None))
    assert -worst_values(feeder, demand)[0] == pytest.approx(1 - 5 * 0.002 - 0.03)
