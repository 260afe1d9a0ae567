"""The feeder's loads, and which meter is on which."""

from __future__ import annotations

from collections import defaultdict
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import pandas as pd

from feeders.demand import POWER_COLUMNS
from feeders.network.model import NetworkModel, Row
from testbed.errors import InputError, listed
from testbed.profiles.meters.names import key_of, read_map

TABLES = ("load", "asymmetric_load")


def loads_of(network: NetworkModel) -> dict[Row, str]:
    """Those in service, each with what the planner calls it."""
    loads: dict[Row, str] = {}
    for table in TABLES:
        elements = network.tables[table]
        given = elements["name"].astype(object).where(elements["name"].notna(), "").astype(str).str.strip()
        is_usable = (given != "") & ~given.duplicated(keep=False)
        names = given.where(is_usable, f"{table} " + pd.Series(elements.index.astype(str), elements.index))
        loads |= {Row(table, int(number)): name for number, name in names[elements.in_service.astype(bool)].items()}
    return loads


def nominal_kw(network: NetworkModel, quantity: str = "p") -> dict[Row, float]:
    """Of every load, over all its phases. For the `quantity` "q" it is in kvar."""
    found: dict[Row, float] = {}
    for table in TABLES:
        elements = network.tables[table]
        total_mw = np.nansum(elements[list(POWER_COLUMNS[table][quantity])].to_numpy(float), axis=1)
        powers = 1000 * total_mw * elements.scaling.to_numpy(float)
        found |= {Row(table, int(number)): kw for number, kw in zip(elements.index, powers.tolist(), strict=True)}
    return found


@dataclass
class MeterMap:
    """By the key of each meter's name: its `loads`; or why it has none, if the map lists it."""

    loads: dict[str, list[Row]] = field(default_factory=dict)
    lost: dict[str, str] = field(default_factory=dict)
    names: dict[str, str] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)

    @classmethod
    def of(cls, network: NetworkModel, path: str | None) -> MeterMap:
        """Without a map, a meter has its load's name."""
        loads = loads_of(network)
        named = _by_name(network, loads)
        if path is None:
            return cls(named)
        if not any(name.isdecimal() for name in loads.values()):  # a number can then only be an index
            indexed = defaultdict(list)
            for row in loads:
                indexed[str(row.number)].append(row)
            named |= {key: rows for key, rows in indexed.items() if len(rows) == 1}
        pairs, notes = read_map(Path(path))
        found = cls(notes=notes)
        for meter, load in pairs:
            if not (key := key_of(meter)):
                continue
            found.names.setdefault(key, meter)
            if rows := named.get(key_of(load)):
                found.loads[key] = list(dict.fromkeys([*found.loads.get(key, []), *rows]))
            else:
                found.lost[key] = f'the map gives it "{load}", which names no one load in service' if load else ""
        # Its whole reading would otherwise fall on the rest of its loads.
        found.loads = {key: rows for key, rows in found.loads.items() if not found.lost.get(key)}
        if not found.loads:
            raise InputError(
                f"{Path(path).name}: none of its loads ({listed([load for _, load in pairs], 3)}) is one of "
                f"{network.name}, such as {listed(list(loads.values()), 3)}; use the network's names"
            )
        return found


def _by_name(network: NetworkModel, loads: dict[Row, str]) -> dict[str, list[Row]]:
    """A load goes by its name, by its full name in results, and by a label such as "load 12"."""
    full = {table: network.names(table).to_dict() for table in TABLES}
    named: dict[str, list[Row]] = defaultdict(list)
    for row, name in loads.items():
        named[key_of(name)].append(row)
    for row in loads:
        for other in (full[row.table][row.number], f"{row.table} {row.number}"):
            named.setdefault(key_of(other), [row])
    return {key: rows for key, rows in named.items() if len(rows) == 1}
