"""Find how much PV, or load, each bus can take, firmly and with flexible limits."""

import re
from argparse import ArgumentParser, Namespace

from testbed.cli import options


def add_arguments(parser: ArgumentParser) -> None:
    options.add_scenario(parser)
    parser.add_argument("--kind", choices=["pv", "load"], default="pv")
    parser.add_argument("--buses", nargs="+", metavar="BUS", help="numbers or names; \"'83'\" is a name (default: all)")
    parser.add_argument(
        "--profile", metavar="SERIES", help="power per kW of capacity: a built-in profile's name, or any series"
    )
    parser.add_argument(
        "--curtailment", type=float, default=0.05, metavar="SHARE", help="of the energy, when flexible (default: 0.05)"
    )
    parser.add_argument(
        "--inverter", nargs="+", metavar="KEY=VALUE", help="keys of a site's inverter, such as power_factor=0.95"
    )
    parser.add_argument("--phases", nargs="+", type=int, metavar="PHASE", help="of an unbalanced feeder (default: all)")
    parser.add_argument("--step-limit-pct", type=float, metavar="PCT", help="of the voltage step at a trip, such as 3")
    parser.add_argument(
        "--reverse-limit-kw", type=float, metavar="KW", help="of the flow back into a source, such as 0"
    )
    options.add_out(parser)


def run(arguments: Namespace) -> None:
    from testbed.scenario.overrides import parse_setting

    scenario, folder = options.scenario_of(arguments), options.output_folder(arguments, "-hosting")
    words = [word for given in arguments.buses or () for word in _split(given)]
    buses = [int(word) if word.isdigit() else word for word in words]
    profile = arguments.profile and parse_setting(f"profile={arguments.profile}")[1]
    inverter = dict(parse_setting(text, "--inverter", "mode=volt_var") for text in arguments.inverter or ())
    with options.progress_bar() as progress:
        from testbed.studies.hosting import hosting

        findings = hosting(
            scenario,
            arguments.kind,
            buses=buses,
            profile=profile,
            curtailment=arguments.curtailment,
            inverter=inverter or None,
            phases=arguments.phases,
            step_limit_pct=arguments.step_limit_pct,
            reverse_limit_kw=arguments.reverse_limit_kw,
            progress=progress,
        )
        findings.save(folder)
    options.print_findings(findings, folder)


def _split(given: str) -> list[str]:
    """Numbers may be joined by commas; a name may hold one."""
    return re.findall("[0-9]+", given) if re.fullmatch("[0-9, ]*[0-9],[0-9, ]*", given) else [given]
