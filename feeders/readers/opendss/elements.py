"""All that we take from OpenDSS, as plain data: each element's own admittances, and the circuit's own snapshot."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from feeders.readers.opendss.language.ratings import Rating

PASSIVE = ("line", "transformer", "autotrans", "capacitor", "reactor", "fault", "gictransformer")
TRANSFORMERS = ("transformer", "autotrans")
CONVERTING = ("load", "generator", "pvsystem", "storage")
INVERTER_BASED = ("pvsystem", "storage")


@dataclass
class Element:
    """`keys` holds OpenDSS's properties under their lower-case names, and `stated` those that the script set."""

    kind: str
    name: str
    keys: dict[str, Any]
    stated: frozenset[str]
    buses: list[str] = field(default_factory=list)
    named_nodes: list[list[int]] = field(default_factory=list)  # by terminal: those written after its bus
    nodes: np.ndarray = field(default_factory=lambda: np.empty((0, 0), int))  # (terminals, conductors); -1 is ground
    phases: int = 0
    admittance_s: np.ndarray = field(default_factory=lambda: np.empty((0, 0), complex))
    opened: np.ndarray = field(default_factory=lambda: np.empty((0, 0), bool))  # (terminals, phases)
    trials: list[tuple[float, np.ndarray]] = field(default_factory=list)  # if controlled: other positions' admittances
    rating: Rating | None = None  # as the script states it
    closed_s: np.ndarray | None = None  # if it is open, off or a capacitor: its admittance with all of it closed

    @cached_property
    def label(self) -> str:
        return f"{self.kind}.{self.name}"

    @property
    def enabled(self) -> bool:
        return bool(self.keys.get("enabled", True))

    @property
    def closed(self) -> bool:
        """Whether any conductor passes through."""
        return self.enabled and not self.opened[:2].any(axis=0).all()

    def __getitem__(self, key: str) -> Any:
        return self.keys[key]


@dataclass(frozen=True)
class Shape:
    """Point k holds from ``k * interval_h`` on, unless the points have `hours` of their own."""

    active: np.ndarray
    reactive: np.ndarray | None
    interval_h: float
    hours: np.ndarray
    actual: bool
    is_stepped: bool = False  # between points that have hours

    @property
    def has_reactive(self) -> bool:
        return self.reactive is not None

    @property
    def period_h(self) -> float:
        return len(self.active) * self.interval_h or float(self.hours[-1])


@dataclass(frozen=True)
class LineCode:
    """`admittance_s` is that of a line of one unit of length. `unit_km` is None if the code states no unit."""

    admittance_s: np.ndarray
    unit_km: float | None


@dataclass(frozen=True, eq=False)
class Survey:
    """Elements are by their label, in the script's order. The snapshot has its InvControls off."""

    elements: dict[str, Element]
    node_names: list[str]
    frequency_hz: float
    base_kv: dict[str, float] = field(default_factory=dict)  # by bus, line to line
    legal_kv: Sequence[float] = ()
    voltage_v: np.ndarray = field(default_factory=lambda: np.empty(0, complex))
    drawn_kw: float = 0.0  # by all loads, less all generation
    as_admittances: bool = False  # whether the script has every load solved as one
    controls_act: bool = False
    hunts: bool = False
    shapes: dict[str, Shape] = field(default_factory=dict)
    curves: dict[str, np.ndarray] = field(default_factory=dict)  # (points, 2)
    line_codes: dict[str, LineCode] = field(default_factory=dict)

    def of_kind(self, *kinds: str) -> list[Element]:
        """The enabled elements of these kinds, one kind after another."""
        return [one for kind in kinds for one in self._by_kind.get(kind, ())]

    def number_of(self, node: int) -> int:
        """What a node is called at its bus. Ground is 0."""
        return int(self.node_names[node].rpartition(".")[2]) if node >= 0 else 0

    @cached_property
    def _by_kind(self) -> dict[str, list[Element]]:
        by_kind: dict[str, list[Element]] = {}
        for one in self.elements.values():
            if one.enabled:
                by_kind.setdefault(one.kind, []).append(one)
        return by_kind


def inverter_mode(control: Element) -> str:
    """Empty if the script gives none. OpenDSS then shows volt-var, and does nothing."""
    return str(control["combimode"] or (control["mode"] if "mode" in control.stated else "")).lower()


def steered_by(control: Element, units: list[Element]) -> list[Element]:
    named = {str(name).lower() for name in control["derlist"] or ()}
    return [unit for unit in units if not named or unit.label in named or unit.name in named]


def conductors_at(found: Survey, element: Element, end: int) -> list[int]:
    """The numbers of the nodes at one of an element's terminals."""
    if element.nodes.size:
        return [found.number_of(node) for node in element.nodes[end].tolist()]
    named = element.named_nodes[end]  # of a line that is disabled
    return [*named, *range(len(named) + 1, element.phases + 1)][: element.phases]


def controlled_by(control: Element, found: Survey) -> Element | None:
    """The transformer or capacitor that a RegControl or CapControl moves, if it is in service."""
    kinds, key = (TRANSFORMERS, "transformer") if control.kind == "regcontrol" else (("capacitor",), "capacitor")
    name = str(control[key]).lower()
    labels = (name, *(f"{kind}.{name}" for kind in kinds))
    return next((one for label in labels if (one := found.elements.get(label)) and one.enabled), None)


def closing(element: Element) -> Iterator[str]:
    """The commands that put all of an element in service."""
    yield f'edit "{element.label}" enabled=yes'
    yield from (f'close "{element.label}" {terminal + 1}' for terminal in range(len(element.buses)))
    if element.kind == "capacitor":
        yield f'edit "{element.label}" states=[{"1 " * len(element["states"])}]'
