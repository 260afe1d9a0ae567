"""Run a study, and write its tables and report."""

from argparse import ArgumentParser, Namespace

from testbed.cli import options


def add_arguments(parser: ArgumentParser) -> None:
    options.add_scenario(parser)
    options.add_out(parser)


def run(arguments: Namespace) -> None:
    scenario, folder = options.scenario_of(arguments), options.output_folder(arguments)
    with options.progress_bar() as progress:
        from testbed.api import running
        from testbed.report.verdict import closing_summary

        result = running.run(scenario, progress=progress)
        progress("report", 0, 1)
        result.save(folder)
    print(closing_summary(result))
    options.print_report_path(folder)
