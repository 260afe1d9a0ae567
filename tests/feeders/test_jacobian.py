import numpy as np
import pytest

from feeders import Demand, Feeder, Jacobian
from tests.networks import BUILDERS, network


@pytest.mark.parametrize("name", BUILDERS)
def test_sensitivities_agree_with_finite_differences_of_runpp(name):
    feeder = Feeder(network(name))
    buses = [int(feeder.buses[-1]), int(feeder.buses[len(feeder.buses) // 2]), feeder.sources[0]]
    step_kw = 0.05 if name == "cigre_lv" else 1.0
    nudges = step_kw * np.vstack([np.eye(3), -np.eye(3)])
    nudged = feeder.solve(Demand.of(0.8, buses, 20 + nudges), "pandapower")
    rated = feeder.branches.rated.to_numpy()
    values = np.hstack([nudged.vm_pu, nudged.loading_pct[:, rated]])
    expected = (values[:3] - values[3:]).T / (2 * step_kw)

    flow = feeder.solve(Demand.of(0.8, buses, 20))
    jacobian = Jacobian(feeder, flow, buses)
    voltage, loading = jacobian.voltage_pu_per_kw()[0], jacobian.loading_pct_per_kw()[0]
    for found, wanted in zip((voltage, loading), np.split(expected, [len(feeder.buses)]), strict=True):
        np.testing.assert_allclose(found, wanted, atol=1e-3 * np.abs(wanted).max(initial=0))

    quantity = np.arange(len(expected))
    one_by_one = Jacobian(feeder, flow[np.zeros_like(quantity)], buses).gradient(quantity)
    np.testing.assert_allclose(one_by_one, np.vstack([voltage, loading]), rtol=1e-6, atol=1e-12)


def test_active_loading_is_the_signed_power_over_the_rating():
    feeder = Feeder(network("rated33"))
    flow = feeder.solve(Demand.of(0.5, [18], [[-500.0], [-499.9]]))
    value, slope = Jacobian(feeder, flow, [18]).active_loading()
    rating_kw = np.sqrt(3) * 12.66 * 50 * flow.vm_pu[0, 17]
    assert abs(value[0, 16]) == pytest.approx(100 * (500 - 45) / rating_kw, rel=5e-3)
    np.testing.assert_allclose(slope[0, :, 0], (value[1] - value[0]) / 0.1, rtol=1e-3, atol=1e-7)
