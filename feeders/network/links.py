"""A network as a graph: the links between its buses, and which buses and phases they supply."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from feeders.model.branches import SWITCH_TYPES
from feeders.model.three_phase import PHASES

if TYPE_CHECKING:
    import pandas as pd
    from pandapower import pandapowerNet

Conductors = tuple[tuple[int, int], ...]  # each one's phase at the link's start, and at its end
THREE_PHASE: Conductors = tuple(zip(PHASES, PHASES, strict=True))

_ENDS = (
    ("line", "from_bus", "to_bus"),
    ("trafo", "hv_bus", "lv_bus"),
    ("trafo3w", "hv_bus", "mv_bus"),
    ("trafo3w", "hv_bus", "lv_bus"),
    ("impedance", "from_bus", "to_bus"),
    ("switch", "bus", "element"),
)


@dataclass(frozen=True)
class Link:
    """A branch or a switch between two buses; or a bank of them, one on each phase.

    Attributes
    ----------
    elements, names
        Its rows of the network's `table`, and their names. The link to a transformer's third bus has no name.
    switches
        The rows of the switches that sit on it, and are open.
    """

    table: str
    elements: tuple[int, ...]
    names: tuple[str, ...]
    from_bus: int
    to_bus: int
    in_service: bool
    conductors: Conductors
    has_switch: bool
    switches: tuple[int, ...]

    @property
    def closed(self) -> bool:
        return self.in_service and not self.switches

    @property
    def phases(self) -> int:
        """A transformer's impedance and rating are of the whole unit, so it counts as three."""
        return len(PHASES) if self.table == "trafo" else min(max(len(self.start_phases), 1), len(PHASES))

    @property
    def start_phases(self) -> set[int]:
        return {start for start, _ in self.conductors}

    @property
    def is_whole(self) -> bool:
        """False for one of the two links of a three-winding transformer, which cannot be opened by itself."""
        return self.table != "trafo3w" and all(self.names)


def links_of(
    tables: pandapowerNet, names: Callable[[str], pd.Series], conductors: Callable[[str, int, int], Conductors]
) -> list[Link]:
    """The links between buses in service. The two functions are a `NetworkModel`'s methods of the same names."""
    live = set(tables.bus.index[tables.bus.in_service.astype(bool)])
    return _banked(link for link in _units(tables, names, conductors) if {link.from_bus, link.to_bus} <= live)


def _units(
    tables: pandapowerNet, names: Callable[[str], pd.Series], conductors: Callable[[str, int, int], Conductors]
) -> Iterator[Link]:
    switches: dict[tuple[str | None, int], list[Any]] = defaultdict(list)
    for switch in tables.switch.itertuples():
        switches[switch.et, switch.element].append(switch)
    for table, start, end in _ENDS:
        is_switch = table == "switch"
        rows = tables[table].assign(name=names(table))
        rows = rows[rows.et == "b"] if is_switch else rows
        columns = ["name", start, end, "closed" if is_switch else "in_service"]
        for number, name, from_bus, to_bus, in_service in rows[columns].itertuples():
            own = switches[SWITCH_TYPES.get(table), number]
            opened = tuple(one.Index for one in own if not one.closed and one.bus in (from_bus, to_bus))
            yield Link(
                table=table,
                elements=(number,),
                names=(name,),
                from_bus=int(from_bus),
                to_bus=int(to_bus),
                in_service=bool(in_service),
                conductors=conductors(name, from_bus, to_bus) if name else THREE_PHASE,
                has_switch=is_switch or bool(own),
                switches=opened,
            )


def _banked(units: Iterator[Link]) -> list[Link]:
    """Units between the same two buses, each on phases of its own, are one link."""
    banks: list[Link] = []
    latest: dict[tuple[str, int, int, bool], int] = {}
    for unit in units:
        place = unit.table, unit.from_bus, unit.to_bus, unit.closed
        bank = banks[latest[place]] if place in latest else None
        if bank and bank.conductors and unit.conductors and bank.start_phases.isdisjoint(unit.start_phases):
            joined = {key: getattr(bank, key) + getattr(unit, key) for key in ("elements", "names", "conductors")}
            banks[latest[place]] = replace(bank, **joined)
        else:
            latest[place] = len(banks)
            banks.append(unit)
    return banks


class Supply:
    """What the sources reach in any *state*, which flags each link that is closed. Buses are counted from 0."""

    def __init__(self, buses: int, sources: np.ndarray, ends: np.ndarray, links: Sequence[Link]) -> None:
        self._buses, self._sources, self._ends = buses, sources, ends
        self._link = np.repeat(np.arange(len(links)), [len(link.conductors) for link in links])
        numbers = np.array([pair for link in links for pair in link.conductors], int).reshape(-1, 2)
        places = np.column_stack([ends[self._link].ravel(), numbers.ravel()])
        phases, phase_of_place = np.unique(places, axis=0, return_inverse=True)
        self._conductor_ends = phase_of_place.reshape(-1, 2)
        self.bus_of_phase = phases[:, 0]

    def buses(self, state: np.ndarray) -> np.ndarray:
        """Flags the supplied buses."""
        return _reached(self._buses, self._ends[state], self._sources)

    def phases(self, state: np.ndarray) -> np.ndarray:
        """Flags the supplied phases of all buses, in the order of `bus_of_phase`."""
        at_sources = np.flatnonzero(np.isin(self.bus_of_phase, self._sources))
        return _reached(len(self.bus_of_phase), self._conductor_ends[state[self._link]], at_sources)


def _reached(nodes: int, edges: np.ndarray, sources: np.ndarray) -> np.ndarray:
    joined = sp.coo_array((np.ones(len(edges)), tuple(edges.T)), (nodes, nodes))
    island = connected_components(joined, directed=False)[1]
    return np.isin(island, island[sources])
