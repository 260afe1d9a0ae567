"""`python -m benchmarks.screening SCENARIO FOLDER`: a screening of many networks, against `testbed.run` on each.

The OpenDSS circuits in FOLDER are copied until there are enough. Each master needs a folder of its own.
"""

from __future__ import annotations

import argparse
import itertools
import shutil
import tempfile
from pathlib import Path

import testbed
from benchmarks.rows import best_of
from feeders.readers.finding import networks_in


def copies(masters: list[Path], count: int, folder: Path) -> list[Path]:
    """Each differs by a comment, so that none is taken from the reader's memory."""
    made = []
    for number, master in zip(range(count), itertools.cycle(masters)):
        own = shutil.copytree(master.parent, folder / f"{number:04}", copy_function=shutil.copyfile)
        own.chmod(0o755)
        (own / master.name).write_bytes(master.read_bytes() + f"\n! copy {number}\n".encode())
        made.append(own / master.name)
    return made


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.screening", description=__doc__)
    parser.add_argument("scenario")
    parser.add_argument("folder", type=Path)
    parser.add_argument("--count", type=int, default=100)
    arguments = parser.parse_args()
    scenario, masters = arguments.scenario, networks_in(arguments.folder).networks
    with tempfile.TemporaryDirectory() as scratch:
        networks, out = copies(masters, arguments.count, Path(scratch) / "networks"), Path(scratch) / "out"
        testbed.screen(scenario, masters[:1], jobs=1, out=Path(scratch) / "warm")  # loads the compiled code

        def screen() -> None:
            assert (testbed.screen(scenario, networks[0].parents[1], jobs=1, out=out).table.status == "ok").all()

        runs_s = sum(best_of(lambda one=one: testbed.run(scenario, {"feeder.source": one}), 1) for one in networks)
        print(f"{len(networks)} calls of testbed.run, which write nothing: {runs_s:.1f} s")
        for work in ("the screening, with every feeder's folder and report", "the same again, resumed"):
            seconds = best_of(screen, 1)
            print(f"{work}: {seconds:.1f} s, {seconds / runs_s:.2f} times that")


if __name__ == "__main__":
    main()
