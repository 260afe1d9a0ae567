"""What every reader returns."""

from __future__ import annotations

from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING

import pandas as pd

from feeders.demand import ElementGroup

if TYPE_CHECKING:
    from pandapower import pandapowerNet


@dataclass(frozen=True)
class Schedule:
    """The `values` that one `column` of one element takes in turn, indexed as the source has them."""

    table: str
    element: int
    column: str
    values: pd.Series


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

    @property
    def tables(self) -> pandapowerNet:
        """The elements, to pick and to change: `net` itself, unless the network is an OpenDSS circuit."""
        return self.net
