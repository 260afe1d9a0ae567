"""The full power flow of a changed network, judged against its limits."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from dms import Bounds
from dms.today import Baseline, broken
from feeders import Demand, Feeder, FeederError, PowerFlow, Service
from testbed.building.feeder.bounds import build_bounds
from testbed.building.inputs import Inputs
from testbed.building.study import Study
from testbed.errors import Faults
from testbed.loop.cut_off import cut_off_kw
from testbed.loop.network_facts import at_sources
from testbed.results.data import OUT_OF_BAND_PU
from testbed.studies.as_run import flows
from testbed.studies.reconfiguration.links import Change, Links


@dataclass(frozen=True)
class Trial:
    """What the power flows of one change showed.

    Attributes
    ----------
    failure
        Why the change could not be solved at every step, if so.
    excess : (3,)
        The furthest that a voltage goes below its band, and above it, and a branch above its rating, beyond
        what `dms.today` allows: in pu, and as a share of the rating. It is no worse than today if all are at most 0.
    outside, overloaded
        The worst new violations or, if there is none, the worst standing ones: a bus with its voltage in pu, on each
        side of the band; and a branch's label with its loading in percent.
    cut_off_kw : (steps,)
        The feeder's own load that no source reaches, at every step of the study.
    islands
        The sites that no source reaches.
    export_cut_steps
        The steps at which the sites' exports had to be cut.
    rejected
        A change that would have restored more.
    """

    change: Change
    failure: str = ""
    excess: np.ndarray = field(default_factory=lambda: np.full(3, np.inf))
    outside: tuple[tuple[int, float], ...] = ()
    overloaded: tuple[tuple[str, float], ...] = ()
    loss_kwh: float = np.nan
    v_min_pu: float = np.nan
    v_max_pu: float = np.nan
    loading_max_pct: float = np.nan
    cut_off_kw: np.ndarray = field(default_factory=lambda: np.zeros(1))
    islands: tuple[int, ...] = ()
    export_cut_steps: int = 0
    rejected: Trial | None = None

    def holds(self, allowed: np.ndarray | float = 0.0) -> bool:
        return not self.failure and bool((self.excess <= allowed + OUT_OF_BAND_PU).all())

    @property
    def supplies_all(self) -> bool:
        return not (self.cut_off_kw.any() or self.islands)

    @property
    def within_limits(self) -> bool:
        return self.supplies_all and not (self.failure or self.outside or self.overloaded)


class Extremes:
    """Each judged voltage's lowest and highest, and each branch's peak, with the steps at which they fall."""

    def __init__(self, feeder: Feeder) -> None:
        self._split = np.cumsum([len(feeder.judged)] * 2)
        self._peaks = np.full(self._split[-1] + len(feeder.branches), -np.inf)
        self._steps = np.full(len(self._peaks), -1)

    def add(self, flow: PowerFlow, steps: np.ndarray) -> None:
        values = np.nan_to_num(np.hstack([-flow.judged_pu, flow.judged_pu, flow.loading_pct]), nan=-np.inf)
        higher = values.max(axis=0) > self._peaks
        self._peaks[higher], self._steps[higher] = values.max(axis=0)[higher], steps[values.argmax(axis=0)][higher]

    def values(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The lowest and highest voltages, and the loadings in percent, which are -inf where there is no rating."""
        low, high, loading = np.split(self._peaks, self._split)
        return -low, high, loading

    def hardest_steps(self) -> list[int]:
        """The steps of the three overall extremes, and then the others by how many quantities peak at them."""
        parts = zip(np.split(self._peaks, self._split), np.split(self._steps, self._split), strict=True)
        overall = [steps[peaks.argmax()] for peaks, steps in parts if len(peaks)]
        return [int(step) for step in (*overall, *pd.Series(self._steps).value_counts().index) if step >= 0]


class Bench:
    """Solves changes to a study's feeder, with the sites' exchange as in `demand`. It can travel to a worker."""

    def __init__(self, study: Study, links: Links, demand: Demand) -> None:
        self.links, self.demand, self._feeder = links, demand, study.feeder
        self._table, self._clock = study.scenario.feeder, study.clock

    def feeder(self, change: Change) -> Feeder:
        return self._feeder.edited(*self.links.edits(change))

    def flows(self, feeder: Feeder, demand: Demand, steps: np.ndarray) -> Iterator[tuple[np.ndarray, PowerFlow]]:
        """The flows at `steps`, a few at a time."""
        return ((steps[part], flow) for part, flow in flows(feeder, demand[steps], self._table.engine))

    def bounds(self, feeder: Feeder) -> Bounds:
        return build_bounds(feeder, self._table, Inputs(self._clock, Faults("")))

    def trial(
        self, change: Change, steps: np.ndarray, baseline: Baseline, firm_export_kw: np.ndarray | None = None
    ) -> Trial:
        """Solve a change at `steps`. With `firm_export_kw`, exports are cut to that wherever it mends a step."""
        try:
            feeder = self.feeder(change)
        except FeederError as error:
            return Trial(change, failure=str(error))
        sites = [site for site in range(len(self.demand.buses)) if self._reaches(feeder, site)]
        islands = tuple(sorted(set(range(len(self.demand.buses))) - set(sites)))
        demand, judge = _of_sites(self.demand, sites), _Judge(feeder, self.bounds(feeder), baseline)

        extremes, loss_kw, unsolved, cut_steps = Extremes(feeder), 0.0, 0, 0
        for part, flow in self.flows(feeder, demand, steps):
            if firm_export_kw is not None:
                cut_steps += _cut_exports(feeder, demand[part], flow, judge, firm_export_kw[sites])
            extremes.add(flow, part)
            loss_kw, unsolved = loss_kw + flow.loss_kw.sum(), unsolved + int((~flow.converged).sum())

        lost = Trial(change, cut_off_kw=cut_off_kw(feeder, self.demand), islands=islands)
        if unsolved:
            return replace(lost, failure=f"no power flow in {unsolved:,} of {len(steps):,} steps")
        low, high, loading = extremes.values()
        outside, overloaded = judge.worst(low, high, loading)
        fed = ~feeder.judged.isin(at_sources(feeder)).to_numpy()
        return replace(
            lost,
            excess=judge.excess(low, high, loading),
            outside=outside,
            overloaded=tuple((self._label(feeder, branch), float(loading[branch])) for branch in overloaded),
            loss_kwh=round(loss_kw * self._clock.step_hours, 9) + 0.0,
            v_min_pu=low[fed].min() if fed.any() else np.nan,
            v_max_pu=high[fed].max() if fed.any() else np.nan,
            loading_max_pct=loading.max() if np.isfinite(loading).any() else np.nan,
            export_cut_steps=cut_steps,
        )

    def _reaches(self, feeder: Feeder, site: int) -> bool:
        try:
            feeder.pairs_of(self.demand.buses[site], self.demand.services[site] if self.demand.services else Service())
        except FeederError:  # its bus, or its phase, is dead
            return False
        return True

    def _label(self, feeder: Feeder, place: int) -> str:
        branch = feeder.branches.iloc[place]
        own = (k for k, link in enumerate(self.links) if link.table == branch.table and branch.element in link.elements)
        return next(map(self.links.label, own), feeder.branches.index[place])


class _Judge:
    """One feeder's bounds: as stated, and those beyond which it is worse than today."""

    def __init__(self, feeder: Feeder, stated: Bounds, baseline: Baseline) -> None:
        self._buses = feeder.judged.to_numpy()
        self._stated, self._against_today = stated, baseline.bounds(feeder, stated)

    def excess(self, low_pu: np.ndarray, high_pu: np.ndarray, loading_pct: np.ndarray) -> np.ndarray:
        """As `Trial.excess`, along the last axis."""
        parts = _past(self._against_today, low_pu, high_pu, loading_pct)
        return np.array([np.fmax.reduce(part, axis=-1, initial=-1.0) for part in parts])

    def worst(
        self, low_pu: np.ndarray, high_pu: np.ndarray, loading_pct: np.ndarray
    ) -> tuple[tuple[tuple[int, float], ...], list[int]]:
        """`Trial.outside`, and the place of the branch for `Trial.overloaded`, if there is one."""

        def furthest(past: np.ndarray) -> list[int]:
            return [int(past.argmax())] if past.max(initial=0) > OUT_OF_BAND_PU else []

        is_worse = (self.excess(low_pu, high_pu, loading_pct) > OUT_OF_BAND_PU).any()
        below, above, over = _past(self._against_today if is_worse else self._stated, low_pu, high_pu, loading_pct)
        sides = (low_pu, below), (high_pu, above)
        outside = tuple((int(self._buses[k]), float(vm_pu[k])) for vm_pu, past in sides for k in furthest(past))
        return outside, furthest(over)

    def holds(self, flow: PowerFlow) -> np.ndarray:
        return flow.converged & ~broken(self._against_today, flow).any(axis=1)


def _past(bounds: Bounds, low_pu: np.ndarray, high_pu: np.ndarray, loading_pct: np.ndarray) -> list[np.ndarray]:
    return [bounds.v_min_pu - low_pu, high_pu - bounds.v_max_pu, (loading_pct - bounds.most_pct) / 100]


def _cut_exports(feeder: Feeder, demand: Demand, flow: PowerFlow, judge: _Judge, firm_export_kw: np.ndarray) -> int:
    """Amend `flow` at the steps that are mended by cutting the exports, and count them."""
    rows = np.flatnonzero(~judge.holds(flow) & (demand.p_kw < -firm_export_kw).any(axis=1))
    if not len(rows):
        return 0
    cut = feeder.solve(with_exports_cut(demand[rows], firm_export_kw), start=np.nan_to_num(flow.settings[rows]))
    mended = judge.holds(cut)
    flow.overwrite(rows[mended], cut[mended])
    return int(mended.sum())


def with_exports_cut(demand: Demand, firm_export_kw: np.ndarray) -> Demand:
    return demand.with_p_kw(np.maximum(demand.p_kw, -firm_export_kw))


def _of_sites(demand: Demand, sites: Sequence[int]) -> Demand:
    by_site: dict[str, Any] = {name: getattr(demand, name) for name in ("p_kw", "q_kvar", "inverter_share")}
    kept = {name: values[:, sites] for name, values in by_site.items() if values is not None}
    services = tuple(demand.services[site] for site in sites) if demand.services and sites else None
    return replace(demand, buses=tuple(demand.buses[site] for site in sites), services=services, **kept)
