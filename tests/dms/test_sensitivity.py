import numpy as np
import pytest

from dms import Connection, IndependentPolicy, Outlook, sensitivity
from feeders import Demand, Feeder, FeederError
from tests.networks import Referee, network

SITES = [18, 22, 24, 25, 33]


def test_ieee33_in_pu_per_mw():
    """The expected values are central differences of `runpp`."""
    found = sensitivity(Feeder(network("ieee33")), SITES)
    per_mw = 1000 * found.voltage_pu_per_kw
    assert list(per_mw.loc[18]) == pytest.approx([-0.079881, -0.000643, -0.004177, -0.004206, -0.016457], abs=1e-6)
    assert list(per_mw.loc[2]) == pytest.approx([-0.000691, -0.000585, -0.000609, -0.000613, -0.000674], abs=1e-6)
    assert (found.weak_bus, found.strong_bus) == (18, 2)
    assert found.loading_pct_per_kw.empty


def test_rows_are_exactly_the_users_buses():
    net = network("shuffled_cigre")
    bus = net.bus.index[net.bus.name == "Bus 6"][0]
    found = sensitivity(Feeder(net), [bus])
    referee = Referee(net, [bus])
    up, down = (referee(1.0, p_kw).res_bus.vm_pu.sort_index() for p_kw in (1.0, -1.0))
    assert list(found.voltage_pu_per_kw.index) == sorted(net.bus.index)
    np.testing.assert_allclose(found.voltage_pu_per_kw[bus], (up - down) / 2, rtol=1e-4, atol=1e-12)


def test_no_power_flow_is_an_error():
    with pytest.raises(FeederError, match="no power flow"):
        sensitivity(Feeder(network("ieee33")), [18], Demand.of(10))


def independent_limits(policy, load_scale, metered_kw):
    connections = (Connection("a", 18), Connection("b", 22, import_max_kw=300))
    demand = Demand.of(load_scale, [18, 22])
    outlook = Outlook(Feeder(network("ieee33")), connections, demand, np.array(metered_kw), 0.9, 1.1)
    return policy.limits(outlook)


def test_the_papers_pair_of_buses_by_arithmetic():
    limits = independent_limits(IndependentPolicy("weak_strong"), 1.0, [0.0, 0.0])
    assert limits.p_max_kw == pytest.approx([(0.913090 - 0.9) / 0.079881e-3, 300], rel=1e-4)
    assert limits.p_min_kw[0] == pytest.approx(-(1.1 - 0.997032) / 0.000691e-3, rel=1e-3)
    assert list(limits.p_max_binding) == ["bus 18 v_min", "connection"]
    assert limits.p_min_binding[0] == "bus 2 v_max"


def test_in_closed_loop_one_site_settles_on_the_true_limit():
    metered_kw = 0.0
    for _ in range(4):
        metered_kw = independent_limits(IndependentPolicy(), 1.0, [metered_kw, 0.0]).p_min_kw[0]
    assert Referee(network("ieee33"), [18]).extremes(1.0, metered_kw)[1] == pytest.approx(1.1, abs=1e-6)


def test_independent_limits_admit_zero_and_survive_a_collapse():
    assert list(independent_limits(IndependentPolicy(), 1.5, [0.0, 0.0]).p_max_kw) == [0, 0]
    assert independent_limits(IndependentPolicy(), 1.0, [9e4, 0.0]).p_max_kw[0] > 100
    assert independent_limits(IndependentPolicy(), 10.0, [0.0, 0.0]).p_max_binding == "no power flow"
