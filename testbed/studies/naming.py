"""Buses in a study's answer: by name, and also by the number under which its tables and the scenario know them."""

from __future__ import annotations

from testbed.report.names import Names
from testbed.results.data import ResultData


class NamesAndNumbers(Names):
    def __init__(self, result: ResultData) -> None:
        super().__init__(result)
        self._by_name_only = result.summary.get("from_opendss", False)

    def bus(self, bus: int) -> str:
        words = super().bus(bus)
        return words if self._by_name_only or words == f"bus {bus}" else f"{words} (no. {bus})"
