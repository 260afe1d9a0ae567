"""What a DMS policy is given, and what it returns."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from feeders import Demand, Feeder

CONNECTION = "connection"  # binds a limit that equals the site's own rating
NO_SOLUTION = "no power flow"  # binds the zero limits of a step that has no solution even without the sites


@dataclass(frozen=True)
class Connection:
    """All that the DMS knows of a site. Ratings are zero or more."""

    name: str
    bus: int
    import_max_kw: float = math.inf
    export_max_kw: float = math.inf


@dataclass(frozen=True)
class Outlook:
    """The DMS's view at one update.

    Attributes
    ----------
    demand
        The feeder's expected load for each step to be covered, from now on. Its `buses` are those of
        `connections`, with the sites' reactive power and no active power.
    metered_kw : (sites,)
        The exchange over the last step; zeros before the first.
    step
        The study's step at which `demand` starts.
    """

    feeder: Feeder
    connections: tuple[Connection, ...]
    demand: Demand
    metered_kw: np.ndarray
    v_min_pu: float = 0.95
    v_max_pu: float = 1.05
    step: int = 0

    @property
    def import_max_kw(self) -> np.ndarray:
        return np.array([connection.import_max_kw for connection in self.connections], dtype=float)

    @property
    def export_max_kw(self) -> np.ndarray:
        return np.array([connection.export_max_kw for connection in self.connections], dtype=float)


@dataclass(frozen=True)
class Limits:
    """Limits as arrays that broadcast to (steps, sites); ±inf is no limit.

    The bindings say what sets each limit, such as "bus 18 v_min", "line 5 (5-6)" or "connection".
    """

    p_min_kw: np.ndarray
    p_max_kw: np.ndarray
    p_min_binding: np.ndarray | str = ""
    p_max_binding: np.ndarray | str = ""


class Policy(Protocol):
    """Any object with this method can be the DMS.

    One that never reads `metered_kw` may set the attribute ``feedback = False``. It is then asked for
    long stretches of the study at once, which is much faster.
    """

    def limits(self, outlook: Outlook) -> Limits:
        """The limits for each step of `outlook.demand`."""
        ...


class NoPolicy:
    """No limits but the connection ratings."""

    feedback = False

    def limits(self, outlook: Outlook) -> Limits:
        import_kw, export_kw = outlook.import_max_kw, outlook.export_max_kw
        export_binding, import_binding = (
            np.where(np.isfinite(rating), CONNECTION, "").astype(object) for rating in (export_kw, import_kw)
        )
        return Limits(-export_kw, import_kw, export_binding, import_binding)
