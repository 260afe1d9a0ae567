"""How time and memory grow, the thousand-site year, and start-up. Each returns the lines of a Markdown table."""

from __future__ import annotations

import tempfile
from pathlib import Path
from typing import Any

import numpy as np

import testbed
from benchmarks.cases import on_ieee33, on_simbench, ten_feeders
from benchmarks.process import command, run_command
from testbed.building.study import prepare

_HEADING = ["| study | whole command | peak memory |", "|---|---|---|"]


def growth(quick: bool = False) -> list[str]:
    days = 3 if quick else 366
    lines = list(_HEADING)
    with tempfile.TemporaryDirectory() as folder:
        studies = {
            f"33 buses, 8 sites, {days} days": on_ieee33(days),
            "ten times the steps": on_ieee33(10 * days),
            "ten times the sites": on_ieee33(days, 80),
            "ten times the buses": on_ieee33(days, source=ten_feeders(Path(folder))),
        }
        for name, scenario in studies.items():
            seconds, peak_mb = run_command(scenario, Path(folder))
            lines.append(f"| {name} | {seconds:.1f} s | {peak_mb:,.0f} MB |")
    return lines


def thousand_sites(quick: bool = False) -> list[str]:
    scenario = on_simbench(2 if quick else 366)
    with tempfile.TemporaryDirectory() as folder:
        seconds, peak_mb = run_command(scenario, Path(folder))
        result = testbed.load_result(Path(folder) / "out")
        row = f"| 1,000 sites, {result.summary['steps']:,} steps | {seconds:.0f} s | {peak_mb:,.0f} MB |"
        return [*_HEADING, row, "", f"Violations: {result.summary['violation_causes']}.", _confirm(scenario, result)]


def _confirm(scenario: dict[str, Any], result: testbed.Result, samples: int = 16) -> str:
    """`runpp` at sampled steps: as run, at both corners of the limits, and at corners mixed at random."""
    from pandapower import runpp

    study, rng = prepare(testbed.load_scenario(scenario)), np.random.default_rng(0)
    times, in_band = result.feeder.index, np.flatnonzero(result.feeder.violation_cause != "feeder")
    gap_pu, extremes = 0.0, []
    for step in rng.choice(in_band[in_band < len(times) - 1], samples, replace=False):
        span = {"start": times[step], "stop": times[step + 1]}
        sites, demand = result.read_microgrids(**span), study.demand[step : step + 1]
        if study.feeder.solve(demand).vm_pu.max() > 1.05:
            continue
        mixed = [np.where(rng.random(len(sites)) < share, sites.p_max_kw, sites.p_min_kw) for share in (0.1, 0.5, 0.9)]
        for number, p_kw in enumerate([sites.grid_kw, sites.p_max_kw, sites.p_min_kw, *mixed]):
            net = study.feeder.network_at(demand.with_p_kw(np.asarray(p_kw)))
            runpp(net, numba=False)
            vm_pu = net.res_bus.vm_pu[study.feeder.buses].to_numpy()
            if number == 0:
                gap_pu = max(gap_pu, np.abs(vm_pu - result.read_voltages(**span).to_numpy()[0]).max())
            else:
                loading_pct = max(net.res_line.loading_percent.max(), net.res_trafo.loading_percent.max())
                extremes.append((vm_pu.min(), vm_pu.max(), loading_pct))
    low, high, loading = np.array(extremes).T
    if gap_pu > 1e-6 or low.min() < 0.95 or high.max() > 1.05 or loading.max() > 100:
        raise AssertionError(f"runpp disagrees: {gap_pu=}, {low.min()=}, {high.max()=}, {loading.max()=}")
    return (
        f"`runpp` gives the voltages of {len(extremes) // 5} sampled steps to {gap_pu:.0e} pu. "
        f"At {len(extremes)} corners of their limits it finds {low.min():.4f} to {high.max():.4f} pu, "
        f"and loading up to {loading.max():.1f}%."
    )


def start_up(quick: bool = False) -> list[str]:
    with tempfile.TemporaryDirectory() as folder:
        run = ("run", "ieee33-week", "--out", str(Path(folder) / "out"))
        cache = str(Path(folder) / "cache")
        times_s = {
            "`testbed --help`": min(command("--help")[0] for _ in range(3)),
            "a misspelt key": min(command(*run, "--set", "dms.polcy=none", status=2)[0] for _ in range(3)),
            "`testbed run ieee33-week`, first ever, compiling": command(*run, NUMBA_CACHE_DIR=cache)[0],
            "the same again": command(*run, NUMBA_CACHE_DIR=cache)[0],
        }
    return ["| command | wall time |", "|---|---|", *(f"| {name} | {s:.2f} s |" for name, s in times_s.items())]
