"""Validate a scenario without running it, and show how each input was read."""

from argparse import ArgumentParser, Namespace

from testbed.cli import options


def add_arguments(parser: ArgumentParser) -> None:
    options.add_scenario(parser)


def run(arguments: Namespace) -> None:
    scenario = options.scenario_of(arguments)
    from testbed.building.study import prepare
    from testbed.cli.checking import describe

    print(describe(prepare(scenario)))
