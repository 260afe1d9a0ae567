"""What a DMS policy is given, and what it returns."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, fields, replace
from typing import Any, Literal, Protocol

import numpy as np

from feeders import Demand, Feeder

CONNECTION = "connection"  # binds a limit that equals the site's own rating
INSTALLED = "installed capacity"  # binds a limit that the site's own equipment could not go beyond
NO_SOLUTION = "no power flow"  # binds the zero limits of a step that has no solution even without the sites


@dataclass(frozen=True)
class Connection:
    """All that the DMS knows of a site. Ratings are zero or more. Firm capacity is served before any other.

    Installed capacity is the most that the site's equipment could draw or deliver, where that is known. What is
    promised is never cut; the promised import is on top of the site's own load. Under last in, first out, the
    highest `queue` is cut first; by default it is the site's place among the connections, from 1.
    """

    name: str
    bus: int
    import_max_kw: float = math.inf
    export_max_kw: float = math.inf
    firm_import_kw: float = 0.0
    firm_export_kw: float = 0.0
    installed_import_kw: float = math.inf
    installed_export_kw: float = math.inf
    promised_import_kw: float = 0.0
    promised_export_kw: float = 0.0
    queue: int | None = None


def both_ways_kw(connections: Sequence[Connection], capacity: Literal["firm", "installed", "promised"]) -> np.ndarray:
    """One kind of capacity: each site's for import, then each site's for export."""
    return np.array([getattr(c, f"{capacity}_{way}_kw") for way in ("import", "export") for c in connections], float)


def floors_kw(connections: Sequence[Connection], load_kw: np.ndarray, today_kw: np.ndarray | float = 0.0) -> np.ndarray:
    """What each site may always import, and then export, at each row of its `load_kw`.

    The floor is the site's promised capacity. A promised import is on top of the site's own load. The import floor is
    never below `today_kw`, the load that the customer has today.
    """
    import_kw, export_kw = np.split(both_ways_kw(connections, "promised"), 2)
    with_load_kw = np.where(import_kw > 0, import_kw + np.maximum(load_kw, 0.0), 0.0)
    return np.hstack([np.maximum(with_load_kw, today_kw), np.broadcast_to(export_kw, load_kw.shape)])


@dataclass(frozen=True)
class Bounds:
    """A band for each of `Feeder.judged`, and a flag for each of `Feeder.branches` whose rating counts.

    A bound that is infinite binds nothing.

    Attributes
    ----------
    loading_pct
        The loading that each branch may reach.
    tolerance_pu, tolerance_pct
        How much the sites may add to a bound that is broken whatever their limits.
    """

    v_min_pu: np.ndarray
    v_max_pu: np.ndarray
    rated: np.ndarray
    loading_pct: np.ndarray | float = 100.0
    tolerance_pu: float = 0.0
    tolerance_pct: float = 0.0

    @property
    def most_pct(self) -> np.ndarray:
        """`loading_pct` for each branch; infinite where its rating does not count."""
        return np.where(self.rated, self.loading_pct, np.inf)

    @classmethod
    def uniform(cls, feeder: Feeder, v_min_pu: float, v_max_pu: float) -> Bounds:
        count = len(feeder.judged)
        return cls(np.full(count, v_min_pu), np.full(count, v_max_pu), feeder.branches.rated.to_numpy())


@dataclass(frozen=True)
class SiteForecast:
    """What the DMS expects of the sites. Each array is (steps, sites), in kW.

    Attributes
    ----------
    today_kw
        The part of the load that the customer has today, as one of the feeder's own loads.
    charging_kw, cars_kw
        All that the battery and the plugged-in cars can draw, and the cars' part of that.
    installed_export_kw
        All that the site can deliver, with PV only in daylight.
    dependable : (sites,) bool
        False for a site that may be islanded or lose its link, so that its exchange can fall to zero.
    """

    load_kw: np.ndarray
    generation_kw: np.ndarray
    today_kw: np.ndarray
    charging_kw: np.ndarray
    cars_kw: np.ndarray
    installed_export_kw: np.ndarray
    dependable: np.ndarray

    def __getitem__(self, steps: slice | np.ndarray) -> SiteForecast:
        by_step = {name: values[steps] for name, values in vars(self).items() if name != "dependable"}
        return replace(self, **by_step)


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
    sites
        For the same steps as `demand`, where the policy or a promise needs it.
    progress
        A policy that takes long may call this with the share of the update's work that is done.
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
    sites: SiteForecast | None = None
    progress: Callable[[float], None] | None = None

    @property
    def bounds_in_force(self) -> Bounds:
        return self.bounds or Bounds.uniform(self.feeder, self.v_min_pu, self.v_max_pu)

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
        return both_ways_kw(self.connections, "firm")

    @property
    def promised_kw(self) -> np.ndarray:
        """What is never cut at each step, within the ratings: the imports, then the exports."""
        load_kw = np.zeros(self.demand.p_kw.shape) if self.sites is None else self.sites.load_kw
        return np.minimum(floors_kw(self.connections, load_kw), self.ratings_kw)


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
        (import_kw, export_kw), (import_binding, export_binding) = (np.split(part, 2, -1) for part in (box_kw, binding))
        return cls(0.0 - export_kw, import_kw, export_binding, import_binding)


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
