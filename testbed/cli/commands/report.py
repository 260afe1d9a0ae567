"""Draw the report again from a saved result folder."""

from argparse import ArgumentParser, Namespace
from pathlib import Path

from testbed.cli import options


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("folder", type=Path, metavar="DIR")


def run(arguments: Namespace) -> None:
    from testbed.api.result import load_result
    from testbed.report.page import render
    from testbed.results.output import replace_own_file

    replace_own_file(arguments.folder / "report.html", render(load_result(arguments.folder)))
    options.print_report_path(arguments.folder)
