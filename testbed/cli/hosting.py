"""Find how much PV, or load, each bus can take, firmly and with flexible limits."""

import re
from argparse import ArgumentParser, Namespace

from testbed.cli import options


def add_arguments(parser: ArgumentParser) -> None:
    options.add_scenario(parser)
    parser.add_argument("--kind", choices=["pv", "load"], default="pv")
    parser.add_argument("--buses", nargs="+", metavar="BUS", help="numbers or names (default: all)")
    parser.add_argument(
        "--profile", metavar="SERIES", help="power per kW of capacity: a built-in profile's name, or any series"
    )
    parser.add_argument(
        "--curtailment", type=float, default=0.05, metavar="SHARE", help="of the energy, when flexible (default: 0.05)"
    )
    options.add_out(parser)


def run(arguments: Namespace) -> None:
    from testbed.scenario.overrides import parse_setting

    scenario, folder = options.scenario_of(arguments), options.output_folder(arguments, "-hosting")
    words = [word for given in arguments.buses or () for word in _split(given)]
    buses = [int(word) if word.isdigit() else word for word in words]
    profile = arguments.profile and parse_setting(f"profile={arguments.profile}")[1]
    with options.progress_bar() as progress:
        from testbed.studies.hosting import hosting

        findings = hosting(
            scenario, arguments.kind, buses=buses, profile=profile, curtailment=arguments.curtailment, progress=progress
        )
        findings.save(folder)
    options.print_findings(findings, folder)


def _split(given: str) -> list[str]:
    """Numbers may be joined by commas; a name may hold one."""
    return re.findall("[0-9]+", given) if re.fullmatch("[0-9, ]*[0-9],[0-9, ]*", given) else [given]
