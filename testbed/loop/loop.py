"""The co-simulation loop.

At each step the DMS issues limits, each site plans inside them, its plant makes the first move, and
the feeder's power flow is solved. Only limits and metered exchange cross between the DMS and a site.
Nothing reads that power flow back, so it is solved for many steps at once, after each stretch.
Under active management, each step is first tried and trimmed.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import fields, replace
from functools import partial

import numpy as np

from dms import ActivePolicy, Limits, NoPolicy, Outlook
from dms.policy import Traits
from dms.support import SUPPORT
from feeders import PowerFlow
from feeders.flow import as_metered
from microgrids import Operation
from testbed.building.study import Study
from testbed.loop.floors import PROMISE, Floors
from testbed.loop.link import Link, run_ahead
from testbed.loop.managed.active import ActiveStep
from testbed.loop.managed.support import Obedient, Support, support_summary
from testbed.loop.readings import Reading, reading_of
from testbed.loop.recording import Recording
from testbed.loop.unlimited import can_run_again
from testbed.progress import Progress, silent, within
from testbed.results.data import ResultData, Summary

_BLOCK_VALUES = 10_000_000  # steps × buses × sites in one request to a policy with no feedback
_LEAST_BLOCK_STEPS = 1000
_ASK_AGAIN = 1.1  # times its last limit: what a site may ask for in a later round
_STRETCHES = 50  # how often the progress of such a run is reported


def run_loop(study: Study, progress: Progress) -> ResultData:
    loop, steps = Loop(study), study.clock.steps
    stops = np.unique(np.linspace(1, steps, _STRETCHES, dtype=int)).tolist()
    if isinstance(study.policy, ActivePolicy):  # it reports as it goes, and each stop costs a call for every site
        stops = [steps]
    for stop in stops:
        progress("dispatch", loop.step, steps)
        loop.advance(stop, progress=progress)
    return loop.result(progress)


def _report_limits(progress: Progress, start: int, stop: int, steps: int, share: float) -> None:
    progress("limits", start + int(share * (stop - start)), steps)


class Loop:
    """The DMS and the sites, moving forward together. How far each `advance` goes changes no result."""

    def __init__(self, study: Study, support_at_rest: bool = False) -> None:
        self.study, self.step = study, 0
        supporting = study.support_sites
        sites = [
            replace(site, controller=Obedient()) if n in supporting else site for n, site in enumerate(study.sites)
        ]
        self.operations = list(map(Operation, sites))
        self._floors = Floors(study)
        floors_kw = self._floors.of_sites(np.flatnonzero(study.site_series.may_drop).tolist())
        ends = zip(self.operations, study.connections, study.link_behaviours, strict=True)
        self.links = [Link(*own, floors_kw.get(number)) for number, own in enumerate(ends)]
        self._always_linked = [
            op for op, own in zip(self.operations, study.link_behaviours, strict=True) if own.lost is None
        ]
        self._support = Support(study, self.links, support_at_rest) if supporting else None
        self._recording = Recording(study, self.operations, self.links, self._support.kvar if self._support else None)
        self.readings = self._recording.readings
        self._traits = Traits.of(study.policy)
        if study.forecasts_sites and not (study.site_series.is_foreseen or self._traits.whole_study):
            self._traits = replace(self._traits, feedback=True)  # each update has a newer forecast
        self._active = None
        if isinstance(study.policy, ActivePolicy) and self.links:
            demand_of = self._recording.demand_of
            self._active = ActiveStep(study, study.policy, self.links, self._floors, demand_of, self._support)
        self._ahead = max((operation.horizon_steps for operation in self.operations), default=1) - 1
        block = max(_LEAST_BLOCK_STEPS, _BLOCK_VALUES // (len(study.feeder.buses) * max(len(study.sites), 1)))
        self._update_steps = study.update_steps if self._traits.feedback else block
        if self._support and not self._active:  # its schedule is part of the limits
            self._traits = replace(self._traits, feedback=True)
            self._update_steps = 1
        self._ratings_kw = np.reshape([(-c.export_max_kw, c.import_max_kw) for c in study.connections], (-1, 2)).T
        # What set each limit, from the first step that is not yet recorded.
        window = min(self._recording.stretch + self._update_steps + self._ahead, study.clock.reach)
        self._bindings = np.full((2, window, len(study.sites)), "", dtype=object)
        self._whole_study: Limits | None = None
        self._issued = self._next_update = 0
        self._observed: tuple[int, PowerFlow, np.ndarray] | None = None

    def issue(self) -> None:
        """Give the sites their limits for the step about to run, for those that want to see them first."""
        self._update_limits()
        if self._active:
            self._active.show(self.step)

    def advance(self, stop: int, measured: Mapping[int, Reading] | None = None, progress: Progress = silent) -> None:
        """Run every step before `stop`. `measured` is what some sites, by number, really did in the last of them."""
        while self.step < stop:
            full = self._recording.step + self._recording.stretch
            self._update_limits(progress)
            first = self.step
            self.step = min(stop, full, self._next_update if self.links else stop)
            if self._active:
                self._run_active(self._active, first, measured if measured and self.step == stop else {}, progress)
            else:
                run_ahead(self._always_linked, self.step)
                for link in self.links:
                    link.advance(self.step)
            if measured and self.step == stop:
                for number, reading in measured.items():
                    self.readings.take(number, reading)
            if self.step == full:
                self._record(silent)

    def result(self, progress: Progress) -> ResultData:
        """Solve the feeder for the steps run so far, and gather the tables. The loop can go on afterwards."""
        self._record(progress)
        was_warned = np.isin(np.arange(len(self.links)), self.study.support_sites)
        if self._active:
            was_warned |= self._active.was_warned
        result = self._recording.result(progress, was_warned)
        if self._support and not self._support.at_rest:
            result.summary["support"] = support_summary(self.study, result, self._without_support(progress))
        return result

    def _without_support(self, progress: Progress) -> Summary | None:
        """The same steps with the support batteries at rest, unless some site cannot be run again."""
        if not can_run_again(self.study, list(self.readings.sites)).all():
            return None
        loop = Loop(self.study, support_at_rest=True)
        loop.advance(self.step)
        return loop.result(within(progress, "without support")).summary

    def last_flow(self) -> tuple[np.ndarray, np.ndarray]:
        """The buses' voltages and the sites' exchange in the step just run. Ask at every step, so devices keep pace."""
        if self._observed is None or self._observed[0] != self.step:
            readings = [reading_of(operation) for operation in self.operations]
            done = (np.reshape([reading[key] for reading in readings], (1, -1)) for key in ("grid_kw", "curtailed_kw"))
            demand = self._recording.demand_of(slice(self.step - 1, self.step), *done)
            start = None if self._observed is None else self._observed[1].settings[0]
            flow = self.study.feeder.solve(demand, self.study.scenario.feeder.engine, start=start)
            self._observed = self.step, flow, as_metered(demand, flow)[0].p_kw[0]
        return self._recording.network.bus_voltages(self._observed[1])[0], self._observed[2]

    def _run_active(self, active: ActiveStep, first: int, measured: Mapping[int, Reading], progress: Progress) -> None:
        """Run the steps from `first` to the loop's own. `measured` is for the last of them."""
        bindings, last = self._bindings[:, first - self._recording.step :], self.step - 1
        for step in active.run_until(first, last if measured else self.step, bindings):
            progress("dispatch", step, self.study.clock.steps)
        if measured:
            bindings[:, last - first] = active.run(last, measured)

    def _record(self, progress: Progress) -> None:
        if steps := self.step - self._recording.step:
            self._recording.add(self._bindings[:, :steps], progress)
            self._bindings[:, :-steps] = self._bindings[:, steps:]

    def _update_limits(self, progress: Progress = silent) -> None:
        """Ask the policy for new limits and send them to the sites, if an update is due."""
        study = self.study
        if self.step != self._next_update or not self.links:
            return
        self._next_update = self.step + self._update_steps
        start = self.step if self._traits.feedback else self._issued
        self._issued = stop = min(self._next_update + self._ahead, study.clock.reach)
        if start == stop:
            return
        outlook = study.outlook(start, stop, np.array([link.metered_kw() for link in self.links]))
        if not self._traits.feedback:  # then this one update may be most of the run
            outlook = replace(outlook, progress=partial(_report_limits, progress, start, stop, study.clock.reach))
        rounds = self._traits.rounds
        if self._support:
            outlook = self._with_support(self._support, outlook)
        if rounds:
            wished_kw = np.column_stack([link.request_kw(stop - start) for link in self.links])
            outlook = replace(outlook, requested_kw=wished_kw)
        limits_kw = self._ask_policy(outlook)
        for number in range(1, rounds):
            # A site that wants more than it was given shows this by asking for a little more.
            eased_kw = np.clip(_ASK_AGAIN * limits_kw, *self._ratings_kw)
            again_kw = [link.request_kw(stop - start, eased_kw[:, :, n]) for n, link in enumerate(self.links)]
            limits_kw = self._ask_policy(replace(outlook, requested_kw=np.column_stack(again_kw), round=number))
        if self._support and not self._active:
            self._hold_to_schedule(self._support, outlook, limits_kw)
        for number, link in enumerate(self.links):
            link.issue(start, limits_kw[:, :, number])
        if self._active:
            self._active.plan(self.step, start, limits_kw)

    def _with_support(self, support: Support, outlook: Outlook) -> Outlook:
        """Active management dispatches the batteries within the step, and its limits ahead do not count on them."""
        if not self._active:
            support.look_ahead(self.step)
            support.dispatch(self.step)
        return support.shown(outlook, is_scheduled=not self._active)

    def _hold_to_schedule(self, support: Support, outlook: Outlook, limits_kw: np.ndarray) -> None:
        """Make both limits of each battery its scheduled power, as far as the policy has granted that."""
        assert outlook.sites is not None
        numbers, first = support.numbers, outlook.step - self._recording.step
        limits_kw[:, :, numbers] = outlook.sites.charging_kw[:, numbers].clip(*limits_kw[:, :, numbers])
        self._bindings[:, first : first + len(outlook.demand), numbers] = SUPPORT

    def _ask_policy(self, outlook: Outlook) -> np.ndarray:
        """P_min and P_max within the ratings: (2, steps, sites)."""
        limits = self._limits(outlook)
        first = outlook.step - self._recording.step
        limits_kw = np.empty((2, len(outlook.demand), len(self.links)))
        np.maximum(limits.p_min_kw, self._ratings_kw[0], out=limits_kw[0])
        np.minimum(limits.p_max_kw, self._ratings_kw[1], out=limits_kw[1])
        if not (limits_kw[0].max() <= 0 <= limits_kw[1].min()):
            raise ValueError(f"the DMS policy's limits at step {outlook.step} must satisfy p_min_kw <= 0 <= p_max_kw")
        steps = slice(first, first + len(outlook.demand))
        self._bindings[0, steps], self._bindings[1, steps] = limits.p_min_binding, limits.p_max_binding
        if self._floors.exist:
            floor_kw = self._floors_kw(outlook)
            is_below_floor = np.abs(limits_kw) < np.abs(floor_kw)
            self._bindings[:, steps][is_below_floor] = PROMISE
            limits_kw = np.where(is_below_floor, floor_kw, limits_kw)
        return limits_kw

    def _floors_kw(self, outlook: Outlook) -> np.ndarray:
        """P_min and P_max that no policy can cut. They follow the true load only in the steps that will be in force."""
        floor_kw = outlook.promised_kw
        in_force = min(self._update_steps, len(floor_kw)) if self._traits.feedback else len(floor_kw)
        floor_kw[:in_force] = self._floors.over(slice(outlook.step, outlook.step + in_force))
        import_kw, export_kw = np.hsplit(floor_kw, 2)
        return np.array([-export_kw, import_kw])

    def _limits(self, outlook: Outlook) -> Limits:
        """A policy for the whole study is asked once, and its answer is handed out a block at a time."""
        study = self.study
        if self._active and not self._ahead:  # no site plans
            return NoPolicy().limits(outlook)
        if self._traits.feedback or not self._traits.whole_study:
            return study.policy.limits(outlook)
        if self._whole_study is None:
            self._whole_study = study.policy.limits(study.outlook(0, study.clock.reach, outlook.metered_kw))
        shape = study.clock.reach, len(self.links)
        steps = slice(outlook.step, outlook.step + len(outlook.demand))
        parts = (getattr(self._whole_study, field.name) for field in fields(Limits))
        return Limits(*(np.broadcast_to(part, shape)[steps] for part in parts))
