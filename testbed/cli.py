"""The `testbed` command. Each subcommand imports what it needs, so that help and input errors are quick."""

from __future__ import annotations

import argparse
import io
import os
import re
import sys
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

from testbed.errors import InputError

if TYPE_CHECKING:
    from testbed.scenario import Scenario


def main(argv: Sequence[str] | None = None) -> int:
    """Returns 0 for finished work, 2 for bad input, and 1 for any other failure."""
    arguments = _parser().parse_args(argv)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # a console may lack the letters of a site's name
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *where, **more: print(f"warning: {message}", file=sys.stderr)
            arguments.command(arguments)
    except InputError as error:
        print(f"error: {error}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        print("interrupted", file=sys.stderr)
        return 1
    except Exception as error:
        if os.environ.get("TESTBED_DEBUG"):
            raise
        print(
            f"failed: {type(error).__name__}: {error}\nSet TESTBED_DEBUG=1 for the traceback.",
            file=sys.stderr,
        )
        return 1
    return 0


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="testbed", description="Study a distribution feeder, its DMS limits and the microgrids on it."
    )
    commands = parser.add_subparsers(required=True, metavar="COMMAND")

    def command(name: str, function: Callable[[argparse.Namespace], None]) -> argparse.ArgumentParser:
        added = commands.add_parser(name, help=function.__doc__, description=function.__doc__)
        added.set_defaults(command=function)
        return added

    run = command("run", _run)
    _add_scenario(run)
    run.add_argument("--out", type=Path, metavar="DIR", help="the result folder (default: results/NAME)")
    _add_scenario(command("check", _check))
    command("init", _init).add_argument("file", nargs="?", type=Path, default=Path("scenario.toml"), metavar="FILE")
    command("examples", _examples)
    return parser


def _add_scenario(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("scenario", metavar="SCENARIO", help="a TOML file, or the name of a built-in example")
    parser.add_argument(
        "--set",
        action="extend",
        nargs="+",
        default=[],
        metavar="KEY=VALUE",
        help="change a key, such as dms.policy=none or microgrid.MG1.battery.power_kw=200",
    )


def _scenario(arguments: argparse.Namespace) -> Scenario:
    from testbed.scenario import load_scenario
    from testbed.scenario.overrides import parse_setting

    return load_scenario(arguments.scenario, dict(map(parse_setting, arguments.set)))


def _output_folder(arguments: argparse.Namespace, suffix: str = "") -> Path:
    """Checked before the work starts, so that none is lost."""
    from testbed.output import check_writable

    folder = arguments.out or Path("results") / (re.sub(r"[^\w.-]", "_", Path(arguments.scenario).stem) + suffix)
    check_writable(folder)
    return folder


@contextmanager
def _progress_bar() -> Iterator[Callable[[str, int, int], None]]:
    from tqdm import tqdm

    # disable=None shows the bar on a terminal only.
    with tqdm(desc="reading", total=1, leave=False, disable=None, unit="") as bar:
        current = [""]

        def show(stage: str, done: int, total: int) -> None:
            if stage != current[0]:
                current[0] = stage
                bar.set_description_str(stage, refresh=False)
                bar.reset(total)
            bar.update(done - bar.n)

        yield show


def _run(arguments: argparse.Namespace) -> None:
    """Run a study, and write its tables and report."""
    scenario, folder = _scenario(arguments), _output_folder(arguments)
    with _progress_bar() as progress:
        from testbed.loop import run
        from testbed.report.verdict import closing_summary

        result = run(scenario, progress=progress)
        progress("report", 0, 1)
        result.save(folder)
    print(closing_summary(result))
    print(f"\nReport: {(folder / 'report.html').resolve()}")


def _check(arguments: argparse.Namespace) -> None:
    """Validate a scenario without running it, and show how each input was read."""
    scenario = _scenario(arguments)
    from testbed.checking import describe
    from testbed.study import prepare

    print(describe(prepare(scenario)))


def _init(arguments: argparse.Namespace) -> None:
    """Write a commented starter scenario (default: scenario.toml)."""
    path = arguments.file / "scenario.toml" if arguments.file.is_dir() else arguments.file
    if path.exists():
        raise InputError("exists already, and is left as it is; name another file", source=str(path))
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes((Path(__file__).parent / "data" / "starter.toml").read_bytes())
    print(f"Wrote {path}. Edit it, then: testbed check {path} && testbed run {path}")


def _examples(arguments: argparse.Namespace) -> None:
    """List the built-in examples."""
    from testbed.scenario import example_names

    examples = example_names()
    for name, title in examples.items():
        print(f"{name:{max(map(len, examples))}}  {title}")
