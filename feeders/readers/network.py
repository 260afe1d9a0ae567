"""What every reader returns."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, ClassVar, Literal

import numpy as np
import pandas as pd

from feeders.demand import ElementGroup
from feeders.network.from_pandapower import model_of
from feeders.network.model import NetworkModel

if TYPE_CHECKING:
    from pandapower import pandapowerNet

ShapeChoice = Literal["none", "daily", "yearly"]


@dataclass(frozen=True)
class Schedule:
    """The `values` that one `column` of one element takes in turn, indexed as the source has them."""

    table: str
    element: int
    column: str
    values: pd.Series


@dataclass(frozen=True)
class Shapes:
    """Groups of elements with their scales, and the scale of the sources' voltage.

    `traces_mw` are what to put in the place of a power of zero, so that it can be scaled: by table, row and column.
    """

    followers: Sequence[tuple[ElementGroup, np.ndarray]] = ()
    source_scale: np.ndarray | None = None
    traces_mw: Mapping[tuple[str, int, str], float] = field(default_factory=dict)
    notes: Sequence[str] = ()


@dataclass(frozen=True)
class Network:
    """A network as it was read.

    Attributes
    ----------
    net
        The pandapower network, named after its source.
    notes
        What was assumed or converted, as sentences for the planner.
    groups, profiles
        The source's own profiles, if it has any: one column for each group, relative to the elements'
        nominal power, over one year in even steps of standard time.
    schedules
        The profiles of its `ConstControl`s, which a study follows row by row.
    files
        All that was read, as full paths. While they are unchanged, the network is not read again.
    """

    net: pandapowerNet
    notes: list[str] = field(default_factory=list)
    groups: tuple[ElementGroup, ...] = ()
    profiles: pd.DataFrame | None = None
    schedules: tuple[Schedule, ...] = ()
    files: tuple[Path, ...] = ()
    options: ClassVar[tuple[str, ...]] = ()  # those that apply to it, of "shapes" and `read_network`'s

    @property
    def tables(self) -> pandapowerNet:
        """The elements, to pick and to change: `net` itself, unless the network is an OpenDSS circuit."""
        return self.net

    def modelled(self, model: str | None = None, prefers_balanced: bool = False) -> NetworkModel:
        """As "balanced" or "unbalanced"; by default as suits it, but balanced if that is preferred and is right."""
        return model_of(self.net, model)

    def notes_after(self, edited: NetworkModel) -> list[str]:
        """`notes`, as they hold for an edited model of the network."""
        return self.notes

    def shapes(self, kind: ShapeChoice, by_phase: bool, starts_h: np.ndarray, step_h: float, checked: int) -> Shapes:
        """The source's own "daily" or "yearly" shapes, or "none", at the steps that start then.

        Where it can, it checks the first `checked` of them against the source's own tool.
        """
        return Shapes()
