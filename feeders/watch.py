"""A feeder's voltages and loadings as functions of what its sites draw, and of where its devices rest."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from feeders.demand import Demand
from feeders.engines.controls import Orders
from feeders.engines.lanes import LANES
from feeders.engines.settling import POSITION
from feeders.engines.tangents import Point
from feeders.engines.terminals import Steps
from feeders.engines.watched import Watched
from feeders.feeder import Feeder
from feeders.model.devices import Device

_BLOCK_VALUES = 1_000_000
_PRUNED_FROM = 200  # judged voltages


class State(NamedTuple):
    """One row a step."""

    point: Point
    converged: np.ndarray
    values: np.ndarray  # (steps, quantities); NaN where there is no solution
    active: np.ndarray  # of the quantities that are not voltages: their signed active part
    per_offset: np.ndarray  # (steps, freedoms): how far each device's input moves with its offset


class Watch:
    """Solves only for what limits can depend on.

    Quantities are numbered through the judged voltages `gauge` (pu), the rated conductors of the branches `branch`
    (as a share of their rating), and the forward power through the reversible regulators `regulators`.

    A device may rest anywhere in its band, whatever its steps. Its *offset* says where: 1 at the bottom, and -1 at
    the top. A capacitor that is not switched by voltage starts off at 1 and on at -1, and then follows its own rule.
    Slopes are by each site's kW, and then by each offset.

    Parameters
    ----------
    sites
        Any demand with the buses and services that will be solved.
    band : (judged voltages, 2)
        With it, a large unbalanced feeder leaves out what cannot be the first to reach its bound.
    most_pct : (branches,)
        The loading that each branch may reach; infinite if its rating does not count. By default 100.
    """

    def __init__(
        self, feeder: Feeder, sites: Demand, band: np.ndarray | None = None, most_pct: np.ndarray | None = None
    ) -> None:
        self.feeder, self._engine = feeder, feeder.engine_for(sites)
        system, circuit = self._engine.system, feeder.circuit
        self._free = [] if feeder.needs_pandapower else [k for k, d in enumerate(circuit.devices) if _has_freedom(d)]
        self._switched = [k for k in self._free if circuit.devices[k].envelope is None]
        self.has_band = ~np.isin(self._free, self._switched)  # of each offset
        regulators = tuple(d for d in circuit.devices if _runs_away(d))

        most_pct = np.full(len(feeder.branches), 100.0) if most_pct is None else most_pct
        watched = Watched.everything(system)
        counts = np.isfinite(most_pct[circuit.ends.branch[watched.end]])
        watched = replace(watched, end=watched.end[counts], reference=watched.reference[counts], regulators=regulators)
        if band is not None and not circuit.balanced and len(watched.gauge) > _PRUNED_FROM:
            watched = watched.pruned(system, feeder.topology.parent, band, most_pct)
        if not circuit.balanced:
            watched = watched.with_neutrals_by_phase(system)

        self.gauge, self.branch = watched.gauge, circuit.ends.branch[watched.end]
        self.regulators = [device.names[0] for device in regulators]
        self.sites, self.freedoms = len(sites.buses), len(self._free)
        self._quantities = watched.quantities(system)
        self._columns = np.concatenate(
            [system.site_columns(np.arange(self.sites)), system.device_columns(np.array(self._free, dtype=int))]
        ).astype(system.device_columns(np.arange(0)).dtype)

    def solve(self, demand: Demand, offset: np.ndarray | float = 0.0, retry: bool = False) -> State:
        """With the devices at their offsets."""
        if self.feeder.needs_pandapower:
            first = self._engine.first_settings
            return self._by_pandapower(demand, np.broadcast_to(first, (len(demand), *first.shape)))
        engine, devices = self._engine, self.feeder.circuit.devices
        inputs, orders = engine.inputs(demand), engine.orders(demand, engine.first_settings)
        offset = np.broadcast_to(offset, (len(demand), self.freedoms))
        per_offset = np.empty(offset.shape)
        for column, k in enumerate(self._free):
            if band := devices[k].envelope:
                per_offset[:, column] = (band.low - band.high) / 2
                orders.target[:, k] = band.middle + per_offset[:, column] * offset[:, column]
                ends = devices[k].variable([devices[k].lowest, devices[k].highest])
                orders.lowest[:, k], orders.highest[:, k] = sorted(ends)
        start = None
        if self._switched and len(demand):
            columns = np.searchsorted(self._free, self._switched)
            per_offset[:, columns], start = self._switch(inputs, orders, offset[:, columns])
        return self._state(inputs, orders, per_offset, retry, start)

    def solve_held(self, demand: Demand, settings: np.ndarray, retry: bool = False) -> State:
        """With taps and capacitors at each step's row of `settings`, as a `PowerFlow` has them."""
        if self.feeder.needs_pandapower:
            return self._by_pandapower(demand, settings)
        inputs, orders = self._engine.inputs(demand), self._engine.orders(demand, settings)
        return self._state(inputs, orders, np.zeros((len(demand), self.freedoms)), retry)

    def slopes(self, state: State, coordinates: slice = slice(None)) -> tuple[np.ndarray, np.ndarray]:
        """Every quantity's slopes (steps, quantities, coordinates), with conductors taken as their active part.

        Also how far a kW at each site moves its own complex voltage: (steps, coordinates).
        """
        columns = self._columns[coordinates]
        _, slope, own = self._engine.slopes(state.point, self._quantities, columns, len(self.gauge))
        slope *= self._per_coordinate(state)[:, None, coordinates]
        return slope, own

    def blocks(self, coordinates: int) -> list[slice]:
        """The first so many coordinates, in pieces whose `slopes` at one step take little memory."""
        size = max(_BLOCK_VALUES // (len(self._quantities.start) * LANES), 1) * LANES
        return [slice(first, min(first + size, coordinates)) for first in range(0, coordinates, size)]

    def gradients(self, state: State, step: np.ndarray, quantity: np.ndarray) -> np.ndarray:
        """The slopes of each `quantity` at its `step`."""
        slope = self._engine.gradients(state.point, self._quantities, self._columns, step, quantity)
        slope[:, self.sites :] *= state.per_offset[step]
        return slope

    def _per_coordinate(self, state: State) -> np.ndarray:
        return np.hstack([np.ones((len(state.per_offset), self.sites)), state.per_offset])

    def _switch(self, inputs: Steps, orders: Orders, offset: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Put the switched capacitors in `orders` where their rules leave them.

        Returns their `per_offset`, and the rough states of the flow there.
        """
        devices = [self.feeder.circuit.devices[k] for k in self._switched]
        lowest, highest, step = np.transpose([(device.lowest, device.highest, device.step) for device in devices])
        asked = lowest + step * np.rint((1 - offset) / 2 * (highest - lowest) / step)
        start = np.tile(self._engine.first_settings, (len(offset), 1, 1))
        start[:, self._switched, POSITION] = asked
        course = self._engine.switched(inputs, orders, start, self._switched)
        rests = course.settings[:, self._switched, POSITION]
        for k, device, position in zip(self._switched, devices, rests.T, strict=True):
            orders.lowest[:, k] = orders.highest[:, k] = device.variable(position)
        has_choice = rests == asked
        return np.where(has_choice, (lowest - highest) / 2, 0.0), course.states

    def _state(
        self, inputs: Steps, orders: Orders, per_offset: np.ndarray, retry: bool, start: np.ndarray | None = None
    ) -> State:
        point, converged, _ = self._engine.solve_under(inputs, orders, retry, start)
        values, active = self._engine.measure(point, self._quantities, len(self.gauge))
        values[~converged] = np.nan
        return State(point, converged, values, active, per_offset)

    def _by_pandapower(self, demand: Demand, start: np.ndarray) -> State:
        flow = self.feeder.solve(demand, start=start)
        point = self._engine.point_of(flow, demand)
        values, active = self._engine.measure(point, self._quantities, len(self.gauge))
        values[:, : len(self.gauge)] = flow.judged_pu[:, self.gauge]
        conductors = slice(len(self.gauge), len(self.gauge) + len(self.branch))
        values[:, conductors] = flow.loading_pct[:, self.branch] / 100
        return State(point, flow.converged, values, active, np.empty((len(demand), 0)))


def _has_freedom(device: Device) -> bool:
    return bool(device.names) and device.lowest < device.highest


def _runs_away(device: Device) -> bool:
    """Under reverse power from generators, such a regulator leaves the voltage behind it uncontrolled, or worse."""
    reversal = device.reversal
    return reversal is not None and _has_freedom(device) and not reversal.within_envelope
