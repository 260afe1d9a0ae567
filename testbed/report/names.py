"""What a result's buses, branches and bounds are called: by their own names, where they have them."""

from __future__ import annotations

import re
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import pandas as pd

from testbed.results.data import PHASES, ResultData

_VOLTAGE_BOUND = re.compile(r"bus (?P<bus>.+?)(?P<nodes>(\.\d+)*) v_(?P<side>min|max)")
_BRANCH = re.compile(r"(?P<table>\w+) (?P<number>\d+) \((?P<ends>(?P<start>\d+)-(?P<end>\d+)|\w+)\)")
_TABLES = {"trafo": "transformer", "trafo3w": "transformer", "dcline": "DC line"}


class Names:
    """A name is quoted in a sentence, since it is often another element's number."""

    def __init__(self, result: ResultData) -> None:
        self._result = result
        self._opendss = result.summary.get("from_opendss", False)

    def label(self, bus: int) -> str:
        """For a table or a plot."""
        return self._buses.get(bus, f"no. {bus}" if self._buses else str(bus))

    def bus(self, bus: int) -> str:
        return _quoted("bus", self._buses[bus]) if bus in self._buses else f"bus {bus}"

    def branch(self, branch: str) -> str:
        """`branch` is a label of the branch table, such as "line 5 (5-6)"."""
        name, parts = self._branches.get(branch), _BRANCH.fullmatch(branch)
        if parts is None or (name and self._opendss):
            return name or branch
        kind = _TABLES.get(parts["table"], parts["table"])
        if name:
            return _quoted(kind, name) + ("" if parts["start"] else f" ({parts['ends']})")
        if parts["start"] and self._buses:
            return f"{kind} {parts['number']} ({self.label(int(parts['start']))} to {self.label(int(parts['end']))})"
        return branch

    def device(self, device: str) -> str:
        """`device` is a name of the device table, such as "trafo 3"."""
        branch = next((label for label in self._branches if label.startswith(f"{device} (")), None)
        return self.branch(branch) if branch else device

    def bound(self, bound: str) -> str:
        """`bound` is what sets a limit, such as "bus 18 v_min" or a branch."""
        if (bus := self.bus_of(bound)) is None or (parts := _VOLTAGE_BOUND.fullmatch(bound)) is None:
            return f"the rating of {self.branch(bound)}" if _BRANCH.fullmatch(bound) else bound
        nodes = parts["nodes"].lstrip(".").replace(".", "-")
        side = "low" if parts["side"] == "min" else "high"
        return f"{side} voltage at {self.bus(bus)}" + (f", {self._conductor(bus, nodes)}" if nodes else "")

    def _conductor(self, bus: int, nodes: str) -> str:
        """The legs of a centre-tapped service are its nodes 1 and 2, whichever phase feeds them."""
        buses = self._result.buses
        phases = [
            str(n) for n in PHASES if f"phase{n}_min_pu" in buses and pd.notna(buses[f"phase{n}_min_pu"].get(bus))
        ]
        is_no_phase = len(phases) == 1 and nodes != phases[0]
        return f"node {nodes}" if is_no_phase else f"phase {nodes}"

    def bus_of(self, bound: str) -> int | None:
        """The bus whose voltage `bound` is on, if it is on one."""
        if (parts := _VOLTAGE_BOUND.fullmatch(bound)) is None:
            return None
        if self._opendss and parts["nodes"]:
            return self._numbers.get(parts["bus"])
        return int(parts["bus"]) if parts["bus"].isdecimal() else None

    @cached_property
    def _buses(self) -> dict[int, str]:
        names = self._result.buses["name"].dropna()
        if (names == names.index.astype(str)).all() and not self._opendss:
            return {}
        return _told_apart(names, names.index)

    @cached_property
    def _numbers(self) -> dict[str, int]:
        return {name: bus for bus, name in self._buses.items()}

    @cached_property
    def _branches(self) -> dict[str, str]:
        opened = {row["branch"]: row["name"] for row in self._result.summary.get("open_branches", [])}
        names = pd.Series({**self._result.branches.get("name", {}), **opened}, dtype=object).dropna()
        kinds, numbers = ([label.split()[word] for label in names.index] for word in range(2))
        return _told_apart(names, numbers, kinds)


def capital(text: str) -> str:
    return text[:1].upper() + text[1:]


def _quoted(kind: str, name: str) -> str:
    """A name such as "Bus 147" says its kind itself."""
    return f'"{name}"' if kind in name.lower().split() else f'{kind} "{name}"'


def _told_apart(names: pd.Series, numbers: Sequence[Any], kinds: Sequence[str] | str = "") -> dict[Any, str]:
    """A name that several elements of a kind share is followed by the element's number."""
    elements = pd.DataFrame({"name": names.to_numpy(), "kind": kinds, "number": numbers}, names.index)
    shared = elements.groupby(["name", "kind"]).number.transform("nunique") > 1
    return names.where(~shared, names + ", no. " + elements.number.astype(str)).to_dict()
