"""One change to the network, with its price."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from enum import IntEnum, StrEnum
from typing import Any

from feeders import Feeder
from testbed.building.feeder.changes import all_edits, source_edits
from testbed.scenario.feeder_table import FeederTable
from testbed.scenario.loading import as_data


class Kind(StrEnum):
    TAP = "tap"
    SET_POINT = "set point"
    CAPACITOR = "capacitor"
    SOURCE = "source voltage"
    TRANSFORMER = "transformer"
    CONDUCTOR = "reconductoring"
    CIRCUIT = "second circuit"
    REGULATOR = "regulator"
    BATTERY = "battery"


class Effect(IntEnum):
    """What a work does to a branch, as a share of what the branch has without it."""

    IMPEDANCE = 0  # complex
    RATING = 1
    RATIO = 2  # of the voltage beyond it. The source counts as one more branch


Lever = tuple[Effect, int]  # with the branch's place in `Feeder.branches`
Slot = tuple[str, str]  # an asset, and what about it changes. A slot takes one work

_SIZES = (Kind.TRANSFORMER, Kind.CONDUCTOR, Kind.CIRCUIT)
_KEYS = {
    **dict.fromkeys((Kind.TAP, Kind.SET_POINT, Kind.TRANSFORMER), "trafo"),
    **dict.fromkeys((Kind.CONDUCTOR, Kind.CIRCUIT, Kind.REGULATOR), "line"),
    Kind.CAPACITOR: "capacitor",
}


@dataclass(frozen=True)
class Work:
    """Works are the same if they make the same change to the same asset.

    Attributes
    ----------
    change
        In words.
    tables
        As the scenario says it: items for the feeder's list of such elements, or one with `source_pu`.
    buses
        Where it is drawn.
    levers
        Its effects, for the linear model. A work with none is measured by a power flow.
    is_assumed
        Whether it rests on a tap range that the network does not seem to state.
    """

    asset: str
    kind: Kind
    change: str
    cost: float = field(compare=False)
    tables: tuple[Mapping[str, Any], ...] = field(compare=False)
    buses: tuple[int, ...] = field(compare=False)
    levers: Mapping[Lever, complex] = field(compare=False, default_factory=dict)
    is_assumed: bool = field(compare=False, default=False)

    @property
    def slot(self) -> Slot:
        return self.asset, "size" if self.is_a_size else "setting"

    @property
    def is_a_size(self) -> bool:
        return self.kind in _SIZES


Works = frozenset[Work]


def cost_of(works: Iterable[Work]) -> float:
    return sum(work.cost for work in in_order(works))


def in_order(works: Iterable[Work]) -> list[Work]:
    """Sets have no order, and results must not vary from run to run."""
    return sorted(works, key=lambda work: (list(Kind).index(work.kind), work.asset, work.change))


def feeder_keys(works: Iterable[Work], own: FeederTable | None = None) -> dict[str, Any]:
    """The keys of `[feeder]` that make the works, after the changes of its `own`. Like changes share a table."""
    keys: dict[str, Any] = {}
    alike: dict[tuple[str, str], dict[str, Any]] = {}
    for work in in_order(works):
        if work.kind == Kind.SOURCE:
            keys |= work.tables[0]
        elif key := _KEYS.get(work.kind):
            for table in work.tables:
                picked_by = "name" if "name" in table else "index"
                blank = {**table, picked_by: []}
                alike.setdefault((key, repr(blank)), blank)[picked_by].append(table[picked_by])
    for (key, _), table in alike.items():
        keys.setdefault(key, as_data(getattr(own, key, []))).append(table)
    return keys


def built_on(feeder: Feeder, works: Works) -> Feeder:
    """Through the scenario's own tables, so that what is searched is what is run."""
    if not (keys := feeder_keys(works)):
        return feeder
    edits = all_edits(feeder.network, FeederTable(source="ieee33", **keys))  # a table needs some source
    if "source_pu" in keys:
        edits += source_edits(feeder.network, keys["source_pu"])
    return feeder.edited(*edits)
