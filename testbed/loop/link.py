"""The channel between the DMS and one site: limits go one way, requests and meter readings the other."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from dms import Connection
from feeders.threads import in_threads
from microgrids import Operation
from testbed.building.study import LinkBehaviour

FALLBACK = "fallback"  # binds the limits of a site whose link is down

_THREADED_STEPS, _THREADED_SITE_STEPS = 24, 1000  # less than either is over before threads would pay


def run_ahead(operations: Sequence[Operation], stop: int) -> None:
    """Do on every core what compiled sites can do before `stop`, if that is enough work. They have their limits."""
    steps = stop - operations[0].step if operations else 0
    if steps >= _THREADED_STEPS and steps * len(operations) >= _THREADED_SITE_STEPS:
        in_threads(lambda operation: operation.run_ahead(stop), [one for one in operations if one.compiled])


class Link:
    """The DMS's connection to one site. `floor_kw` is P_min and P_max (2, steps) that hold even while it is down."""

    def __init__(
        self, operation: Operation, connection: Connection, behaviour: LinkBehaviour, floor_kw: np.ndarray | None = None
    ) -> None:
        self.operation, self._behaviour = operation, behaviour
        self._ratings_kw = np.array([-connection.export_max_kw, connection.import_max_kw])
        fallback_kw = np.clip([-behaviour.fallback_kw[1], behaviour.fallback_kw[0]], *self._ratings_kw)
        self._fallback_kw = self._flat(fallback_kw, len(operation.islanded))
        if floor_kw is not None:
            p_min_kw = np.minimum(fallback_kw[0], floor_kw[0])
            p_max_kw = np.maximum(fallback_kw[1], floor_kw[1])
            self._fallback_kw = np.array([p_min_kw, p_max_kw])
        self._start, self._issued_kw = 0, np.empty((2, 0))
        self._metered_kw = 0.0
        self.lost = None if behaviour.lost is None else behaviour.lost.copy()  # an external site adds to it
        self._down = self.lost  # for the whole of a step; the plant sees to the parts
        if self.lost is not None and behaviour.lost_parts:
            self._down = self.lost & ~np.isin(np.arange(len(self.lost)), list(behaviour.lost_parts))
            parts_kw = self._fallback_kw[:, list(behaviour.lost_parts)]
            operation.fall_back(behaviour.lost_parts, parts_kw[0].min(), parts_kw[1].max())
        self._unlimited_kw = tuple(self._flat(self._ratings_kw, len(operation.islanded)))
        if behaviour.ignores_limits:
            operation.set_limits(0, *self._unlimited_kw)

    def is_down(self, step: int) -> bool:
        return self._down is not None and bool(self._down[step])

    def metered_kw(self) -> float:
        """The last exchange that reached the DMS."""
        if self.operation.step and not self.is_down(self.operation.step):
            self._metered_kw = self.operation.metered_kw
        return self._metered_kw

    def request_kw(self, steps: int, limits_kw: np.ndarray | None = None) -> np.ndarray:
        """The exchange that the site would like over the next steps: inside `limits_kw` (2, steps), or its ratings."""
        if self.is_down(self.operation.step):
            return np.zeros(steps)
        bounds_kw = self._unlimited_kw if limits_kw is None else limits_kw
        return self.operation.request_kw(bounds_kw[0][:steps], bounds_kw[1][:steps])

    def planned_kw(self, steps: int) -> np.ndarray:
        """What the site plans for its battery, cars and generator in the next steps. It may cover fewer steps."""
        operation, site = self.operation, self.operation.site
        has_choices = site.battery.power_kw or site.vehicles or site.generator.power_kw
        if not (has_choices and hasattr(site.controller, "request")) or self.is_down(operation.step):
            return np.empty(0)
        net_kw = operation.horizon().net_kw[:steps]
        return self.request_kw(len(net_kw)) - net_kw

    def issue(self, start: int, limits_kw: np.ndarray) -> None:
        """Send P_min and P_max (2, steps) for the steps from `start`."""
        if self.lost is None:
            self._deliver(start, limits_kw)
            return
        now = self.operation.step
        kept_kw = self._issued_kw[:, now - self._start : start - self._start]
        self._start, self._issued_kw = now, np.hstack([kept_kw, limits_kw])

    def amend(self, p_min_kw: float, p_max_kw: float) -> None:
        """Replace the limits of the step about to run."""
        now = self.operation.step
        if self.lost is None:
            self._deliver(now, np.array([[p_min_kw], [p_max_kw]]))
        else:
            self._issued_kw[:, now - self._start] = p_min_kw, p_max_kw

    def run_under(self, p_min_kw: float, p_max_kw: float, stop: int) -> None:
        """Run one step, and on until `stop` while the compiled solvers can. Each has these limits once it has come."""
        operation, first = self.operation, self.operation.step
        if self.lost is None and not self._behaviour.ignores_limits:
            operation.run_ahead(stop, (p_min_kw, p_max_kw))
        elif self.lost is None:
            operation.run_ahead(stop)
            self._deliver(first, self._flat(np.array([p_min_kw, p_max_kw]), operation.step - first))
        if operation.step == first:
            self.amend(p_min_kw, p_max_kw)
            self.advance(first + 1)

    def advance(self, stop: int) -> None:
        """Run the site. While the link is down, its fallback holds as far ahead as it looks."""
        operation, lost = self.operation, self._down
        while lost is not None and (now := operation.step) < stop:
            same = int(np.argmax(np.append(lost[now:stop], ~lost[now]) != lost[now]))
            self._catch_up(same + operation.horizon_steps)
            operation.advance(now + same)
        operation.advance(stop)

    def limits_kw(self) -> np.ndarray:
        """P_min and P_max (2, steps) in force over the site's horizon."""
        if self.lost is not None:
            self._catch_up(self.operation.horizon_steps)
        return self.operation.limits_kw()

    def _catch_up(self, steps: int) -> None:
        now = self.operation.step
        ahead_kw = self._issued_kw[:, now - self._start :][:, :steps]
        self._deliver(now, self._fallback_kw[:, now : now + ahead_kw.shape[1]] if self.is_down(now) else ahead_kw)

    def _deliver(self, start: int, limits_kw: np.ndarray) -> None:
        take = self.operation.ignore_limits if self._behaviour.ignores_limits else self.operation.set_limits
        take(start, limits_kw[0], limits_kw[1])

    @staticmethod
    def _flat(pair_kw: np.ndarray, steps: int) -> np.ndarray:
        return np.broadcast_to(pair_kw[:, None], (2, steps))
