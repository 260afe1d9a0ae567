"""What every reader returns."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import pandas as pd

from feeders.demand import ElementGroup

if TYPE_CHECKING:
    from pandapower import pandapowerNet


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
    """

    net: pandapowerNet
    notes: list[str] = field(default_factory=list)
    groups: tuple[ElementGroup, ...] = ()
    profiles: pd.DataFrame | None = None
