"""The elements of a network that a table of the scenario picks."""

from __future__ import annotations

import fnmatch
from functools import lru_cache

import numpy as np
import pandas as pd

from feeders.model.columns import words
from feeders.network.model import KINDS, NetworkModel
from testbed.errors import InputError, nearest
from testbed.scenario.feeder_table import Selection

_PICKED_BY = ("index", "bus", "name", "type")
_ENDS = {"line": ["from_bus", "to_bus"], "trafo": ["hv_bus", "lv_bus"], "impedance": ["from_bus", "to_bus"]}
_WILDCARDS = frozenset("*?[")


def selected(network: NetworkModel, kind: str, selection: Selection) -> pd.Index:
    """Every value given must match some element: a misspelt one is never passed over."""
    net, elements = network.tables, network.tables[kind]
    if elements.empty and not getattr(selection, "buses", None):
        raise InputError(f"the feeder has no {KINDS[kind] if kind == 'shunt' else kind}; remove this table")
    chosen = np.ones(len(elements), dtype=bool)
    for key in _PICKED_BY:
        if (wanted := getattr(selection, key, None)) is None:
            continue
        if key == "bus":
            wanted = [bus_number(network, bus) for bus in wanted]
        chosen &= np.any([_matching(network, kind, key, value) for value in wanted], axis=0)
    if buses := getattr(selection, "buses", None):
        buses = [bus_number(network, bus) for bus in buses]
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


def bus_number(network: NetworkModel, bus: int | str) -> int:
    """The number of a bus that is given by number or by name."""
    if not isinstance(bus, str):
        return bus
    names, places = _texts(network, "bus", "name")
    found = names.index[places.get(bus.strip()) or places.get(bus.strip().lower(), [])]
    if len(found) > 1:
        raise InputError(f'buses {", ".join(map(str, found))} are all named "{bus}"; give the number instead')
    if not len(found):
        names = names[names != ""]
        remedy = "for a bus number leave out the quotes" if bus.isdigit() or names.empty else nearest(bus, names)
        if network.by_phase and "." in bus:
            remedy = 'give the bus alone, and its nodes as phases: "34.1" is bus = "34", phases = [1]'
        raise InputError(f'no bus of {network.name} is named "{bus}"; {remedy}')
    return int(found[0])


def buses_named(network: NetworkModel, patterns: list[str]) -> np.ndarray:
    """Flags the buses whose name fits any of the patterns."""
    return np.any([_matching(network, "bus", "name", name) for name in patterns], axis=0)


def _matching(network: NetworkModel, kind: str, key: str, value: int | str) -> np.ndarray:
    """A text is tried as it is, then in the lower case that some tools keep, and then as an element's full name."""
    elements, failure = network.tables[kind], f"no {kind} has {key} {value!r}"
    if isinstance(value, int):
        known = (elements.index if key == "index" else elements[key]).to_numpy()
        if not (found := known == value).any():
            raise InputError(f"{failure}; they run from {known.min()} to {known.max()}")
        return found
    columns = [key, "full name"] if key == "name" and kind in KINDS else [key]
    for column in columns:
        texts, places = _texts(network, kind, column)
        for text in (value, value.lower()):
            found = np.zeros(len(texts), bool)
            found[places.get(text, [])] = True
            if _WILDCARDS.intersection(text):
                found |= texts.str.match(fnmatch.translate(text)).to_numpy()
            if found.any():
                return found
    known = [text for text in _texts(network, kind, key)[1] if text]
    raise InputError(f"{failure}; {nearest(value, known)}" if known else f"{failure}: none has one")


@lru_cache(maxsize=8)
def _texts(network: NetworkModel, kind: str, column: str) -> tuple[pd.Series, dict[str, list[int]]]:
    """A column as text, and the places of each text in it. Thousands of tables may each pick one element."""
    elements = network.tables[kind]
    values = network.names(kind) if column == "full name" else words(elements, column)
    texts = values.where(values.notna(), "").astype(str).str.strip()
    places: dict[str, list[int]] = {}
    for place, text in enumerate(texts):
        places.setdefault(text, []).append(place)
    return texts, places
