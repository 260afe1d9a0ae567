"""What a DMS policy is given, and what it returns."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, fields
from typing import Any, Protocol

import numpy as np

from feeders import Demand, Feeder

CONNECTION = "connection"  # binds a limit that equals the site's own rating
INSTALLED = "installed capacity"  # binds a limit that the site's own equipment could not go beyond
NO_SOLUTION = "no power flow"  # binds the zero limits of a step that has no solution even without the sites


@dataclass(frozen=True)
class Connection:
    """All that the DMS knows of a site. Ratings are zero or more. Firm capacity is served before any other.

    Installed capacity is the most that the site's equipment could draw or deliver, where that is known.
    """

    name: str
    bus: int
    import_max_kw: float = math.inf
    export_max_kw: float = math.inf
    firm_import_kw: float = 0.0
    firm_export_kw: float = 0.0
    installed_import_kw: float = math.inf
    installed_export_kw: float = math.inf


@dataclass(frozen=True)
class Bounds:
    """A band for each of `Feeder.judged`, and a flag for each of `Feeder.branches` whose rating counts.

    A bound that is infinite binds nothing.
    """

    v_min_pu: np.ndarray
    v_max_pu: np.ndarray
    rated: np.ndarray

    @classmethod
    def uniform(cls, feeder: Feeder, v_min_pu: float, v_max_pu: float) -> Bounds:
        count = len(feeder.judged)
        return cls(np.full(count, v_min_pu), np.full(count, v_max_pu), feeder.branches.rated.to_numpy())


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
    load_band
        The share by which the feeder's load may differ from `demand`, either way.
    requested_kw : (steps, sites), round
        The exchange that the sites would like, for a policy that asks; and which time it is asking, from 0.
    later
        The expected load from `step` to the study's end, for a policy that works ahead.
    update_steps
        How many steps these limits will be in force before the next update.
    memo
        The same at every update of a study: a place to keep what is costly to work out.
    bounds
        Where the bands differ between buses, or some bounds are exempt: in place of `v_min_pu` and `v_max_pu`.
    """

    feeder: Feeder
    connections: tuple[Connection, ...]
    demand: Demand
    metered_kw: np.ndarray
    v_min_pu: float = 0.95
    v_max_pu: float = 1.05
    step: int = 0
    load_band: float = 0.0
    requested_kw: np.ndarray | None = None
    round: int = 0
    later: Demand | None = None
    update_steps: int = 1
    memo: dict[Any, Any] = field(default_factory=dict)
    bounds: Bounds | None = None

    @property
    def import_max_kw(self) -> np.ndarray:
        return np.array([connection.import_max_kw for connection in self.connections], dtype=float)

    @property
    def export_max_kw(self) -> np.ndarray:
        return np.array([connection.export_max_kw for connection in self.connections], dtype=float)

    @property
    def ratings_kw(self) -> np.ndarray:
        """The import ratings, then the export ratings."""
        return np.concatenate([self.import_max_kw, self.export_max_kw])

    @property
    def firm_kw(self) -> np.ndarray:
        """The firm import capacities, then the firm export capacities."""
        return np.array([[c.firm_import_kw, c.firm_export_kw] for c in self.connections], dtype=float).T.ravel()


@dataclass(frozen=True)
class Limits:
    """Limits as arrays that broadcast to (steps, sites); ±inf is no limit.

    The bindings say what sets each limit, such as "bus 18 v_min", "line 5 (5-6)" or "connection".
    """

    p_min_kw: np.ndarray
    p_max_kw: np.ndarray
    p_min_binding: np.ndarray | str = ""
    p_max_binding: np.ndarray | str = ""

    @classmethod
    def of_boxes(cls, box_kw: np.ndarray, binding: np.ndarray) -> Limits:
        """From the import limits and then the export limits, side by side as magnitudes."""
        sites = box_kw.shape[1] // 2
        return cls(0.0 - box_kw[:, sites:], box_kw[:, :sites], binding[:, sites:], binding[:, :sites])


class Policy(Protocol):
    """Any object with this method can be the DMS.

    These attributes are optional:

    feedback = True
        If false, it never reads the meters, and is asked for long stretches at once, which is much faster.
    whole_study = False
        If true as well, it is asked once, for the whole study.
    rounds = 0
        How many times at each update the sites are asked for their `requested_kw`.
    """

    def limits(self, outlook: Outlook) -> Limits:
        """The limits for each step of `outlook.demand`."""
        ...


@dataclass(frozen=True)
class Traits:
    """A policy's optional attributes, as `Policy` describes them."""

    feedback: bool = True
    whole_study: bool = False
    rounds: int = 0

    @classmethod
    def of(cls, policy: Policy) -> Traits:
        return cls(**{trait.name: getattr(policy, trait.name, getattr(cls, trait.name)) for trait in fields(cls)})


class NoPolicy:
    """No limits but the connection ratings."""

    feedback = False

    def limits(self, outlook: Outlook) -> Limits:
        import_kw, export_kw = outlook.import_max_kw, outlook.export_max_kw
        export_binding, import_binding = (
            np.where(np.isfinite(rating), CONNECTION, "").astype(object) for rating in (export_kw, import_kw)
        )
        return Limits(-export_kw, import_kw, export_binding, import_binding)
