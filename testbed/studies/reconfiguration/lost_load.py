"""The load that goes without supply when buses are cut off, and what the sites among them serve as islands."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from feeders import Demand
from feeders.demand import LOAD_TABLES
from microgrids import Microgrid, Operation
from microgrids.controllers.baselines import SelfConsumption
from testbed.building.study import Study
from testbed.fields import Table
from testbed.loop.cut_off import cut_off_kw
from testbed.scenario.controls import PythonControl
from testbed.scenario.schema import MicrogridTable
from testbed.studies.reconfiguration.links import Links


class LostLoad:
    """Load that feeds in makes up for no other.

    Attributes
    ----------
    already_kw : (steps,)
        What is cut off today.
    bus_kwh : (buses,)
        The energy that each bus goes without, if it is cut off for the whole study.
    site_kw, island_kw : (steps, sites)
        Each site's load, and the part of it that it cannot serve as an island.
    """

    def __init__(self, study: Study, links: Links, demand: Demand) -> None:
        feeder, steps = study.feeder, len(demand)
        self.step_hours, self.site_places = study.clock.step_hours, links.places(demand.buses)
        self.already_kw = cut_off_kw(feeder, demand)
        self.site_kw, self.island_kw = np.zeros((2, steps, len(study.sites)))
        for number, (site, table) in enumerate(zip(study.sites, study.scenario.microgrid, strict=True)):
            self.site_kw[:, number], self.island_kw[:, number] = _as_island(site, table, steps)

        scaling = feeder.scaling
        weights = scaling.weights(demand)
        self._weights = np.hstack([weights.clip(min=0), (-weights).clip(min=0)])
        self._bus_kw = sp.csr_array((len(links.buses), 2 * scaling.size))
        for kind in LOAD_TABLES:
            loads = feeder.net[kind]
            places = links.places(loads.bus)
            entries = 1.0 * (places >= 0), (places.clip(min=0), np.arange(len(loads)))
            kw = 1000 * scaling.total_mva(feeder.net, kind).real
            self._bus_kw += sp.csr_array(entries, (len(links.buses), len(loads))) @ sp.hstack([kw, -kw]).maximum(0)
        self.bus_kwh = self.step_hours * (self._bus_kw @ self._weights.sum(axis=0))
        np.add.at(self.bus_kwh, self.site_places, self.step_hours * self.island_kw.sum(axis=0))

    def at_buses(self, dead: np.ndarray) -> tuple[np.ndarray, list[int]]:
        """The feeder's own load at the flagged buses at each step, and the sites there."""
        return self._weights @ (dead @ self._bus_kw), np.flatnonzero(dead[self.site_places]).tolist()

    def peak_kw(self, own_kw: np.ndarray, islands: Sequence[int]) -> float:
        """The most load that is off the grid at once."""
        return float((own_kw + self.site_kw[:, list(islands)].sum(axis=1)).max())

    def unserved_kwh(self, own_kw: np.ndarray, islands: Sequence[int]) -> float:
        return float(self.step_hours * (own_kw.sum() + self.island_kw[:, list(islands)].sum()))


def _as_island(site: Microgrid, table: MicrogridTable, steps: int) -> tuple[np.ndarray, np.ndarray]:
    """A user's own controller may hold state, so it is never run twice."""
    is_own = isinstance(table.control, PythonControl) or not isinstance(table.control, Table) or table.external
    controller = SelfConsumption() if is_own else site.controller
    operation = Operation(replace(site, islanded=True, islanded_parts={}, controller=controller))
    operation.advance(steps)
    record = operation.table()
    return record["load_kw"].clip(min=0), record["unserved_kw"]
