"""A step under active management: the sites try it, the DMS trims, and those that were trimmed try it again."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence

import numpy as np

from dms import ActivePolicy
from feeders import Demand
from microgrids.operation.plant import CURTAILED, GRID
from testbed.building.study import Study
from testbed.loop.floors import Floors
from testbed.loop.link import Link
from testbed.loop.readings import Reading

_AS_MODELLED_KW = 1e-6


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
    ) -> None:
        self._policy, self._links, self._floors, self._demand_of = policy, links, floors, demand_of
        self._outlook = study.outlook(0, 1, np.zeros(len(links)))
        self._ratings_kw, self._sites = self._outlook.ratings_kw, len(links)
        self._settings = study.feeder.engine_for(study.demand).first_settings[None]
        # Another program makes no proposal, and nor does a site that has strayed from the scenario's model of it.
        self._is_unknown = np.isinf([connection.installed_import_kw for connection in study.connections])
        self._shown: tuple[int, np.ndarray, np.ndarray] | None = None
        self._planned_kw, self._planned_for = self._ratings_kw[: self._sites], -1
        self._in_force_kw, self._done_kw = np.empty(2 * self._sites), np.empty((2, self._sites))
        self.was_warned = np.zeros(self._sites, bool)

    def show(self, step: int) -> None:
        """Put the limits in force that the sites' own proposals lead to, without running the step."""
        if self._shown is None or self._shown[0] != step:
            self._shown = step, *self._manage(step, {})[:2]
            for link in self._links:
                link.operation.rewind()

    def run(self, step: int, measured: Mapping[int, Reading]) -> np.ndarray:
        """Run the step. `measured` is what some sites did under the limits shown. Returns the bindings (2, sites)."""
        if measured:
            self.show(step)
        _, binding, self._settings = self._manage(step, measured)
        return binding.reshape(2, -1)[::-1]

    def _manage(self, step: int, measured: Mapping[int, Reading]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Leaves every site one step on. Returns the box, what binds it, and where the devices rest."""
        (floor_kw, load_kw), sites = self._floors.at(step), self._sites
        if self._planned_for != step:
            ahead_kw = np.transpose([link.issued_now_kw() for link in self._links])
            self._planned_kw, self._planned_for = ahead_kw[1], step
            self.was_warned |= (np.append(ahead_kw[1], -ahead_kw[0]) < self._ratings_kw).reshape(2, -1).any(axis=0)
        self._in_force_kw[:] = np.nan
        proposed = self._respond(step, self._ratings_kw)

        is_told = self._is_unknown.copy()  # of their limits before the others are trimmed
        told_kw, told_binding = self._ratings_kw, np.empty(2 * sites, object)
        if self._shown is not None and self._shown[0] == step:
            told_kw, told_binding = self._shown[1:]
            is_told[list(measured)] = True
            is_told &= ~self._as_modelled(step, told_kw, measured)
        elif is_told.any():
            told_kw, told_binding = (
                part[0] for part in self._policy.for_unknown(self._outlook, proposed, floor_kw, is_told)
            )
        keeps = np.tile(is_told, 2)
        self._is_unknown |= is_told
        read = {number: reading for number, reading in measured.items() if is_told[number]}

        found = self._policy.trimmed(
            self._outlook,
            lambda box: self._respond(step, np.where(keeps, told_kw, box[0]), read),
            self._settings,
            floor_kw,
            is_told | [link.is_down(step) for link in self._links],
            load_kw,
            self._planned_kw,
        )
        return np.where(keeps, told_kw, found.box[0]), np.where(keeps, told_binding, found.binding[0]), found.settings

    def _as_modelled(self, step: int, shown_kw: np.ndarray, measured: Mapping[int, Reading]) -> np.ndarray:
        """Flags the measured sites that did just what their model does, so that its proposal was theirs."""
        alike = np.zeros(self._sites, bool)
        if measured:
            modelled_kw = self._respond(step, shown_kw).p_kw[0]
            for number, reading in measured.items():
                alike[number] = abs(reading["grid_kw"] - modelled_kw[number]) <= _AS_MODELLED_KW
        return alike & ~self._is_unknown

    def _respond(self, step: int, box: np.ndarray, read: Mapping[int, Reading] | None = None) -> Demand:
        """Run the step, again if need be, at each site whose limits have changed."""
        import_kw, export_kw = box.reshape(2, -1)
        for number in np.flatnonzero((box != self._in_force_kw).reshape(2, -1).any(axis=0)).tolist():
            link = self._links[number]
            if link.operation.step > step:
                link.operation.rewind()
            link.amend(-export_kw[number], import_kw[number])
            link.operation.keep_place()
            link.advance(step + 1)
            row = link.operation.last_row
            self._done_kw[:, number] = row[GRID], row[CURTAILED]
        self._in_force_kw[:] = box
        grid_kw, curtailed_kw = self._done_kw[:, None].copy()
        for number, reading in (read or {}).items():
            grid_kw[0, number], curtailed_kw[0, number] = reading["grid_kw"], np.inf  # it is metered past its inverter
        return self._demand_of(slice(step, step + 1), grid_kw, curtailed_kw)
