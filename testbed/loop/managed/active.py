"""A step under active management: the sites try it, the DMS trims, and those that were trimmed try it again."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from dms import ActivePolicy
from dms.sizing.trimming import holds, untrimmed
from dms.support import SUPPORT
from feeders import Demand
from feeders.engines.lanes import LANES
from testbed.building.study import Study
from testbed.loop.floors import Floors
from testbed.loop.link import Link
from testbed.loop.managed.proposals import Proposals
from testbed.loop.managed.support import Support
from testbed.loop.readings import Reading

_AS_MODELLED_KW = 1e-6
_SHARES_OF_SCHEDULE = (1.0, 0.95, 0.5, 0.0)  # of a support battery's power, tried in turn
_HARMLESS_KW = 1e-3  # the further cut that it may cause at the other sites


class _Told(NamedTuple):
    """The `sites` whose limits are settled before the others are trimmed; and those limits, as a box."""

    sites: np.ndarray
    box: np.ndarray
    binding: np.ndarray

    def over(self, box: np.ndarray) -> np.ndarray:
        return np.where(np.tile(self.sites, 2), self.box, box)

    def with_held(self, numbers: list[int], drawn_kw: np.ndarray | float) -> _Told:
        """With both limits of some support sites at one value."""
        sites, box, binding = (part.copy().reshape(-1, len(self.sites)) for part in self)
        sites[0, numbers], binding[:, numbers] = True, SUPPORT
        box[0, numbers], box[1, numbers] = drawn_kw, 0.0 - drawn_kw
        return _Told(sites[0], box.ravel(), binding.ravel())


class ActiveStep:
    """Sites are given by their number.

    Parameters
    ----------
    demand_of
        From some steps, the sites' exchange and their curtailment, to the feeder's demand.

    Attributes
    ----------
    was_warned
        Flags the sites that were given a limit ahead below their rating, and so may have planned otherwise.
    """

    def __init__(
        self,
        study: Study,
        policy: ActivePolicy,
        links: Sequence[Link],
        floors: Floors,
        demand_of: Callable[[slice, np.ndarray, np.ndarray], Demand],
        support: Support | None = None,
    ) -> None:
        self._support = support
        self._policy, self._links, self._floors, self._demand_of = policy, links, floors, demand_of
        self._outlook = study.outlook(0, 1, np.zeros(len(links)))
        self._ratings_kw, self._sites = self._outlook.ratings_kw, len(links)
        self._settings = study.feeder.engine_for(study.demand).first_settings[None]
        # Another program makes no proposal, and nor does a site that has strayed from the scenario's model of it.
        self._is_unknown = np.isinf([connection.installed_import_kw for connection in study.connections])
        self._shown: tuple[int, np.ndarray, np.ndarray] | None = None
        self._proposals = Proposals(links, self._ratings_kw)
        self._may_drop = [number for number, link in enumerate(links) if link.lost is not None]
        self._untrimmed = _by_limit(untrimmed(self._ratings_kw))
        self._breaks_at = -1  # a step whose proposals are known to need a trim
        self.was_warned = np.zeros(self._sites, bool)

    def plan(self, step: int, start: int, limits_kw: np.ndarray) -> None:
        """Note P_min and P_max (2, steps, sites), which were sent before `step` for the steps from `start`."""
        self._proposals.plan(step, start, limits_kw)

    def show(self, step: int) -> None:
        """Put the limits in force that the sites' own proposals lead to, without running the step."""
        if self._shown is None or self._shown[0] != step:
            box, binding, _ = self._manage(step, {})
            self._shown = step, box, binding
            self._proposals.undo(step)

    def run(self, step: int, measured: Mapping[int, Reading]) -> np.ndarray:
        """Run the step. `measured` is what some sites did under the limits shown. Returns the bindings (2, sites)."""
        if measured:
            self.show(step)
        _, binding, self._settings = self._manage(step, measured)
        return _by_limit(binding)

    def run_until(self, step: int, stop: int, bindings: np.ndarray) -> Iterator[int]:
        """Run the steps from `step` to `stop`, and write their `bindings` (2, steps, sites). Yields where it is."""
        first = step
        while step < stop:
            yield step
            reached = self._reach(step, stop)
            if safe := self._pass_safe_steps(step, min(reached, step + LANES)):
                bindings[:, step - first : step - first + safe] = self._untrimmed[:, None]
            else:
                bindings[:, step - first] = self.run(step, {})
            step += safe or 1

    def _reach(self, step: int, stop: int) -> int:
        """As `Proposals.reach`; but support is dispatched a step at a time, on the plans that sites have before it."""
        if self._support:
            self._support.look_ahead(step)
        return self._proposals.reach(step, step + 1 if self._support else stop)

    def _pass_safe_steps(self, step: int, stop: int) -> int:
        """Solve the proposals of several steps at once. Returns how many hold, before the first that does not."""
        is_shown = self._shown is not None and self._shown[0] == step
        if stop == step + 1 or step == self._breaks_at or is_shown or self._is_unknown.any():
            return 0
        demand = self._demand_of(slice(step, stop), *self._proposals.proposed_kw(step, stop))
        flow = self._outlook.feeder.solve(demand, start=self._settings[0])
        safe = int(np.append(holds(self._outlook, flow), False).argmin())
        if safe < len(flow):
            self._breaks_at = step + safe
        if safe:
            self._settings = flow.settings[safe - 1 : safe]
            self._note_warnings(step, step + safe)
        return safe

    def _note_warnings(self, first: int, stop: int) -> None:
        is_below = self._proposals.planned_kw(first, stop) < self._ratings_kw
        self.was_warned |= is_below.reshape(-1, self._sites).any(axis=0)

    def _manage(self, step: int, measured: Mapping[int, Reading]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Leaves every site past the step. Returns the box, what binds it, and where the devices rest."""
        floor_kw, sites = self._floors.at(step)[0], self._sites
        self._note_warnings(step, step + 1)
        self._reach(step, step + 1)

        is_told = self._is_unknown.copy()  # of their limits before the others are trimmed
        told_kw, told_binding = self._ratings_kw, np.empty(2 * sites, object)
        if self._shown is not None and self._shown[0] == step:
            told_kw, told_binding = self._shown[1:]
            is_told[list(measured)] = True
            is_told &= ~self._as_modelled(step, told_kw, measured)
        elif is_told.any():
            proposed = self._respond(step, self._ratings_kw)
            boxes, bindings = self._policy.for_unknown(self._outlook, proposed, floor_kw, is_told)
            told_kw, told_binding = boxes[0], bindings[0]
        self._is_unknown |= is_told
        read = {number: reading for number, reading in measured.items() if is_told[number]}
        told = _Told(is_told, told_kw, told_binding)
        if self._support is None:
            return self._trimmed(step, told, read)

        return self._supported(self._support, step, told, read)

    def _supported(
        self, support: Support, step: int, told: _Told, read: Mapping[int, Reading]
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Run the largest share of the batteries' schedule that cuts the other sites no more than resting would."""
        support.kvar[step] = 0.0
        proposed = self._respond(step, told.with_held(support.numbers, 0.0).over(self._ratings_kw), read)
        drawn_kw = support.dispatch(step, proposed, self._settings[0])
        kvar = support.kvar[step].copy()
        is_other = ~np.isin(np.arange(self._sites), support.numbers)

        def run(share: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
            support.kvar[step] = share * kvar
            return self._trimmed(step, told.with_held(support.numbers, share * drawn_kw), read)

        def cut_kw(box: np.ndarray) -> float:
            """How much the other sites are cut under `box`; infinite if the feeder still breaks a bound."""
            demand = self._respond(step, box, read)
            flow = self._outlook.feeder.solve(demand, start=self._settings[0])
            return np.abs(demand.p_kw - proposed.p_kw)[0, is_other].sum() if holds(self._outlook, flow)[0] else np.inf

        if not (drawn_kw.any() or kvar.any()):
            return run(0.0)
        at_rest_kw = cut_kw(run(0.0)[0])
        for share in _SHARES_OF_SCHEDULE:
            found = run(share)
            if cut_kw(found[0]) <= at_rest_kw + _HARMLESS_KW:
                break
        return found

    def _trimmed(
        self, step: int, told: _Told, read: Mapping[int, Reading]
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        floor_kw, load_kw = self._floors.at(step)
        is_down = np.zeros(self._sites, bool)
        is_down[self._may_drop] = [self._links[number].is_down(step) for number in self._may_drop]
        found = self._policy.trimmed(
            self._outlook,
            lambda box: self._respond(step, told.over(box[0]), read),
            self._settings,
            floor_kw,
            told.sites | is_down,
            load_kw,
            self._proposals.planned_kw(step, step + 1)[0],
        )
        binding = np.where(np.tile(told.sites, 2), told.binding, found.binding[0])
        return told.over(found.box[0]), binding, found.settings

    def _as_modelled(self, step: int, shown_kw: np.ndarray, measured: Mapping[int, Reading]) -> np.ndarray:
        """Flags the measured sites that did just what their model does, so that its proposal was theirs."""
        alike = np.zeros(self._sites, bool)
        if measured:
            modelled_kw = self._respond(step, shown_kw).p_kw[0]
            for number, reading in measured.items():
                alike[number] = abs(reading["grid_kw"] - modelled_kw[number]) <= _AS_MODELLED_KW
        return alike & ~self._is_unknown

    def _respond(self, step: int, box: np.ndarray, read: Mapping[int, Reading] | None = None) -> Demand:
        """The feeder's demand under what the sites do inside `box`."""
        grid_kw, curtailed_kw = self._proposals.under(step, box)
        for number, reading in (read or {}).items():
            grid_kw[0, number] = reading["grid_kw"]
            curtailed_kw[0, number] = np.inf  # it is metered past its inverter
        return self._demand_of(slice(step, step + 1), grid_kw, curtailed_kw)


def _by_limit(binding: np.ndarray) -> np.ndarray:
    """From what binds a box, to what binds P_min and P_max: (2, sites)."""
    return binding.reshape(2, -1)[::-1]
