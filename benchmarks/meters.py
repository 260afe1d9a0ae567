"""A half-hourly year of 1,000 meters, a row a reading: `python -m benchmarks.meters`."""

from __future__ import annotations

import argparse
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandapower as pp
import pandas as pd
import pyarrow as pa
from pyarrow import csv

from benchmarks.process import run_command
from benchmarks.rows import best_of
from testbed.fields import MetersTable, TimeTable
from testbed.profiles.clock import Clock
from testbed.profiles.meters.reading import read_meters

_TIME = {"start": "2023-01-01", "days": 365, "step_minutes": 30}
_STEPS, _REPEATS, _LATERAL = 17_520, 2, 25
_LOST_STEPS = 24


def write_meters(path: Path, names: list[str], by_time: bool, with_gaps: bool) -> np.ndarray:
    """Returns the total in kW. `with_gaps`, every meter lacks the rows of half a day."""
    random, shape = np.random.default_rng(0), (len(names), _STEPS)
    energy_kwh = random.lognormal(-1.2, 0.7, shape).round(3)
    meter, step = (part.ravel("F" if by_time else "C") for part in np.indices(shape, np.int32))
    if with_gaps:
        since = step - random.integers(1, _STEPS - 2 * _LOST_STEPS, len(names))[meter]
        meter, step = (part[(since < 0) | (since >= _LOST_STEPS)] for part in (meter, step))
    times = pd.date_range(str(_TIME["start"]), periods=_STEPS, freq="30min").strftime("%Y-%m-%d %H:%M:%S")
    columns = [pa.array(names).take(meter), pa.array(times).take(step), energy_kwh[meter, step]]
    csv.write_csv(pa.table(columns, ["meter", "time", "kWh"]), path, csv.WriteOptions(quoting_style="none"))
    return np.asarray(2 * energy_kwh.sum(axis=0))


def write_feeder(path: Path, names: list[str]) -> None:
    """Laterals from one busbar, with a load at every bus."""
    net = pp.create_empty_network()
    buses = pp.create_buses(net, len(names) + 1, 11.0)
    pp.create_ext_grid(net, buses[0])
    above = [0 if number % _LATERAL == 0 else number for number in range(len(names))]
    pp.create_lines(net, above, buses[1:], 0.3, "NA2XS2Y 1x95 RM/25 12/20 kV")
    pp.create_loads(net, buses[1:], 0.001, 0.0003, name=names)
    pp.to_json(net, path)


def measure(folder: Path, count: int) -> Iterator[str]:
    names, path = [f"m{number:06}" for number in range(count)], folder / "meters.csv"
    clock = Clock.of(TimeTable.model_validate(_TIME))
    yield "| rows | MB | pyarrow parses, s | we read, s | times as long |\n|---|---|---|---|---|"
    for words, by_time, with_gaps in (
        ("by time", True, False),
        ("with a gap in every meter", False, True),
        ("by meter", False, False),
    ):
        total_kw, keys = write_meters(path, names, by_time, with_gaps), MetersTable(file=str(path))
        parse_s = best_of(lambda: csv.read_csv(path), _REPEATS)
        read_s = best_of(lambda: read_meters(keys, clock, set(names), ("kw", "kvar")), _REPEATS)  # noqa: B023
        yield f"| {words} | {path.stat().st_size / 1e6:.0f} | {parse_s:.2f} | {read_s:.2f} | {read_s / parse_s:.1f} |"

    write_feeder(folder / "feeder.json", [*names, *(f"unmetered{number}" for number in range(count // 4))])
    pd.DataFrame({"P (kW)": 1.3 * total_kw}, clock.times).to_csv(folder / "head.csv")
    feeder = {"source": "feeder.json", "meters": {"file": path.name}, "head": {"p_kw": {"file": "head.csv"}}}
    seconds, peak_mb = run_command({"time": _TIME, "feeder": feeder}, folder)
    yield f"\n`testbed run`, with a fifth of the loads scaled to the head: {seconds:.0f} s, {peak_mb:,.0f} MB"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(prog="python -m benchmarks.meters", description=__doc__)
    parser.add_argument("--meters", type=int, default=1000)
    with tempfile.TemporaryDirectory() as scratch:
        for line in measure(Path(scratch), parser.parse_args().meters):
            print(line, flush=True)
