"""The `testbed` command. A subcommand is a module with `add_arguments` and `run`; it imports late, so help is quick."""

from testbed.cli.parser import main

__all__ = ["main"]
