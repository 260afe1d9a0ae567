"""Compare the model with measured voltages, and name its likely errors."""

from argparse import ArgumentParser, Namespace

from testbed.cli import options


def add_arguments(parser: ArgumentParser) -> None:
    options.add_scenario(parser)
    parser.add_argument(
        "--volts", required=True, metavar="FILE", help="laid out like the file of feeder.meters, in volts or pu"
    )
    parser.add_argument(
        "--volts-keys",
        nargs="+",
        default=[],
        metavar="KEY=VALUE",
        help="how to read it, such as column=V1 timezone=UTC",
    )
    options.add_out(parser)


def run(arguments: Namespace) -> None:
    from testbed.scenario.overrides import parse_setting

    scenario, folder = options.scenario_of(arguments), options.output_folder(arguments, "-validate")
    keys = dict(parse_setting(text, "--volts-keys", "column=V1") for text in arguments.volts_keys)
    with options.progress_bar() as progress:
        from testbed.studies.validate.study import validate

        findings = validate(scenario, keys | {"file": arguments.volts}, progress=progress)
        findings.save(folder)
    options.print_findings(findings, folder)
