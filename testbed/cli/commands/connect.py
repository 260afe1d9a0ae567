"""Answer a connection request: a site's firm and flexible terms, and the remedies for what binds."""

from argparse import ArgumentParser, Namespace

from testbed.cli import options


def add_arguments(parser: ArgumentParser) -> None:
    options.add_scenario(parser)
    parser.add_argument("--site", required=True, metavar="NAME", help="the scenario's site that asks to connect")
    parser.add_argument(
        "--step-limit-pct", type=float, default=3.0, metavar="PCT", help="of the voltage step at a trip (default: 3)"
    )
    parser.add_argument(
        "--cut", type=float, default=0.8, metavar="SHARE", help="of the curtailment, to size remedies by (default: 0.8)"
    )
    parser.add_argument(
        "--conductor", metavar="STD_TYPE", help="to reconductor with (default: the heaviest that the feeder has)"
    )
    parser.add_argument("--jobs", type=int, metavar="N", help="worker processes (default: every core, where it pays)")
    parser.add_argument("--scheduler", metavar="ADDRESS", help="a Dask scheduler to run the options on")
    options.add_out(parser)


def run(arguments: Namespace) -> None:
    from testbed.scenario.overrides import parse_setting

    overrides, folder = dict(map(parse_setting, arguments.set)), options.output_folder(arguments, "-connect")
    with options.progress_bar() as progress:
        from testbed.studies.connect.study import connect

        findings = connect(
            arguments.scenario,
            arguments.site,
            overrides,
            step_limit_pct=arguments.step_limit_pct,
            cut=arguments.cut,
            conductor=arguments.conductor,
            jobs=arguments.jobs,
            scheduler=arguments.scheduler,
            progress=progress,
        )
        findings.save(folder)
    print(repr(findings), "\n\nTo reproduce each option:", sep="")
    for option, command in findings.table.command.items():
        print(f"  {option}: {command}")
    options.print_report_path(folder)
