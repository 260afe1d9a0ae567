"""Run one site of a scenario in this process, for a study that marks it as external."""

from argparse import ArgumentParser, Namespace

from testbed.cli import options


def add_arguments(parser: ArgumentParser) -> None:
    options.add_scenario(parser)
    parser.add_argument("--name", required=True, help="the microgrid to run")
    parser.add_argument("--port", required=True, type=int, help="where the study's broker listens, on this machine")


def run(arguments: Namespace) -> None:
    from testbed.cosimulation.site import serve

    serve(options.scenario_of(arguments), arguments.name, arguments.port)
