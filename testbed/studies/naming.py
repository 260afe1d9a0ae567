"""Buses and branches as a study's answer calls them, and as the reader types them back."""

from __future__ import annotations

import re

from testbed.report.names import Names
from testbed.results.data import ResultData

_PRINTED = re.compile(r"""(\w+ )?(?P<quote>["'])(?P<name>.+)(?P=quote)( \(no\. (?P<number>\d+)\))?""")


def as_meant(typed: int | str) -> int | str:
    """A name without the quotes and the kind that an answer puts round it; its number, if that came with it."""
    if not (isinstance(typed, str) and (printed := _PRINTED.fullmatch(typed.strip()))):
        return typed
    return int(printed["number"]) if printed["number"] else printed["name"]


class NamesAndNumbers(Names):
    """A bus by its name, and also by the number under which the tables and the scenario know it."""

    def __init__(self, result: ResultData) -> None:
        super().__init__(result)
        self._by_name_only = result.summary.get("from_opendss", False)

    def bus(self, bus: int) -> str:
        words = super().bus(bus)
        return words if self._by_name_only or words == f"bus {bus}" else f"{words} (no. {bus})"
