from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from feeders import Demand, Feeder, Jacobian
from tests.networks import BUILDERS, network

RESULTS = ("converged", "vm_pu", "loading_pct", "branch_loss_kw", "import_kw", "node_voltage")


def test_every_result_is_the_same_to_the_bit_in_any_batch_and_thread():
    random = np.random.default_rng(0)
    scale = random.uniform(0, 3, 27)
    scale[[3, 20]] = 50.0, np.nan
    feeder, demand = Feeder(network("rated33")), Demand.of(scale, [1, 18, 18], random.normal(0, 50, (27, 3)), 5.0)
    whole = feeder.solve(demand, retry=False)
    assert np.flatnonzero(~whole.converged).tolist() == [3, 20]
    assert all(np.isnan(getattr(whole, name)[[3, 20]]).all() for name in RESULTS[1:])

    batches = [random.permutation(27)[:size] for size in range(28)]
    with ThreadPoolExecutor(3) as pool:
        flows = list(pool.map(lambda steps: feeder.solve(demand[steps], retry=False), batches))
    for steps, flow in zip(batches, flows, strict=True):
        for name in RESULTS:
            np.testing.assert_array_equal(getattr(flow, name), getattr(whole, name)[steps])


@pytest.mark.parametrize("name", sorted(set(BUILDERS) - {"mv_oberrhein", "tap_controlled"}))
def test_own_impedance_is_how_far_a_kw_moves_the_complex_voltage(name):
    feeder = Feeder(network(name))
    buses = [int(feeder.buses[-1]), int(feeder.buses[len(feeder.buses) // 2]), feeder.sources[0]]
    nudged = feeder.solve(Demand.of(0.8, buses, 0.5 * np.vstack([np.eye(3), -np.eye(3)])))
    more, less = (np.diag(v[:, feeder.nodes_of(buses)]) for v in np.split(nudged.node_voltage, 2))
    expected = np.hypot(np.angle(more / less), np.abs(more) - np.abs(less))
    found = Jacobian(feeder, feeder.solve(Demand.of(0.8)), buses).impedance_pu_per_kw()[0]
    np.testing.assert_allclose(found, expected, atol=2e-3 * expected.max())
