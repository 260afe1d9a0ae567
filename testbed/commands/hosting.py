"""Find how much PV, or load, each bus can take, firmly and with flexible limits."""

from argparse import ArgumentParser, Namespace

from testbed.commands import options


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
    buses = arguments.buses and [int(bus) if bus.isdigit() else bus for bus in arguments.buses]
    profile = arguments.profile and parse_setting(f"profile={arguments.profile}")[1]
    with options.progress_bar() as progress:
        from testbed.studies.hosting import hosting

        findings = hosting(
            scenario, arguments.kind, buses=buses, profile=profile, curtailment=arguments.curtailment, progress=progress
        )
        findings.save(folder)
    options.print_findings(findings, folder)
