"""Hosting capacity: how much more PV, or load, one bus can take over a series of steps."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import reduce

import numpy as np

from dms.constraints import Watchlist
from dms.policy import NO_SOLUTION, Bounds
from feeders import Demand, Feeder, Service
from feeders.sources import import_by_source_kw
from feeders.trip import trip_step_pu

VOLTAGE_STEP, REVERSE_FLOW = "voltage step", "reverse flow"

_PRECISION = 1e-5
_LEAST_ROOM = 1e-8  # above the power flow's own error
_NO_ROOM_KW = 1.0  # less than this, where a bound is reached already, is only what `_LEAST_ROOM` lets in
_KW_A_UNIT = 1e5  # brings the power flow's error in a source's power below `_LEAST_ROOM`
_SPENT_PU, _SPENT_RATING = 3e-4, 6e-3  # a limit may stop this short of the bound that sets it
_CEILING_KW = 1e7
_CHUNK_VALUES = 2_000_000


@dataclass(frozen=True)
class Capacity:
    """`firm_kw` needs no curtailment, and `flexible_kw` the allowed share. `constraint` stops the first at `step`."""

    firm_kw: float
    flexible_kw: float
    constraint: str
    step: int | None


class Hosting:
    """Capacities under the AC power flow, for one bus at a time on top of `demand`.

    Where the feeder breaks a bound without the addition, the addition may not make it worse. Steps
    with no power flow are left out. Devices are tried at the top and at the bottom of their bands.

    Parameters
    ----------
    drawn_per_kw : (steps,)
        What a kW of capacity draws at each step; negative for generation.
    service
        How the addition is wired. Its inverter is that of one kW of capacity, and grows with it.
    step_limit_pu
        The most that any voltage may jump when the addition trips, with the devices held.
    reverse_limit_kw
        The most that may flow back into any one source.
    at_limits : (steps,) bool
        Where a site stands at its limit. The margin that such a limit keeps from a bound is no room for more.
    """

    def __init__(
        self,
        feeder: Feeder,
        demand: Demand,
        drawn_per_kw: np.ndarray,
        bounds: Bounds,
        service: Service | None = None,
        *,
        step_limit_pu: float | None = None,
        reverse_limit_kw: float | None = None,
        at_limits: np.ndarray | None = None,
    ) -> None:
        self._step_limit_pu, self._reverse_limit_kw = step_limit_pu, reverse_limit_kw
        self._feeder, self._bounds, self._services = feeder, bounds, (service,) if service else None
        self._chunk = max(1, _CHUNK_VALUES // len(feeder.judged))
        self._every_step = np.flatnonzero(drawn_per_kw)
        self._whole, self._drawn = demand, drawn_per_kw
        self._at_limits = np.zeros(len(demand), bool) if at_limits is None else at_limits
        self._labels: list[str] = []

    def at(self, bus: int, curtailment: float) -> Capacity:
        """`curtailment` is the share of the addition's energy that flexible limits may take."""
        self._watch_for(bus)
        most_kw = np.full(len(self._steps), np.inf)  # the capacity that each step can take, where it is known
        energy = np.abs(self._drawn_per_kw)
        if not len(energy):
            return Capacity(np.nan, np.nan, NO_SOLUTION, None)
        trial_kw, peak = 1.0, np.array([energy.argmax()])
        while trial_kw < _CEILING_KW and self._used(bus, peak, np.array([trial_kw]))[0] <= 1:
            trial_kw *= 4
        if trial_kw >= _CEILING_KW:
            return Capacity(np.inf, np.inf, "", None)
        trial_kw = 1.001 * self._largest_kw(bus, peak, trial_kw)[0] + 1e-6

        while True:  # only the steps that break at the flexible capacity need their own limit
            unknown = np.flatnonzero(np.isinf(most_kw))
            broken = unknown[self._used(bus, unknown, np.full(len(unknown), trial_kw)) > 1]
            most_kw[broken] = self._largest_kw(bus, broken, trial_kw)
            if len(small := broken[most_kw[broken] < _NO_ROOM_KW]):
                stopping = self._stopping(bus, small, most_kw[small])
                most_kw[small[(stopping >= 0) & (self._room[small, stopping] == _LEAST_ROOM)]] = 0.0
            flexible_kw = _flexible_kw(most_kw, energy, curtailment)
            if flexible_kw <= trial_kw or trial_kw > _CEILING_KW:
                break
            trial_kw = min(flexible_kw, 1.5 * trial_kw + 1)

        tightest = np.array([most_kw.argmin()])
        label = [*self._labels, NO_SOLUTION][self._stopping(bus, tightest, most_kw[tightest])[0]]
        return Capacity(float(most_kw.min()), flexible_kw, label, int(self._steps[tightest[0]]))

    def _stopping(self, bus: int, rows: np.ndarray, most_kw: np.ndarray) -> np.ndarray:
        """For each row, the constraint that a little more would break most; -1 if it would leave no power flow."""
        beyond_kw = np.where(most_kw > 0, most_kw * (1 + 10 * _PRECISION) + 0.01, _NO_ROOM_KW)
        parts = (self._shares(bus, rows[i], beyond_kw[i]) for i in self._chunks(np.arange(len(rows))))
        return np.concatenate([np.where(np.isnan(shares).any(axis=1), -1, shares.argmax(axis=1)) for shares in parts])

    def _largest_kw(self, bus: int, rows: np.ndarray, broken_kw: float) -> np.ndarray:
        """For each row, the safe end of a bracket round the capacity that just fills its room."""
        from scipy.optimize.elementwise import find_root

        if not len(rows):
            return np.empty(0)
        found = find_root(
            lambda kw, row: self._used(bus, row.astype(int), kw) - 1,
            (np.zeros(len(rows)), np.full(len(rows), broken_kw)),
            args=(rows,),
            tolerances={"xrtol": _PRECISION, "xatol": 1e-6},
        )
        return np.where(found.f_x <= 0, found.x, np.minimum(*found.bracket))

    def _used(self, bus: int, rows: np.ndarray, capacity_kw: np.ndarray) -> np.ndarray:
        """The largest share of any constraint's room that is taken; 10 if there is no power flow."""
        parts = [self._shares(bus, rows[i], capacity_kw[i]).max(axis=1) for i in self._chunks(np.arange(len(rows)))]
        return np.fmin(np.concatenate(parts), 10.0)

    def _watch_for(self, bus: int) -> None:
        """What must be watched can depend on the bus. The room without the addition is found anew only then."""
        self._watchlist = Watchlist(self._feeder, self._with(bus, np.arange(1), np.zeros(1)), self._bounds)
        further = self._further_bounds()
        labels = [constraint.label for constraint in self._watchlist.constraints] + [label for label, _ in further]
        if labels != self._labels:
            self._labels = labels
            wanted = np.append(self._watchlist.bound, [bound for _, bound in further])
            parts = [self._values(bus, steps, np.zeros(len(steps))) for steps in self._chunks(self._every_step)]
            base = np.vstack(parts)
            solved = np.isfinite(base).all(axis=1)
            self._steps, self._base = self._every_step[solved], base[solved]
            self._drawn_per_kw = self._drawn[self._steps]
            margin = np.append(np.where(self._watchlist.is_rating, _SPENT_RATING, _SPENT_PU), np.zeros(len(further)))
            room = wanted - self._base
            is_spent = self._at_limits[self._steps, None] & (room < margin)
            self._room = np.where(is_spent, _LEAST_ROOM, np.maximum(room, _LEAST_ROOM))

    def _shares(self, bus: int, rows: np.ndarray, capacity_kw: np.ndarray) -> np.ndarray:
        return (self._values(bus, self._steps[rows], capacity_kw) - self._base[rows]) / self._room[rows]

    def _values(self, bus: int, steps: np.ndarray, capacity_kw: np.ndarray) -> np.ndarray:
        watchlist, demand = self._watchlist, self._with(bus, steps, capacity_kw)
        offsets = (-1.0, 1.0) if watchlist.watch.freedoms else (0.0,)
        slack = reduce(np.minimum, (watchlist.slack(watchlist.watch.solve(demand, offset)) for offset in offsets))
        values = watchlist.bound - slack
        further = list(self._further_values(demand))
        return np.hstack([values, *further]) if further else values

    def _further_bounds(self) -> list[tuple[str, float]]:
        """The label and the bound of each column that follows the watchlist's."""
        bounds = [] if self._step_limit_pu is None else [(VOLTAGE_STEP, self._step_limit_pu)]
        if self._reverse_limit_kw is not None:
            bounds += [(REVERSE_FLOW, self._reverse_limit_kw / _KW_A_UNIT)] * len(self._feeder.sources)
        return bounds

    def _further_values(self, demand: Demand) -> Iterator[np.ndarray]:
        """Devices settle from the network's own positions at every step, so that steps stay independent."""
        if self._step_limit_pu is None and self._reverse_limit_kw is None:
            return
        first = self._feeder.engine_for(demand).first_settings
        flow = self._feeder.solve(demand, retry=False, start=np.broadcast_to(first, (len(demand), *first.shape)))
        if self._step_limit_pu is not None:
            yield np.abs(trip_step_pu(self._feeder, flow, len(demand.buses) - 1)).max(axis=1, keepdims=True)
        if self._reverse_limit_kw is not None:
            yield -import_by_source_kw(self._feeder, flow) / _KW_A_UNIT

    def _with(self, bus: int, steps: np.ndarray, capacity_kw: np.ndarray) -> Demand:
        capacity_kw, demand = capacity_kw[:, None], self._whole[steps]
        p_kw = capacity_kw * self._drawn[steps, None]
        addition = Demand(demand.load_scale, (bus,), p_kw, 0 * p_kw, demand.group_scale, inverter_share=capacity_kw)
        return demand.joined(replace(addition, services=self._services))

    def _chunks(self, rows: np.ndarray) -> list[np.ndarray]:
        return np.array_split(rows, max(1, -(-len(rows) // self._chunk)))


def _flexible_kw(most_kw: np.ndarray, energy: np.ndarray, curtailment: float) -> float:
    """The capacity C at which ``Σ energy max(1 - most_kw / C, 0)`` is the allowed share of the energy."""
    order = np.argsort(most_kw)
    known = order[np.isfinite(most_kw[order])]
    excess = np.cumsum(energy[known]) - curtailment * energy.sum()
    # With the k tightest steps curtailed, C = Σ energy most_kw / excess. The true k gives the least C.
    kept = np.cumsum(energy[known] * most_kw[known])
    return float((kept[excess > 0] / excess[excess > 0]).min(initial=np.inf))
