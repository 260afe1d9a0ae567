"""Changes to a network, for `Feeder.edited`. Each names its element as `Feeder.network` does, such as "line.l5".

A value of None stays as it is. An edit that cannot be made raises `FeederError` when it is applied.
"""

from __future__ import annotations

import math
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, fields
from typing import ClassVar

from feeders.demand import LOAD_TABLES
from feeders.errors import FeederError

__all__ = [
    "CapacitorSetting",
    "Conductor",
    "Edit",
    "LineRegulator",
    "LineType",
    "Parallel",
    "Phases",
    "Rating",
    "Regulate",
    "SetPoint",
    "SourceVoltage",
    "Switch",
    "Tap",
    "TransformerSize",
]

_PLAUSIBLE_PU = (0.5, 1.5)
_VOLTAGES = ("v_pu", "on_pu", "off_pu")
_MAY_BE_ZERO = ("r_ohm_per_km", "x_ohm_per_km", "c_nf_per_km")


@dataclass(frozen=True)
class Edit:
    """`tables` are those of the elements that this kind of edit can change."""

    element: str
    tables: ClassVar[tuple[str, ...]] = ()

    def __post_init__(self) -> None:
        for field in fields(self):
            value = getattr(self, field.name)
            if field.type in ("float", "float | None") and value is not None and (rule := _broken(field.name, value)):
                raise FeederError(f"{field.name} of {self.element} is {value:g}, and must be {rule}")


def _broken(name: str, value: float) -> str:
    """The rule that a number breaks, if any."""
    if name == "position":
        return "" if math.isfinite(value) else "a number"
    if name in _VOLTAGES:
        return "" if _PLAUSIBLE_PU[0] <= value <= _PLAUSIBLE_PU[1] else "in per unit, such as 1.02"
    if name in _MAY_BE_ZERO:
        return "" if 0 <= value < math.inf else "0 or more"
    return "" if 0 < value < math.inf or (name == "amps" and value == math.inf) else "above 0"


@dataclass(frozen=True)
class Conductor(Edit):
    """Another conductor, by the positive-sequence values of one circuit, as a catalogue's row gives them.

    Where the network has a matrix for the line, each wire's own impedance changes, and the coupling between them stays.
    """

    r_ohm_per_km: float | None = None
    x_ohm_per_km: float | None = None
    rating_a: float | None = None
    c_nf_per_km: float | None = None
    length_km: float | None = None
    tables = ("line",)


@dataclass(frozen=True)
class LineType(Edit):
    """Another conductor, by name: one of the network's line codes or standard types, or one of pandapower's."""

    name: str
    tables = ("line",)


@dataclass(frozen=True)
class Parallel(Edit):
    """The number of like circuits or units, side by side."""

    count: int
    tables = ("line", "trafo")

    def __post_init__(self) -> None:
        if self.count < 1 or self.count % 1:
            raise FeederError(f"count of {self.element} is {self.count:g}, and must be a whole number from 1")


@dataclass(frozen=True)
class Rating(Edit):
    """The rating of the whole branch, its switches included. It changes no impedance.

    `kva` is over all the phases that the branch has, at nominal voltage. Infinite `amps` make it unrated.
    """

    kva: float | None = None
    amps: float | None = None
    tables = ("line", "trafo", "impedance", "switch")

    def __post_init__(self) -> None:
        super().__post_init__()
        if (self.kva is None) == (self.amps is None):
            raise FeederError(f"the rating of {self.element} needs either kva or amps")


@dataclass(frozen=True)
class TransformerSize(Edit):
    """Another size for each unit, with the same impedance in percent."""

    kva: float
    tables = ("trafo",)


@dataclass(frozen=True)
class Tap(Edit):
    """The tap's position, as the network's tables count it. A regulator starts from there."""

    position: float
    tables = ("trafo",)

    def check(self, called: str, lowest: float, highest: float) -> None:
        if self.position < lowest or self.position > highest:
            raise FeederError(
                f"tap_pos is {self.position:g}, but the taps of {called} run from {lowest:g} to {highest:g}; "
                "choose one of those"
            )


@dataclass(frozen=True)
class _Holding(Edit):
    v_pu: float
    band_pu: float = 0.02  # its whole width

    @property
    def band(self) -> tuple[float, float]:
        return self.v_pu - self.band_pu / 2, self.v_pu + self.band_pu / 2


@dataclass(frozen=True)
class Regulate(_Holding):
    """Hold one side in a band around `v_pu`, in place of any control that the transformer has."""

    side: str = "lv"
    tables = ("trafo",)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.side not in ("hv", "lv"):
            raise FeederError(f'side of {self.element} is "{self.side}", and must be "hv" or "lv"')


@dataclass(frozen=True)
class SetPoint(Edit):
    """Another set point for a regulator. Its band's width, its compensation and its reverse settings stay."""

    v_pu: float
    tables = ("trafo",)


@dataclass(frozen=True)
class CapacitorSetting(Edit):
    """Switch on below `on_pu` at its own bus and off above `off_pu`, in place of any control that it has."""

    on_pu: float
    off_pu: float
    tables = ("shunt",)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.on_pu >= self.off_pu:
            raise FeederError(f"on_pu of {self.element} must be below its off_pu, or it would never rest")


@dataclass(frozen=True)
class LineRegulator(_Holding):
    """A new step regulator at the end of a line that is nearer the source. It holds its output around `v_pu`."""

    tables = ("line",)

    STEPS: ClassVar[int] = 16  # each way
    RANGE_PU: ClassVar[float] = 0.1
    IMPEDANCE_PCT: ClassVar[complex] = 0.02 + 0.2j  # on the power that passes
    UNRATED_A: ClassVar[float] = 1000.0  # the size for a line that has no rating. It is otherwise the line's

    def name_among(self, taken: Iterable[object]) -> str:
        """The name of the regulator and of its output bus, made from the line's name."""
        name = "regulator_" + re.sub(r"[^a-z0-9]+", "_", self.element.partition(".")[2].lower())
        if name in set(taken):
            raise FeederError(f"{self.element} has a new regulator already; change that one's set point instead")
        return name


@dataclass(frozen=True)
class Switch(Edit):
    """Open or close a switch; or take out or put in a branch, a capacitor or a load. Its switches close with it."""

    closed: bool
    tables = ("switch", "line", "trafo", "impedance", "shunt", *LOAD_TABLES)


@dataclass(frozen=True)
class Phases(Edit):
    """Move a customer to as many other phases of its bus."""

    phases: tuple[int, ...]
    tables = ("load", "asymmetric_load", "sgen", "asymmetric_sgen", "storage")

    def check(self, present: Sequence[int], available: Sequence[int]) -> None:
        if missing := [phase for phase in self.phases if phase not in available]:
            raise FeederError(
                f"the bus of {self.element} has no live phase {missing[0]}; choose from {list(available)}"
            )
        if not len(set(self.phases)) == len(self.phases) == len(present):
            raise FeederError(f"{self.element} is on the phases {list(present)}; give as many different ones")


@dataclass(frozen=True)
class SourceVoltage(Edit):
    v_pu: float
    tables = ("ext_grid", "gen")
