"""Picks the quickest compiled solver that is exact for a horizon. Each is compiled only when first needed."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from microgrids.assets.battery import Battery
from microgrids.assets.generator import Generator
from microgrids.planning.compact import SET_CARS, Compact
from microgrids.solvers import all_assets, car_chain, chain, nonconvex_chain
from microgrids.solvers.banded_qp import BandedQP, solve_banded
from microgrids.solvers.peak import cap_import

_POINTS_A_STEP, _MOST_POINTS = 128, 5_000_000


def can_take(battery: Battery, generator: Generator) -> bool:
    """Least powers and ramps are left to the general formulation."""
    return not (battery.power_min_kw or generator.power_min_kw) and battery.ramp_kw_per_h is None


class _Memory:
    """A chain's workspace, which grows until it is enough."""

    def __init__(self, workspace: Callable[[int, int], Any], steps: int) -> None:
        self._workspace, self._steps = workspace, steps
        self._points_a_step, self._work = _POINTS_A_STEP, None

    @property
    def work(self) -> Any:
        if self._work is None:
            self._work = self._workspace(self._steps, self._points_a_step)
        return self._work

    def solve(self, kernel: Callable[..., int], problem: tuple, set_points: np.ndarray) -> bool:
        while True:
            status = kernel(*problem, self.work, set_points)
            if status != chain.OUT_OF_SPACE or self._steps * self._points_a_step > _MOST_POINTS / 4:
                return status == chain.SOLVED
            self._points_a_step, self._work = 4 * self._points_a_step, None


class CompiledSolvers:
    """For one site's horizons, of up to `steps`. It keeps the solvers' memory from one to the next."""

    def __init__(self, steps: int) -> None:
        self._steps = steps
        self._convex, self._nonconvex = _Memory(chain.workspace, steps), _Memory(nonconvex_chain.workspace, steps)
        self._qp: BandedQP | None = None

    @property
    def workspace(self) -> chain.Workspace:
        """That of `solve_chain` and `solve_with_cars`, for a kernel that calls them."""
        return self._convex.work

    def solve(self, site: Compact, moves: int) -> np.ndarray | None:
        """The first `moves` rows of the best plan's set points; None if it takes the general formulation."""
        table = _for_the_battery_alone(site)
        set_points = np.zeros((moves, SET_CARS + len(site.cars)))
        if table is None:
            only_cars = car_chain.takes(site.cars, site.genset, site.billing.demand_per_kw)
            if only_cars and self._convex.solve(car_chain.solve_with_cars, (site,), set_points):
                return set_points
            return self._solve_all_assets(site, moves)
        problem = table, site.store, site.start_kwh, site.hours, site.others
        solved = self._convex.solve(chain.solve_chain, problem, set_points)
        solved = solved or self._nonconvex.solve(nonconvex_chain.solve_nonconvex, problem, set_points)
        return set_points if solved else None

    def _solve_all_assets(self, site: Compact, moves: int) -> np.ndarray | None:
        if self._qp is None:
            self._qp = all_assets.workspace(self._steps, len(site.cars))
        qp, set_points = self._qp, np.zeros((len(site.table), SET_CARS + len(site.cars)))
        solved = (
            all_assets.formulate(site, qp) and solve_banded(qp) and all_assets.read_plan(site, qp.totals, set_points)
        )
        return set_points[:moves] if solved else None


def _for_the_battery_alone(site: Compact) -> np.ndarray | None:
    """The table on which the battery can be planned by itself, if there is one."""
    billing = site.billing
    if len(site.visits) or site.genset.power_kw:
        return None
    if not billing.demand_per_kw:
        return site.table
    table, in_one_period = site.table.copy(), billing.period[0] == billing.period[-1]
    arguments = site.store, site.start_kwh, site.hours, billing.demand_per_kw, billing.peak_kw
    return table if in_one_period and cap_import(table, *arguments) else None
