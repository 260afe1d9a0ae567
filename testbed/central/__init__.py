"""The central optimum: one dispatcher that sees the feeder and behind every meter."""

from testbed.central.dispatch import run_central

__all__ = ["run_central"]
