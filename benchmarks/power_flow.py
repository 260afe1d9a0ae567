"""Time-stepped power flow on one thread, on a small and a large feeder."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks import peer_flows
from benchmarks.rows import Row, best_of
from feeders import Demand, Feeder, ieee33, read_network

SIMBENCH = "1-MVLV-rural-all-0-sw"

_AGREEMENT_PU = 1e-6
_Peer = Callable[[Feeder, Demand], peer_flows.Run]


def measure(quick: bool = False) -> list[Row]:
    """One row for each feeder and peer."""
    with threadpool_limits(1):  # idle BLAS threads spin, which would count against the peers
        return _small(quick) + _large(quick)


def _small(quick: bool) -> list[Row]:
    hours = np.arange(1_752 if quick else 17_520) / 2
    scale = 0.65 - 0.2 * np.cos(2 * np.pi * hours / 24) + 0.1 * np.cos(2 * np.pi * hours / 8760)
    year = Demand.of(scale + np.random.default_rng(0).uniform(-0.05, 0.05, len(hours)))
    return _compare("33 buses", Feeder(ieee33()), year, {"OpenDSS": peer_flows.opendss}, 48, 2 if quick else 5)


def _large(quick: bool) -> list[Row]:
    network = read_network(f"simbench:{SIMBENCH}")
    assert network.profiles is not None
    summer = network.profiles.to_numpy()[17_472::2][: 48 if quick else 336]
    feeder, days = Feeder(network.net, network.groups), Demand.of(group_scale=summer)
    return _compare("SimBench", feeder, days, {}, 6 if quick else 24, 2 if quick else 3)


def _compare(
    name: str, feeder: Feeder, demand: Demand, others: dict[str, _Peer], sample: int, repeats: int
) -> list[Row]:
    """pandapower runs only the first `sample` steps, and its time is scaled to them all."""
    expected_pu = feeder.solve(demand).vm_pu
    ours_s = best_of(lambda: feeder.solve(demand), repeats)

    def timed(label: str, peer: _Peer, steps: int = len(demand)) -> tuple[float, str, str]:
        run = peer(feeder, demand[:steps])
        gap_pu = np.abs(run() - expected_pu[:steps]).max()
        if not gap_pu < _AGREEMENT_PU:
            raise AssertionError(f"on {name}, {label} differs from the testbed by {gap_pu:.1e} pu")
        scaled = f"; scaled from the first {steps} steps" if steps < len(demand) else ""
        return best_of(run, repeats) * len(demand) / steps, label, f"voltages agree to {gap_pu:.0e} pu{scaled}"

    methods = ("iterative_current", "newton_raphson")  # its others are approximate
    results = [
        min(timed(f"power-grid-model ({m})", partial(peer_flows.power_grid_model, method=m)) for m in methods),
        timed("a plain SciPy batch", peer_flows.scipy_batch),
        *(timed(label, peer) for label, peer in others.items()),
        timed("pandapower's time series", peer_flows.pandapower_time_series, sample),
        timed("pandapower's runpp", peer_flows.runpp, sample),
    ]
    work = f"{name}, {len(demand):,} steps"
    return [Row(work, ours_s, label, peer_s, note) for peer_s, label, note in sorted(results)]
