"""The place, the size and the year of one support battery.

It may put off works that the customers' own load requires, or end curtailment. For a few of the dearest constraints
of each sort, the power flow gives the power that a battery beyond them would need at each step. That gives the sizes,
and an estimate of what each saves. Only the best is run in full.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from dms import today
from feeders import Demand
from testbed.report.words import amount, two_figures
from testbed.scenario.plan import PlanTable
from testbed.studies.as_run import flows
from testbed.studies.plan.costing import Course, built_by
from testbed.studies.plan.paying import hardest_year, held_back_value
from testbed.studies.plan.peers import TAKES_OVER_FROM, Broken
from testbed.studies.plan.survey import Survey
from testbed.studies.works.case import Case
from testbed.studies.works.offers import Offers
from testbed.studies.works.programme import cheapest
from testbed.studies.works.work import Kind, Work, Works, built_on, cost_of

NAME = "Support battery"
EFFICIENCY = 0.95  # each way

_MOST_PRICED, _MOST_PLACES = 12, 3
_MARGIN = 1.2  # on a need that is worked out to first order, with no losses
_SHARES_OF_DAYS = (0.25, 0.5, 0.75, 1.0)  # of those with curtailment, that a size would cover
_PROBE_KW = 0.1
_PRICELESS = 1e15  # stands for the cost of works that the catalogue does not have


class Siting(NamedTuple):
    """`excused` are the constraints that need no works from its `year` to before `until`."""

    gain: float
    work: Work
    year: int
    excused: pd.Index
    until: int


class _Place(NamedTuple):
    bus: int
    labels: pd.Index


@dataclass(frozen=True)
class _Need:
    """The power that a battery must deliver, by day and step; negative where it must charge."""

    kw: np.ndarray
    step_hours: float

    def size(self, share_of_days: float = 1.0) -> np.ndarray:
        """The kW and the kWh that would do for that share of the days on which anything is needed."""
        days = np.abs(self.kw[self.kw.any(axis=1)])
        sizes = np.column_stack([days.max(axis=1), self.step_hours * days.sum(axis=1)])
        return np.quantile(sizes, share_of_days, axis=0) if len(days) else np.zeros(2)

    def share_met(self, size: np.ndarray) -> float:
        need_kwh = self.step_hours * np.abs(self.kw)
        met_kwh = np.minimum(need_kwh.clip(max=self.step_hours * size[0]).sum(axis=1), size[1])
        return float(met_kwh.sum() / need_kwh.sum()) if need_kwh.any() else 0.0


def best_siting(course: Course, surveys: Sequence[Survey], offers: Offers, plan: PlanTable) -> Siting | None:
    """The one that gains most on a flexible `course`, or loses least. None if a battery would have nothing to do."""
    sitings = [*_in_place_of_works(course, surveys, offers, plan), *_against_curtailment(course, surveys, plan)]
    return max(sitings, key=lambda siting: siting.gain, default=None)


def _in_place_of_works(course: Course, surveys: Sequence[Survey], offers: Offers, plan: PlanTable) -> Iterator[Siting]:
    broken, seen = Broken(surveys[-1].floor, frozenset()), set[int]()
    priced: list[tuple[float, _Place]] = []
    for row in np.argsort(-broken.excess, kind="stable").tolist():
        if row not in seen and len(priced) < _MOST_PRICED:
            seen.update(rows := broken.peers(row))
            works = cheapest(broken.model[rows], offers.moving)
            is_mended = broken.model[rows].excess(works).max() <= today.BROKEN_FROM
            if place := _place(broken, rows):
                priced.append((cost_of(works) if is_mended else _PRICELESS, place))
    priced = sorted(priced, key=lambda pair: -pair[0])[:_MOST_PLACES]
    needs = [_needs(one.floor, frozenset(), [place for _, place in priced], one.step_hours) for one in surveys]
    discount = np.append(course.costing.discount, 0.0)  # a work put off past the plan costs nothing in it
    for number, (works_cost, place) in enumerate(priced):
        sizes = np.maximum.accumulate([by_place[number].size() for by_place in needs])
        for last in (years := np.flatnonzero(sizes[:, 0]).tolist()):
            work = _battery(place, _MARGIN * sizes[last], needs[last][number], surveys[0].free, plan)
            gain = works_cost * (discount[years[0]] - discount[last + 1]) - work.cost * discount[years[0]]
            yield Siting(gain, work, years[0], place.labels, last + 1)


def _against_curtailment(course: Course, surveys: Sequence[Survey], plan: PlanTable) -> Iterator[Siting]:
    if (value := held_back_value(course)).empty:
        return
    hardest = hardest_year(value, course.costing)
    broken = Broken(surveys[hardest].free, built_by(course.schedule, hardest))
    places: list[_Place] = []
    for label in value.index[value.index.isin(broken.labels)]:
        if len(places) < _MOST_PLACES and not any(label in place.labels for place in places):
            places += filter(None, [_place(broken, broken.peers(broken.labels.index(label), TAKES_OVER_FROM))])
    needs = [
        _needs(one.free, built_by(course.schedule, year), places, one.step_hours) for year, one in enumerate(surveys)
    ]
    for number, place in enumerate(places):
        need, at_stake = needs[hardest][number], value[value.index.isin(place.labels)].sum().to_numpy()
        for size in (need.size(share) for share in _SHARES_OF_DAYS if need.kw.any()):
            work = _battery(place, size, need, surveys[0].free, plan)
            saved = at_stake * [by_place[number].share_met(size) for by_place in needs]
            gains = saved[::-1].cumsum()[::-1] - work.cost * course.costing.discount
            # One that never pays would be put off to the last year, where it loses least. It is shown where needed.
            year = int(gains.argmax() if gains.max() > 0 else (saved > 0).argmax())
            yield Siting(gains[year], work, year, pd.Index([]), year)


def _place(broken: Broken, rows: np.ndarray) -> _Place | None:
    found = broken.place_for_a_battery(rows)
    return None if found is None else _Place(found[0], pd.Index(broken.labels)[found[1]])


def _needs(case: Case, works: Works, places: Sequence[_Place], step_hours: float) -> list[_Need]:
    """At each place, for its constraints. A second power flow, with the taps as they rest, gives their slopes."""
    feeder, steps_a_day = built_on(case.feeder, works), math.ceil(24 / step_hours)
    ceilings = case.ceilings_on(feeder)
    need_kw = np.zeros((len(places), steps_a_day * math.ceil(len(case.demand) / steps_a_day)))
    for steps, flow in flows(feeder, case.demand) if places else ():
        values = today.values_of(flow)
        for number, place in enumerate(places):
            columns = np.flatnonzero(ceilings.index.isin(place.labels))
            excess = np.nan_to_num(values[:, columns] - ceilings.to_numpy()[columns]).clip(min=0.0)
            if len(rows := np.flatnonzero(excess.any(axis=1))):
                probe = Demand.of(np.ones(len(rows)), [place.bus], _PROBE_KW)
                probed = feeder.solve(case.demand[steps][rows].joined(probe), start=flow.settings[rows])
                slope = (today.values_of(probed)[:, columns] - values[rows][:, columns]) / _PROBE_KW
                each_kw = np.divide(excess[rows], slope, np.zeros_like(slope), where=np.abs(slope) > 0)
                need_kw[number, steps.start + rows] = each_kw[np.arange(len(rows)), np.abs(each_kw).argmax(axis=1)]
    return [_Need(kw.reshape(-1, steps_a_day), step_hours) for kw in need_kw]


def _battery(place: _Place, size: np.ndarray, need: _Need, case: Case, plan: PlanTable) -> Work:
    """It starts full if it is mostly to deliver, and else empty."""
    power_kw, energy_kwh = (two_figures(value, math.ceil) for value in size)
    efficiencies = {"charge_efficiency": EFFICIENCY, "discharge_efficiency": EFFICIENCY}
    battery = {"energy_kwh": energy_kwh, "power_kw": power_kw, "soc_initial": float(need.kw.sum() > 0), **efficiencies}
    bus = case.feeder.network.bus_label(place.bus)
    site = {"name": NAME, "bus": bus, "role": "support", "battery": battery}
    cost = plan.battery_cost(energy_kwh, power_kw)
    words = f"a battery of {amount(energy_kwh)} kWh and {amount(power_kw)} kW"
    return Work(f"bus {bus}", Kind.BATTERY, words, cost, (site,), (place.bus,))
