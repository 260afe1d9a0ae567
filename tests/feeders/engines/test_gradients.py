"""Gradients are laid out over the lanes by how many each step has, which must change none of them."""

import numpy as np

import feeders
from feeders.watch import Watch


def test_gradients_are_the_same_for_a_step_with_many_and_a_step_with_few() -> None:
    demand = feeders.Demand.of([0.4, 1.0, 0.7, 0.9], buses=[18, 25, 33], p_kw=[-300, 100, 50])
    watch = Watch(feeders.Feeder(feeders.ieee33()), demand)
    state, random = watch.solve(demand), np.random.default_rng(0)
    step = random.permutation(np.repeat(np.arange(4), [3, 150, 20, 64]))
    voltage = random.integers(len(watch.gauge), size=len(step))

    together = watch.gradients(state, step, voltage)

    alone = [watch.gradients(state, step[[k]], voltage[[k]])[0] for k in range(len(step))]
    assert np.array_equal(together, alone)
    np.testing.assert_allclose(together, watch.slopes(state)[0][step, voltage], rtol=1e-9, atol=1e-15)
