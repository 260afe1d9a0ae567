"""The elements of a network that a table of the scenario picks."""

from __future__ import annotations

import fnmatch
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from feeders.readers.opendss.circuit import ORIGIN
from feeders.readers.opendss.inventory import LABEL
from testbed.errors import InputError, nearest
from testbed.scenario.feeder_table import Selection

if TYPE_CHECKING:
    from pandapower import pandapowerNet

_PICKED_BY = ("index", "bus", "name", "type")
_ENDS = {"line": ["from_bus", "to_bus"], "trafo": ["hv_bus", "lv_bus"], "impedance": ["from_bus", "to_bus"]}


def selected(net: pandapowerNet, kind: str, selection: Selection) -> pd.Index:
    """Every value given must match some element: a misspelt one is never passed over."""
    elements = net[kind]
    if elements.empty and not getattr(selection, "buses", None):
        raise InputError(f"the feeder has no {kind}; remove this table")
    chosen = np.ones(len(elements), dtype=bool)
    for key in _PICKED_BY:
        if (wanted := getattr(selection, key, None)) is None:
            continue
        if key == "bus":
            wanted = [bus_number(net, bus) for bus in wanted]
        if key == "name" and LABEL in elements:  # OpenDSS keeps its names in lower case
            wanted = [name.lower() for name in wanted]
        known = elements.index.to_series() if key == "index" else elements.get(key, pd.Series(None, elements.index))
        matches = [_matching(known, value, f"no {kind} has {key} {value!r}") for value in wanted]
        chosen &= np.any(matches, axis=0)
    if buses := getattr(selection, "buses", None):
        buses = [bus_number(net, bus) for bus in buses]
        between = {
            other: (np.sort(net[other][ends], axis=1) == sorted(buses)).all(axis=1) for other, ends in _ENDS.items()
        }
        if (kinds := [other for other, found in between.items() if found.any()]) and kind not in kinds:
            raise InputError(
                f"no {kind} joins buses {buses[0]} and {buses[1]}; pick that branch with [[feeder.{kinds[0]}]]"
            )
        chosen &= between[kind]
    if not chosen.any():
        given = sorted(selection.model_fields_set & {*_PICKED_BY, "buses"})
        raise InputError(f"no {kind} of the feeder fits; check {', '.join(given)}")
    return elements.index[chosen]


def bus_number(net: pandapowerNet, bus: int | str) -> int:
    """The number of a bus that is given by number or by name."""
    if not isinstance(bus, str):
        return bus
    names = net.bus.name.dropna().astype(str).str.strip()
    found = names.index[names == bus.strip()]
    if not len(found):
        found = names.index[names == bus.strip().lower()]  # as OpenDSS keeps them
    if len(found) > 1:
        raise InputError(f'buses {", ".join(map(str, found))} are all named "{bus}"; give the number instead')
    if not len(found):
        remedy = "for a bus number leave out the quotes" if bus.isdigit() or names.empty else nearest(bus, names)
        if ORIGIN in net and "." in bus:
            remedy = 'give the bus alone, and its nodes as phases: "34.1" is bus = "34", phases = [1]'
        raise InputError(f'no bus of {net.name or "the feeder"} is named "{bus}"; {remedy}')
    return int(found[0])


def buses_named(net: pandapowerNet, patterns: list[str]) -> np.ndarray:
    """Flags the buses whose name fits any of the patterns."""
    patterns = [name.lower() for name in patterns] if ORIGIN in net else patterns
    return np.any([_matching(net.bus.name, name, f"no bus has name {name!r}") for name in patterns], axis=0)


def _matching(known: pd.Series, value: int | str, failure: str) -> np.ndarray:
    if isinstance(value, int):
        found, remedy = known == value, f"they run from {known.min()} to {known.max()}"
    else:
        known = known.astype(object).where(known.notna(), "").astype(str).str.strip()
        found = (known == value) | known.str.match(fnmatch.translate(value))
        remedy = "" if found.any() else nearest(value, known[known != ""])
    if not found.any():
        raise InputError(f"{failure}; {remedy}" if (known != "").any() else f"{failure}: none has one")
    return found.to_numpy()
