"""Compare one scenario under several variants, or saved result folders, side by side."""

from argparse import ArgumentParser, Namespace
from pathlib import Path

from testbed.cli import options
from testbed.errors import InputError


def add_arguments(parser: ArgumentParser) -> None:
    options.add_scenario(parser)
    parser.add_argument("folders", nargs="*", type=Path, metavar="DIR", help="with a result folder first: the others")
    parser.add_argument(
        "--variant",
        action="append",
        nargs="+",
        metavar=("NAME", "KEY=VALUE"),
        help="a variant and its changes, in place of the default ones; repeat it for each",
    )
    parser.add_argument("--central", action="store_true", help="add the central optimum")
    options.add_out(parser)


def run(arguments: Namespace) -> None:
    from testbed.scenario.overrides import parse_setting

    saved = Path(arguments.scenario).is_dir()
    if saved and (arguments.set or arguments.variant or arguments.central):
        raise InputError("saved folders are compared as they are; leave out --set, --variant and --central")
    if arguments.folders and not saved:
        raise InputError("give one scenario, or only result folders")
    subject = [Path(arguments.scenario), *arguments.folders] if saved else options.scenario_of(arguments)
    variants = {}
    for name, *settings in arguments.variant or []:
        if name in variants:
            raise InputError(f'two variants are named "{name}"; give each its own name')
        if "=" in name:  # a variant with no name goes by its first change
            settings.insert(0, name)
        variants[name] = dict(map(parse_setting, settings))
    folder = options.output_folder(arguments, "-compare")
    with options.progress_bar() as progress:
        from testbed.studies.compare import compare

        findings = compare(subject, variants or None, central=arguments.central, progress=progress)
        findings.save(folder)
    options.print_findings(findings, folder)
