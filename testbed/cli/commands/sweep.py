"""Run a scenario over a grid of keys, a table of cases or Monte Carlo draws."""

from __future__ import annotations

import argparse
from pathlib import Path

from testbed.cli import options
from testbed.errors import InputError


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_scenario(parser)
    options.add_out(parser)
    for option, form, meaning in (
        ("--grid", "KEY=VALUES", "a key's values, as A,B,C or FIRST:LAST:STEP; every combination is run"),
        ("--draw", "KEY=DRAW", "choice(A,B), integers(FIRST,LAST), uniform(LOW,HIGH), normal(MEAN,SD) or seed"),
    ):
        parser.add_argument(option, action="extend", nargs="+", default=[], metavar=form, help=meaning)
    parser.add_argument("--cases", type=Path, metavar="CSV", help="a key in each column, and a case in each row")
    parser.add_argument("--samples", type=int, metavar="N", help="how often to draw (default: 100)")
    parser.add_argument("--seed", type=int, metavar="N", help="of the draws (default: 0)")
    options.add_jobs(parser)


def run(arguments: argparse.Namespace) -> None:
    grid, draws = _by_key("--grid", arguments.grid), _by_key("--draw", arguments.draw)
    sampling = {name: value for name in ("samples", "seed") if (value := getattr(arguments, name)) is not None}
    if sampling and not draws:
        raise InputError(
            "--samples and --seed go with --draw; add one, such as --draw 'microgrid.*.bus=integers(2,33)'"
        )
    folder = options.output_folder(arguments, "-sweep")
    with options.resumable("cases"), options.progress_bar() as progress:
        from testbed.studies.sweep.study import sweep

        findings = sweep(
            arguments.scenario,
            grid,
            cases=arguments.cases,
            draws=draws,
            overrides=options.overrides_of(arguments),
            jobs=arguments.jobs,
            scheduler=arguments.scheduler,
            out=folder,
            progress=progress,
            **sampling,
        )
    options.print_findings(findings, folder)
    if (findings.table.status != "ok").all():
        raise InputError(f"no case finished; {folder / 'cases.csv'} gives the reasons")


def _by_key(option: str, settings: list[str]) -> dict[str, str]:
    found = {}
    for setting in settings:
        key, equals, text = (part.strip() for part in setting.partition("="))
        if not (key and equals and text):
            raise InputError(f"{option} {setting}: write a key, = and its values; see testbed sweep --help")
        if key in found:
            raise InputError(f"{option} {key} is given twice; give all its values at once")
        found[key] = text
    return found
