"""How a site is wired to its bus."""

from dataclasses import dataclass
from typing import Literal

from feeders.inverter import Inverter


@dataclass(frozen=True)
class Service:
    """A connection to a bus. Its power is shared equally between its terminals.

    Attributes
    ----------
    phases
        The bus's node numbers; by default all that are live.
    connection
        "wye" is from each phase to the neutral or ground, and "delta" between phases. By default wye, unless the bus
        is on a three-wire system.
    across
        The two node numbers of each terminal, with 0 for ground, where `phases` and `connection` cannot say it: for
        a load that returns to ground beside a neutral, for one.
    """

    phases: tuple[int, ...] | None = None
    connection: Literal["wye", "delta"] | None = None
    inverter: Inverter | None = None
    across: tuple[tuple[int, int], ...] | None = None
