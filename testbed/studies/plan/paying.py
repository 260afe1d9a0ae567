"""Works that no bound requires under flexible limits, but that cost less than the curtailment which they end.

A run says how much each constraint held back. The energy above a limit falls about as the square of the excess, so the
linear model can estimate what a work would save. Only a full run decides whether it does.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd

from dms.today import BROKEN_FROM
from testbed.studies.plan.costing import Costing, Course, Schedule
from testbed.studies.plan.peers import TAKES_OVER_FROM, Broken
from testbed.studies.plan.survey import Survey
from testbed.studies.works.linear import Model, model_of
from testbed.studies.works.offers import Offers
from testbed.studies.works.programme import cheapest
from testbed.studies.works.work import Kind, Work, Works

_MOST_COUNTED, _MOST_TRIED = 200, 30  # of the constraints that hold most back
_SHARES_LEFT = (0.0, 1 / 3, 2 / 3)  # of the excess: a cheap work that ends some of it may pay best


def held_back_value(course: Course) -> pd.DataFrame:
    """(constraints, years): the present cost of what each held back, the dearest first."""
    costing = course.costing
    energy_kwh = pd.DataFrame([proof.held_back_kwh for proof in course.proofs], dtype=float).fillna(0.0).T
    costs = costing.by_year([costing.curtailment_cost(proof) for proof in course.proofs])
    value = (energy_kwh / energy_kwh.sum() * costs).fillna(0.0)
    total = value.sum(axis=1).sort_values(ascending=False, kind="stable")
    return value.loc[total.index[total > 0]]


def hardest_year(value: pd.DataFrame, costing: Costing) -> int:
    return int((value.sum() / costing.discount).to_numpy().argmax())


def worth_building(course: Course, surveys: Sequence[Survey], offers: Offers) -> Schedule:
    """Each in the year in which it pays best. One may take the slot of a smaller work of the course."""
    if (value := held_back_value(course)).empty:
        return {}
    schedule: Schedule = {work: year for work, year in course.schedule.items() if work.kind != Kind.BATTERY}
    works = before = frozenset(schedule)
    broken = Broken(surveys[hardest_year(value, course.costing)].free, works)
    value = value[value.index.isin(broken.labels)].head(_MOST_COUNTED)
    peers = [broken.peers(broken.labels.index(label), TAKES_OVER_FROM) for label in value.index]
    floors = Model.stacked([model_of(case, works)[0] for case in dict.fromkeys([surveys[0].floor, surveys[-1].floor])])
    floors = floors.tightened(-floors.excess(works).clip(min=0.0))  # what stays broken may stay so

    def share_left(works: Works) -> np.ndarray:
        """Of what each constraint held back."""
        excess = broken.model.excess(works).clip(min=0.0)
        return np.array([excess[rows].max() / broken.excess[rows].max() for rows in peers]) ** 2

    for number, rows in enumerate(peers[:_MOST_TRIED]):
        left, best, best_gain = share_left(works), schedule, 0.0
        for share in (share for share in _SHARES_LEFT if share**2 < left[number]):
            aim = broken.model[rows].tightened(-share * broken.excess[rows].max())
            found = cheapest(Model.stacked([aim, floors]), offers.moving, works)
            if found == works or floors.excess(found).max() > BROKEN_FROM:
                continue
            saved = (left - share_left(found)) @ value.to_numpy()
            for year in range(len(saved)):
                timed = _with(schedule, found - works, year)
                gain = saved[year:].sum() + course.costing.of_works(schedule) - course.costing.of_works(timed)
                if gain > best_gain:
                    best, best_gain = timed, gain
        schedule, works = best, frozenset(best)
    return {work: year for work, year in schedule.items() if work not in before}


def _with(schedule: Schedule, added: Works, year: int) -> Schedule:
    """A work that takes another's slot comes no later than that one would have."""
    by_slot: dict[object, tuple[Work, int]] = {work.slot: (work, due) for work, due in schedule.items()}
    for work in added:
        by_slot[work.slot] = work, min(year, by_slot.get(work.slot, (work, year))[1])
    return dict(by_slot.values())
