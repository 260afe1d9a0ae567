"""Run a scenario on many networks, and rank them, the worst first."""

from __future__ import annotations

from argparse import ArgumentParser, Namespace

from testbed.cli import options
from testbed.errors import InputError


def add_arguments(parser: ArgumentParser) -> None:
    options.add_scenario(parser)
    parser.add_argument(
        "--feeders",
        action="extend",
        nargs="+",
        required=True,
        metavar="PATH",
        help="networks, folders to search for them, or tables with a column feeder and keys for each",
    )
    options.add_out(parser)
    options.add_jobs(parser)


def run(arguments: Namespace) -> None:
    folder = options.output_folder(arguments, "-screen")
    with options.resumable("feeders"), options.progress_bar() as progress:
        from testbed.studies.screen.study import screen

        findings = screen(
            arguments.scenario,
            arguments.feeders,
            overrides=options.overrides_of(arguments),
            jobs=arguments.jobs,
            scheduler=arguments.scheduler,
            out=folder,
            progress=progress,
        )
    options.print_findings(findings, folder)
    if (findings.table.status != "ok").all():
        raise InputError(f"no feeder could be run; {folder / 'feeders.csv'} gives the reasons")
