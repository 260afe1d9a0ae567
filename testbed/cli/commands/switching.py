"""Search for the radial configuration with the least losses, within limits."""

from argparse import ArgumentParser, Namespace
from typing import Any

from testbed.cli import options


def add_arguments(parser: ArgumentParser) -> None:
    options.add_scenario(parser)
    options.add_out(parser)
    parser.add_argument(
        "--switches-only", action="store_true", help="open and close only what has a switch (default: any line)"
    )
    parser.add_argument(
        "--locked", nargs="+", default=[], metavar="BRANCH", help="branches that may not be opened or closed"
    )
    parser.add_argument("--jobs", type=int, metavar="N", help="worker processes (default: every core, if it is long)")
    parser.add_argument("--scheduler", metavar="ADDRESS", help="run on this Dask cluster")


def choices(arguments: Namespace) -> dict[str, Any]:
    return {name: getattr(arguments, name) for name in ("switches_only", "locked", "jobs", "scheduler")}


def run(arguments: Namespace) -> None:
    scenario, folder = options.scenario_of(arguments), options.output_folder(arguments, "-switching")
    with options.progress_bar() as progress:
        from testbed.studies.reconfiguration.switching import switching

        findings = switching(scenario, progress=progress, **choices(arguments))
        findings.save(folder)
    options.print_findings(findings, folder)
