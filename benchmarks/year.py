"""A year of eight sites, against PIQP solving only the same dispatch problems."""

from __future__ import annotations

import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
import piqp
import scipy.sparse as sp

import testbed
from benchmarks.cases import HOURLY_PRICES, on_ieee33
from benchmarks.process import run_command
from benchmarks.rows import Row

_STEPS, _HOURS, _EFFICIENCY = 48, 0.5, 0.95


def measure(quick: bool = False) -> list[Row]:
    scenario = on_ieee33(14 if quick else 366)
    result = testbed.run(scenario)  # also compiles and imports
    peer_s, note = piqp_seconds(result, time.perf_counter)

    def wall_s(repeats: int, **dms: str) -> float:
        times_s = []
        for _ in range(repeats):
            start = time.perf_counter()
            testbed.run({**scenario, "dms": dms})
            times_s.append(time.perf_counter() - start)
        return min(times_s)

    with tempfile.TemporaryDirectory() as folder:
        command_s, peak_mb = min(run_command(scenario, Path(folder)) for _ in range(2))
    work, peer = f"eight sites, {len(result.feeder):,} steps", "PIQP's dispatch alone"
    return [
        Row(f"{work}, joint: the `run` call", wall_s(3), peer, peer_s, note),
        Row(f"{work}, joint: the whole command", command_s, peer, peer_s, f"peak memory {peak_mb:,.0f} MB"),
        Row(f"{work}, independent", wall_s(1, policy="independent"), peer, peer_s),
        Row(f"{work}, requested", wall_s(1, share="requested"), peer, peer_s),
    ]


def piqp_seconds(result: testbed.Result, clock: Callable[[], float]) -> tuple[float, str]:
    """Set up once a site, then updated. The columns are charge, discharge, curtailment, import, export and energy."""
    one, none = sp.eye(_STEPS), sp.csc_matrix((_STEPS, _STEPS))
    stores = [-_HOURS * _EFFICIENCY * one, _HOURS / _EFFICIENCY * one, none, none, none, one - sp.eye(_STEPS, k=-1)]
    balances = sp.csc_matrix(sp.bmat([stores, [one, -one, one, -one, one, none]]))
    hessian = sp.diags(np.repeat([0, 0, 0, 2e-5 * _HOURS, 2e-5 * _HOURS, 0], _STEPS), format="csc")
    prices = np.resize(np.repeat(HOURLY_PRICES, 2), len(result.feeder))
    zeros, lower = np.zeros(_STEPS), np.repeat([0.0, 0, 0, 0, 0, 100], _STEPS)
    total_s, gaps_kw = 0.0, []
    for _, site in result.microgrids.groupby("microgrid"):
        load, pv, p_min, p_max, grid = (
            site[f"{name}_kw"].to_numpy() for name in ("load", "pv", "p_min", "p_max", "grid")
        )
        held_kwh, solver = 1000 * np.append(0.5, site.soc), piqp.SparseSolver()
        for t in range(len(site) - _STEPS + 1):  # the last horizons are shorter, and are spared the peer
            ahead = slice(t, t + _STEPS)
            cost = _HOURS * np.concatenate([zeros, zeros, zeros, prices[ahead], -0.8 * prices[ahead], zeros])
            known = np.concatenate([held_kwh[t : t + 1], zeros[1:], pv[ahead] - load[ahead]])
            upper = np.concatenate(
                [zeros + 400, zeros + 400, pv[ahead] + 1e-3, p_max[ahead], -p_min[ahead], zeros + 1000]
            )
            start = clock()
            if t:
                solver.update(c=cost, b=known, x_l=lower, x_u=upper)
            else:
                solver.setup(hessian, cost, balances, known, x_l=lower, x_u=upper)
            status = solver.solve()
            total_s += clock() - start
            if status == piqp.PIQP_SOLVED:
                gaps_kw.append(abs(solver.result.x[3 * _STEPS] - solver.result.x[4 * _STEPS] - grid[t]))
    if np.quantile(gaps_kw, 0.999) > 1:
        raise AssertionError("PIQP's first moves differ from ours")
    return (
        total_s,
        f"{len(gaps_kw):,} problems solved; 99.9% of first moves agree to {np.quantile(gaps_kw, 0.999):.2g} kW",
    )
