"""From the command line to a subcommand, and from its failure to a message."""

from __future__ import annotations

import argparse
import gc
import io
import os
import sys
import warnings
from collections.abc import Sequence
from importlib import import_module

from testbed.cli.streams import outliving_the_reader
from testbed.errors import InputError

_OBJECTS_BETWEEN_COLLECTIONS = 20_000  # at Python's 700, much of a command's time goes to walking through the libraries

_COMMANDS = (
    "run",
    "check",
    "init",
    "examples",
    "validate",
    "compare",
    "hosting",
    "connect",
    "plan",
    "outages",
    "switching",
    "sweep",
    "screen",
    "report",
    "export",
    "site",
)


def main(argv: Sequence[str] | None = None) -> int:
    """Returns 0 for finished work, 2 for bad input, and 1 for any other failure."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # a console may lack the letters of a site's name
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    with outliving_the_reader():
        return _run(_parser().parse_args(argv))


def _run(arguments: argparse.Namespace) -> int:
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *where, **more: print(f"warning: {message}", file=sys.stderr)
            arguments.module.run(arguments)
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
    for name in _COMMANDS:
        module = import_module(f"testbed.cli.commands.{name}")
        summary = (module.__doc__ or "").partition("\n")[0]
        command = commands.add_parser(name, help=summary, description=summary)
        module.add_arguments(command)
        command.set_defaults(module=module)
    return parser
