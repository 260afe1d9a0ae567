"""How works move a feeder's constraints, to first order.

A voltage is that of the source or of the last regulator, less the drops on the way. At constant current each drop is in
proportion to its branch's impedance, and a change of ratio passes on to all that lies beyond. A current follows its
voltage as the loads' laws have it, and an overload also follows the losses beyond it. A row is one constraint at one
step: its worst, or one that was its worst under other works.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import pandas as pd
import scipy.sparse as sp

from dms import today
from feeders import Demand, Feeder, PowerFlow
from feeders.engines.settling import POSITION
from feeders.model.rows import picking
from feeders.model.wiring import ROOT_3
from testbed.studies.works.case import Case, branch_names
from testbed.studies.works.tree import AT_SOURCE, Tree
from testbed.studies.works.work import Effect, Lever, Work, Works, built_on

_LIGHTER, _MOST_LIGHTENINGS = 0.8, 20
_LOW_VOLTAGE_KV = 1.0
_PROBE_PU = 0.02
_LEAST_LOSS = 0.1  # of an overload
_CURRENT_EXPONENTS = (-1.5, 1.0)  # of the voltage: constant power and its losses, to constant impedance


@dataclass(frozen=True)
class Model:
    """One row a constraint: its excess over its ceiling is ``excess + Re(slopes @ levers) + the measured effects``.

    Attributes
    ----------
    rows
        `label`, `excess` with no works, `is_rating`, its `gauge` in the tree, and `zone`, which is shared by voltages
        that move alike.
    slopes : (rows, effects × places)
    measured
        For the works that have no levers: how much each adds to each row.
    """

    rows: pd.DataFrame
    slopes: sp.csr_array
    measured: Mapping[Work, np.ndarray] = field(default_factory=dict)

    @classmethod
    def stacked(cls, models: Sequence[Model]) -> Model:
        works = dict.fromkeys(work for model in models for work in model.measured)
        return cls(
            pd.concat([model.rows for model in models], ignore_index=True),
            sp.vstack([model.slopes for model in models], format="csr"),
            {work: np.concatenate([one.measured.get(work, np.zeros(len(one))) for one in models]) for work in works},
        )

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, chosen: np.ndarray) -> Model:
        rows = np.arange(len(self))[chosen]
        measured = {work: effect[rows] for work, effect in self.measured.items()}
        return Model(self.rows.iloc[rows].reset_index(drop=True), self.slopes[rows], measured)

    def tightened(self, by: np.ndarray | float) -> Model:
        return replace(self, rows=self.rows.assign(excess=self.rows.excess + by))

    def excess(self, works: Iterable[Work]) -> np.ndarray:
        works = list(works)
        moved = self._levers(works) @ np.ones(len(works))
        measured = sum(self.measured[work] for work in works if work in self.measured)
        return self.rows.excess.to_numpy() + (self.slopes @ moved).real + measured

    def effects(self, works: Sequence[Work]) -> sp.csc_array:
        """(rows, works): what each work alone adds."""
        effects = sp.csc_array((self.slopes @ self._levers(works)).real)
        columns = [column for column, work in enumerate(works) if work in self.measured] if self.measured else []
        if columns:
            measured = sp.csc_array(np.column_stack([self.measured[works[column]] for column in columns]))
            effects += measured @ picking(columns, len(works))
        return sp.csc_array(effects)

    def levers(self) -> list[Lever]:
        """Those that move some row."""
        effects, places = np.divmod(np.unique(self.slopes.indices), self._places)
        return [(Effect(effect), place) for effect, place in zip(effects.tolist(), places.tolist(), strict=True)]

    def _levers(self, works: Sequence[Work]) -> sp.csr_array:
        moves = [(lever, column, by) for column, work in enumerate(works) for lever, by in work.levers.items()]
        rows = [effect * self._places + place for (effect, place), _, _ in moves]
        columns, values = [column for _, column, _ in moves], [by for _, _, by in moves]
        return sp.csr_array((values, (rows, columns)), (self.slopes.shape[1], len(works)), complex)

    @property
    def _places(self) -> int:
        return self.slopes.shape[1] // len(Effect)


class Point:
    """Some steps of a case, solved with some works built.

    Attributes
    ----------
    by_step : (steps, constraints)
        The excess over each ceiling, with its `margin`.
    excess
        By constraint, at its worst step.
    unsolved
        How many steps had no solution. Those are lightened until they have one, to show the way.
    """

    def __init__(self, case: Case, steps: np.ndarray, works: Works, margin: pd.Series | None = None) -> None:
        self.case, self.works = case, works
        self.feeder = built_on(case.feeder, works)
        self._flow, self.unsolved = _solved(self.feeder, case.demand[steps])
        self._ceilings = case.ceilings_on(self.feeder)
        allowed = self._ceilings
        if margin is not None:
            allowed = allowed - margin.reindex(allowed.index, fill_value=0.0)
        values = np.fmax(today.values_of(self._flow), -np.inf)
        self.by_step = pd.DataFrame(values - allowed.to_numpy(), columns=allowed.index)
        self.excess = self.by_step.max()

    @property
    def broken(self) -> pd.Index:
        return self.excess.index[self.excess > today.BROKEN_FROM]

    @property
    def is_worst(self) -> pd.DataFrame:
        """Flags each constraint's worst step in `by_step`."""
        flags = np.arange(len(self.by_step))[:, None] == self.by_step.to_numpy().argmax(axis=0)
        return pd.DataFrame(flags, columns=self.by_step.columns)

    @property
    def voltage_excess(self) -> np.ndarray:
        """(2, gauges): below the band, and above it."""
        return self.excess.to_numpy()[: 2 * len(self.feeder.judged)].reshape(2, -1)

    def lines_above(self, tree: Tree, gauge: int) -> Iterator[tuple[int, int]]:
        """From the source down: each branch that alone feeds the next bus, as the gauge at its head and its place.

        Low-voltage ones count only on a feeder that has no others.
        """
        way, places = tree.way_up(gauge)[::-1], self._places().indices
        vn_kv = self.feeder.network.tables.bus.vn_kv[self.feeder.judged.iloc[way]].to_numpy()
        lines = [
            (kv > _LOW_VOLTAGE_KV, head, int(places[units[0]]))
            for head, below, kv in zip(way, way[1:], vn_kv, strict=False)
            if len(units := tree.branches[[below]].indices) == 1 and self.feeder.branches.table.iloc[units[0]] == "line"
        ]
        has_primary = any(is_primary for is_primary, _, _ in lines)
        return ((head, place) for is_primary, head, place in lines if is_primary == has_primary)

    def model(
        self, tree: Tree, was_worst: pd.DataFrame | None = None, measured: Mapping[Work, pd.DataFrame] | None = None
    ) -> Model:
        """Exact at these works. `tree` is of this feeder, or of one with the same buses and branches.

        `was_worst` flags further rows, and `measured` holds the effects of works. Both are laid out like `by_step`.
        """
        gauges, places, constraints = len(self.feeder.judged), self._places(), self.by_step.columns
        is_row = self.is_worst.to_numpy()
        if was_worst is not None:
            is_row = is_row | was_worst.reindex(columns=constraints, fill_value=False).to_numpy()
        numbers, steps = np.nonzero((is_row & np.isfinite(self.by_step.to_numpy())).T)
        is_rating = numbers >= 2 * gauges
        voltages, ratings = numbers[~is_rating], numbers[is_rating]
        branch = ratings - 2 * gauges
        gauge = np.concatenate([voltages % gauges, tree.gauge_of_branch[branch]])
        # A current follows the voltage before its branch: a transformer's own tap leaves its primary's as it is.
        before = np.where(is_rating & (gauge != AT_SOURCE), tree.parent[gauge], gauge)
        drops, ratios, from_source = self._ways_up(tree, before, steps)

        sign = np.where(voltages < gauges, -1.0, 1.0)
        per_drop = np.concatenate([-sign, np.zeros(len(ratings))])
        per_ratio = np.concatenate(
            [
                sign * self._voltage_per_ratio(voltages % gauges, steps[~is_rating]),
                self._loading_per_ratio(tree, branch, steps[is_rating]),
            ]
        )
        at_source = sp.hstack([sp.csr_array((len(numbers), places.shape[1] - 1)), sp.csr_array(from_source[:, None])])
        own_rating = sp.csr_array(
            (-self._ceilings.to_numpy()[ratings], (len(voltages) + np.arange(len(ratings)), branch)),
            (len(numbers), places.shape[0]),
        )
        is_old = sp.diags_array(branch_names(self.feeder).isin(branch_names(self.case.feeder)).astype(float))
        excess = self.by_step.to_numpy()[steps, numbers]
        by_losses = self._by_losses(tree, np.where(is_rating, numbers - 2 * gauges, -1), steps, excess)
        by_effect = {
            Effect.IMPEDANCE: (sp.diags_array(per_drop) @ drops @ tree.branches + by_losses) @ is_old @ places,
            Effect.RATING: own_rating @ places,
            Effect.RATIO: sp.diags_array(per_ratio) @ (ratios @ tree.branches @ places + at_source),
        }
        now = np.ones((len(Effect), places.shape[1]), complex)
        for work in self.works:
            for lever, by in work.levers.items():
                now[lever] += by
        slopes = sp.csr_array(sp.hstack([by_effect[effect] for effect in Effect]) @ sp.diags_array(1 / now.ravel()))
        slopes.eliminate_zeros()

        labels = constraints[numbers]
        zone = np.where(is_rating, numbers, tree.zones[gauge] + gauges * (numbers >= gauges))
        rows = pd.DataFrame({"label": labels, "excess": 0.0, "is_rating": is_rating, "zone": zone, "gauge": gauge})
        effects = {
            work: effect.reindex(columns=constraints, fill_value=0.0).to_numpy()[steps, numbers]
            for work, effect in (measured or {}).items()
        }
        model = Model(rows, slopes, effects)
        return model.tightened(excess - model.excess(self.works))

    def _ways_up(
        self, tree: Tree, gauge: np.ndarray, steps: np.ndarray
    ) -> tuple[sp.csr_array, sp.csr_array, np.ndarray]:
        """For each gauge at its step: the drops and ratios on its way (rows, gauges), and if it ends at a source."""
        drops_pu, (is_held, is_spent) = tree.drops_pu(self._flow), tree.held(self._flow)
        row = np.flatnonzero(gauge != AT_SOURCE)
        at, passed, from_source = gauge[row], [(row[:0], row[:0])], np.zeros(len(gauge))
        while len(row):
            passed.append((row, at))
            goes_on = ~is_held[steps[row], at]
            row, at = row[goes_on], tree.parent[at[goes_on]]
            from_source[row[at == AT_SOURCE]] = 1.0
            row, at = row[at != AT_SOURCE], at[at != AT_SOURCE]
        row, at = map(np.concatenate, zip(*passed, strict=True))
        there, shape = (steps[row], at), (len(gauge), len(tree.parent))
        drops = sp.csr_array((drops_pu[there] * ~is_held[there], (row, at)), shape)
        return drops, sp.csr_array((1.0 - is_spent[there], (row, at)), shape), from_source

    def _by_losses(self, tree: Tree, branch: np.ndarray, steps: np.ndarray, excess: np.ndarray) -> sp.csr_array:
        """(rows, branches): the loading that an overloaded `branch` owes to the losses of each line beyond it.

        Losses that are small beside the overload are left out, to keep the programme sparse. A voltage's branch is -1.
        """
        branches, flow = self.feeder.branches, self._flow
        rows = np.flatnonzero((branch >= 0) & (excess > 0) & (tree.gauge_of_branch[branch] != AT_SOURCE))
        overloaded, gauge = branches.iloc[branch[rows]], tree.gauge_of_branch[branch[rows]]
        vn_kv = self.feeder.network.tables.bus.vn_kv[overloaded.from_bus].to_numpy()
        rating_kva = 1000 * ROOT_3 * vn_kv * overloaded.from_ka.to_numpy()
        direction = np.sign(tree.drops_pu(flow)[steps[rows], gauge].real)  # losses take from an export

        own, beyond = tree.branches_beyond(gauge).nonzero()
        row = rows[own]
        loading = flow.branch_loss_kw[steps[row], beyond] / rating_kva[own]
        counts = (branches.table == "line").to_numpy()[beyond] & (loading > _LEAST_LOSS * excess[row])
        return sp.csr_array((direction[own] * loading * counts, (row, beyond)), (len(branch), len(branches)))

    @cached_property
    def _higher(self) -> PowerFlow:
        """With the source a little higher, and the controls free to act."""
        demand = self._flow.demand
        assert demand is not None
        source_scale = np.ones(len(demand)) if demand.source_scale is None else demand.source_scale
        higher = replace(demand, source_scale=(1 + _PROBE_PU) * source_scale)
        return self.feeder.solve(higher, start=self._flow.settings)

    def _voltage_per_ratio(self, gauge: np.ndarray, steps: np.ndarray) -> np.ndarray:
        """At constant impedance this is the voltage. At constant power the drops shrink as the voltage rises."""
        voltage_pu = self._flow.judged_pu[steps, gauge]
        per_ratio = (self._higher.judged_pu[steps, gauge] - voltage_pu) / _PROBE_PU
        no_control_acted = (self._higher.settings == self._flow.settings)[..., POSITION].all(axis=1)[steps]
        return np.where(no_control_acted & (per_ratio > voltage_pu / 2), per_ratio, voltage_pu)

    def _loading_per_ratio(self, tree: Tree, branch: np.ndarray, steps: np.ndarray) -> np.ndarray:
        flow, higher = self._flow, self._higher
        gauge = tree.gauge_of_branch[branch]
        rise = higher.judged_pu[steps, gauge] / flow.judged_pu[steps, gauge] - 1
        loading = flow.loading_pct[steps, branch] / 100
        gain = higher.loading_pct[steps, branch] / 100 - loading
        has_risen = rise > _PROBE_PU / 2
        per_ratio = np.where(has_risen, gain / np.where(has_risen, rise, 1.0), -loading)
        return per_ratio.clip(*np.outer(_CURRENT_EXPONENTS, loading))

    def _places(self) -> sp.csr_array:
        """(branches, places): each one's place on the feeder without works. A new regulator has its line's."""
        branches, before = self.feeder.branches, branch_names(self.case.feeder)
        places = before.get_indexer(branch_names(self.feeder))
        for new in np.flatnonzero(places < 0):
            beyond = (branches[["from_bus", "to_bus"]] == branches.to_bus.iloc[new]).any(axis=1).to_numpy()
            places[new] = places[beyond].max()
        return sp.csr_array((np.ones(len(places)), (np.arange(len(places)), places)), (len(places), len(before) + 1))


def model_of(case: Case, works: Works) -> tuple[Model, Point, Tree]:
    """At the steps that set the case's constraints under `works`."""
    point = Point(case, case.check(works).hardest_steps, works)
    tree = Tree(point.feeder)
    return point.model(tree), point, tree


def _solved(feeder: Feeder, demand: Demand) -> tuple[PowerFlow, int]:
    flow = feeder.solve(demand)
    unsolved = int((~flow.converged).sum())
    for _ in range(_MOST_LIGHTENINGS):
        if flow.converged.all():
            break
        scale = np.where(flow.converged, 1.0, _LIGHTER)
        sites = {"p_kw": scale[:, None] * demand.p_kw, "q_kvar": scale[:, None] * demand.q_kvar}
        demand = replace(demand, load_scale=scale * demand.load_scale, **sites)
        flow = feeder.solve(demand)
    return flow, unsolved
