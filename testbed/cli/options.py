"""What the subcommands share: their scenario, their output folder, and what they print."""

from __future__ import annotations

import re
import sys
from argparse import ArgumentParser, Namespace
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from testbed.progress import Progress
    from testbed.scenario import Scenario
    from testbed.studies.findings import Findings


def add_scenario(parser: ArgumentParser) -> None:
    parser.add_argument("scenario", metavar="SCENARIO", help="a TOML file, or the name of a built-in example")
    parser.add_argument(
        "--set",
        action="extend",
        nargs="+",
        default=[],
        metavar="KEY=VALUE",
        help="change a key, such as dms.policy=none or microgrid.MG1.battery.power_kw=200",
    )


def add_out(parser: ArgumentParser) -> None:
    parser.add_argument("--out", type=Path, metavar="DIR", help="the folder to write (default: one under results/)")


def add_jobs(parser: ArgumentParser) -> None:
    parser.add_argument("--jobs", type=int, metavar="N", help="worker processes (default: one for each core)")
    parser.add_argument("--scheduler", metavar="ADDRESS", help="run on this Dask cluster")


def overrides_of(arguments: Namespace) -> dict[str, Any]:
    from testbed.scenario.overrides import parse_setting

    return dict(map(parse_setting, arguments.set))


def scenario_of(arguments: Namespace) -> Scenario:
    from testbed.scenario import load_scenario

    return load_scenario(arguments.scenario, overrides_of(arguments))


def output_folder(arguments: Namespace, suffix: str = "") -> Path:
    """Checked before the work starts, so that none is lost."""
    from testbed.results.output import check_writable

    folder = arguments.out or Path("results") / (re.sub(r"[^\w.-]", "_", Path(arguments.scenario).stem) + suffix)
    check_writable(folder)
    return folder


@contextmanager
def progress_bar() -> Iterator[Progress]:
    """A bar on a terminal, and else a line now and then. Both go to standard error."""
    from testbed.progress import ProgressLines, TimeLeft

    if not sys.stderr.isatty():
        yield ProgressLines(sys.stderr)
        return
    from tqdm import tqdm

    with tqdm(desc="reading", total=1, leave=False, bar_format="{l_bar}{bar}| {n_fmt}/{total_fmt}{postfix}") as bar:
        time_left = TimeLeft()

        def show(stage: str, done: int, total: int) -> None:
            bar.set_postfix_str(time_left.in_words(stage, done, total), refresh=False)
            if stage != bar.desc:
                bar.set_description_str(stage, refresh=False)
                bar.reset(total)
            bar.update(done - bar.n)

        yield show


@contextmanager
def resumable(items: str) -> Iterator[None]:
    try:
        yield
    except KeyboardInterrupt:
        print(f"The finished {items} are kept. Give the same command again to resume.", file=sys.stderr)
        raise


def print_report_path(folder: Path) -> None:
    print(f"\nReport: {(folder / 'report.html').resolve()}")


def print_findings(findings: Findings, folder: Path) -> None:
    print(repr(findings))
    print_report_path(folder)
