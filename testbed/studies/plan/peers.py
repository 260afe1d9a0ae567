"""Constraints that bind in turn, so that relieving one alone gains little."""

from __future__ import annotations

from functools import cache

import numpy as np

from dms.today import BROKEN_FROM
from testbed.studies.works.case import Case
from testbed.studies.works.linear import model_of
from testbed.studies.works.tree import AT_SOURCE
from testbed.studies.works.work import Works

TAKES_OVER_FROM = 0.5  # of a constraint's excess: a peer with less would hold back little in its place


class Broken:
    """The constraints that a case breaks under some works, as the rows of `model`, with the `excess` of each."""

    def __init__(self, case: Case, works: Works) -> None:
        whole, point, tree = model_of(case, works)
        self.model = whole[whole.excess(works) > BROKEN_FROM]
        self.excess, self.labels = self.model.excess(works), self.model.rows.label.tolist()
        self._feeder, self._gauges = point.feeder, self.model.rows.gauge.tolist()
        sides = [label.rpartition(" ")[2] for label in self.labels]
        self._kinds = np.where(self.model.rows.is_rating, "rating", np.array(sides, str))
        self._way_up = cache(lambda gauge: frozenset(tree.way_up(gauge)) if gauge != AT_SOURCE else frozenset())

    def peers(self, row: int, least_share: float = 0.0) -> np.ndarray:
        """The rows of its kind, above or below it on one way from the source, with at least a share of its excess."""
        own = self._gauges[row]
        alike = np.flatnonzero((self._kinds == self._kinds[row]) & (self.excess >= least_share * self.excess[row]))
        gauges = (self._gauges[other] for other in alike)
        is_on_the_way = [gauge in self._way_up(own) or own in self._way_up(gauge) for gauge in gauges]
        return np.union1d(alike[is_on_the_way], [row])

    def place_for_a_battery(self, rows: np.ndarray) -> tuple[int, np.ndarray] | None:
        """A bus for these peers, and those of them that it would relieve: the ones on its way from the source.

        It is at the worst voltage, or beyond the last of the overloads that are nearly as bad as the worst.
        """
        worst = rows[self.excess[rows].argmax()]
        if (gauge := self._gauges[worst]) == AT_SOURCE:
            return None
        if self._kinds[worst] == "rating":
            beyond = (self._gauges[row] for row in np.intersect1d(rows, self.peers(worst, TAKES_OVER_FROM)))
            gauge = max(beyond, key=lambda one: len(self._way_up(one)))
        buses = self._feeder.judged.to_numpy()
        is_on_its_way = np.isin(buses[[self._gauges[row] for row in rows]], buses[list(self._way_up(gauge))])
        return int(buses[gauge]), rows[is_on_its_way]
