"""The cost of changing a real circuit: `python -m benchmarks.edits MASTER`, such as EPRI's ckt5."""

from __future__ import annotations

import argparse
import inspect
import os
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from benchmarks.rows import best_of
from feeders import ElementGroup, Feeder, edits, read_network
from feeders.readers.opendss import session
from testbed import load_scenario
from testbed.building.study import prepare

_REPEATS, _STEPS = 3, 24


def one_of_each(feeder: Feeder) -> dict[str, edits.Edit]:
    branches = feeder.branches
    peak = branches.name.iloc[np.argsort(-np.nan_to_num(feeder.solve().branch_loss_kw[0]))].tolist()
    line, transformer = (next(name for name in peak if name.startswith(kind)) for kind in ("line.", "transformer."))
    ends = branches[["from_bus", "to_bus"]].stack().value_counts()
    leaf = branches.name[(branches.table == "line") & branches.to_bus.map(ends).eq(1)].iloc[-1]
    return {
        "a conductor": edits.Conductor(line, r_ohm_per_km=0.1),
        "a parallel circuit": edits.Parallel(line, 2),
        "a transformer's size": edits.TransformerSize(transformer, 20_000),
        "a tap": edits.Tap(transformer, 1),
        "a regulator's setting": edits.Regulate(transformer, 1.03),
        "a switch": edits.Switch(leaf, False),
        "a new line regulator": edits.LineRegulator(line, 1.03),
    }


def _first_reading_s(master: Path) -> float:
    """In processor time, with that of the script's trial in another process."""
    session._rehearsed.clear()
    before = sum(os.times()[:4])
    inspect.unwrap(read_network)(master)
    return sum(os.times()[:4]) - before


def edit_and_solve(master: Path) -> Iterator[str]:
    feeder = Feeder(read_network(master))
    read_s = min(_first_reading_s(master) for _ in range(_REPEATS))
    yield f"| edit and solve | ms | share of reading the circuit, {read_s:.2f} s |"
    yield "|---|---|---|"
    for name, edit in one_of_each(feeder).items():
        edit_s = best_of(lambda: feeder.edited(edit).solve(), _REPEATS)  # noqa: B023
        yield f"| {name} | {1000 * edit_s:.0f} | {edit_s / read_s:.1%} |"


def profiles(master: Path) -> Iterator[str]:
    network = read_network(master)
    loads = network.modelled().tables.load
    groups = [ElementGroup("load", (number,)) for number in loads.index]
    scales = np.random.default_rng(0).uniform(0.5, 1, (len(loads), _STEPS))
    tables = [{"name": name, "scale": scale} for name, scale in zip(loads.name, scales, strict=True)]
    time = {"start": "2016-06-09", "steps": _STEPS, "step_minutes": 60}
    plain, own = (load_scenario({"time": time, "feeder": {"source": master, "profile": t}}) for t in ([], tables))
    works = {
        "`Feeder`": (lambda: Feeder(network), lambda: Feeder(network, groups)),
        "a scenario's study": (lambda: prepare(plain), lambda: prepare(own)),
    }
    yield f"| building, once it is read | ms | with a profile for each of {len(loads):,} loads | times as long |"
    yield "|---|---|---|---|"
    for name, pair in works.items():
        plain_s, own_s = (best_of(work, _REPEATS) for work in pair)
        yield f"| {name} | {1000 * plain_s:.0f} | {1000 * own_s:.0f} | {own_s / plain_s:.1f} |"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(prog="python -m benchmarks.edits", description=__doc__)
    parser.add_argument("master", type=Path)
    path = parser.parse_args().master.resolve()
    print(*edit_and_solve(path), "", *profiles(path), sep="\n")
