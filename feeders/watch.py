"""A feeder's voltages and loadings as functions of what its sites draw, and of where its devices rest."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from feeders.demand import Demand
from feeders.engines.tangents import Point
from feeders.engines.watched import Watched
from feeders.feeder import Feeder
from feeders.model.devices import Device

_PRUNED_FROM = 200  # judged voltages


class State(NamedTuple):
    """One row a step."""

    point: Point
    converged: np.ndarray
    values: np.ndarray  # (steps, quantities); NaN where there is no solution
    per_offset: np.ndarray  # (steps, freedoms): how far each device's input moves with its offset


class Watch:
    """Solves only for what limits can depend on.

    Quantities are numbered through the judged voltages `gauge` (pu), the rated conductors of the branches `branch`
    (as a share of their rating), and the forward power through the reversible regulators `regulators`.

    A device may rest anywhere in its band, whatever its steps. Its *offset* says where: 1 at the bottom, and -1 at
    the top. Slopes are by each site's kW, and then by each offset.

    Parameters
    ----------
    sites
        Any demand with the buses and services that will be solved.
    band : (judged voltages, 2)
        With it, a large unbalanced feeder leaves out what cannot be the first to reach its bound.
    branches
        Flags the branches whose ratings count; by default all.
    """

    def __init__(
        self, feeder: Feeder, sites: Demand, band: np.ndarray | None = None, branches: np.ndarray | None = None
    ) -> None:
        self.feeder, self._engine = feeder, feeder.engine_for(sites)
        system, circuit = self._engine.system, feeder.circuit
        self._free = [] if feeder.needs_pandapower else [k for k, d in enumerate(circuit.devices) if _has_freedom(d)]
        regulators = tuple(d for d in circuit.devices if _runs_away(d))

        watched = replace(Watched.everything(system), regulators=regulators)
        if branches is not None:
            counts = branches[circuit.ends.branch[watched.end]]
            watched = replace(watched, end=watched.end[counts], reference=watched.reference[counts])
        if band is not None and not circuit.balanced and len(watched.gauge) > _PRUNED_FROM:
            watched = watched.pruned(system, feeder.topology.parent, band)
        if not circuit.balanced:
            watched = watched.with_neutrals_by_phase(system)

        self.gauge, self.branch = watched.gauge, circuit.ends.branch[watched.end]
        self.regulators = [device.names[0] for device in regulators]
        self.sites, self.freedoms = len(sites.buses), len(self._free)
        self._quantities = watched.quantities(system)
        self._none = Watched(watched.gauge[:0], watched.end[:0], watched.reference[:0]).quantities(system)
        self._columns = np.concatenate(
            [system.site_columns(np.arange(self.sites)), system.device_columns(np.array(self._free, dtype=int))]
        ).astype(system.device_columns(np.arange(0)).dtype)

    def solve(self, demand: Demand, offset: np.ndarray | float = 0.0, retry: bool = False) -> State:
        if self.feeder.needs_pandapower:
            return self._by_pandapower(demand)
        engine, devices = self._engine, self.feeder.circuit.devices
        inputs, orders = engine.inputs(demand), engine.orders(demand, engine.first_settings)
        offset = np.broadcast_to(offset, (len(demand), self.freedoms))
        per_offset = np.empty(offset.shape)
        for column, k in enumerate(self._free):
            lowest, highest = sorted(devices[k].variable([devices[k].lowest, devices[k].highest]))
            if band := devices[k].envelope:
                per_offset[:, column] = (band.low - band.high) / 2
                orders.target[:, k] = band.middle + per_offset[:, column] * offset[:, column]
                orders.lowest[:, k], orders.highest[:, k] = lowest, highest
            else:  # a capacitor that may be in any state
                per_offset[:, column] = (lowest - highest) / 2
                placed = (lowest + highest) / 2 + per_offset[:, column] * offset[:, column]
                orders.lowest[:, k] = orders.highest[:, k] = placed
        point, converged, _ = engine.solve_under(inputs, orders, retry)
        values = engine.measure(point, self._quantities)
        values[~converged] = np.nan
        return State(point, converged, values, per_offset)

    def slopes(self, state: State) -> tuple[np.ndarray, np.ndarray]:
        """Every quantity (steps, quantities) and its slopes, with conductors taken as their signed active part."""
        values, slope, _ = self._engine.slopes(state.point, self._quantities, self._columns, len(self.gauge))
        slope[:, :, self.sites :] *= state.per_offset[:, None]
        return values, slope

    def gradient(self, state: State, quantity: np.ndarray) -> np.ndarray:
        """The slopes of one quantity a step."""
        slope = self._engine.gradients(state.point, self._quantities, self._columns, quantity)
        slope[:, self.sites :] *= state.per_offset
        return slope

    def impedance_pu_per_kw(self, state: State) -> np.ndarray:
        """How far a kW at each site moves its own complex voltage: (steps, sites)."""
        return self._engine.slopes(state.point, self._none, self._columns[: self.sites], 0)[2]

    def _by_pandapower(self, demand: Demand) -> State:
        first = self._engine.first_settings
        flow = self.feeder.solve(demand, start=np.broadcast_to(first, (len(demand), *first.shape)))
        values = np.hstack([flow.judged_pu[:, self.gauge], flow.loading_pct[:, self.branch] / 100])
        return State(self._engine.point_of(flow, demand), flow.converged, values, np.empty((len(demand), 0)))


def _has_freedom(device: Device) -> bool:
    return bool(device.names) and device.lowest < device.highest


def _runs_away(device: Device) -> bool:
    """Under reverse power from generators, such a regulator leaves the voltage behind it uncontrolled, or worse."""
    reversal = device.reversal
    return reversal is not None and _has_freedom(device) and not reversal.within_envelope
