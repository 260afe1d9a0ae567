"""Hundreds of sites on limits, against OpenDSS's power flow alone: `python -m benchmarks.limits FOLDER [PART ...]`.

FOLDER holds EPRI's ckt5 and the IEEE 123-node, 8500-node and European LV feeders, under the names that OpenDSS's own
examples give them. Times are processor times of the whole loop, once the circuit has been read.
"""

from __future__ import annotations

import argparse
import gc
import os
import re
import statistics
import tempfile
import time
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

from benchmarks.circuits import EUROPEAN_LV, IEEE_123, IEEE_8500, bare_s, referee
from testbed.api.running import simulate
from testbed.building.study import Study, prepare
from testbed.progress import silent
from testbed.scenario import load_scenario

CKT5 = "ckt5/Master_ckt5.dss"
COPIES = 10
_RUNS = 5  # of the copies, whose median counts
# For each feeder: its load as a share of the built-in profile, and the share of its customers with PV.
_UPTAKE = {CKT5: (0.8, 0.4), IEEE_8500: (0.6, 0.3)}
# For each policy: the most that it should take, in OpenDSS's power flows, and the days that are run.
_TARGETS = {"active": (3, 28), "forecast": (10, 7), "joint": (20, 7)}
_STREET_POLICIES = "none", "independent", "active", "forecast", "joint", "static"
_BATTERY = {"energy_kwh": 10, "power_kw": 5, "charge_efficiency": 0.95, "discharge_efficiency": 0.95}
_NAME = re.compile(r"(?i)(new line\.|new load\.|new transformer\.|bus[12]=|\[sourcebus )")


def uptake(
    master: Path, load_scale: float, pv_share: float, days: int, pv_kw: float = 8, **feeder: Any
) -> dict[str, Any]:
    """Hours from 9 June, with PV at a share of the customers and a battery at a tenth."""
    places = [
        {"name": "pv", "share": pv_share, "pv_kw": {"profile": "pv_a", "scale": pv_kw}},
        {"name": "batteries", "share": 0.1, "battery": _BATTERY},
    ]
    return {
        "time": {"start": "2016-06-09", "days": days, "step_minutes": 60},
        "feeder": {"source": str(master), "load_scale": {"profile": "feeder", "scale": load_scale}, **feeder},
        "sites": {"defaults": {"tariff": {"buy_per_kwh": 0.20, "sell_per_kwh": 0.06}}, "place": places},
    }


def streets(master: Path, copies: int, folder: Path) -> Path:
    """Write a circuit with copies of the European LV feeder, each with its own transformer on one stiff source."""
    parts = (master.with_name(name).read_text() for name in ("Transformers.txt", "Lines.txt", "Loads.txt"))
    street = re.sub(r"(?i) yearly=\S+", "", "\n".join(parts))
    script = [
        "set defaultbasefrequency=50",
        "new circuit.streets basekv=11 pu=1.05 mvasc3=1e5 mvasc1=1e5",
        master.with_name("LineCode.txt").read_text(),
        *(_NAME.sub(rf"\1s{copy}_", street) for copy in range(copies)),
        "set voltagebases=[11 0.416]",
        "calcvoltagebases",
    ]
    path = folder / f"streets{copies}.dss"
    path.write_text("\n".join(script) + "\n")
    return path


def street_uptake(master: Path, days: int) -> dict[str, Any]:
    scenario = uptake(master, 1.0, 1.0, days, v_min_pu=0.94, v_max_pu=1.10)
    scenario["sites"]["defaults"] |= {"import_max_kw": 14, "export_max_kw": 10}
    return scenario


def _timed(scenario: dict[str, Any], policy: str) -> tuple[Study, float, int]:
    """The study, its processor time, and its steps with a new violation."""
    study = prepare(load_scenario(scenario, {"dms.policy": policy}))
    gc.collect()  # or a short run may pay for the garbage of the last
    started_s = time.process_time()
    summary = simulate(study, silent).summary
    return study, time.process_time() - started_s, summary["new_violation_steps"]


def _median_runs(scenarios: Sequence[dict[str, Any]], policy: str) -> list[tuple[float, int]]:
    """Each one's processor time, and its steps with a new violation. They take turns, as a machine's speed drifts."""
    runs = [[_timed(scenario, policy)[1:] for scenario in scenarios] for _ in range(_RUNS)]
    return [statistics.median_low(own) for own in zip(*runs, strict=True)]


def feeders(folder: Path, policies: Sequence[str]) -> Iterator[str]:
    yield "| feeder | sites | policy | steps | ours, ms a step | OpenDSS | times as long | target | new violations |"
    yield "|---|---|---|---|---|---|---|---|---|"
    for policy in policies:  # compiles
        _timed(uptake(next(folder.rglob(IEEE_123)), 1.0, 1.0, days=1, pv_kw=200), policy)
    for name, shares in _UPTAKE.items():
        master = next(folder.rglob(name))
        for policy in (policy for policy in _TARGETS if policy in policies):
            target, days = _TARGETS[policy]
            study, ours_s, violations = _timed(uptake(master, *shares, days), policy)
            steps = study.clock.steps
            with referee(master, master.parent, "solve") as dss:
                theirs_s = bare_s(dss, study.demand.load_scale[:steps])
            times = f"{1000 * ours_s / steps:,.1f} | {1000 * theirs_s / steps:.1f} | {ours_s / theirs_s:.1f}"
            work = f"{name.partition('/')[0]} | {len(study.sites)} | {policy} | {steps}"
            yield f"| {work} | {times} | {target} | {violations} |"


def copies(folder: Path, policies: Sequence[str], count: int) -> Iterator[str]:
    yield f"| policy, two days | one street, s | {count} streets | times as long | new violations |"
    yield "|---|---|---|---|---|"
    with tempfile.TemporaryDirectory() as scratch:
        one, many = (streets(next(folder.rglob(EUROPEAN_LV)), each, Path(scratch)) for each in (1, count))
        for policy in policies:
            _timed(street_uptake(one, 1), policy)  # compiles
            (one_s, _), (many_s, violations) = _median_runs([street_uptake(one, 2), street_uptake(many, 2)], policy)
            yield f"| {policy} | {one_s:.2f} | {many_s:.2f} | {many_s / one_s:.1f} | {violations} |"


def main() -> None:
    parts: dict[str, Callable[[], Iterator[str]]] = {
        "feeders": lambda: feeders(arguments.folder.resolve(), arguments.policies),
        "copies": lambda: copies(arguments.folder.resolve(), arguments.policies, arguments.copies),
    }
    parser = argparse.ArgumentParser(prog="python -m benchmarks.limits", description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"{', '.join(parts)} (default: both)")
    parser.add_argument("--policies", nargs="+", choices=_STREET_POLICIES, default=_STREET_POLICIES)
    parser.add_argument("--copies", type=int, default=COPIES, help="of the European LV feeder")
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - set(parts):
        parser.error(f"{', '.join(sorted(unknown))}: choose from {', '.join(parts)}")
    os.environ["TESTBED_THREADS"] = "1"  # as OpenDSS runs
    for name in arguments.parts or parts:
        print(f"\n## {name}\n")
        for line in parts[name]():
            print(line, flush=True)


if __name__ == "__main__":
    main()
