"""Real OpenDSS circuits against OpenDSS itself: `python -m benchmarks.circuits FOLDER [PART ...]`.

"agreement" takes every master script under FOLDER. The other parts look there for the IEEE 123-node, European LV and
8500-node test feeders, under the names that OpenDSS's own examples give them.
"""

from __future__ import annotations

import argparse
import os
import re
import shutil
import tempfile
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import opendssdirect
import pandas as pd

import testbed
from benchmarks.rows import best_of
from feeders import Demand, Feeder, FeederError, Network, read_network

PROFILES = Path(testbed.__file__).parent / "data" / "simbench_2016.csv"
IEEE_123, EUROPEAN_LV, IEEE_8500 = "123Bus/IEEE123Master.dss", "LVTestCase/Master.dss", "8500-Node/Master.dss"
WEEK, YEAR, JUNE_6 = 336, 17_568, 157 * 48  # half hours of 2016
_NEW_CIRCUIT = re.compile(rb"^\s*new\s+(object\s*=\s*)?\W?circuit\.", re.IGNORECASE | re.MULTILINE)


@contextmanager
def referee(master: Path, folder: Path, *commands: str) -> Iterator[Any]:
    """OpenDSS on the planner's own files. It works on a copy, as scripts may write beside themselves."""
    opendssdirect.Basic.AllowEditor(False)
    opendssdirect.Basic.AllowChangeDir(False)
    with tempfile.TemporaryDirectory() as scratch:
        copy = Path(shutil.copytree(folder, Path(scratch) / "copy"))
        opendssdirect.Commands(
            ["clear", "set defaultbasefrequency=60", f'compile "{copy / master.relative_to(folder)}"']
        )
        opendssdirect.Commands(["set mode=snapshot maxiterations=300 maxcontroliter=200", *commands])
        yield opendssdirect


def load_scale(first: int, steps: int) -> np.ndarray:
    """The built-in profile "feeder", made different at every step."""
    profile = pd.read_csv(PROFILES).feeder.to_numpy()[first : first + steps]
    return profile + np.random.default_rng(0).uniform(0, 1e-4, steps)


def agreement(folder: Path, bases_kv: list[float] | None) -> Iterator[str]:
    yield "| master | nodes | import kW | loss kW | lowest pu | highest pu | largest gap, pu |"
    yield "|---|---|---|---|---|---|---|"
    for master in _masters(folder):
        try:
            feeder = Feeder(_read(master, bases_kv))
        except FeederError as error:
            yield f"| {master.relative_to(folder)} | {error} |"
            continue
        flow, names = feeder.solve(), np.array(feeder.circuit.node_names)
        ours = pd.Series(np.abs(flow.node_voltage[0]), names)[names != ""]
        tight = (
            "batchedit invcontrol..* voltagechangetolerance=1e-6 varchangetolerance=1e-4 activepchangetolerance=1e-4"
        )
        with referee(master, folder, tight, "set tolerance=1e-8 maxcontroliter=2000", "solve") as dss:
            volts = pd.Series(dss.Circuit.AllBusVMag(), dss.Circuit.AllNodeNames())[ours.index]
        base_kv = feeder.net.bus.set_index("name").vn_kv[[name.rpartition(".")[0] for name in ours.index]]
        gap_pu = np.abs(ours - volts / (1000 * base_kv.to_numpy() / 3**0.5)).max()
        cells = (
            f"{flow.import_kw[0]:,.2f} | {flow.loss_kw[0]:,.3f} | {ours.min():.5f} | {ours.max():.5f} | {gap_pu:.0e}"
        )
        yield f"| {master.relative_to(folder)} | {len(ours):,} | {cells} |"


def _masters(folder: Path) -> Iterator[Path]:
    """The scripts that start a circuit, or in their place those beside them that redirect to them."""
    texts = {path: path.read_bytes() for path in sorted(folder.rglob("*")) if path.suffix.lower() in (".dss", ".txt")}
    for start in (path for path, text in texts.items() if _NEW_CIRCUIT.search(text)):
        redirect = re.compile(rb"^\s*redirect\W+" + re.escape(start.name.encode()), re.IGNORECASE | re.MULTILINE)
        callers = [path for path, text in texts.items() if path.parent == start.parent and redirect.search(text)]
        yield from callers or [start]


def _read(master: Path, bases_kv: list[float] | None) -> Network:
    try:
        return read_network(master)
    except FeederError as error:
        if bases_kv is None or "voltage_bases_kv" not in str(error):
            raise
    return read_network(master, voltage_bases_kv=bases_kv)


def bare_s(dss: Any, scales: np.ndarray) -> float:
    """OpenDSS's time for these steps at its default tolerance, with no result read out."""

    def run() -> None:
        for scale in scales.tolist():
            dss.Solution.LoadMult(scale)
            dss.Solution.Solve()

    return best_of(run, 1 if len(scales) > WEEK else 2)


def power_flow(folder: Path) -> Iterator[str]:
    yield "| a week of half hours | controls | ours, ms a step | OpenDSS | times faster | tap steps | loss kWh |"
    yield "|---|---|---|---|---|---|---|"
    scales = load_scale(JUNE_6, WEEK)
    for name in (IEEE_123, EUROPEAN_LV, IEEE_8500):
        master = next(folder.rglob(name))
        for controls in ("frozen", "act")[: 1 if name == EUROPEAN_LV else 2]:
            feeder, demand = Feeder(read_network(master), controls=controls), Demand.of(scales)  # type: ignore[arg-type]
            flow = feeder.solve(demand)
            ours_s = best_of(lambda: feeder.solve(demand), 3)  # noqa: B023
            with referee(master, folder, "solve", f"set controlmode={'static' if controls == 'act' else 'off'}") as dss:
                theirs_s = bare_s(dss, scales)
            taps = feeder.positions(flow).filter(like="transformer").diff().abs().sum().sum() / 0.00625
            times = f"{1000 * ours_s / WEEK:.3g} | {1000 * theirs_s / WEEK:.3g} | {theirs_s / ours_s:.1f}"
            yield f"| {name.partition('/')[0]} | {controls} | {times} | {taps:,.0f} | {flow.loss_kw.sum() / 2:,.0f} |"


def battery_site(size_kw: float, **where: Any) -> dict[str, Any]:
    prices = {"periods": [{"value": 0.15}, {"value": 0.35, "hours": [16, 21]}]}
    return {
        "pv_kw": {"profile": "pv_a", "scale": size_kw},
        "battery": {"energy_kwh": 2 * size_kw, "power_kw": size_kw, "charge_efficiency": 0.95},
        "tariff": {"buy_per_kwh": prices, "sell_per_kwh": 0.07},
        **where,
    }


def years(folder: Path, steps: int) -> Iterator[str]:
    yield f"| {steps:,} half hours, joint limits | wall s | processor s | OpenDSS's bare flows, s | times as long |"
    yield "|---|---|---|---|---|"
    scales = load_scale(0, steps)
    for name, size_kw, band in ((EUROPEAN_LV, 5, (0.94, 1.10)), (IEEE_123, 200, (0.94, 1.06))):
        master = next(folder.rglob(name))
        loads = read_network(master).tables.load.name
        chosen = loads if name == EUROPEAN_LV else loads[loads.str.fullmatch(r"s\d+[abc]")][::9][:10]
        scenario = {
            "time": {"start": "2016-01-01", "steps": steps, "step_minutes": 30},
            "feeder": {"source": str(master), "load_scale": scales, "v_min_pu": band[0], "v_max_pu": band[1]},
            "microgrid": [battery_site(size_kw, name=load, at_load=load) for load in chosen],
        }
        wall_s, processor_s, result = _timed(scenario)
        with referee(master, folder, "solve") as dss:
            theirs_s = bare_s(dss, scales)
        work = f"{name.partition('/')[0]}, {len(chosen)} sites, {result.summary['violation_steps']} violations"
        yield f"| {work} | {wall_s:.1f} | {processor_s:.1f} | {theirs_s:.2f} | {wall_s / theirs_s:.1f} |"


def controls(steps: int) -> Iterator[str]:
    import pandapower.networks as pn

    yield f"| mv_oberrhein, four sites, {steps:,} half hours | wall s | processor s | times the plain run |"
    yield "|---|---|---|---|"
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        net, dependent = pn.mv_oberrhein(), pn.mv_oberrhein()
    dependent.load[["const_z_p_percent", "const_i_q_percent"]] = 40.0, 60.0
    variants: dict[str, tuple[dict[str, Any], dict[str, Any]]] = {
        "plain": ({}, {}),
        "tap changers": ({"trafo": [{"regulate": {"v_pu": 1.02, "band_pu": 0.02}}]}, {}),
        "voltage-dependent loads": ({"source": dependent}, {}),
        "volt-var": ({}, {"inverter": {"kva": 3300, "mode": "volt_var"}}),
    }
    plain_s = 0.0
    for name, (feeder, site) in variants.items():
        wall_s, processor_s, _ = _timed(
            {
                "time": {"start": "2016-01-01", "steps": steps, "step_minutes": 30},
                "feeder": {"source": net, "load_scale": load_scale(0, steps), "v_max_pu": 1.06, **feeder},
                "microgrid": [battery_site(3000, name=str(bus), bus=bus, **site) for bus in (147, 190, 80, 42)],
            }
        )
        plain_s = plain_s or wall_s
        yield f"| {name} | {wall_s:.1f} | {processor_s:.1f} | {wall_s / plain_s:.1f} |"


def _timed(scenario: dict[str, Any]) -> tuple[float, float, testbed.Result]:
    """The `run` call, after a short one that compiles and reads the network."""
    testbed.run(scenario, {"time.steps": 24, "feeder.load_scale": scenario["feeder"]["load_scale"][:24]})
    wall_s, processor_s = time.perf_counter(), time.process_time()
    result = testbed.run(scenario)
    return time.perf_counter() - wall_s, time.process_time() - processor_s, result


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.circuits", description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument(
        "parts", nargs="*", metavar="PART", help="agreement, power-flow, years, controls (default: all)"
    )
    parser.add_argument("--bases", type=float, nargs="+", metavar="KV", help="for scripts that set no voltage bases")
    parser.add_argument("--steps", type=int, default=YEAR, help="of the years")
    arguments = parser.parse_args()
    folder = arguments.folder.resolve()
    parts: dict[str, Callable[[], Iterator[str]]] = {
        "agreement": lambda: agreement(folder, arguments.bases),
        "power-flow": lambda: power_flow(folder),
        "years": lambda: years(folder, arguments.steps),
        "controls": lambda: controls(arguments.steps),
    }
    if unknown := set(arguments.parts) - set(parts):
        parser.error(f"{', '.join(sorted(unknown))}: choose from {', '.join(parts)}")
    print(f"{os.cpu_count()} cores")
    for name in arguments.parts or parts:
        print(f"\n## {name}\n")
        for line in parts[name]():
            print(line, flush=True)


if __name__ == "__main__":
    main()
