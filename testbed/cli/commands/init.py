"""Write a commented starter scenario."""

from argparse import ArgumentParser, Namespace
from pathlib import Path

from testbed.results.output import new_file


def add_arguments(parser: ArgumentParser) -> None:
    parser.add_argument("file", nargs="?", type=Path, default=Path(), metavar="FILE", help="default: scenario.toml")


def run(arguments: Namespace) -> None:
    path = arguments.file / "scenario.toml" if arguments.file.is_dir() else arguments.file
    with new_file(path) as draft:
        draft.write_bytes((Path(__file__).parents[2] / "data" / "starter.toml").read_bytes())
    print(f"Wrote {path}. Edit it, see how it reads with `testbed check {path}`, and then `testbed run {path}`.")
