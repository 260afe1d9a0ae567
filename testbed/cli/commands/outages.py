"""Take each branch out in turn: the load cut off, and the switching that restores it."""

from argparse import ArgumentParser, Namespace

from testbed.cli import options
from testbed.cli.commands import switching


def add_arguments(parser: ArgumentParser) -> None:
    switching.add_arguments(parser)
    parser.add_argument(
        "--branches",
        nargs="+",
        metavar="BRANCH",
        help='those to take out: a line\'s number, "trafo 3", two buses as 2-19, or a name (default: all)',
    )


def run(arguments: Namespace) -> None:
    scenario, folder = options.scenario_of(arguments), options.output_folder(arguments, "-outages")
    with options.progress_bar() as progress:
        from testbed.studies.reconfiguration.outages import outages

        findings = outages(scenario, branches=arguments.branches, progress=progress, **switching.choices(arguments))
        findings.save(folder)
    options.print_findings(findings, folder)
