"""Size a remedy without running the whole study for each size."""

from __future__ import annotations

from bisect import bisect_left
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dms.policy import Traits
from microgrids import Operation
from testbed.building.study import Study, prepare
from testbed.loop.link import FALLBACK
from testbed.results.data import OUT_OF_BAND_PU
from testbed.studies.connect.outcome import run_option
from testbed.studies.connect.request import Remedy, Request

_USEFUL = 0.02  # a remedy that wins back less than this share is not worth a run
_NEARLY_ALL = 0.95  # of what the largest size wins back, where none reaches the aim
_EXTREME_STEPS = 12
_ROUNDING_KWH = 1e-6


class Estimate(NamedTuple):
    forgone_kwh: float
    beyond_pu: np.ndarray  # how far the feeder by itself goes below its band, and above


class Screen:
    """Works out the limits anew only for the steps in which they held the site back, and runs that site alone.

    Parameters
    ----------
    cut
        The share of the withheld energy that a remedy should win back.
    """

    def __init__(self, request: Request, cut: float) -> None:
        self._request, self._known = request, dict[str, Estimate]()
        voltages = request.result.feeder[["v_min_pu", "v_max_pu"]].reset_index(drop=True)
        lowest, highest = voltages.v_min_pu.nsmallest(_EXTREME_STEPS), voltages.v_max_pu.nlargest(_EXTREME_STEPS)
        self._extreme_steps = lowest.index.union(highest.index).to_numpy()
        self._withheld_kwh = request.withheld_kwh(request.flexible)
        self._wanted_kwh = cut * self._withheld_kwh - _ROUNDING_KWH
        self._as_requested = self._estimate(request.study)

    def won_kwh(self, remedy: Remedy) -> float:
        return self._as_requested.forgone_kwh - self._of(remedy).forgone_kwh

    def suffices(self, remedy: Remedy | None) -> bool:
        return remedy is not None and self.won_kwh(remedy) >= self._wanted_kwh

    def least(self, sizes: Sequence[Remedy]) -> Remedy | None:
        """The first of some growing sizes that suffices, or else does nearly all that they can. None if none helps."""
        if not sizes or (most_kwh := self.won_kwh(sizes[-1])) < _USEFUL * self._withheld_kwh:
            return None
        enough_kwh = self._wanted_kwh if self.suffices(sizes[-1]) else _NEARLY_ALL * most_kwh
        return sizes[bisect_left(sizes, True, hi=len(sizes) - 1, key=lambda size: self.won_kwh(size) >= enough_kwh)]

    def least_shift(self, shifts: Sequence[Remedy]) -> Remedy | None:
        """As `least`, for shifts of the voltage. They are tried in turn: past some size, the other bound binds."""
        best, best_kwh = None, -np.inf
        for shift in shifts:
            if self.harms(shift):
                if best:
                    break
            elif self.suffices(shift):
                return shift
            elif (won_kwh := self.won_kwh(shift)) > best_kwh + _ROUNDING_KWH:
                best, best_kwh = shift, won_kwh
            elif won_kwh < best_kwh - _ROUNDING_KWH:
                break
        return best if best_kwh >= _USEFUL * self._withheld_kwh else None

    def best(self, choices: Sequence[Remedy]) -> Remedy | None:
        """Of some that cost the same, the one that wins back most and does no harm. None if none helps."""
        harmless = [choice for choice in choices if not self.harms(choice)]
        return self.least(sorted(harmless, key=self.won_kwh)[-1:])

    def harms(self, shift: Remedy) -> bool:
        """Whether it takes the feeder by itself further out of its band."""
        return bool((self._of(shift).beyond_pu > self._as_requested.beyond_pu + OUT_OF_BAND_PU).any())

    def _of(self, remedy: Remedy) -> Estimate:
        if (key := repr(remedy)) not in self._known:
            self._known[key] = self._estimate(prepare(remedy.applied(self._request.study.scenario)))
        return self._known[key]

    def _estimate(self, study: Study) -> Estimate:
        judged_pu, bounds = study.feeder.solve(study.demand[self._extreme_steps]).judged_pu, study.bounds
        beyond_pu = [
            np.nanmax(side, initial=0.0) for side in (bounds.v_min_pu - judged_pu, judged_pu - bounds.v_max_pu)
        ]
        return Estimate(self._forgone_kwh(study), np.array(beyond_pu))

    def _forgone_kwh(self, study: Study) -> float:
        request = self._request
        follows_the_sites = Traits.of(study.policy).feedback or study.forecasts_sites
        if follows_the_sites or request.table.external or request.table.ignores_limits:
            return run_option(study.scenario, request.name, trips=False).forgone_kwh  # the site cannot be run alone
        operation = Operation(study.sites[request.number])
        operation.set_limits(0, *self._limits_kw(study))
        operation.advance(study.clock.steps)
        table = operation.table()
        forgone_kw = table["curtailed_kw"] + table["shed_kw"] + table["limit_exceeded_kw"]
        return float(study.clock.step_hours * forgone_kw.sum() + np.nansum(table.get("ev_short_kwh", 0.0)))

    def _limits_kw(self, study: Study) -> np.ndarray:
        """P_min and P_max (2, steps that the site can see)."""
        request, reach = self._request, study.clock.reach
        as_run = request.flexible.steps[["p_min_kw", "p_max_kw"]].fillna({"p_min_kw": -np.inf, "p_max_kw": np.inf})
        limits_kw = np.pad(as_run.to_numpy().T, ((0, 0), (0, reach - len(as_run))), mode="edge")
        held = request.held.index[request.held.constraint != FALLBACK]
        if len(steps := np.union1d(held, np.arange(len(as_run), reach)).astype(int)):
            outlook = study.outlook(0, reach, np.zeros(len(study.sites)))
            limits = study.policy.limits(replace(outlook, demand=study.expected[steps]))
            limits_kw[:, steps] = limits.p_min_kw[:, request.number], limits.p_max_kw[:, request.number]
        return limits_kw
